"""Estimate the sums under a separable kernel, along Y and then along X; or under a small one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.ring_buffer import aligned_rows
from napari_microprep.kernels.simd import REGISTER
from napari_microprep.kernels.vectors import (
    add_three,
    filled,
    lanes_of,
    load_three,
    store_three,
)

_HEIGHT, _ROW_BYTES = 140, 2688
"""Of a cell, which must fit into the second cache."""
_ROWS = 4
"""Summed along Y at a time, so that each value is read once for all of them."""


class Passes(NamedTuple):
    """A cell at the start of `rows`, `length` values wide, which gives sums of `size`."""

    rows: Array
    length: int
    size: tuple[int, int]
    down: Array
    """For each row of values, its weight in each of `_ROWS` sums."""
    across: Array
    """Pairs of weights that lie a vector apart, and so read the same values."""
    offsets: Array


def passes_for(column: Array, row: Array, size: tuple[int, ...], dtype: np.dtype[Any]) -> Passes:
    """`size` is that of all the sums that are wanted. With an empty `column`, `row` is 2-D."""
    lanes, weights = REGISTER // dtype.itemsize, np.atleast_2d(row)
    tall, wide = len(column) or len(weights), weights.shape[1]
    height = _even_part(size[0], max(_HEIGHT, 2 * tall), _ROWS)
    width = _even_part(size[1], _ROW_BYTES // dtype.itemsize, 6 * lanes)
    length = width + wide - 1
    rows = aligned_rows(height + tall - 1 + _ROWS, length + 7 * lanes, dtype)
    down = np.zeros((len(column) and len(column) + _ROWS - 1, _ROWS), dtype)
    for y in range(_ROWS):
        down[y : y + len(column), y] = column
    padded = np.hstack([weights, np.zeros((len(weights), lanes))])
    ys, xs = np.nonzero(np.broadcast_to(np.arange(wide) // lanes % 2 == 0, weights.shape))
    across, offsets = padded[[ys, ys], [xs, xs + lanes]].T, ys * rows.shape[1] + xs
    order = np.abs(across).sum(axis=1).argsort()  # small weights first, for a small error
    order = order[across[order].any(axis=1)]
    across = np.ascontiguousarray(across[order], dtype)
    return Passes(rows, length, (height, width), down, across, offsets[order])


def _even_part(length: int, most: int, unit: int) -> int:
    """A last cell that is nearly empty would take as long as a full one."""
    return min(math.ceil(length / math.ceil(length / most) / unit) * unit, length)


def roundings(passes: Passes) -> float:
    """A bound on the error, in roundings of the largest possible sum."""
    # Each addition rounds the sum so far. Weights and products are rounded once.
    so_far = (np.abs(each).cumsum() for each in (passes.down[:, -1], passes.across) if each.size)
    return sum(float(sums.sum() / sums[-1]) for sums in so_far) + 5


@kernel
def correlate_twice(passes: Passes) -> None:
    """Give each value of the cell the sum under the weights whose corner lies on it."""
    rows, length, (height, width), down, across, offsets = passes
    # Spare values count with a weight of 0, so they must not grow infinite from cell to cell.
    rows[-_ROWS:], rows[:, length:] = 0, 0
    _sum_both_ways(rows.reshape(-1), rows.shape[1], length, height, width, down, across, offsets)


@kernel(_nrt=False)
def _sum_both_ways(
    rows: Array,
    pitch: int,
    length: int,
    height: int,
    width: int,
    down: Array,
    across: Array,
    offsets: Array,
) -> None:
    lanes = lanes_of(rows)
    for x in range(0, length if len(down) else 0, 3 * lanes):
        for y in range(0, height, _ROWS):  # downwards, since that stays in the nearest cache
            _sum_down(rows, y * pitch + x, pitch, down)
    for y in range(height):
        for x in range(0, width, 6 * lanes):
            _sum_across(rows, y * pitch + x, across, offsets)


@inlined
def _sum_down(rows: Array, start: int, pitch: int, weights: Array) -> None:
    zero = filled(rows.dtype.type(0))
    a = b = c = d = zero, zero, zero
    for i in range(len(weights)):
        values = load_three(rows, start + i * pitch)
        a, b = add_three(a, values, weights[i, 0]), add_three(b, values, weights[i, 1])
        c, d = add_three(c, values, weights[i, 2]), add_three(d, values, weights[i, 3])
    store_three(rows, start, a)
    store_three(rows, start + pitch, b)
    store_three(rows, start + 2 * pitch, c)
    store_three(rows, start + 3 * pitch, d)


@inlined
def _sum_across(rows: Array, start: int, weights: Array, offsets: Array) -> None:
    zero, lanes = filled(rows.dtype.type(0)), lanes_of(rows)
    a = b = zero, zero, zero
    for i in range(len(weights)):
        first, near, far = start + offsets[i], weights[i, 0], weights[i, 1]
        a = add_three(a, load_three(rows, first), near)
        b = add_three(b, load_three(rows, first + 3 * lanes), near)
        if far:  # a small kernel has none
            a = add_three(a, load_three(rows, first + lanes), far)
            b = add_three(b, load_three(rows, first + 4 * lanes), far)
    store_three(rows, start, a)
    store_three(rows, start + 3 * lanes, b)
