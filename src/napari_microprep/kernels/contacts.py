"""Count the pixel sides that phases share."""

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
    for y in range(1, ids.shape[0] - 1):
        above, row, below = ids[y - 1], ids[y], ids[y + 1]
        for x in range(ids.shape[1] - 2):
            own = row[x + 1]
            differs = (own ^ above[x + 1]) | (own ^ below[x + 1])
            differs |= (own ^ row[x]) | (own ^ row[x + 2])
            if own and (differs or owners.size):
                for dy, dx in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    other = ids[y + dy, x + 1 + dx]
                    if owners.size and owners[y + dy, x + 1 + dx] != owners[y, x + 1]:
                        other = 0
                    counts = other != own and not unknown[y + dy, x + 1 + dx]
                    sides[abs(dx), index[own], index[other]] += counts
    return sides
