"""Where the pixels of some grey levels lie: what a histogram cannot tell about a rare phase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.measure.phases.distribution import comparable
from napari_microprep.measure.scope import Region, Scope

GRID = 32
"""Places are told apart on a grid of so many cells each way."""
_ISLAND_TILE = 1024
_ENOUGH_PIXELS = 500
_RIM = 3
"""Pixels. Farther than the soft edge of lettering reaches."""

Limits = tuple[float, float]


@dataclass(frozen=True)
class PixelLayout:
    """How the pixels of a range of grey levels are arranged.

    Attributes
    ----------
    specks
        Whether they stand alone or in thin lines, as hot pixels and the remains of halos do.
    fine
        Whether their pieces are at most about six pixels across.
    local
        Whether they lie in three places at most, as lettering, a border or one grain does.
    sloped
        Whether nearly all lie on blurred edges.
    rim
        The mean grey level a few pixels outside them; NaN if nothing lies there.
    """

    specks: bool
    fine: bool
    local: bool
    sloped: bool
    rim: float


def layouts(scope: Scope, ranges: Sequence[Limits]) -> list[PixelLayout]:
    """The layout of the pixels with ``low <= value < high``, for each range, in one pass."""
    if not ranges:
        return []
    frame = scope.whole.bounds(scope.raster.bounds)
    task = partial(_tally, ranges, frame, scope.whole, scope.coverage)
    pixels, solid = np.zeros((len(ranges), 2)), np.zeros((len(ranges), GRID, GRID))
    rims = np.zeros((len(ranges), 2))
    for part in scope.map(task, scope.tiles(), "Looking at rare grey levels"):
        pixels += part[0]
        solid += part[1]
        rims += part[2]
    levels = [total / count if count else np.nan for total, count in rims]
    cell_area = frame.area * len(scope.planes) / GRID**2
    return [_layout(*each, cell_area) for each in zip(pixels, solid, levels, strict=True)]


def _layout(counts: Array, solid: Array, rim: float, cell_area: float) -> PixelLayout:
    from scipy import ndimage

    pixels, sloped = counts[0], bool(counts[1] > 0.85 * counts[0])
    if solid.sum() <= 0.1 * pixels:
        return PixelLayout(specks=True, fine=True, local=False, sloped=sloped, rim=rim)
    places, _ = ndimage.label(solid > 0, np.ones((3, 3)))
    largest = np.sort(np.bincount(places.ravel(), solid.ravel()))[-3:].sum()
    # Grains that lie close together all over the image make one place too.
    cells = np.count_nonzero(solid)
    confined = cells <= 0.15 * GRID**2 or solid.sum() >= 0.5 * cells * cell_area
    local = bool(largest >= 0.9 * solid.sum() and confined)
    fine = bool(solid.sum() < 0.6 * pixels)
    return PixelLayout(specks=False, fine=fine, local=local, sloped=sloped, rim=rim)


def _tally(
    ranges: Sequence[Limits],
    frame: Box,
    region: Region,
    coverage: Coverage,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> tuple[Array, Array, Array]:
    """For each range: its pixels and those on slopes, its 2 x 2 blocks by cell, and its rim."""
    values, inside = read_inside(region, coverage, raster, plane, box)
    pixels, solid = np.zeros((len(ranges), 2)), np.zeros((len(ranges), GRID, GRID))
    rims = np.zeros((len(ranges), 2))
    rows = (np.arange(box.y0, box.y1) - frame.y0) * GRID // frame.shape[0]
    columns = (np.arange(box.x0, box.x1) - frame.x0) * GRID // frame.shape[1]
    for index, limits in enumerate(ranges):
        low, high = comparable(limits, values.dtype)
        if values.dtype.kind != "f":  # whole numbers compare much faster with their own kind
            low, high = int(np.ceil(low)), int(np.ceil(high))
        mask = (values >= low) & (values < high)
        mask &= inside
        pixels[index] = np.count_nonzero(mask), _on_slopes(values, mask, low, high)
        pairs = mask[1:] & mask[:-1]
        y, x = np.divmod(np.flatnonzero(pairs[:, 1:] & pairs[:, :-1]), max(len(columns) - 1, 1))
        solid[index].flat = np.bincount(rows[y] * GRID + columns[x], minlength=GRID**2)
        for dy, dx in (-_RIM, 0), (_RIM + 1, 0), (0, -_RIM), (0, _RIM + 1):
            near = (y + dy).clip(0, len(rows) - 1), (x + dx).clip(0, len(columns) - 1)
            rim = values[near][inside[near] & ~mask[near]]
            rims[index] += rim.sum(where=np.isfinite(rim), dtype=float), np.isfinite(rim).sum()
    return pixels, solid, rims


def _on_slopes(values: Array, mask: Array, low: float, high: float) -> float:
    """About how many pixels of `mask` lie where greys rise through the range and go on rising."""
    places, steps = np.flatnonzero(mask[2:-2, 2:-2]), np.arange(-2, 3)[:, np.newaxis]
    if not places.size:
        return 0
    y, x = np.divmod(places[:: 1 + places.size // _ENOUGH_PIXELS], mask.shape[1] - 4)
    is_sloped = np.zeros(len(y), bool)
    for dy, dx in (0, 1), (1, 0), (0, -1), (-1, 0):
        line = values[y + 2 + dy * steps, x + 2 + dx * steps].astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            first, before, after, last = np.diff(line, axis=0)
            is_steep = np.minimum(before + after, first + last) > high - low
        is_sloped |= is_steep & (before > 0) & (after > 0)
    return float(is_sloped.mean() * np.count_nonzero(mask))


class Islands(NamedTuple):
    """The separate objects on a ground: the area, median and standard deviation of their cores."""

    areas: Array
    medians: Array
    deviations: Array


def islands(scope: Scope, threshold: float, bright: bool) -> Islands:
    """The objects beyond `threshold` in a few tiles, without crumbs."""
    tiles = scope.tiles((_ISLAND_TILE, _ISLAND_TILE))
    picks = np.unique(((np.arange(4) + 0.5) * len(tiles) / 4).astype(int))
    task = partial(_islands, threshold, bright, scope.whole, scope.coverage)
    found = np.hstack(list(scope.map(task, [tiles[i] for i in picks], "Looking at the objects")))
    areas = np.sort(found[0])
    usual = areas[np.searchsorted(areas.cumsum(), areas.sum() / 2)] if areas.size else 0
    return Islands(*found[:, found[0] >= max(usual / 5, 4)])


def _islands(
    threshold: float,
    bright: bool,
    region: Region,
    coverage: Coverage,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> Array:
    from scipy import ndimage

    values, inside = read_inside(region, coverage, raster, plane, box)
    mask = inside & ((values >= threshold) == bright) & np.isfinite(values)
    labels, count = ndimage.label(ndimage.minimum_filter(mask, 5))  # the rim is blurred
    ids, core = labels[labels > 0] - 1, values[labels > 0].astype(float)
    areas = np.bincount(ids, minlength=count)
    means = np.bincount(ids, core, count) / areas
    deviations = np.sqrt(np.bincount(ids, (core - means[ids]) ** 2, count) / areas)
    # The mean of a locked particle lies between its phases, and the median in one of them.
    medians = core[np.lexsort((core, ids))][areas.cumsum() - (areas + 1) // 2]
    return np.stack([areas, medians, deviations])


def is_patterned(scope: Scope, limits: Limits) -> bool:
    """Whether the greys within `limits` vary by a pattern, more than by noise or uneven light.

    Noise differs from one pixel to the next, and uneven light hardly changes within a patch.
    """
    sample = scope.sampled()
    task = partial(_variation, limits, scope.whole, scope.coverage)
    patches = [each for each in sample.map(task, sample.tiles(), "Looking at the pattern") if each]
    if not patches:
        return False
    means, variances, noise = np.array(patches).T
    return bool(variances.mean() - noise.mean() > 0.3 * (variances.mean() + means.var()))


def _variation(
    limits: Limits, region: Region, coverage: Coverage, raster: Raster, plane: Plane, box: Box
) -> tuple[float, float, float] | None:
    """The mean and variance of a patch, and the variance that neighbours show to be noise."""
    values, inside = read_inside(region, coverage, raster, plane, box)
    values = values.astype(float)
    inside = inside & (values >= limits[0]) & (values < limits[1])
    steps = np.diff(np.where(inside, values, 0))[inside[:, 1:] & inside[:, :-1]]
    if steps.size < 16:
        return None
    return values[inside].mean(), values[inside].var(), (steps**2).mean() / 2


def read_inside(
    region: Region, coverage: Coverage, raster: Raster, plane: Plane, box: Box
) -> tuple[Array, Array]:
    """The values of a tile, and which of them count."""
    values = raster.read(plane, box)
    inside = region.mask(box, plane) if region.rois else np.ones(box.shape, bool)
    counted = coverage.counted(values, plane, box)
    return values, inside if counted is None else inside & counted
