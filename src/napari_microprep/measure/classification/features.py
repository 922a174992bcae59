"""What the classifier sees of a pixel: brightness, colour and texture on a pyramid of levels.

Each level is half as large as the one before, from half the size of the image down. Its planes
are the channels, five measures of shape, and the logarithms of the finer levels' edge energies.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.arena import Empty, fresh

LEVELS = 5
GRID = 2**LEVELS
"""Tiles that start on multiples of this have the same pyramid as the whole image."""
LEAST_ENERGY = 0.003
"""Added before the logarithm, so that differences far below the noise do not count."""
SHAPES = 5
"""The gradient, the Hessian's two eigenvalues, and the minimum and maximum of 3 x 3."""
_ENERGY_LEVELS = 3


class Pyramid(NamedTuple):
    """The mean of the channels at full size, and the features of each level."""

    grey: Array
    levels: list[Array]

    def at(self, rows: Array, columns: Array) -> Array:
        """A row of features for each place, which is given in pixels of the first level."""
        parts = []
        for number, level in enumerate(self.levels):
            (y0, y1, u), (x0, x1, v) = (
                _neighbours((places + 0.5) / 2**number - 0.5, length)
                for places, length in zip((rows, columns), level.shape[1:], strict=True)
            )
            upper = level[:, y0, x0] * (1 - v) + level[:, y0, x1] * v
            parts.append(upper * (1 - u) + (level[:, y1, x0] * (1 - v) + level[:, y1, x1] * v) * u)
        return np.ascontiguousarray(np.concatenate(parts).T)


def _neighbours(places: Array, length: int) -> tuple[Array, Array, Array]:
    places = places.clip(0, length - 1)
    first = places.astype(np.intp)
    return first, np.minimum(first + 1, length - 1), (places - first).astype(np.float32)


def pyramid(planes: Array, levels: int = LEVELS, empty: Empty = fresh) -> Pyramid:
    """The features of `planes`: the mean of the channels, then the colour differences."""
    from napari_microprep.kernels import pixel_classifier as loops

    count, energies, found = len(planes), empty(1, *planes.shape[1:]), []
    loops.roughness(planes[0], energies[0])
    channels = planes
    for number in range(levels):
        energies = halved(energies, empty)
        level = empty(count + SHAPES + len(energies), *energies.shape[1:])
        loops.halve(channels, level[:count])
        channels, shapes, logs = np.split(level, [count, count + SHAPES])
        loops.describe(channels[0], shapes)
        np.log(np.add(energies, np.float32(LEAST_ENERGY), out=logs), out=logs)
        found.append(level)
        if number < min(_ENERGY_LEVELS, levels - 1):  # edges, dark lines and bright lines
            finer, energies = energies, empty(len(energies) + 3, *logs.shape[1:])
            energies[:-3], energies[-3] = finer, shapes[0]
            np.maximum(shapes[1], 0, out=energies[-2])
            np.negative(np.minimum(shapes[2], 0, out=energies[-1]), out=energies[-1])
    return Pyramid(planes[0], found)


def halved(planes: Array, empty: Empty = fresh) -> Array:
    """`planes` at half their size, rounded up."""
    from napari_microprep.kernels.pixel_classifier import halve

    out = empty(len(planes), *(-(-side // 2) for side in planes.shape[1:]))
    halve(planes, out)
    return out


class FeatureKinds(NamedTuple):
    """For each feature: its level from 0, whether it is a brightness, and whether a logarithm."""

    level: Array
    is_brightness: Array
    is_logarithm: Array

    @property
    def starts(self) -> Array:
        """The index of each level's first feature. A level begins with its channels."""
        return np.unique(self.level, return_index=True)[1]


def feature_kinds(channels: int) -> FeatureKinds:
    """Those of an image with so many channels."""
    rows = []
    for number in range(LEVELS):
        linear = [True, *[False] * (channels + 2), True, True]
        rows += [(number, is_brightness, False) for is_brightness in linear]
        rows += [(number, False, True)] * (1 + 3 * min(number, _ENERGY_LEVELS))
    return FeatureKinds(*map(np.array, zip(*rows, strict=True)))
