"""Bright objects on a dim background, whose heights show the light apart from what adds to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.fields.tile_grid import trimmed_mean

CELLS = 8
"""Objects are pooled in this many parts of each side; the scatter of those gives the doubt."""
TOLERABLE = 0.15
"""Shading that may be left in the objects, or doubt about it, in log units."""
LEAST_CELLS, _LEAST_PEAKS = 16, 4
"""Cells with objects that can prove an offset; and peaks that can show the usual height."""
_BRIGHT = 1.15


class BrightObjects(NamedTuple):
    """The first three have an entry for each object, and the next two for each cell with any."""

    logs: Array
    """Of the height above the background."""
    under: Array
    cells: Array
    used: Array
    counts: Array
    saturated: int
    """How many more objects there are, whose height is not known."""


def objects_on(ground: Array, means: Array, variances: Array, pixels: int) -> BrightObjects | None:
    """In patches of shape (fields, rows, columns). None unless `ground` is plain and dim."""
    known = np.isfinite(means)
    if ground.min() <= 0:
        return None
    ratios = (means / ground).reshape(len(means), -1)
    levels = np.fmin(trimmed_mean(ratios, 0.4), 1.5)[:, np.newaxis, np.newaxis]
    heights = means - levels * ground
    noise = np.sqrt(np.median(variances[known]) / pixels)
    allowed = 0.15 * levels * ground + 3 * noise
    bare, darker = np.abs(heights) < allowed, heights < -2.5 * allowed
    # Objects that outshine the ground may crowd it: they are no second material of a texture.
    least = 0.25 if heights[known].mean() > ground.mean() else 0.5
    if bare.sum() < least * known.sum() or darker.sum() > 0.02 * known.sum():
        return None
    heights = np.nan_to_num(heights)
    peaks = (heights > 8 * noise) & (means > _BRIGHT * levels * ground)
    padded = np.pad(heights, ((0, 0), (1, 1), (1, 1)), "edge")
    for dy, dx in np.ndindex(3, 3):
        peaks &= heights >= padded[:, dy:, dx:][:, : ground.shape[0], : ground.shape[1]]
    whole, saturated = _apart_from_unknown(known)
    peaks &= whole
    # Compared halfway between subtracting and dividing, so that the choice favours neither.
    peaks[peaks] = _are_tall((heights / np.sqrt(ground))[peaks])
    _, ys, xs = np.nonzero(peaks)
    cells = ys * CELLS // ground.shape[0] * CELLS + xs * CELLS // ground.shape[1]
    used, cells, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return BrightObjects(np.log(heights[peaks]), ground[ys, xs], cells, used, counts, saturated)


def _apart_from_unknown(known: Array) -> tuple[Array, int]:
    """The patches whose neighbours are all `known`, and how many holes those leave."""
    if known.all():
        return known, 0
    from scipy.ndimage import binary_erosion, label

    whole = binary_erosion(known, np.ones((1, 3, 3)), border_value=1)
    return whole, sum(label(~field)[1] for field in whole)


def _are_tall(heights: Array) -> Array:
    """Which peaks are at least half as high as the usual object. The others are specks."""
    if len(heights) < _LEAST_PEAKS:
        return np.ones(len(heights), bool)
    usual = np.sort(heights)[-_LEAST_PEAKS]
    for _ in range(5):
        usual = np.median(heights[heights > usual / 2])
    return heights > usual / 2


def are_measurable(objects: BrightObjects, contrast: float) -> bool:
    """Whether few are saturated, and most stand out more than the bright spots of a texture."""
    usual = np.median(np.exp(objects.logs) / objects.under)
    return bool(objects.saturated < len(objects.logs) and usual > contrast)


def is_shaded(objects: BrightObjects, logs: Array) -> bool:
    """Whether a paraboloid explains a number for each object clearly better than a constant."""
    heights, weights = cell_means(logs, objects.cells), np.sqrt(objects.counts)
    y, x = np.divmod(objects.used, CELLS)
    design = np.column_stack([y * 0 + 1, y, x, y * y, x * x, y * x])
    root = np.sqrt(weights)
    fitted = design @ np.linalg.lstsq(design * root[:, np.newaxis], heights * root)[0]
    explained = np.square(fitted - np.average(heights, weights=weights)) @ weights / 5
    scatter = np.square(heights - fitted) @ weights / (len(heights) - 6)
    return bool(np.ptp(fitted) > TOLERABLE and explained > 8 * scatter)


def cell_means(values: Array, cells: Array) -> Array:
    """The mean of the middle half of the values in each cell."""
    order = np.lexsort((values, cells))
    counts = np.bincount(cells)
    sums, cut = np.append(0, np.cumsum(values[order])), counts // 4
    return (sums[counts.cumsum() - cut] - sums[counts.cumsum() - counts + cut]) / (counts - 2 * cut)
