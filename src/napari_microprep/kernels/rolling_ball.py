"""Roll a ball under an image, row by row."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import aligned_rows

_STRIP = 768
"""Columns done at a time, so that the rows under a ball stay in the cache."""


def roll_ball(padded: Array, heights: Array, out: Array) -> None:
    """Set `out` to the minimum of ``padded[y + dy, x + dx] + heights[abs(dx), abs(dy)]``.

    `padded` has a margin of ``len(heights) - 1`` on each side. Heights rise along both axes and
    are infinite outside the ball. For integer pixels they are rounded down, and the caller leaves
    room in the type for the largest.
    """
    reach = len(heights) - 1
    if padded.dtype.kind != "f":
        heights = np.floor(heights)
    # Each row of the table is the minimum of all nearer rows, so of equal heights the last does.
    last = heights != np.pad(heights[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)
    counts = -(-last.sum(axis=1) // 4) * 4
    rows = np.zeros((reach + 1, counts.max()), np.uintp)
    for dx, kept in enumerate(last):
        rows[dx] = np.resize(np.flatnonzero(kept), rows.shape[1])
    lifts = np.take_along_axis(heights, rows.astype(np.intp), axis=1).astype(padded.dtype)
    table = aligned_rows(reach + 2, _STRIP + 2 * reach, padded.dtype)
    _roll(padded, rows, lifts, counts, table, out)


@kernel
def _roll(
    padded: Array, rows: Array, lifts: Array, counts: Array, table: Array, out: Array
) -> None:
    reach, narrow = len(rows) - 1, out.dtype.type
    line = table[reach + 1]
    for x0 in range(0, out.shape[1], _STRIP):
        columns = min(_STRIP, out.shape[1] - x0)
        length = columns + 2 * reach
        whole = -(-length // 64) * 64  # the spare block saves the loop its scalar end
        for y in range(len(out)):
            middle, nearest, result = padded[y + reach, x0:], table[0], out[y, x0:]
            for x in range(length):
                nearest[x] = middle[x]
            for dy in range(1, reach + 1):
                above, below = padded[y + reach - dy, x0:], padded[y + reach + dy, x0:]
                nearer, row = table[dy - 1], table[dy]
                for x in range(length):
                    row[x] = min(nearer[x], min(above[x], below[x]))
            centre = nearest[reach:]
            for x in range(columns):
                result[x] = centre[x]
            for dx in range(reach + 1):
                for k in range(0, counts[dx], 4):
                    a, b = table[rows[dx, k]], table[rows[dx, k + 1]]
                    c, d = table[rows[dx, k + 2]], table[rows[dx, k + 3]]
                    p, q, r, s = lifts[dx, k], lifts[dx, k + 1], lifts[dx, k + 2], lifts[dx, k + 3]
                    if k == 0:
                        for x in range(whole):
                            first = min(narrow(a[x] + p), narrow(b[x] + q))
                            line[x] = min(first, min(narrow(c[x] + r), narrow(d[x] + s)))
                    else:
                        for x in range(whole):
                            first = min(narrow(a[x] + p), narrow(b[x] + q))
                            second = min(narrow(c[x] + r), narrow(d[x] + s))
                            line[x] = min(line[x], min(first, second))
                left, right = line[reach - dx :], line[reach + dx :]
                for x in range(columns):
                    result[x] = min(result[x], min(left[x], right[x]))
