"""The few rows that a filter keeps while it sweeps down an image."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.simd import BLOCK, STRETCH, VECTOR, prefetch_stretch


def aligned_rows(count: int, length: int, dtype: np.dtype[Any]) -> Array:
    """Empty rows that start on cache lines, each with a spare block after `length` values."""
    # An odd number of lines keeps the rows from competing for the same cache sets.
    pitch = ((length * dtype.itemsize + BLOCK) // VECTOR + 1 | 1) * VECTOR
    raw = np.empty(count * pitch + VECTOR, np.uint8)
    start = -raw.ctypes.data % VECTOR
    return raw[start : start + count * pitch].view(dtype).reshape(count, -1)


@inlined
def prefetch_row(array: Array, y: int, x: int, count: int) -> None:
    """For a sweep down a strip, since the processor does not foresee the jump to the next row."""
    for start in range(x, x + count, STRETCH // array.itemsize):
        prefetch_stretch(array, y, start)


@inlined
def find_starts(taps: Array, y: int, height: int, pitch: int, starts: Array) -> None:
    """Where each of `taps`, a row and a column, begins in a ring of `height` rows, for row `y`."""
    oldest = y % height
    for tap in range(len(taps)):
        row = oldest + taps[tap, 0]
        starts[tap] = (row - height if row >= height else row) * pitch + taps[tap, 1]


@kernel
def overlap(x: int, width: int, length: int) -> tuple[int, int, int]:
    """Where `length` values from column `x` on meet a row of `width`, or its nearest pixel.

    Returns the index of the first such value, its column, and how many there are.
    """
    begin, first = min(max(-x, 0), length - 1), min(max(x, 0), width - 1)
    return begin, first, min(width - first, length - begin)


@kernel
def repeat_ends(values: Array, begin: int, count: int) -> None:
    """Fill `values` outwards from the `count` that start at `begin`."""
    values[:begin] = values[begin]
    values[begin + count :] = values[begin + count - 1]
