"""The steps in brightness from one tile of a mosaic to the next."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.differences import differences, from_differences
from napari_microprep.filters.illumination.estimators.fields.tile_grid import trimmed_mean
from napari_microprep.filters.illumination.self_check import RESOLUTION, entropy

_USUAL_STEP = 0.2
"""In log units. A tile that its seams say little about stays near 1."""


def tile_gains(tiles: Array, *, trend_only: bool = False) -> Array:
    """A gain for each tile, of mean 1, that closes the seams.

    `tiles` are patches with the vignette taken out: (tile rows, tile columns, planes, rows,
    columns). The log ratios across all seams are solved together by least squares. With
    `trend_only`, just a paraboloid through the gains is kept.
    """
    logs = np.log(np.where(tiles > 0, tiles, np.nan))
    grid = logs.shape[:2]
    index = np.arange(grid[0] * grid[1]).reshape(grid)
    pairs: list[tuple[int, int]] = []
    seams = [np.empty((2, 0))]
    for first, second, before, after in (
        (index[:-1], index[1:], logs[:-1, :, :, -1], logs[1:, :, :, 0]),
        (index[:, :-1], index[:, 1:], logs[:, :-1, ..., -1], logs[:, 1:, ..., 0]),
    ):
        if first.size:
            pairs += zip(first.flat, second.flat, strict=True)
            sides = before.reshape(first.size, -1), after.reshape(first.size, -1)
            seams.append(np.array(_seams(*sides)))
    sizes, weights = np.hstack(seams)
    links = differences(pairs, index.size)
    gains = from_differences(links, weights, weights * sizes, _USUAL_STEP).reshape(grid)
    # Seams cannot tell a trend in the gains from a tilt in the vignette, but the histogram can.
    level = gains - _trend(gains, 1)
    known = np.isfinite(logs)
    if known.any():
        spreads = [entropy((logs.T - g.T).T[known], RESOLUTION) for g in (gains, level)]
        gains = gains if spreads[0] < spreads[1] else level
    gains = np.exp(_trend(gains, 2) if trend_only else gains)
    return gains / gains.mean()


def _trend(values: Array, degree: int) -> Array:
    y, x = np.indices(values.shape).reshape(2, -1)
    terms = [y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    design = np.column_stack(terms).astype(float)
    return np.reshape(design @ np.linalg.lstsq(design, values.ravel())[0], values.shape)


def _seams(before: Array, after: Array) -> tuple[Array, Array]:
    """The step across each seam, and one over its variance."""
    levels = np.minimum(before, after)
    bright = trimmed_mean(np.where(levels >= trimmed_mean(levels, 0)[:, None], levels, np.nan), 0.4)
    steps = np.where(levels > bright[:, None] - 1, after - before, np.nan)  # dark ones are noisy
    sizes = trimmed_mean(steps, 0.4)
    scatter = 1.48 * trimmed_mean(np.abs(steps - sizes[:, np.newaxis]), 0.4)
    counts = np.isfinite(steps).sum(axis=1)
    weights = np.where(counts >= 3, counts / (scatter**2 + 0.003**2), 0)
    return np.nan_to_num(sizes), weights
