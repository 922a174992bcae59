"""How each phase looks, as a few Gaussians: to match another exposure, and to notice novelty.

A look is a pixel of the second level: its channels, and the logarithm of its roughness.
"""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.classification.features import (
    GRID,
    LEVELS,
    Pyramid,
    feature_kinds,
    pyramid,
)
from napari_microprep.measure.classification.view import Scaling

ALIKE = 0.08, 0.025, 0.8
"""Looks within this of each other, in the units of `per_feature`."""
_GAUSSIANS = 4
_LEAST_SPREAD = 0.025, 0.025, 0.2
"""How much one phase varies anyway, in the units of `per_feature`."""
_WHOLE_AREA = 1_200_000
_PATCH = 256
_NOVEL = 4
"""In standard deviations."""


def look_columns(channels: int) -> list[int]:
    """Which of a sample's features are its look."""
    kinds = feature_kinds(channels)
    second = np.flatnonzero(kinds.level == 1)
    return [*second[:channels], second[kinds.is_logarithm[second]][0]]


def per_feature(channels: int, grey: float, colour: float, roughness: float) -> Array:
    """A value for each feature of a look: shares of the range of greys, and a logarithm."""
    return np.array([grey, *[colour] * (channels - 1), roughness], np.float32)


class Gaussians(NamedTuple):
    """Their means and standard deviations, and the density that each adds to each phase."""

    means: Array
    spreads: Array
    weights: Array

    @classmethod
    def of(cls, looks: Array, phases: Array, count: int) -> Gaussians:
        """Each phase is split at the mean of its widest feature, and its widest part again."""
        found, least = [], per_feature(looks.shape[1] - 1, *_LEAST_SPREAD)
        for phase in range(count):
            own = looks[phases == phase]
            parts = [own] if len(own) else []
            while 0 < len(parts) < min(_GAUSSIANS, len(own) // 20):
                parts.sort(key=lambda part: len(part) ** 0.5 * (part.var(0) / least**2).sum())
                widest = parts[-1][:, np.argmax(parts[-1].std(0) / least)]
                if (is_low := widest < widest.mean()).all() or not is_low.any():
                    break
                parts[-1:] = parts[-1][is_low], parts[-1][~is_low]
            for part in parts:
                spread = np.hypot(part.std(0), least)
                density = len(part) / len(own) / np.prod(spread / least)
                found.append((part.mean(0), spread, density * (np.arange(count) == phase)))
        return cls(*(np.array(each, np.float32) for each in zip(*found, strict=True)))

    def with_least_spread(self, least: Array) -> Gaussians:
        """The same, for phases that vary by `least` anyway."""
        before = per_feature(len(least) - 1, *_LEAST_SPREAD)
        spreads = np.sqrt(np.maximum(self.spreads**2 - before**2, 0) + least**2)
        change = (self.spreads / before).prod(1) / (spreads / least).prod(1)
        return Gaussians(self.means, spreads, self.weights * change[:, np.newaxis])

    def parts(self) -> Array:
        """The share of each phase that each Gaussian stands for."""
        parts = self.weights * self.spreads.prod(1, keepdims=True)
        return parts / np.maximum(parts.sum(0), 1e-30)

    def mean(self, shares: Array) -> Array:
        """The mean look of an image with these `shares` of the phases."""
        return self.means.T @ self.parts() @ shares

    def nearest(self, looks: Array) -> tuple[Array, Array]:
        """For each look and phase: the nearest Gaussian, and the squared distance from it."""
        distances = self.squared_distances(looks)
        parts = [np.flatnonzero(own) for own in self.weights.T]
        nearest = np.stack([own[distances[:, own].argmin(1)] for own in parts], 1)
        return nearest, np.take_along_axis(distances, nearest, 1)

    def squared_distances(self, looks: Array) -> Array:
        inverse = 1 / self.spreads**2
        cross = looks @ (self.means * inverse).T
        return looks**2 @ inverse.T - 2 * cross + (self.means**2 * inverse).sum(1)


def spread_patches(image: Image, planes: list[Plane], ratio: float = 1) -> list[tuple[Plane, Box]]:
    """Small planes whole; else patches that are spread evenly over them."""
    bounds, side = image.raster.bounds, round(_PATCH * max(ratio, 1))
    if bounds.area <= _WHOLE_AREA:
        boxes, count = [bounds], min(len(planes), _WHOLE_AREA // bounds.area, 16)
    else:
        rows, columns = (
            sorted({max(int((i + 0.5) * n / 4) - side // 2, 0) // GRID * GRID for i in range(4)})
            for n in bounds.shape
        )
        boxes = [Box(y, x, y + side, x + side) & bounds for y in rows for x in columns]
        count = len(boxes)
    chosen = [planes[(2 * i + 1) * len(planes) // (2 * count)] for i in range(count)]
    return [(plane, boxes[i % len(boxes)]) for i, plane in enumerate(chosen)]


def fingerprint(image: Image, planes: list[Plane]) -> int:
    """Tells an image that examples were drawn on from every other."""
    plane, box = spread_patches(image, planes)[0]
    return zlib.crc32(image.raster.read(plane, box).tobytes(), len(planes) + box.area)


def sampled(
    image: Image, planes: list[Plane], view: Scaling, points: int
) -> tuple[list[Array], Array]:
    """Patches of looks, and the features of about so many `points` of data, in random order.

    A patch has rows, columns and features, and is NaN where there is no data.
    """
    count, places = len(view.factors), spread_patches(image, planes, max(view.ratio))

    def read(place: tuple[Plane, Box]) -> tuple[Array, Pyramid]:
        values, ours, counted = view.read(image, *place)
        features = pyramid(values, LEVELS if points else 2)
        looks = np.moveaxis(features.levels[1][[*range(count), -4]], 0, -1)
        if counted is not None:
            rows, columns = np.nonzero(~counted)
            y, x = view.places(rows + place[1].y0, columns + place[1].x0, ours)
            looks[y // 4, x // 4] = np.nan
        return looks, features

    found = list(map_tasks(read, places, label="Sampling"))
    data = [np.argwhere(~np.isnan(looks[..., 0])) for looks, _ in found]
    rng, share = np.random.default_rng(0), min(points / max(sum(map(len, data)), 1), 1)
    rows = [
        features.at(*(2 * rng.choice(own, round(share * len(own)), False).T + 0.5))
        for (_, features), own in zip(found, data, strict=True)
    ]
    return [looks for looks, _ in found], rng.permutation(np.concatenate(rows))


def novel_share(patches: list[Array], examples: Gaussians) -> float:
    """The share of the data that is far from every example, apart from thin borders."""
    from scipy import ndimage

    novel = seen = 0
    for patch in patches:
        distances = examples.squared_distances(patch.reshape(-1, patch.shape[-1]))
        is_far = (distances.min(1) > _NOVEL**2).reshape(patch.shape[:2])
        novel += int(ndimage.binary_opening(is_far, np.ones((4, 4))).sum())
        seen += int(np.isfinite(patch[..., 0]).sum())
    return novel / max(seen, 1)
