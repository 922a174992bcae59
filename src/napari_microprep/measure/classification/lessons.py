"""What the network is taught: the marks, and how they would look where nobody drew."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import Gaussians, look_columns, per_feature
from napari_microprep.measure.classification.features import (
    LEAST_ENERGY,
    SHAPES,
    feature_kinds,
    pyramid,
)
from napari_microprep.measure.classification.model import Samples

_EVEN_WEIGHT, _NOISY_WEIGHT = 0.05, 0.17
"""Beside 1 for a mark, if its phase is plain without its surroundings or without its texture."""
_NOISE = 0.08
"""The most that is added, as a share of the range of greys."""
_SMOOTHED, _LEFT = 0.3, (0.25, 0.73)
"""The share of the marks that lose noise instead, and how much of it they keep."""


class Lessons(NamedTuple):
    """Rows of features, with the index of the phase and the weight of each.

    Attributes
    ----------
    is_own
        Which of them are marks as they were drawn.
    examples
        How those look.
    """

    features: Array
    phases: Array
    weights: Array
    is_own: Array
    examples: Gaussians


def lessons_of(marked: Samples, ids: Array, channels: int, rng: np.random.Generator) -> Lessons:
    """Each of the phases with these `ids` weighs the same in all."""
    marks, is_own = marked.features.astype(np.float32), marked.weights == 1
    index, looks = np.searchsorted(ids, marked.ids), marks[:, look_columns(channels)]
    examples = Gaussians.of(looks[is_own], index[is_own], len(ids))
    weights, by_look = _weighed(examples, looks, index)
    untextured = examples._replace(spreads=examples.spreads * per_feature(channels, 1, 1, np.inf))
    by_colour = _weighed(untextured, looks[is_own], index[is_own])[1]
    own = marks[is_own]
    features = marks, _in_even_surroundings(own, channels), _with_other_noise(own, channels, rng)
    weights = np.r_[
        weights * marked.weights,
        _EVEN_WEIGHT * weights[is_own] * by_look[is_own] ** 4,
        _NOISY_WEIGHT * weights[is_own] * by_colour**4,
    ]
    index = np.r_[index, index[is_own], index[is_own]]
    weights = weights / np.bincount(index, weights)[index] / len(ids)
    is_own = np.pad(is_own, (0, 2 * len(own)))
    return Lessons(np.concatenate(features), index, weights, is_own, examples)


def _weighed(examples: Gaussians, looks: Array, index: Array) -> tuple[Array, Array]:
    """For each mark: its weight, and from 0 to 1 how surely its look alone tells its phase.

    A look that is rare in its phase weighs more, so that a short correcting stroke is heeded.
    """
    (parts, distances), own = examples.nearest(looks), (np.arange(len(looks)), index)
    shares = np.bincount(parts[own])[parts[own]] / np.bincount(index)[index]
    nearness = np.exp(-0.5 * distances.clip(0, 60))
    return shares.clip(0.02) ** -0.45, nearness[own] / nearness.sum(1)


def _in_even_surroundings(samples: Array, channels: int) -> Array:
    """The features that `samples` would have deep inside a large grain of their own kind."""
    first, second, *coarse = np.split(samples.copy(), feature_kinds(channels).starts[1:], axis=1)
    known = second.shape[1]
    for level in coarse:
        level[:, :known], level[:, known:] = second, np.log(LEAST_ENERGY)
        level[:, channels : channels + 3] = 0
        level[:, channels + 3 : channels + SHAPES] = second[:, :1]
    return np.concatenate([first, second, *coarse], axis=1)


def _with_other_noise(samples: Array, channels: int, rng: np.random.Generator) -> Array:
    """About the features that `samples` would have in a noisier picture, or in a softer one."""
    size, logs = (len(samples), 1), feature_kinds(channels).is_logarithm
    noise = rng.choice(_white_noise(channels), len(samples))
    is_smoothed = rng.random(size) < _SMOOTHED
    added = _NOISE * 4 ** -rng.random(size) * ~is_smoothed
    own, theirs = (np.exp(each[:, logs]) - LEAST_ENERGY for each in (samples, noise))
    fineness = np.sqrt(theirs.mean(0) / theirs.mean(0).max())
    own = own * rng.uniform(*_LEFT, size) ** (is_smoothed * fineness)
    altered = samples + added * noise
    altered[:, logs] = np.log(np.hypot(own, added * theirs) + LEAST_ENERGY)
    return altered.astype(np.float32)


@cache
def _white_noise(channels: int) -> Array:
    """The features of points in noise whose grey has a standard deviation of 1."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((channels, 256, 256), np.float32) * channels**0.5
    grey = values.mean(0, keepdims=True)
    return pyramid(np.concatenate([grey, values[1:] - grey])).at(*rng.integers(128, size=(2, 2000)))
