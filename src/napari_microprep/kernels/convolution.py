"""Direct convolution. Every pixel is summed in one order, so tiling cannot change a bit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.estimated_sums import by_fft, by_one_pass, by_two_passes
from napari_microprep.kernels.ring_buffer import (
    aligned_rows,
    find_starts,
    overlap,
    prefetch_row,
    repeat_ends,
)
from napari_microprep.kernels.rounding import Sums
from napari_microprep.kernels.simd import weighted_sum_of_rows

STRIP = 512
"""Columns summed at a time, so that the rows under a kernel stay in the nearest cache."""
BAND = 128
"""Rows kept between the two passes of a separable kernel."""
FFT_TAPS = 150
"""From this many weights on, an FFT is quicker than the direct sum."""
_NO_MARKS = np.empty((0, 0), bool)


def correlate(
    pixels: Array,
    weights: Array,
    top: int,
    left: int,
    out: Array,
    divisor: float = 1.0,
    clipped: Array | None = None,
) -> None:
    """Fill `out` with float64 sums under `weights`, whose corner starts on (`top`, `left`).

    Edge pixels are repeated. An integer `out` is rounded and saturated, which `clipped` marks.
    """
    if not out.size:
        return
    marks = _NO_MARKS if clipped is None else clipped
    factors, taps = _factorised(weights), np.count_nonzero(weights)
    is_narrow = out.dtype == np.float32 or (out.dtype.kind in "iu" and out.itemsize <= 2)
    is_narrow &= pixels.dtype == out.dtype
    source = pixels.view()
    source.flags.writeable = False
    terms = np.array(weights, float, order="C"), top, left, float(divisor), _limits(out.dtype)
    sums = Sums(source, *terms, out, marks, np.empty(0), np.empty(0), 1.0)
    directly = partial(_correlate, pixels, weights)
    if factors is not None:
        column, row, excess = factors[0].ravel(), factors[1].ravel(), factors[2]
    if is_narrow and out.itemsize == 1 and factors is not None:
        parts = by_two_passes(sums, column, row / (excess * divisor))
    elif factors is not None and taps >= 4 * sum(weights.shape):
        directly = partial(_column_then_row, pixels, factors)
        if not (is_narrow and out.dtype == np.float32):
            directly(top, left, out, divisor, marks)
            return
        sums = sums._replace(column=column, row=row, excess=excess)
        parts = by_two_passes(sums, column, row / (excess * divisor))
    elif is_narrow and taps >= FFT_TAPS:
        parts = by_fft(sums)
    elif is_narrow and out.itemsize == 1:
        parts = by_one_pass(sums)
    else:
        directly(top, left, out, divisor, marks)
        return
    for y, x, height, width in parts:
        result, cut = np.empty((height, width), out.dtype), np.zeros((height, width), bool)
        directly(top + y, left + x, result, divisor, cut)
        out[y : y + height, x : x + width] = result
        if marks.size:
            marks[y : y + height, x : x + width] = cut


def _column_then_row(
    pixels: Array,
    factors: tuple[Array, Array, float],
    top: int,
    left: int,
    out: Array,
    divisor: float,
    marks: Array,
) -> None:
    column, row, excess = factors
    _, first, count = overlap(left, pixels.shape[1], out.shape[1] + row.size - 1)
    for y in range(0, len(out), BAND):
        band = out[y : y + BAND]
        halfway = np.empty((len(band), count))
        _correlate(pixels, column, top + y, first, halfway, 1.0, _NO_MARKS)
        _correlate(halfway, row, 0, left - first, band, divisor * excess, marks[y : y + BAND])


def _factorised(weights: Array) -> tuple[Array, Array, float] | None:
    """A column and a row whose product is `weights` times a number, if there are such."""
    y, x = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    # Scaled by a power of two only, so that sums of whole numbers stay exact.
    excess, exponent = np.frexp(weights[y, x])
    column, row = weights[:, [x]], np.ldexp(weights[[y]], -exponent)
    if (np.abs(column * row - weights * excess) <= 1e-13 * np.abs(weights * excess)).all():
        return column, row, float(excess)
    return None


def _limits(dtype: np.dtype[Any]) -> Array:
    """What sums are saturated to; 0 and 0 for floats."""
    low, high = (0, 0) if dtype.kind == "f" else (0, 1)
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    # The top of a 64-bit type rounds up as a float, and would wrap.
    return np.array([low, np.nextafter(float(high), 0) if high > 2**53 else high], float)


def _correlate(
    pixels: Array, weights: Array, top: int, left: int, out: Array, divisor: float, marks: Array
) -> None:
    low, high = _limits(out.dtype).tolist()
    out = out.view(np.uint8) if out.dtype == bool else out
    rows = aligned_rows(len(weights) + 1, STRIP + weights.shape[1], np.dtype(np.float64))
    rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
    source = pixels.view(np.uint8 if pixels.dtype == bool else pixels.dtype)
    source.flags.writeable = False
    taps, factors = np.argwhere(weights).copy(), weights[weights != 0]
    _sweep(source, top, left, out, marks, rows, weights.shape[1], taps, factors, divisor, low, high)


@kernel(error_model="numpy")
def _sweep(
    pixels: Array,
    top: int,
    left: int,
    out: Array,
    clipped: Array,
    rows: Array,
    width: int,
    taps: Array,
    factors: Array,
    divisor: float,
    low: float,
    high: float,
) -> None:
    height, pitch = len(rows) - 1, rows.shape[1]
    flat, sums, starts = rows.reshape(-1), rows[height], np.empty(len(taps), np.intp)
    unused = np.empty(STRIP, np.bool_)
    for x0 in range(0, out.shape[1], STRIP):
        columns = min(STRIP, out.shape[1] - x0)
        for y in range(1 - height, len(out)):
            source = pixels[min(max(top + y + height - 1, 0), len(pixels) - 1)]
            _enter(source, left + x0, rows[(y + height - 1) % height, : columns + width - 1])
            prefetch_row(pixels, top + y + height + 1, left + x0, columns + width)
            prefetch_row(out, y + 2, x0, columns)
            if y < 0:
                continue
            find_starts(taps, y, height, pitch, starts)
            weighted_sum_of_rows(flat, starts, factors, len(taps), height * pitch, columns)
            marks = clipped[y, x0:] if clipped.size else unused
            _leave(sums[:columns], divisor, low, high, out[y, x0:], marks)


def round_sums(sums: Array, divisor: float, out: Array, clipped: Array) -> None:
    """Fill `out` as `correlate` does, from contiguous `sums`, which are overwritten."""
    result = out.view(np.uint8) if out.dtype == bool else out
    low, high = _limits(out.dtype).tolist()
    marks = clipped if clipped.size else np.empty(out.shape, bool)
    _leave(sums.reshape(-1), divisor, low, high, result.reshape(-1), marks.reshape(-1))


@kernel(_nrt=False, error_model="numpy")
def _leave(sums: Array, divisor: float, low: float, high: float, out: Array, marks: Array) -> None:
    if divisor != 1:
        for x in range(len(sums)):
            sums[x] /= divisor
    if low == high:
        for x in range(len(sums)):
            out[x] = sums[x]
        return
    for x in range(len(sums)):
        rounded = np.rint(sums[x])
        held = min(max(rounded, low), high)
        out[x], marks[x] = held, held != rounded


@kernel(_nrt=False, error_model="numpy")
def make_up(sums: Array, lost: Array, kept: Array, own: Array) -> None:
    """Add to `sums` what missing neighbours, whose weights add up to `lost`, would have added.

    Each counts as the pixel itself, so that a gap makes no edge; or, where `kept` holds the weight
    of the other neighbours, as their mean.
    """
    for x in range(len(sums)):
        some = sums[x]
        mended = some / kept[x] * (kept[x] + lost[x]) if kept[x] else some + lost[x] * own[x]
        sums[x] = mended if lost[x] else some


@kernel
def _enter(row: Array, x: int, values: Array) -> None:
    begin, first, count = overlap(x, row.size, values.size)
    source, inner = row[first:], values[begin:]
    for index in range(count):
        inner[index] = source[index]
    repeat_ends(values, begin, count)
