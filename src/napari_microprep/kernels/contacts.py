"""Count the pixel sides that phases share, and add up the runs of their pieces."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel


@kernel
def count_sides(
    ids: NDArray[Any], unknown: NDArray[np.bool_], owners: NDArray[np.uint32], index: NDArray[Any]
) -> NDArray[np.int64]:
    """By axis, ``index[id]`` and ``index[neighbour]``: the sides of all pixels but the outermost.

    A side towards an `unknown` pixel does not count. One towards another of the `owners`, which
    may be empty, counts as a side with id 0. Pixels of id 0 have no sides of their own.
    """
    count = index.max() + 1
    sides = np.zeros((2, count, count), np.int64)
    is_rim = np.zeros(-(-ids.shape[1] // 8) * 8, np.bool_)
    places = np.empty(len(is_rim) + 1, np.uintp)
    for y in range(1, ids.shape[0] - 1):
        above, row, below = ids[y - 1], ids[y], ids[y + 1]
        for x in range(ids.shape[1] - 2):  # without a branch, so that it takes whole vectors
            own = row[x + 1]
            differs = (own != above[x + 1]) | (own != below[x + 1])
            differs |= (own != row[x]) | (own != row[x + 2])
            is_rim[x] = (own != 0) & (differs | (owners.size > 0))
        found = 0
        for word, any_rim in enumerate(is_rim.view(np.uint64)):
            for x in range(8 * word, 8 * word + 8 if any_rim else 0):
                places[np.uintp(found)], found = x + 1, found + is_rim[np.uintp(x)]
        for dy, dx in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            others, hidden, tally = ids[y + dy], unknown[y + dy], sides[abs(dx)]
            for at in places[:found]:
                beside = np.uintp(np.intp(at) + dx)
                own, other = row[at], others[beside]
                if owners.size and owners[y + dy, beside] != owners[y, at]:
                    other = 0
                counts = (other != own) & (not hidden[beside])
                tally[np.uintp(index[own]), np.uintp(index[other])] += counts
    return sides


@kernel
def sums_by_number(numbers: NDArray[np.int64], count: int, columns: Any) -> NDArray[np.int64]:
    """For each of the numbers from 1 to `count`, the sum of each of a tuple of `columns`."""
    sums = np.zeros((count, len(columns)), np.int64)
    for i, number in enumerate(numbers):
        for k in range(len(columns)):
            sums[number - 1, k] += columns[k][i]
    return sums
