"""Turn estimated sums into the very pixels that the direct sums give.

An estimate with a known error nearly always decides how its sum rounds. The few sums that it
leaves open are added up directly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import prefetch_row

_OPEN_SHARE = 0.02
"""With more open sums than this, the vectorised direct way is quicker."""


class Sums(NamedTuple):
    """What `correlate` was asked for."""

    pixels: Array
    weights: Array
    top: int
    left: int
    divisor: float
    limits: Array
    out: Array
    clipped: Array
    column: Array
    row: Array
    """Empty, unless the direct way sums by `column` and then by this. Floats only."""
    excess: float
    """The product of those two is the weights times this."""


@kernel
def finish(estimates: Array, error: float, box: tuple[int, int, int, int], sums: Sums) -> bool:
    """Fill the part of the result at `box`: its top, left, height and width.

    Returns False, with that part unfinished, if too many sums are open.
    """
    places = np.empty((int(_OPEN_SHARE * box[2] * box[3]), 2), np.intp)
    if sums.out.itemsize == 4:
        count = _round_to_floats(estimates, error, box, sums.out, places)
    else:
        count = _round_to_integers(
            estimates, error, sums.limits, box, sums.out, sums.clipped, places
        )
    if 0 < count <= len(places):
        _settle(sums, places[:count])
    return count <= len(places)


@kernel
def _round_to_integers(
    estimates: Array,
    error: float,
    limits: Array,
    box: Any,
    out: Array,
    clipped: Array,
    places: Array,
) -> int:
    """Returns how many are open, and lists as many of them as `places` holds."""
    (top, left, height, width), kind = box, estimates.dtype.type
    low, high, certain = kind(limits[0]), kind(limits[1]), kind(0.5 - error)
    is_open, count = np.zeros(width // 64 * 64 + 64, np.bool_), 0
    for y in range(height):
        line, result = estimates[y], out[top + y, left:]
        prefetch_row(out, top + y + 2, left, width)
        for x in range(width):
            rounded = np.rint(line[x])
            rounded = rounded if rounded > low else low
            result[x] = np.int32(rounded if rounded < high else high)
        if error >= 0:
            for x in range(width):
                is_open[x] = not abs(line[x] - np.rint(line[x])) < certain
            count = _list(is_open, top + y, left, places, count)
        if clipped.size:
            marks = clipped[top + y, left:]
            for x in range(width):
                rounded = np.rint(line[x])
                marks[x] = (rounded < low) | (rounded > high)
    return count


@kernel
def _round_to_floats(estimates: Array, error: float, box: Any, out: Array, places: Array) -> int:
    top, left, height, width = box
    is_open, count = np.zeros(width // 64 * 64 + 64, np.bool_), 0
    for y in range(height):
        line, result = estimates[y], out[top + y, left:]
        prefetch_row(out, top + y + 2, left, width)
        for x in range(width):
            low, high = np.float32(line[x] - error), np.float32(line[x] + error)
            result[x], is_open[x] = high, low != high
        count = _list(is_open, top + y, left, places, count)
    return count


@kernel(_nrt=False)
def _list(is_open: Array, y: int, left: int, places: Array, count: int) -> int:
    words = is_open.view(np.uint64)
    for first in range(np.uintp(0), np.uintp(len(words)), np.uintp(8)):
        any_open = np.uint64(0)
        for i in range(np.uintp(8)):
            any_open |= words[first + i]
        for x in range(8 * np.intp(first), 8 * np.intp(first) + 64 if any_open else 0):
            if is_open[x]:
                if count < len(places):
                    places[count, 0], places[count, 1] = y, left + x
                count += 1
    return count


@kernel
def _settle(sums: Sums, places: Array) -> None:
    """Give the pixels at `places` the result of the direct way."""
    pixels, weights, top, left, divisor, (low, high), out, clipped, column, row, excess = sums
    # A float64 sum in any order decides all but true ties, and is quicker in whole vectors.
    padded = np.zeros((len(weights), -(-weights.shape[1] // 16) * 16))
    largest = 0.0
    for y in range(len(weights)):
        for x in range(weights.shape[1]):
            padded[y, x], largest = weights[y, x], max(largest, abs(weights[y, x]))
    certain = 0.5 - weights.size**2 * 2.0**-51 * largest * (high - low) / abs(divisor)
    rows, columns = len(pixels) - len(padded), pixels.shape[1] - padded.shape[1]
    for y, x in places:
        value = 0.5
        if low != high and 0 <= top + y <= rows and 0 <= left + x <= columns:
            value = _sum_in_any_order(pixels, top + y, left + x, padded) / divisor
        if row.size:
            value = _sum_of_columns(pixels, top + y, left + x, column, row) / (divisor * excess)
        elif not abs(value - np.rint(value)) < certain:
            value = _direct_sum(pixels, top + y, left + x, weights) / divisor
        if low != high:
            rounded = np.rint(value)
            value = min(max(rounded, low), high)
            if clipped.size:
                clipped[y, x] = value != rounded
        out[y, x] = value


@kernel(_nrt=False, fastmath={"reassoc", "contract"})
def _sum_in_any_order(pixels: Array, top: int, left: int, weights: Array) -> float:
    total = 0.0
    for y in range(len(weights)):
        values, factors = pixels[top + y, left:], weights[y]
        for x in range(len(factors)):
            total += values[x] * factors[x]
    return total


@kernel(_nrt=False)
def _direct_sum(pixels: Array, top: int, left: int, weights: Array) -> float:
    """In the order of the direct way, so with its bits."""
    (height, width), total = pixels.shape, 0.0
    for y in range(len(weights)):
        values = pixels[min(max(top + y, 0), height - 1)]
        for x in range(weights.shape[1]):
            if weights[y, x]:
                total += values[np.uintp(min(max(left + x, 0), width - 1))] * weights[y, x]
    return total


@kernel(_nrt=False)
def _sum_of_columns(pixels: Array, top: int, left: int, column: Array, row: Array) -> float:
    """As `_direct_sum`, for the direct way in two passes."""
    (height, width), total = pixels.shape, 0.0
    for x in range(len(row)):
        part, at = 0.0, min(max(left + x, 0), width - 1)
        for y in range(len(column)):
            part += pixels[min(max(top + y, 0), height - 1), at] * column[y]
        total += part * row[x]
    return total
