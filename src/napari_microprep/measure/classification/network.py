"""One hidden layer and a softmax: how it is fitted to samples, and run on a pyramid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.arena import Empty, fresh
from napari_microprep.measure.classification.features import LEVELS, Pyramid

UNITS = 16
RADIUS = 3
"""The usual and largest of the guided filter, in pixels of the first level."""
REACH = 144
"""How far a pixel can affect the result, through the pyramid and the guided filter."""
_BATCH = 128
_EPOCHS = 2
"""Varying a batch takes longer than learning from it, so each is used again."""
_DECAY = 1e-4


class Network(NamedTuple):
    """The weights and biases of the hidden layer, then those of the phases."""

    hidden: Array
    hidden_biases: Array
    output: Array
    output_biases: Array

    @classmethod
    def random(cls, features: int, phases: int, rng: np.random.Generator) -> Network:
        def layer(inputs: int, outputs: int) -> tuple[Array, Array]:
            weights = rng.normal(0, 0.5 / inputs**0.5, (inputs, outputs))
            return weights.astype(np.float32), np.zeros(outputs, np.float32)

        return cls(*layer(features, UNITS), *layer(UNITS, phases))

    def for_raw(self, mean: Array, spread: Array) -> Network:
        """The same for features that have not been standardised."""
        hidden = self.hidden / spread[:, np.newaxis]
        return self._replace(hidden=hidden, hidden_biases=self.hidden_biases - mean @ hidden)

    def on_samples(self, samples: Array) -> tuple[Array, Array]:
        """The hidden units and the probabilities, for a row of features each."""
        hidden = np.maximum(samples @ self.hidden + self.hidden_biases, 0)
        scores = hidden @ self.output + self.output_biases
        powers = np.exp(scores - scores.max(-1, keepdims=True))
        return hidden, powers / powers.sum(-1, keepdims=True)

    def smoothed(
        self, features: Pyramid, part: Box, radius: int, damping: float, empty: Empty = fresh
    ) -> tuple[Array, Array]:
        """Each phase's probability in `part` of the first level, as slope and intercept on grey.

        The hidden layer is linear in the features, so each level is weighed at its own size.
        """
        from napari_microprep.kernels import pixel_classifier as loops

        sizes = np.cumsum([len(level) for level in features.levels])[:-1]
        weights = [np.ascontiguousarray(each.T) for each in np.split(self.hidden, sizes)]
        sums = empty(UNITS, *features.levels[-1].shape[1:])
        sums[...] = self.hidden_biases[:, np.newaxis, np.newaxis]
        for number in range(LEVELS - 1, 0, -1):
            level, coarser = features.levels[number], sums
            sums = empty(UNITS, *level.shape[1:])
            loops.add_level(level, weights[number], coarser, sums)
        finest, output = features.levels[0], np.ascontiguousarray(self.output.T)
        slopes, values = empty(2, len(output), *part.shape)
        loops.probabilities(finest, weights[0], sums, output, self.output_biases, *part[:2], values)
        work = empty(5, *part.shape)
        work[0] = finest[0][part.slices]
        loops.guided_fit(values, work[0], radius, damping, work[1:], slopes)
        return slopes, values

    def phases(
        self,
        features: Pyramid,
        box: Box,
        radius: int,
        damping: float,
        least_lead: float,
        empty: Empty,
    ) -> Array:
        """The index of each pixel's phase in `box`; their count where it leads by too little."""
        from napari_microprep.kernels.pixel_classifier import decide

        whole = Box(0, 0, *features.grey.shape)
        around = box.grown(*[4 * RADIUS + 4] * 2).snapped(4, 4) & whole
        part = Box(around.y0 // 2, around.x0 // 2, -(-around.y1 // 2), -(-around.x1 // 2))
        slopes, intercepts = self.smoothed(features, part, radius, damping, empty)
        out = np.empty(around.shape, np.uint8)
        decide(slopes, intercepts, features.grey, *around[:2], least_lead, out)
        return out[box.within(around).slices]


class Variation(NamedTuple):
    """How samples are varied in training. Each array has a value for each feature.

    Attributes
    ----------
    noise
        The standard deviation of what is added.
    gain
        What one standard deviation of the exposure's gain multiplies a feature by.
    shifts
        What is added: a row for that gain, and one for the offset of each channel.
    log_unit
        What a standardised logarithm is in natural units; 0 for other features.
    look_unit
        The same for the features of a look, in units within which two look alike.
    """

    level: Array
    noise: Array
    gain: Array
    shifts: Array
    log_unit: Array
    look_unit: Array


def fitted(
    start: Network,
    samples: Array,
    targets: Array,
    weights: Array,
    variation: Variation,
    rng: np.random.Generator,
    *,
    steps: int,
    rate: float,
) -> Network:
    """`start` after `steps` of Adam (Kingma and Ba 2015) on the cross-entropy.

    Samples past the last of `weights` are not used.
    """
    values = np.concatenate([each.ravel() for each in start])
    gradient, momentum, squares = np.zeros((3, len(values)), np.float32)
    network, slope = _views(values, start), _views(gradient, start)
    batches = list(_batches(samples, targets, weights, variation, rng, steps // _EPOCHS))
    for step, (batch, wanted) in enumerate(batches * _EPOCHS, 1):
        hidden, found = network.on_samples(batch)
        error = (found - wanted) / _BATCH
        hidden_error = (error @ network.output.T) * (hidden > 0)
        np.matmul(batch.T, hidden_error, out=slope.hidden)
        np.matmul(hidden.T, error, out=slope.output)
        hidden_error.sum(0, out=slope.hidden_biases)
        error.sum(0, out=slope.output_biases)
        gradient += _DECAY * values
        momentum += 0.1 * (gradient - momentum)
        squares += 0.01 * (gradient * gradient - squares)
        size = rate * (1 - (step - 1) / steps) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        values -= size * momentum / (np.sqrt(squares) + 1e-8)
    check_cancelled()
    return network


def _views(values: Array, like: Network) -> Network:
    parts = np.split(values, np.cumsum([each.size for each in like])[:-1])
    return Network(*(part.reshape(each.shape) for part, each in zip(parts, like, strict=True)))


def _batches(
    samples: Array,
    targets: Array,
    weights: Array,
    variation: Variation,
    rng: np.random.Generator,
    steps: int,
) -> zip[tuple[Array, Array]]:
    chosen = rng.choice(len(weights), (steps, _BATCH), p=weights / weights.sum())
    batches = samples[chosen]
    # Strokes lie in the middle of regions. Giving a sample the coarse surroundings of another,
    # under its own label, teaches what the borders look like. But if the other looks alike and is
    # of another phase, the surroundings are all that tells them apart.
    wanted, change = targets[chosen], np.roll(batches, 1, 0) - batches
    clash = np.exp(-0.5 * change**2 @ variation.look_unit**2)
    clash *= 1 - (wanted * np.roll(wanted, 1, 0)).sum(-1)
    is_coarse = variation.level >= rng.integers(1, LEVELS, (steps, _BATCH, 1))
    amount = 1.3 * rng.random((steps, _BATCH, 1), np.float32)
    amount *= rng.random(amount.shape) < 0.7 * (1 - clash[..., np.newaxis])
    # A border between textures lies where their energies are half mixed, not their logarithms.
    logs = np.flatnonzero(variation.log_unit)
    at_border = np.nonzero(rng.random(chosen.shape) < 0.3)
    share = 0.5 * rng.random((len(at_border[0]), 1), np.float32)
    unit = variation.log_unit[logs]
    mixed = np.log1p(share * np.expm1(change[at_border][:, logs] * unit)) / unit
    change *= amount * is_coarse
    change[at_border[0][:, np.newaxis], at_border[1][:, np.newaxis], logs] = mixed
    batches += change
    exposures = rng.standard_normal((steps, _BATCH, len(variation.shifts)), np.float32)
    batches += exposures[..., :1] * batches * variation.gain + exposures @ variation.shifts
    noise = rng.standard_normal((8 * _BATCH, samples.shape[1]), np.float32) * variation.noise
    batches += noise[rng.integers(len(noise), size=chosen.shape)]
    return zip(batches, wanted, strict=True)
