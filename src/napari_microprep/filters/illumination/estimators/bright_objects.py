"""Bright objects on a dim background, whose heights show the light apart from what adds to it."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.fields.tile_grid import trimmed_mean

CELLS = 8
"""Objects are pooled in this many parts of each side; the scatter of those gives the doubt."""
HAZE_EFFECT, HAZE_ERRORS = 0.2, 3
"""Dividing by a haze must spread the objects by this much in log units, and by so many errors."""
TOLERABLE = 0.15
"""Shading that may be left in the objects, or doubt about it, in log units."""
LEAST_CELLS, _SURE_LINE, _LEAST_FOR_A_LINE = 16, 10, 4
"""Cells with objects: for a paraboloid, for a line that can be trusted, and for any line."""
_BRIGHT, _WHOLE = 1.3, 0.9

Nature = Literal["shading", "haze", "unknown"]


class Objects(NamedTuple):
    """The first five have an entry for each object, and the last two for each cell with any."""

    logs: Array
    """Of the height above the background."""
    under: Array
    fields: Array
    whole: Array
    """False beside a patch that is saturated or has no data, where the height is not known."""
    cells: Array
    used: Array
    counts: Array


def objects_on(ground: Array, means: Array, variances: Array, pixels: int) -> Objects | None:
    """In patches of shape (fields, rows, columns). None unless `ground` is plain and dim."""
    from scipy.ndimage import binary_erosion

    known = np.isfinite(means)
    if ground.min() <= 0:
        return None
    ratios = (means / ground).reshape(len(means), -1)
    levels = np.fmin(trimmed_mean(ratios, 0.4), 1.5)[:, np.newaxis, np.newaxis]
    heights = means - levels * ground
    noise = np.sqrt(np.median(variances[known]) / pixels)
    allowed = 0.15 * levels * ground + 3 * noise
    bare, darker = np.abs(heights) < allowed, heights < -2.5 * allowed
    if bare.sum() < 0.5 * known.sum() or darker.sum() > 0.02 * known.sum():
        return None
    heights = np.nan_to_num(heights)
    peaks = (heights > 8 * noise) & (means > _BRIGHT * levels * ground)
    padded = np.pad(heights, ((0, 0), (1, 1), (1, 1)), "edge")
    for dy, dx in np.ndindex(3, 3):
        peaks &= heights >= padded[:, dy:, dx:][:, : ground.shape[0], : ground.shape[1]]
    fields, ys, xs = np.nonzero(peaks)
    cells = ys * CELLS // ground.shape[0] * CELLS + xs * CELLS // ground.shape[1]
    used, cells, counts = np.unique(cells, return_inverse=True, return_counts=True)
    whole = binary_erosion(known, np.ones((1, 3, 3)), border_value=1)[peaks]
    fields = np.unique(fields, return_inverse=True)[1]
    return Objects(np.log(heights[peaks]), ground[ys, xs], fields, whole, cells, used, counts)


def nature_of(objects: Objects | None) -> Nature:
    """Whether the objects clearly share the unevenness of their background, or clearly do not."""
    if objects is None or len(objects.used) < _SURE_LINE or not are_measurable(objects, 0):
        return "unknown"
    if (line := line_of(objects)) is None or line.span < HAZE_EFFECT:
        return "unknown"
    if line.share > max(0.5, HAZE_ERRORS * line.error, HAZE_EFFECT / line.span):
        return "haze"
    return "shading" if line.share < min(0.5, 1 - HAZE_ERRORS * line.error) else "unknown"


def risk_of_haze(objects: Objects | None) -> float:
    """How far dividing would spread the objects in log units, times the chance that it is wrong.

    Haze and shading start with even odds. Student's t gives the evidence for each.
    """
    if objects is None or len(objects.used) < 2 or not are_measurable(objects, 0.5):
        return 0.0
    chance = 0.5
    if line := line_of(objects):
        freedom = len(objects.used) - 2
        haze, shading = ((line.share - s) ** 2 + freedom * line.error**2 for s in (1, 0))
        chance = (1 - np.tanh((freedom + 1) / 4 * np.log((haze + 1e-9) / (shading + 1e-9)))) / 2
    return float(chance * np.ptp(np.log(objects.under)))


class Line(NamedTuple):
    """How the objects, once divided, go with the background under them."""

    share: float
    """0 for shading, 1 if the objects are alike on any background, and negative with an offset."""
    error: float
    span: float
    """Of the background, in log units."""


def line_of(objects: Objects) -> Line | None:
    """None if the objects lie in too few places."""
    if len(objects.used) < _LEAST_FOR_A_LINE:
        return None
    under = np.log(objects.under)
    ratios, weights = _divided(objects, 0), np.sqrt(objects.counts)
    x, y = (cell_means(values, objects.cells) for values in (under, ratios))
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    if not np.ptp(x):
        return None
    share = -(x * y @ weights) / (x * x @ weights)
    error = np.sqrt(np.square(y + share * x) @ weights / (len(x) - 2) / (x * x @ weights))
    return Line(share, error, np.ptp(x))


def stay_shaded(objects: Objects | None, offset: float) -> bool:
    """Whether the objects are clearly uneven once divided by their background, less `offset`."""
    if objects is None or len(objects.used) < LEAST_CELLS or not are_measurable(objects, 1):
        return False
    return is_shaded(objects, _divided(objects, offset))


def are_measurable(objects: Objects, contrast: float) -> bool:
    """Whether few are saturated, and most stand out more than the bright spots of a texture."""
    usual = np.median(np.exp(objects.logs) / objects.under)
    return bool(objects.whole.mean() >= _WHOLE and usual > contrast)


def is_shaded(objects: Objects, logs: Array) -> bool:
    """Whether a paraboloid explains a number for each object clearly better than a constant."""
    heights, weights = cell_means(logs, objects.cells), np.sqrt(objects.counts)
    y, x = np.divmod(objects.used, CELLS)
    design = np.column_stack([y * 0 + 1, y, x, y * y, x * x, y * x])
    root = np.sqrt(weights)
    fitted = design @ np.linalg.lstsq(design * root[:, np.newaxis], heights * root)[0]
    explained = np.square(fitted - np.average(heights, weights=weights)) @ weights / 5
    scatter = np.square(heights - fitted) @ weights / (len(heights) - 6)
    return bool(np.ptp(fitted) > TOLERABLE and explained > 8 * scatter)


def _divided(objects: Objects, offset: float) -> Array:
    ratios = objects.logs - np.log(objects.under - offset)
    # A field of bright objects would pass for light wherever those happen to lie.
    return ratios - cell_means(ratios, objects.fields)[objects.fields]


def cell_means(values: Array, cells: Array) -> Array:
    """The mean of the middle half of the values in each cell."""
    order = np.lexsort((values, cells))
    counts = np.bincount(cells)
    sums, cut = np.append(0, np.cumsum(values[order])), counts // 4
    return (sums[counts.cumsum() - cut] - sums[counts.cumsum() - counts + cut]) / (counts - 2 * cut)
