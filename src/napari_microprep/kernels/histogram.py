"""Count pixels by value."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

_PAIRS_PAY_FROM = 1 << 18
_CACHED = 1 << 13


def count_values(values: NDArray[np.uint8] | NDArray[np.uint16]) -> NDArray[np.int64]:
    """How often each value of the type occurs in a contiguous vector of under 2**32 values."""
    if values.itemsize == 2:
        return _count_words(values)
    if values.size < _PAIRS_PAY_FROM:
        return np.bincount(values, minlength=256)
    # Two bytes at a time: half the increments, and far fewer that wait for the one before.
    even = values.size // 2 * 2
    pairs = _count_words(values[:even].view(np.uint16)).reshape(256, 256)
    return pairs.sum(axis=0) + pairs.sum(axis=1) + np.bincount(values[even:], minlength=256)


def count_bins(values: NDArray[np.floating], edges: NDArray[np.float64]) -> NDArray[np.int64]:
    """How many values lie in each bin between evenly spaced `edges`.

    NaN is skipped. Infinite values join the first or the last bin.
    """
    return _tally_bins(_frozen(values), edges)


def count_reaching(values: NDArray[np.integer], limits: list[int]) -> NDArray[np.int64]:
    """How many of a contiguous vector are at least each of `limits`, which may be any numbers."""
    scale = np.iinfo(values.dtype)
    held = np.array([min(max(limit, scale.min), scale.max) for limit in limits], values.dtype)
    return _tally_reaching(_frozen(values), held) * [limit <= scale.max for limit in limits]


def _count_words(words: NDArray[Any]) -> NDArray[np.int64]:
    return _tally(_frozen(words)).astype(np.int64)


def _frozen(values: NDArray[Any]) -> NDArray[Any]:
    """Read-only, so that one specialisation serves every caller."""
    view = values.view()
    view.flags.writeable = False
    return view


@kernel
def _tally(words: NDArray[np.uint16]) -> NDArray[np.uint32]:
    counts = np.zeros(1 << 16, np.uint32)
    for i in range(words.size):
        counts[words[i]] += 1
    return counts


@kernel
def _tally_reaching(values: NDArray[Any], limits: NDArray[Any]) -> NDArray[np.int64]:
    counts = np.zeros(len(limits), np.int64)
    for start in range(0, values.size, _CACHED):
        part = values[start : start + _CACHED]
        for i, limit in enumerate(limits):
            count = np.uint16(0)  # a wider count would leave room for fewer in a vector
            for x in range(part.size):
                count = np.uint16(count + (part[x] >= limit))
            counts[i] += count
    return counts


@kernel
def _tally_bins(values: NDArray[np.floating], edges: NDArray[np.float64]) -> NDArray[np.int64]:
    last = edges.size - 2
    counts = np.zeros(last + 1, np.int64)
    per_unit = 1 / (edges[last // 2 + 1] - edges[last // 2])
    for i in range(values.size):
        value = np.float64(values[i])
        if value == value:
            # A guess, and then the comparisons that decide.
            k = int(min(max(0.0, (value - edges[1]) * per_unit + 1), last))
            while k > 0 and value < edges[k]:
                k -= 1
            while k < last and value >= edges[k + 1]:
                k += 1
            counts[k] += 1
    return counts
