"""Erosion and dilation of one tile: what every morphological step is made of.

`pixels` and `out` are C-contiguous, and may end in a colour axis, whose channels stay apart.

Pixels beyond the array take no part, and NaN takes no part and stays NaN. A footprint without
its anchor can leave a pixel with no neighbour at all. Erosion then gives the top of the type and
dilation its bottom (infinities for floats): the only values that keep the laws of morphology.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.neighbourhood import bands, has_nan, surround

if TYPE_CHECKING:
    from napari_microprep.kernels.chords import Plan

TALLEST_IN_ONE_PASS = 512
"""One pass keeps several times a footprint's area in memory, so taller ones take two."""


def eroded(
    pixels: Array, footprint: Footprint, window: Box, out: Array | None = None, iterations: int = 1
) -> Array:
    """The minimum of ``pixels[x + s]`` over the footprint, for each x in `window`."""
    return _repeated(pixels, footprint, window, out, iterations, largest=False)


def dilated(
    pixels: Array, footprint: Footprint, window: Box, out: Array | None = None, iterations: int = 1
) -> Array:
    """The maximum of ``pixels[x - s]`` over the footprint, for each x in `window`."""
    return _repeated(pixels, _mirrored(footprint), window, out, iterations, largest=True)


def _repeated(
    pixels: Array, footprint: Footprint, window: Box, out: Array | None, times: int, largest: bool
) -> Array:
    if times == 1 and pixels.dtype.kind != "f" and footprint.is_3x3:
        return _by_3x3(pixels, window, out, largest)
    # Repeating a rectangle makes a larger one, unless NaN stands in the way of the steps.
    if times > 1 and (box := _rectangle(footprint)) and not has_nan(pixels):
        return _by_rectangle(pixels, Box(*(times * offset for offset in box)), window, out, largest)
    plan = _plan(footprint)
    for remaining in range(times - 1, 0, -1):
        needed = surround(pixels, window, footprint.reach, remaining)
        pixels, window = _once(pixels, plan, needed, None, largest), window.within(needed)
    return _once(pixels, plan, window, out, largest)


def _by_3x3(pixels: Array, window: Box, out: Array | None, largest: bool) -> Array:
    from napari_microprep.kernels.minmax import extremum_3x3

    if out is None:
        out = np.empty(window.shape + pixels.shape[2:], pixels.dtype)
    if window.area:
        extremum_3x3(pixels, window.y0, window.x0, out, largest)
    return out


def _by_rectangle(
    pixels: Array, offsets: Box, window: Box, out: Array | None, largest: bool
) -> Array:
    height, width = pixels.shape[:2]
    up, back, down, on = offsets & Box(-height, -width, height, width)
    if down - up > TALLEST_IN_ONE_PASS:
        needed = surround(pixels, window, (0, max(-back, on)))
        pixels = _once(pixels, _rectangle_plan(up, 0, down, 0), needed, None, largest)
        window, up, down = window.within(needed), 0, 0
    return _once(pixels, _rectangle_plan(up, back, down, on), window, out, largest)


def _once(pixels: Array, plan: Plan, window: Box, out: Array | None, largest: bool) -> Array:
    from napari_microprep.kernels.minmax import extremum

    if out is None:
        out = np.empty(window.shape + pixels.shape[2:], pixels.dtype)
    for rows in bands(out.shape, len(plan.taps) * out.itemsize):
        extremum(pixels, plan, window.y0 + rows.start, window.x0, out[rows], largest)
    return out


_mirrored = lru_cache(maxsize=8)(Footprint.mirrored)


@lru_cache(maxsize=8)
def _plan(footprint: Footprint) -> Plan:
    from napari_microprep.kernels.periodic_lines import best_plan

    return best_plan(footprint.mask, footprint.anchor)


@lru_cache(maxsize=8)
def _rectangle(footprint: Footprint) -> Box | None:
    """The first and the last offsets of a footprint that is a full rectangle round its anchor."""
    top, left, height, width = _plan(footprint)[:4]
    full = np.count_nonzero(footprint.mask) == height * width
    if full and footprint.mask[footprint.anchor]:
        return Box(top, left, top + height - 1, left + width - 1)
    return None


@lru_cache(maxsize=8)
def _rectangle_plan(up: int, back: int, down: int, on: int) -> Plan:
    from napari_microprep.kernels.chords import plan_rectangle

    return plan_rectangle(up, back, down - up + 1, on - back + 1)
