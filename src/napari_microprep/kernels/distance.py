"""The exact Euclidean distance transform: along the columns first, and then along the rows.

A row of short distances is searched outright, many pixels at a time. Any other takes the lower
envelope of parabolas (Felzenszwalb and Huttenlocher 2012), in whole numbers if pixels are square.
`nearest` carries the squares on across slices.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

FAR = 1 << 30
"""Stands for no background at all."""
_SHORT = 120
"""The sum of two squares of up to this fits in 15 bits."""
_BLOCK = 128

_kernel = kernel(_nrt=False, error_model="numpy")


class Outside(NamedTuple):
    """The background beyond a mask, in int32.

    Attributes
    ----------
    above, below
        For each column, the rows between the mask and the nearest background pixel, or FAR.
    beside
        Rows of y, x: background pixels to the left and to the right, in rising x.
    """

    above: Array
    below: Array
    beside: Array

    @classmethod
    def nothing(cls, width: int) -> Outside:
        far = np.full(width, FAR, np.int32)
        return cls(far, far, np.empty((0, 2), np.int32))


def distance_rows(
    mask: Array, outside: Outside, y0: int, out: Array, aspect: float = 1, *, squared: bool = False
) -> None:
    """Fill `out`, which is C-contiguous and as wide as `mask`, for the rows from `y0` on.

    A pixel is 1 wide and `aspect` high.
    """
    bits = np.ascontiguousarray(mask).view(np.uint8)
    bits.flags.writeable = False
    width, y1 = mask.shape[1], y0 + len(out)
    above, below = (
        np.minimum(beyond + rows, FAR, dtype=np.int32)
        for beyond, rows in ((outside.above, y0), (outside.below, len(mask) - y1))
    )
    _look(bits, y0 - 1, -1, y0, above)
    _look(bits, y1, 1, len(mask) - y1, below)
    squares = np.empty(width + 2 * _SHORT + _BLOCK + 8, np.int16)
    weight = 1 if aspect == 1 else float(aspect) ** 2
    hull = np.empty((2, width + len(outside.beside)), type(weight))
    spare = squares, np.empty(_BLOCK, np.int16), hull
    _down(bits[y0:y1], above, out.view(np.int32))
    _up(out.view(np.int32), below, outside.beside, y0, weight, squared, spare, out)


@_kernel
def _look(mask: Array, start: int, step: int, count: int, nearest: Array) -> None:
    """Lower `nearest` to the rows that lie before the first background, from `start` on."""
    for passed in range(count):
        row, highest = mask[start + passed * step], np.int32(0)
        for x in range(len(row)):
            nearest[x] = min(nearest[x], np.int32(FAR) if row[x] else np.int32(passed))
            highest = max(highest, nearest[x])
        if highest <= passed + 1:
            return


@_kernel
def _down(mask: Array, above: Array, heights: Array) -> None:
    for y in range(len(mask)):
        row, target = mask[y], heights[y]
        for x in range(len(row)):
            height = np.int32(above[x] + 1) if row[x] else np.int32(0)
            target[x] = height
            above[x] = height


@_kernel
def _up(
    heights: Array,
    below: Array,
    beside: Array,
    y0: int,
    weight: Any,
    squared: bool,
    spare: Any,
    out: Array,
) -> None:
    squares, best, hull = spare
    short = weight == 1
    for y in range(len(out) - 1, -1, -1):
        row = heights[y]
        for x in range(len(row)):
            below[x] = min(row[x], np.int32(below[x] + 1))
        if not (short and _search(below, beside, y + y0, squared, squares, best, out[y])):
            largest = _envelope(below, beside, y + y0, weight, squared, hull, out[y])
            short = weight == 1 and largest < (_SHORT - 2) ** 2


@_kernel
def _search(
    column: Array, beside: Array, y: int, squared: bool, squares: Array, best: Array, out: Array
) -> bool:
    """False if some distance is not short."""
    width, limit = len(column), np.int16(_SHORT * _SHORT)
    squares[:_SHORT] = limit
    squares[_SHORT + width :] = limit
    inner = squares[_SHORT:]
    for x in range(width):
        height = min(column[x], np.int32(_SHORT))
        inner[x] = height * height
    for i in range(len(beside)):
        dy, x = beside[i, 0] - y, beside[i, 1]
        if abs(dy) < _SHORT and -_SHORT <= x < width + _SHORT:
            squares[x + _SHORT] = min(squares[x + _SHORT], dy * dy)
    for start in range(0, width, _BLOCK):
        target, own = out[start : start + _BLOCK], inner[start:]
        for x in range(_BLOCK):
            best[x] = own[x]
        best[len(target) :] = 0
        for k in range(1, _SHORT + 1):
            left, right = squares[start + _SHORT - k :], squares[start + _SHORT + k :]
            across, highest = np.int16(k * k), np.int16(0)
            for x in range(_BLOCK):
                best[x] = min(best[x], np.int16(min(left[x], right[x]) + across))
                highest = max(highest, best[x])
            if highest <= across + 2 * k + 1:
                break
        if highest >= limit:
            return False
        for x in range(len(target)):
            target[x] = np.float32(best[x]) if squared else np.sqrt(np.float32(best[x]))
    return True


@inlined
def _added(places: Array, sums: Array, count: int, x: int, height: int, weight: Any) -> int:
    total = x * x + weight * height * height
    if count and places[count - 1] == x:
        count, total = count - 1, min(total, sums[count - 1])
    while count > 1 and (sums[count - 1] - sums[count - 2]) * (x - places[count - 1]) >= (
        total - sums[count - 1]
    ) * (places[count - 1] - places[count - 2]):
        count -= 1
    places[count], sums[count] = x, total
    return count + 1


@_kernel
def _envelope(
    column: Array, beside: Array, y: int, weight: Any, squared: bool, hull: Array, out: Array
) -> Any:
    """Returns the largest squared distance."""
    places, sums = hull[0], hull[1]
    count, site = np.int64(0), 0
    while site < len(beside) and beside[site, 1] < 0:
        count = _added(places, sums, count, np.int64(beside[site, 1]), beside[site, 0] - y, weight)
        site += 1
    for x in range(len(column)):
        if column[x] < FAR:
            count = _added(places, sums, count, x, np.int64(column[x]), weight)
    for i in range(site, len(beside)):
        count = _added(places, sums, count, np.int64(beside[i, 1]), beside[i, 0] - y, weight)
    if not count:
        out[:] = np.inf
        return FAR
    k = largest = 0
    for x in range(len(out)):
        while k + 1 < count and sums[k + 1] - sums[k] <= 2 * x * (places[k + 1] - places[k]):
            k += 1
        square = sums[k] - places[k] * places[k] + (x - places[k]) * (x - places[k])
        out[x] = np.float64(square) if squared else np.sqrt(np.float64(square))
        largest = max(largest, square)
    return largest
