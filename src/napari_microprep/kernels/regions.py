"""Sums over the runs of labelled objects, and their convex hulls, as scikit-image defines them."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

Y0, X0, AREA, SUM_Y, SUM_X, SUM_YY, SUM_XY, SUM_XX = range(8)
"""The first pixel, and the moments around it: small whole numbers, which floats hold exactly."""
CROSS_X, CROSS_Y, CROSS_DIAGONAL = range(8, 11)
"""How often the outline is crossed by steps to a neighbouring pixel."""
STEP_X, STEP_Y, STEP_DIAGONAL = range(11, 14)
"""The steps of a path through the outermost pixels, in twelfths."""
ON_EDGE, SHAPE_SUMS = 14, 15
OUTSIDE = 0xFFFFFFFF
"""The number of a pixel that is not measured."""

_ABSENT = 1 << 40

_kernel = kernel(error_model="numpy")


@inlined
def _is_outermost(flat: Array, pixel: int, stride: int, number: Any) -> bool:
    return flat[pixel] == number and (
        (flat[pixel - 1] != number)
        | (flat[pixel + 1] != number)
        | (flat[pixel - stride] != number)
        | (flat[pixel + stride] != number)
    )


@inlined
def _add_outline(flat: Array, pixel: int, stride: int, number: Any, sums: Array) -> None:
    """The perimeter weighs a pixel by its outermost neighbours (Benkrid and Crookes 2000)."""
    along = down = diagonal = 0
    for side in (-1, 1):
        sums[CROSS_X] += flat[pixel + side] != number
        sums[CROSS_Y] += flat[pixel + side * stride] != number
        sums[ON_EDGE] += (flat[pixel + side] == OUTSIDE) | (flat[pixel + side * stride] == OUTSIDE)
        along += _is_outermost(flat, pixel + side, stride, number)
        down += _is_outermost(flat, pixel + side * stride, stride, number)
        diagonal += _is_outermost(flat, pixel + side + stride, stride, number)
        diagonal += _is_outermost(flat, pixel + side - stride, stride, number)
    straight = along + down
    if 2 <= straight <= 3 and diagonal <= 2:
        sums[STEP_X] += 12 * along // straight
        sums[STEP_Y] += 12 * down // straight
    elif straight == 1 and 1 <= diagonal <= 2:
        sums[STEP_X] += 6 * along
        sums[STEP_Y] += 6 * down
        sums[STEP_DIAGONAL] += 6
    elif straight <= 1 and diagonal == 2 + straight:
        sums[STEP_DIAGONAL] += 12


@kernel(_nrt=False, error_model="numpy")
def add_shapes(runs: Array, owners: Array, flat: Array, stride: int, sums: Array) -> None:
    """Add each run to the row of its owner. `flat` numbers the objects, in a frame of 2 pixels."""
    for run in range(len(runs)):
        y, start, stop, ours = runs[run, 0], runs[run, 1], runs[run, 2], sums[owners[run]]
        if not ours[AREA]:
            ours[Y0], ours[X0] = y, start
        n, dy, dx = float(stop - start), y - ours[Y0], start - ours[X0]
        across = n * dx + n * (n - 1) / 2
        ours[AREA] += n
        ours[SUM_Y] += n * dy
        ours[SUM_X] += across
        ours[SUM_YY] += n * dy * dy
        ours[SUM_XY] += across * dy
        ours[SUM_XX] += n * dx * (dx + n - 1) + n * (n - 1) * (2 * n - 1) / 6
        first = (y + 2) * stride + start + 2
        above, row, below = (
            flat[first - stride - 1 :],
            flat[first - 1 :],
            flat[first + stride - 1 :],
        )
        number, corners = row[1], 0
        for x in range(stop - start):
            corners += (above[x] != number) + (above[x + 2] != number)
            corners += (below[x] != number) + (below[x + 2] != number)
            sides = (row[x] ^ number) | (row[x + 2] ^ number)
            if sides | (above[x + 1] ^ number) | (below[x + 1] ^ number):
                _add_outline(flat, first + x, stride, number, ours)
        ours[CROSS_DIAGONAL] += corners


@inlined
def _left_hull(lefts: Array, ys: Array, xs: Array) -> int:
    """The corners, in half pixels, of the left hull of a diamond in the first pixel of each row."""
    count, height = 0, len(lefts)
    for y in range(2 * height + 1):
        if y % 2:
            x = 2 * lefts[y // 2] - 1
        else:
            x = 2 * min(lefts[max(y // 2 - 1, 0)], lefts[min(y // 2, height - 1)])
        if x >= _ABSENT:
            continue
        while count > 1 and (xs[count - 1] - xs[count - 2]) * (y - ys[count - 1]) >= (
            x - xs[count - 1]
        ) * (ys[count - 1] - ys[count - 2]):
            count -= 1
        ys[count], xs[count] = y, x
        count += 1
    return count


@inlined
def _widen_to_hull(lefts: Array, ys: Array, xs: Array) -> None:
    """Move each of `lefts` to the first pixel whose centre is in the hull."""
    _left_hull(lefts, ys, xs)
    k = 0
    for row in range(len(lefts)):
        y = 2 * row + 1
        while ys[k + 1] < y:
            k += 1
        rise = ys[k + 1] - ys[k]
        lefts[row] = np.ceil((xs[k] * rise + (xs[k + 1] - xs[k]) * (y - ys[k])) / (2 * rise))


@_kernel
def _ferets(ys: Array, xs: Array, height: float, width: float) -> tuple[float, float]:
    """The longest and shortest caliper widths of a convex polygon in half pixels of this size."""
    longest, shortest = 0.0, np.inf
    for i in range(len(ys)):
        along_y, along_x, widest = ys[i - 1] - ys[i], xs[i - 1] - xs[i], 0
        for j in range(len(ys)):
            dy, dx = ys[j] - ys[i], xs[j] - xs[i]
            longest = max(longest, (dy * height) ** 2 + (dx * width) ** 2)
            widest = max(widest, abs(dy * along_x - dx * along_y))
        if along_y or along_x:
            length = np.sqrt((along_y * height) ** 2 + (along_x * width) ** 2)
            shortest = min(shortest, widest * height * width / length)
    return np.sqrt(longest) / 2, shortest / 2


@_kernel
def hulls(extents: Array, starts: Array, boxes: Array, height: float, width: float) -> Array:
    """For each object: its convex area, its two Feret diameters, and those for a pixel size.

    Object k has the rows of y, start and stop from ``starts[k]`` to ``starts[k + 1]``.
    """
    found, tallest = np.empty((len(boxes), 5)), (boxes[:, 2] - boxes[:, 0]).max()
    sides = np.empty((2, tallest), np.int64)
    ys, xs = np.empty(4 * tallest + 2, np.int64), np.empty(4 * tallest + 2, np.int64)
    for k in range(len(boxes)):
        rows = boxes[k, 2] - boxes[k, 0]
        lefts, rights = sides[0, :rows], sides[1, :rows]  # the right side is mirrored
        lefts[:] = rights[:] = _ABSENT
        for i in range(starts[k], starts[k + 1]):
            row = extents[i, 0] - boxes[k, 0]
            lefts[row] = min(lefts[row], extents[i, 1])
            rights[row] = min(rights[row], 1 - extents[i, 2])
        _widen_to_hull(lefts, ys, xs)
        _widen_to_hull(rights, ys, xs)
        found[k, 0] = rows - lefts.sum() - rights.sum()
        left = _left_hull(lefts, ys, xs)
        count = left + _left_hull(rights, ys[left:], xs[left:])
        for i in range((count - left + 1) // 2):
            a, b = left + i, count - 1 - i
            ys[a], xs[a], ys[b], xs[b] = ys[b], -xs[b], ys[a], -xs[a]
        longest, shortest = _ferets(ys[:count], xs[:count], 1.0, 1.0)
        found[k, 1], found[k, 2] = longest, shortest
        if height == width:
            found[k, 3], found[k, 4] = longest * width, shortest * width
        else:
            found[k, 3], found[k, 4] = _ferets(ys[:count], xs[:count], height, width)
    return found
