"""Estimate the sums under a separable kernel: along Y, then along X, in float32."""

from __future__ import annotations

from typing import Any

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


class TwoPasses:
    """Correlates its one cell, in place, with `column` and then with the symmetric `row`."""

    def __init__(self, column: Array, row: Array, size: tuple[int, int]) -> None:
        """`size` is that of all the sums that are wanted."""
        self._size = min(size[0], max(64, 2 * len(column))), min(size[1], 1024)
        self.shape = self._size[0] + len(column) - 1, self._size[1] + len(row) - 1
        rows = aligned_rows(self.shape[0] + 2 * _ROWS, self.shape[1], np.dtype(np.float32))
        rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
        self._rows, self.cells = rows, rows[np.newaxis, : self.shape[0]]
        self._down = np.pad(column, _ROWS - 1).astype(np.float32)
        self._halves = row[: len(row) // 2 + 1].astype(np.float32)
        self._halves[-1] /= 2  # the middle pairs with itself

    def roundings(self) -> float:
        """A bound on the error, in roundings of the largest possible sum."""
        # Each addition rounds the sum so far. Weights, products and pairs are rounded once.
        so_far = (np.abs(weights).cumsum() for weights in (self._down, self._halves))
        return sum(float(sums.sum() / sums[-1]) for sums in so_far) + 6 - (_ROWS - 1)

    def correlate(self) -> None:
        """Give each value the sum under the weights whose corner lies on it, where they fit."""
        flat, pitch = self._rows.reshape(-1), self._rows.shape[1]
        _correlate(flat, pitch, *self._size, self._down, self._halves)


@kernel(_nrt=False)
def _correlate(
    rows: Array, pitch: int, height: int, width: int, down: Array, halves: Array
) -> None:
    lines, reach = len(rows) - _ROWS * pitch, 2 * (len(halves) - 1)
    for y in range(0, height, _ROWS):
        for x in range(0, width + reach, 3 * _LANES):
            _sum_down(rows, y * pitch + x, pitch, down, lines + x)
        for line in range(_ROWS):
            for x in range(0, width, 6 * _LANES):
                _sum_across(rows, lines + line * pitch + x, halves, (y + line) * pitch + x)


@_inlined
def _sum_down(rows: Array, start: int, pitch: int, weights: Array, target: int) -> None:
    zero = filled(np.float32(0))
    a = b = c = d = zero, zero, zero
    for i in range(np.uintp(len(weights) - 3)):
        values = _get(rows, start)
        a = _add(a, values, weights[i + np.uintp(3)])
        b = _add(b, values, weights[i + np.uintp(2)])
        c = _add(c, values, weights[i + np.uintp(1)])
        d = _add(d, values, weights[i])
        start += pitch
    _put(rows, target, a)
    _put(rows, target + pitch, b)
    _put(rows, target + 2 * pitch, c)
    _put(rows, target + 3 * pitch, d)


@_inlined
def _sum_across(rows: Array, start: int, halves: Array, target: int) -> None:
    zero, end = filled(np.float32(0)), start + 2 * (len(halves) - 1)
    a = b = zero, zero, zero
    for i in range(len(halves)):
        a = _add(a, _pairs(rows, start + i, end - i), halves[i])
        b = _add(b, _pairs(rows, start + i + 3 * _LANES, end - i + 3 * _LANES), halves[i])
    _put(rows, target, a)
    _put(rows, target + 3 * _LANES, b)


@_inlined
def _pairs(rows: Array, first: int, second: int) -> Any:
    a, b = _get(rows, first), _get(rows, second)
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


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
