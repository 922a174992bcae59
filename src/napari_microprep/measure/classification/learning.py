"""From samples of the marks to a model.

The network is fitted to the marks first. It then practises: it classifies patches of the images,
the result is smoothed along their edges, and it is fitted to that as well (self-training). This
carries what the strokes show out to the borders of the regions, where nobody draws.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import (
    Gaussians,
    look_columns,
    per_feature,
)
from napari_microprep.measure.classification.features import feature_kinds, in_even_surroundings
from napari_microprep.measure.classification.gathering import (
    Patch,
)
from napari_microprep.measure.classification.model import Header, PhaseModel, Samples
from napari_microprep.measure.classification.network import Network, Variation, fitted

_EVEN_WEIGHT = 0.05
_UNMARKED_WEIGHT = 0.0, 0.12
"""Of `_first_guesses`, beside 1 for the marks. Those of one image tell a phase's variety badly."""
_PRACTICE_POINTS = 8000
_PRACTICE_RADII = (7, 7, 7, 3, 3)
_JITTER = 0.04, 0.1
"""Of the exposure, with examples on one image and on several."""
_TINT_JITTER = 0.004
"""About a grey level of 255, by which the white balance differs anyway."""
_BALANCE = 0.1
_ALIKE = 0.08, 0.025, 0.8
"""Looks within this of each other, in the units of `per_feature`."""
_FEW_MARKS = 20
_MISTAKEN = 0.3
"""The share of a phase's own examples that may be taken for another before it is reported."""


