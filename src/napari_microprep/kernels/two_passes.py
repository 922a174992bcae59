"""Estimate the sums under a separable kernel: along Y, then along X, in float32."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import Array, aligned_rows
from napari_microprep.kernels.simd import NARROW_VECTOR
from napari_microprep.kernels.vectors import filled, load, store

_LANES = NARROW_VECTOR // 4
_ROWS = 4
"""Summed along Y at a time, so that each value is read once for all of them."""
_inlined = njit(_nrt=False, forceinline=True)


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


def passes_for(column: Array, row: Array, size: tuple[int, ...]) -> Passes:
    """`size` is that of all the sums that are wanted."""
    height, width = min(size[0], max(64, 2 * len(column))), min(size[1], 21 * 6 * _LANES)
    length = width + len(row) - 1
    rows = aligned_rows(height + len(column) - 1 + _ROWS, length, np.dtype(np.float32))
    rows[...] = 0
    down = np.zeros((len(column) + _ROWS - 1, _ROWS), np.float32)
    for y in range(_ROWS):
        down[y : y + len(column), y] = column
    offsets = np.flatnonzero(np.arange(len(row)) // _LANES % 2 == 0)
    across = np.append(row, np.zeros(_LANES))[np.add.outer(offsets, [0, _LANES])]
    order = np.abs(across).sum(axis=1).argsort()  # small weights first, for a small error
    across = across[order].astype(np.float32)
    return Passes(rows, length, (height, width), down, across, offsets[order])


def roundings(passes: Passes) -> float:
    """A bound on the error, in roundings of the largest possible sum."""
    # Each addition rounds the sum so far. Weights and products are rounded once.
    so_far = (np.abs(weights).cumsum() for weights in (passes.down[:, -1], passes.across))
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
    for x in range(0, length, 3 * _LANES):
        for y in range(0, height, _ROWS):  # downwards, since that stays in the nearest cache
            _sum_down(rows, y * pitch + x, pitch, down)
    for y in range(height):
        for x in range(0, width, 6 * _LANES):
            _sum_across(rows, y * pitch + x, across, offsets)


@_inlined
def _sum_down(rows: Array, start: int, pitch: int, weights: Array) -> None:
    zero = filled(np.float32(0))
    a = b = c = d = zero, zero, zero
    for i in range(len(weights)):
        values = _get(rows, start + i * pitch)
        a, b = _add(a, values, weights[i, 0]), _add(b, values, weights[i, 1])
        c, d = _add(c, values, weights[i, 2]), _add(d, values, weights[i, 3])
    _put(rows, start, a)
    _put(rows, start + pitch, b)
    _put(rows, start + 2 * pitch, c)
    _put(rows, start + 3 * pitch, d)


@_inlined
def _sum_across(rows: Array, start: int, weights: Array, offsets: Array) -> None:
    zero = filled(np.float32(0))
    a = b = zero, zero, zero
    for i in range(len(weights)):
        first, near, far = start + offsets[i], weights[i, 0], weights[i, 1]
        a = _add(_add(a, _get(rows, first), near), _get(rows, first + _LANES), far)
        first += 3 * _LANES
        b = _add(_add(b, _get(rows, first), near), _get(rows, first + _LANES), far)
    _put(rows, start, a)
    _put(rows, start + 3 * _LANES, b)


@_inlined
def _add(sums: Any, values: Any, weight: Any) -> Any:
    w = filled(weight)
    return sums[0] + w * values[0], sums[1] + w * values[1], sums[2] + w * values[2]


@_inlined
def _get(rows: Array, i: int) -> Any:
    return load(rows, i), load(rows, i + _LANES), load(rows, i + 2 * _LANES)


@_inlined
def _put(rows: Array, i: int, values: Any) -> None:
    store(rows, i, values[0])
    store(rows, i + _LANES, values[1])
    store(rows, i + 2 * _LANES, values[2])
