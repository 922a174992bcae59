"""Find the phases that halos hide in a histogram, from the pixels that lie on no edge.

In a fine-grained or blurred picture, the greys of the edges fill the valleys between the peaks.
Without them the peaks stand apart again (Weszka, Nagel and Rosenfeld 1974).
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.measure.phases.peaks import HistogramPeak, landscape
from napari_microprep.measure.phases.pixel_layout import read_inside
from napari_microprep.measure.scope import Region, Scope

_SIDE, _SAMPLED_PIXELS, _COUNTED_PIXELS = 256, 300_000, 60_000
_FLAT = 3
"""A plateau is at most this many times as steep as the flattest quarter of the picture."""
_EMPTY_VALLEY = 0.1
_FEWEST_GRAINS = 5


def plateaus(scope: Scope, edges: Array, more_than: int) -> list[int]:
    """The bin of each phase, if there are `more_than` so many, and each stands well apart.

    A phase has one grey in many grains. Objects that each have a grey of their own are none.
    """
    tiles = scope.tiles((_SIDE, _SIDE))
    count = min(len(tiles), -(-_SAMPLED_PIXELS * len(tiles) // sum(box.area for _, box in tiles)))
    picks = [tiles[(2 * i + 1) * len(tiles) // (2 * count)] for i in range(count)]
    task = partial(_flat_greys, scope.whole, scope.coverage)
    parts = list(scope.map(task, picks, "Looking at the grains"))
    greys = np.concatenate([part[part == part] for part in parts])
    if not greys.size:
        return []
    greys = np.sort(greys[:: -(-greys.size // _COUNTED_PIXELS)])
    below = np.searchsorted(greys, edges[1:-1] - 0.5 * (scope.raster.dtype.kind != "f"))
    heights, peaks = landscape(np.diff(below, prepend=0, append=greys.size))
    peaks.sort()
    if len(peaks) <= more_than or not all(_are_apart(heights, *two) for two in pairwise(peaks)):
        return []
    ground = max(peaks, key=lambda peak: peak.share)
    are_phases = (
        not peak.flat and _grains(parts, edges[peak.start], edges[peak.stop]) >= _FEWEST_GRAINS
        for peak in peaks
        if peak != ground
    )
    return [peak.top for peak in peaks] if all(are_phases) else []


def _are_apart(heights: Array, a: HistogramPeak, b: HistogramPeak) -> bool:
    """Whether both are narrow, and the middle third of the way between them is nearly empty."""
    third = (b.top - a.top) // 3
    between = heights[a.top + third : b.top - third + 1].mean()
    is_narrow = max(a.stop - a.start, b.stop - b.start) < 1.5 * third
    return bool(is_narrow and between < _EMPTY_VALLEY * min(heights[a.top], heights[b.top]))


def _flat_greys(
    region: Region, coverage: Coverage, raster: Raster, plane: Plane, box: Box
) -> Array:
    """The means of 3 x 3 pixels, or NaN on an edge."""
    values, inside = read_inside(region, coverage, raster, plane, box)
    with np.errstate(over="ignore"):
        greys = values.astype(np.float32) / 9
    greys[~(inside & (np.abs(greys) < 1e36))] = np.nan  # sums and differences stay finite
    greys = greys[2:] + greys[1:-1] + greys[:-2]
    greys = greys[:, 2:] + greys[:, 1:-1] + greys[:, :-2]
    slopes = np.abs(greys[2:, 1:-1] - greys[:-2, 1:-1]) + np.abs(greys[1:-1, 2:] - greys[1:-1, :-2])
    some = slopes[::3, ::3]
    limit = _FLAT * np.quantile(some[some > 0], 0.25) if (some > 0).any() else 0
    is_flat = slopes <= limit  # so is the top of a speck, but not its neighbours
    is_flat = is_flat[1:, 1:] & is_flat[:-1, 1:] & is_flat[1:, :-1] & is_flat[:-1, :-1]
    return np.where(is_flat, greys[2:-1, 2:-1], np.nan)


def _grains(parts: list[Array], low: float, high: float) -> int:
    """How many separate places have plateaus of these greys."""
    from scipy import ndimage

    masks = ((part >= low) & (part < high) for part in parts if part.size)
    return sum(ndimage.label(ndimage.maximum_filter(mask, 7))[1] for mask in masks)
