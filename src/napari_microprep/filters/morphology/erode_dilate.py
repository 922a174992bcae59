"""Erosion and dilation of one tile: what every morphological step is made of.

`pixels` and `out` are C-contiguous, and may end in a colour axis, whose channels stay apart. They
are slabs if the window and the footprint are 3-D.

Pixels beyond the array and at `gaps` take no part, nor does NaN, which stays NaN.
What the result holds at `gaps` is not defined. A footprint without
its anchor can leave a pixel with no neighbour at all. Erosion then gives the top of the type and
dilation its bottom (infinities for floats): the only values that keep the laws of morphology.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array
from napari_microprep.engine.selecting import select
from napari_microprep.filters.footprint.as_rows import by_rows
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.neighbourhood import bands, has_nan, neutral_value
from napari_microprep.filters.footprint.windows import Window, box_of, shape_of, surround, within

if TYPE_CHECKING:
    from napari_microprep.kernels.chords import Plan

TALLEST_IN_ONE_PASS = 512
"""One pass keeps several times a footprint's area in memory, so taller ones take two."""


def eroded(
    pixels: Array,
    footprint: Footprint,
    window: Window,
    out: Array | None = None,
    iterations: int = 1,
    gaps: Array | None = None,
) -> Array:
    """The minimum of ``pixels[x + s]`` over the footprint, for each x in `window`."""
    return _repeated(pixels, footprint, window, out, iterations, gaps, largest=False)


def dilated(
    pixels: Array,
    footprint: Footprint,
    window: Window,
    out: Array | None = None,
    iterations: int = 1,
    gaps: Array | None = None,
) -> Array:
    """The maximum of ``pixels[x - s]`` over the footprint, for each x in `window`."""
    return _repeated(pixels, _mirrored(footprint), window, out, iterations, gaps, largest=True)


def _repeated(
    pixels: Array,
    footprint: Footprint,
    window: Window,
    out: Array | None,
    times: int,
    gaps: Array | None,
    largest: bool,
) -> Array:
    out = _room(pixels, window) if out is None else out
    if not out.size:
        return out
    # Repeating a rectangle makes a larger one, unless no data stands in the way of the steps.
    may_merge = times > 1 and len(window) == 2 and gaps is None
    if may_merge and (box := _rectangle(footprint)) and not has_nan(pixels):
        _by_rectangle(pixels, Box(*(times * offset for offset in box)), window, out, largest)
        return out
    neutral, in_plane = neutral_value(pixels.dtype, largest=largest), partial(_in_plane, largest)
    for remaining in reversed(range(times)):
        needed = surround(pixels, window, footprint.reaches, remaining)
        result = _room(pixels, needed) if remaining else out
        if gaps is not None:
            pixels, gaps = select(~gaps, pixels, neutral), gaps[needed]
        if len(window) == 3:
            by_rows(in_plane, pixels, footprint, needed, result, outside=neutral)
        else:
            in_plane(pixels, footprint, needed, result)
        pixels, window = result, within(window, needed)
    return out


def _room(pixels: Array, window: Window) -> Array:
    return np.empty(shape_of(window) + pixels.shape[len(window) :], pixels.dtype)


def _in_plane(
    largest: bool, pixels: Array, footprint: Footprint, window: Window, out: Array, _: object = None
) -> None:
    from napari_microprep.kernels.squares import square_filter

    if footprint.square_side == 3:
        square_filter("maximum" if largest else "minimum", pixels, 3, box_of(window)[:2], out)
    else:
        _by_plan(pixels, _plan(footprint), window, out, largest)


def _by_rectangle(pixels: Array, offsets: Box, window: Window, out: Array, largest: bool) -> None:
    height, width = pixels.shape[:2]
    up, back, down, on = offsets & Box(-height, -width, height, width)
    if down - up > TALLEST_IN_ONE_PASS:
        needed = surround(pixels, window, (0, max(-back, on)))
        columns = _room(pixels, needed)
        _by_plan(pixels, _rectangle_plan(up, 0, down, 0), needed, columns, largest)
        pixels, window, up, down = columns, within(window, needed), 0, 0
    _by_plan(pixels, _rectangle_plan(up, back, down, on), window, out, largest)


def _by_plan(pixels: Array, plan: Plan, window: Window, out: Array, largest: bool) -> None:
    from napari_microprep.kernels.minmax import extremum

    box = box_of(window)
    for rows in bands(out.shape, len(plan.taps) * out.itemsize):
        extremum(pixels, plan, box.y0 + rows.start, box.x0, out[rows], largest)


_mirrored = lru_cache(maxsize=8)(Footprint.mirrored)


@lru_cache(maxsize=8)
def _plan(footprint: Footprint) -> Plan:
    from napari_microprep.kernels.periodic_lines import best_plan

    return best_plan(footprint.mask, (footprint.anchor[0], footprint.anchor[1]))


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
