"""Tell the camera's offset from the light, given bright objects on a dim background.

The background shows ``L = D + s F``, with the offset D and the light F. An offset hides part of
the shading there, but the objects' height above the background follows F alone. So D is the value
for which that height is proportional to ``L - D``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.tile_grid import trimmed_mean

CELLS = 8
"""Objects are pooled in this many parts of each side; the scatter of those gives the doubt."""
LEAST_CELLS = 16
NEGLIGIBLE, TOLERABLE = 0.04, 0.15
"""Of the shading that an offset hides, and of the doubt about it, in log units."""
STRONG = 0.5
_BRIGHT = 1.3


class Offset(NamedTuple):
    """The `level` to take off, and whether the fields leave too much doubt about it."""

    level: float = 0.0
    doubtful: bool = False


def estimate_offset(means: Array, variances: Array, pixels: int, ground: Array) -> Offset:
    """From patches of shape (fields, rows, columns), and the light fitted to their background."""
    known = np.isfinite(means)
    if ground.min() <= 0:
        return Offset()
    ratios = (means / ground).reshape(len(means), -1)
    levels = np.fmin(trimmed_mean(ratios, 0.4), 1.5)[:, np.newaxis, np.newaxis]
    heights = means - levels * ground
    noise = np.sqrt(np.median(variances[known]) / pixels)
    allowed = 0.15 * levels * ground + 3 * noise
    bare, darker = np.abs(heights) < allowed, heights < -2.5 * allowed
    if bare.sum() < 0.5 * known.sum() or darker.sum() > 0.02 * known.sum():
        return Offset()  # the commonest material is no plain, dim background
    heights = np.nan_to_num(heights)
    peaks = (heights > 8 * noise) & (means > _BRIGHT * levels * ground)
    padded = np.pad(heights, ((0, 0), (1, 1), (1, 1)), "edge")
    for dy, dx in np.ndindex(3, 3):
        peaks &= heights >= padded[:, dy:, dx:][:, : ground.shape[0], : ground.shape[1]]
    _, ys, xs = np.nonzero(peaks)
    cells = ys * CELLS // ground.shape[0] * CELLS + xs * CELLS // ground.shape[1]
    used, cells, counts = np.unique(cells, return_inverse=True, return_counts=True)
    low, high = float(ground.min()), float(ground.max())
    # A background that shows all the shading that a lens gives has little left to hide.
    may_hide = NEGLIGIBLE < np.log(high / low) < STRONG
    if len(used) < LEAST_CELLS:
        return Offset(doubtful=bool(may_hide) and len(ys) >= LEAST_CELLS)
    logs, weights = np.log(heights[peaks]), np.sqrt(counts)
    if high < 1.001 * low:
        return Offset(doubtful=_is_shaded(_cell_means(logs, cells), used, weights))
    # Candidates by the shading that they stand for, from less than the background's own upwards.
    plain = np.log(high / low)
    depths = plain + np.linspace(-min(0.3, 0.9 * plain), 2, 231)
    offsets = np.append((low * np.exp(depths) - high) / np.expm1(depths), 0)
    depths, best, under = np.append(depths, plain), -1, ground[ys, xs]
    for _ in range(3):
        misfits = _cell_means(logs - np.log(under - offsets[best]), cells)
        usual = _cell_means(under, cells)
        moved = misfits + np.log((usual - offsets[best]) / (usual - offsets[:, np.newaxis]))
        moved -= np.average(moved, axis=1, weights=weights)[:, np.newaxis]
        costs = np.square(moved) @ weights
        best = int(costs.argmin())
    excess = (len(used) - 2) * (costs / max(costs[best], 1e-6 * weights.sum()) - 1)
    likely = depths[excess <= max(excess[best], 0) + 4]
    if excess[-1] > 12 and depths[best] - plain > NEGLIGIBLE:
        return Offset(float(offsets[best]), bool(np.ptp(likely) > 2 * TOLERABLE))
    return Offset(doubtful=bool((may_hide or excess[-1] > 6) and likely.max() - plain > TOLERABLE))


def _cell_means(values: Array, cells: Array) -> Array:
    """The mean of the middle half of the values in each cell."""
    order = np.lexsort((values, cells))
    counts = np.bincount(cells)
    sums, cut = np.append(0, np.cumsum(values[order])), counts // 4
    return (sums[counts.cumsum() - cut] - sums[counts.cumsum() - counts + cut]) / (counts - 2 * cut)


def _is_shaded(heights: Array, cells: Array, weights: Array) -> bool:
    """Whether a paraboloid explains the objects' log heights clearly better than a constant."""
    y, x = np.divmod(cells, CELLS)
    design = np.column_stack([y * 0 + 1, y, x, y * y, x * x, y * x])
    root = np.sqrt(weights)
    fitted = design @ np.linalg.lstsq(design * root[:, np.newaxis], heights * root)[0]
    explained = np.square(fitted - np.average(heights, weights=weights)) @ weights / 5
    scatter = np.square(heights - fitted) @ weights / (len(cells) - 6)
    return bool(np.ptp(fitted) > TOLERABLE and explained > 8 * scatter)