def learnt(header: Header, samples: Samples, index: Array, patches: list[Patch]) -> PhaseModel:
    """The model of `samples`, whose classes are those at `index`. It practises on `patches`."""
    rng, count = np.random.default_rng(0), len(header.classes)
    marks, is_own = samples.features.astype(np.float32), samples.weights == 1
    columns = look_columns(len(header.factors))
    examples = Gaussians.of(marks[is_own][:, columns], index[is_own], count)
    weights, distinct = _weighed(examples, marks[:, columns], index)
    # Or the middle of a grain that is larger than any in the examples would be a guess.
    even = in_even_surroundings(marks[is_own], len(header.factors))
    weights = np.append(weights * samples.weights, _EVEN_WEIGHT * (weights * distinct**4)[is_own])
    marks, index = np.concatenate([marks, even]), np.append(index, index[is_own])
    is_own = np.append(is_own, np.zeros(len(even), bool))
    points = [_random_points(patch, patches, rng) for patch in patches]
    others = np.concatenate(
        [marks[:0]]
        + [
            patch.features.at(y + patch.part.y0, x + patch.part.x0)
            for patch, (y, x) in zip(patches, points, strict=True)
        ]
    )
    both = np.concatenate([marks[is_own], others[:: max(len(others) // is_own.sum(), 1)]])
    mean, spread = both.mean(0), both.std(0) + np.float32(1e-3)
    standard = (np.concatenate([marks, others]) - mean) / spread
    within = np.sqrt(np.mean([marks[is_own & (index == k)].var(0) for k in range(count)], 0))
    variation = _variation(header, mean, spread, within / spread)
    targets = np.eye(count, dtype=np.float32)[index]
    weights = weights / np.bincount(index, weights)[index] / count
    own = standard[: len(marks)][is_own]
    guesses = _first_guesses(examples, others[:, columns], own, index[is_own])
    theirs = np.full(len(others), _UNMARKED_WEIGHT[len(header.sources) > 1]) / len(others)
    everything = np.concatenate([targets, guesses]), np.append(weights, theirs)
    network = Network.random(len(mean), count, rng)
    network = fitted(network, standard, *everything, variation, rng, steps=300, rate=0.02)
    damping, found = 0.02 * float(spread[0]) ** 2, np.empty(0, int)
    variation = variation._replace(noise=0.7 * variation.noise)
    for radius in _PRACTICE_RADII if len(others) else ():
        guesses = _guesses(network.for_raw(mean, spread), patches, points, radius, damping)
        found = guesses.argmax(1)
        theirs = guesses.mean(0)[found] ** _BALANCE  # strokes make rare phases seem common
        everything = np.concatenate([targets, guesses]), np.append(weights, theirs / theirs.sum())
        network = fitted(network, standard, *everything, variation, rng, steps=100, rate=0.01)
    network = network.for_raw(mean, spread)
    doubts = _doubts(header.classes, index[is_own], network.on_samples(marks[is_own])[1].argmax(1))
    for doubt in doubts:
        warn(doubt)
    looks = np.concatenate([marks[is_own], others])[:, columns]
    phases = np.append(index[is_own], found)
    shares = np.bincount(found, minlength=count) + 0.01 * len(found) + 1
    return PhaseModel(
        header.model_copy(update={"damping": damping, "warnings": tuple(doubts)}),
        network,
        samples,
        examples,
        Gaussians.of(looks, phases, count),
        (shares / shares.sum()).astype(np.float32),
    )


def _weighed(examples: Gaussians, looks: Array, index: Array) -> tuple[Array, Array]:
    """For each mark: its weight, and from 0 to 1 how surely its look alone tells its phase.

    A look that is rare in its phase weighs more, so that a short correcting stroke is heeded.
    """
    (parts, distances), own = examples.nearest(looks), (np.arange(len(looks)), index)
    shares = np.bincount(parts[own])[parts[own]] / np.bincount(index)[index]
    nearness = np.exp(-0.5 * distances.clip(0, 60))
    return shares.clip(0.02) ** -0.45, nearness[own] / nearness.sum(1)


def _first_guesses(examples: Gaussians, looks: Array, marks: Array, index: Array) -> Array:
    """Each phase's chance at unmarked `looks`: by the look alone, and in doubt by its variety.

    A phase whose marks vary much has more regions that nobody marked.
    """
    spreads = [np.hypot(marks[index == k].std(0), 0.05) for k in range(index.max() + 1)]
    wide = examples.with_least_spread(per_feature(looks.shape[1] - 1, *_ALIKE))
    chances = np.exp(2 * np.log(spreads).mean(1) - 0.5 * wide.nearest(looks)[1].clip(0, 60))
    return chances / chances.sum(1, keepdims=True)


def _random_points(patch: Patch, patches: list[Patch], rng: np.random.Generator) -> Array:
    count = _PRACTICE_POINTS * patch.part.area // sum(each.part.area for each in patches)
    points = rng.integers(patch.part.shape, size=(count, 2)).T
    return points if patch.counted is None else points[:, patch.counted[*points]]


def _variation(header: Header, mean: Array, spread: Array, within: Array) -> Variation:
    kinds, jitter = feature_kinds(len(header.factors)), _JITTER[len(header.sources) > 1]
    # A camera's pedestal can put black far below the picture, where a gain would be an offset.
    black = max(float(np.mean(header.shifts)), -1) * kinds.is_brightness
    shift = np.where(kinds.is_logarithm, 0.8, mean - black) / spread
    offset = kinds.is_brightness * (len(header.factors) == 1) * (mean[0] - black[0]) / spread
    noise, gain = 0.2 * 1.4**kinds.level * within, jitter * ~kinds.is_logarithm
    place = np.arange(len(mean)) - np.searchsorted(kinds.level, kinds.level)  # within its level
    tints = [(place == n) * _TINT_JITTER / spread for n in range(1, len(header.factors))]
    shifts, looks = np.array([jitter * shift, jitter * offset, *tints]), np.zeros_like(spread)
    looks[look_columns(len(header.factors))] = 1 / per_feature(len(header.factors), *_ALIKE)
    parts = noise, gain, shifts, spread * kinds.is_logarithm, spread * looks
    return Variation(kinds.level, *(part.astype(np.float32) for part in parts))


def _guesses(
    network: Network, patches: list[Patch], points: list[Array], radius: int, damping: float
) -> Array:
    """The smoothed probabilities at the points, made nearly certain."""
    parts = []
    for patch, (y, x) in zip(patches, points, strict=True):
        slopes, intercepts = network.smoothed(patch.features, patch.part, radius, damping)
        grey = patch.features.levels[0][0][patch.part.slices][y, x]
        parts.append((slopes[:, y, x] * grey + intercepts[:, y, x]).T)
    guesses = np.concatenate(parts).clip(1e-3, 1) ** 8
    return guesses / guesses.sum(1, keepdims=True)


def _doubts(classes: Sequence[LabelClass], marked: Array, found: Array) -> list[str]:
    doubts, pairs = [], set()
    for index, phase in enumerate(classes):
        taken = np.bincount(found[marked == index], minlength=len(classes))
        total, taken[index] = taken.sum(), 0
        other = int(taken.argmax())
        if total < _FEW_MARKS:
            doubts.append(f"Only {total} pixels are marked as {phase.name}: mark more of it")
        elif taken.sum() > _MISTAKEN * total and (other, index) not in pairs:
            pairs.add((index, other))
            doubts.append(
                f"The examples of {phase.name} and {classes[other].name} contradict each other, "
                "or look alike: correct them, or make them one phase"
            )
    return doubts
