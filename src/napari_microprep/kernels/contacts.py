"""Count the pixel sides that phases share, and add up the runs of their pieces."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

_NEIGHBOURS = np.array([(0, -1, 0), (0, 1, 0), (0, 0, -1), (0, 0, 1), (-1, 0, 0), (1, 0, 0)])


@kernel
def count_sides(
    ids: NDArray[Any], unknown: NDArray[np.bool_], owners: NDArray[np.uint32], index: NDArray[Any]
) -> NDArray[np.int64]:
    """By axis, ``index[id]`` and ``index[neighbour]``: the sides of all voxels but the outermost.

    A section is one slice, and has no sides along Z. A side towards an `unknown` voxel does not
    count. One towards another of the `owners`, which may be empty, counts as a side with id 0.
    Voxels of id 0 have no sides of their own.
    """
    count, thick = index.max() + 1, int(len(ids) > 1)
    sides = np.zeros((3, count, count), np.int64)
    is_rim = np.zeros(-(-ids.shape[2] // 8) * 8, np.bool_)
    places = np.empty(len(is_rim) + 1, np.uintp)
    for z in range(thick, len(ids) - thick):
        for y in range(1, ids.shape[1] - 1):
            above, row, below = ids[z, y - 1], ids[z, y], ids[z, y + 1]
            before, after = ids[z - thick, y], ids[z + thick, y]
            for x in range(ids.shape[2] - 2):  # without a branch, so that it takes whole vectors
                own = row[x + 1]
                differs = (own != above[x + 1]) | (own != below[x + 1])
                differs |= (own != before[x + 1]) | (own != after[x + 1])
                differs |= (own != row[x]) | (own != row[x + 2])
                is_rim[x] = (own != 0) & (differs | (owners.size > 0))
            found = 0
            for word, any_rim in enumerate(is_rim.view(np.uint64)):
                for x in range(8 * word, 8 * word + 8 if any_rim else 0):
                    places[np.uintp(found)], found = x + 1, found + is_rim[np.uintp(x)]
            for k in range(4 + 2 * thick):
                dz, dy, dx = _NEIGHBOURS[k, 0], _NEIGHBOURS[k, 1], _NEIGHBOURS[k, 2]
                others, hidden = ids[z + dz, y + dy], unknown[z + dz, y + dy]
                tally = sides[abs(dy) + 2 * abs(dx)]
                for at in places[:found]:
                    beside = np.uintp(np.intp(at) + dx)
                    own, other = row[at], others[beside]
                    if owners.size and owners[z + dz, y + dy, beside] != owners[z, y, at]:
                        other = 0
                    counts = (other != own) & (not hidden[beside])
                    tally[np.uintp(index[own]), np.uintp(index[other])] += counts
    return sides


@kernel
def sums_by_number(
    numbers: NDArray[np.int64], count: int, added: Any, starts: Any, stops: Any
) -> NDArray[np.int64]:
    """A row for each of the numbers from 1 to `count`, from three tuples of columns.

    It holds the lowest of each of `starts`, the highest of each of `stops`, and then the sums.
    """
    axes = len(starts)
    sums = np.zeros((count, 2 * axes + len(added)), np.int64)
    sums[:, :axes] = np.iinfo(np.int64).max
    for i, number in enumerate(numbers):
        row = np.uintp(number - 1)
        for k in range(axes):
            sums[row, k] = min(sums[row, k], starts[k][i])
            sums[row, axes + k] = max(sums[row, axes + k], stops[k][i])
        for k in range(len(added)):
            sums[row, 2 * axes + k] += added[k][i]
    return sums
