"""The statistics of the values under the runs of labelled objects. NaN takes no part."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

COUNT, TOTAL, SQUARES, MINIMUM, MAXIMUM, MEDIAN, STATISTICS = range(7)
"""The squares are those of the deviations from the mean."""


@kernel(error_model="numpy")
def statistics(runs: Array, starts: Array, values: Array, largest: int) -> Array:
    """A row for each object, whose runs begin at `starts` and cover at most `largest` pixels."""
    rows, own = np.zeros((len(starts) - 1, STATISTICS)), np.empty(largest + 1, values.dtype)
    for k in range(len(rows)):
        count = _gather(runs, starts[k], starts[k + 1], values, own)
        total, squares, low, high = 0.0, 0.0, np.inf, -np.inf
        for i in range(count):
            value = np.float64(own[i])
            total, low, high = total + value, min(low, value), max(high, value)
        mean = total / count
        for i in range(count):
            squares += (own[i] - mean) ** 2
        rows[k, COUNT], rows[k, TOTAL], rows[k, SQUARES] = count, total, squares
        rows[k, MINIMUM], rows[k, MAXIMUM] = low, high
        rows[k, MEDIAN] = _median(own, count) if count else np.nan
    return rows


@kernel
def tallies(runs: Array, owners: Array, values: Array) -> Array:
    """For each pixel, a key that holds its owner above the bits of its value as float32."""
    lengths = runs[:, 2] - runs[:, 1]
    own, keys = np.empty(lengths.max() + 1, np.float32), np.empty(lengths.sum(), np.uint64)
    bits, done = own.view(np.uint32), 0
    for run in range(len(runs)):
        for i in range(_gather(runs, run, run + 1, values, own)):
            keys[done] = uint64(owners[run]) << uint64(32) | uint64(bits[i])
            done += 1
    return keys[:done]


@inlined
def _gather(runs: Array, first: int, end: int, values: Array, out: Array) -> Any:
    count = uint64(0)
    for run in range(first, end):
        y = uint64(runs[run, 0])
        for x in range(uint64(runs[run, 1]), uint64(runs[run, 2])):
            out[count] = values[y, x]
            count += uint64(values[y, x] == values[y, x])
    return np.int64(count)


@inlined
def _median(values: Array, count: int) -> Any:
    """By Hoare's selection, which leaves nothing larger before the middle."""
    low, high, middle = 0, count, count // 2
    while high - low > 1:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = _partition(values, low, high, pivot, False)
        if split == low:
            split = _partition(values, low, high, pivot, True)
            if middle < split:
                break
        low, high = (low, split) if middle < split else (split, high)
    below = values[middle] if count % 2 else values[0]
    for i in range(0 if count % 2 else middle):
        below = max(below, values[i])
    return (np.float64(below) + np.float64(values[middle])) / 2


@inlined
def _partition(values: Array, low: int, high: int, pivot: Any, with_equal: bool) -> Any:
    """Without a branch, which would be guessed wrong half of the time."""
    split = uint64(low)
    for i in range(uint64(low), uint64(high)):
        value = values[i]
        values[i] = values[split]
        values[split] = value
        split += uint64(value <= pivot if with_equal else value < pivot)
    return np.int64(split)
