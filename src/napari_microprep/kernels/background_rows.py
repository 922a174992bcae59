"""Loops over rows for backgrounds: the rolling ball, a narrow blur, and enlarging."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import Array, aligned_rows
from napari_microprep.kernels.simd import BLOCK, weighted_sum_of_pairs, weighted_sum_of_rows

_STRIP = 768
"""Columns done at a time, so that the rows under a ball or a mask stay in the cache."""
_BATCH = 12
"""Rows that are summed block by block, so that what they share stays in the nearest cache."""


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


@kernel
def enlarge_rows(values: Array, columns: Array, weights: Array, out: Array) -> None:
    """Set ``out[y, x]`` to the sum over four k of ``weights[x, k] * values[y, columns[x, k]]``."""
    for top in range(0, len(out), 8):  # few enough rows to stay in the cache
        source, result = values[top : top + 8], out[top : top + 8]
        for x in range(out.shape[1]):
            i, j, k, m = columns[x, 0], columns[x, 1], columns[x, 2], columns[x, 3]
            p, q, r, s = weights[x, 0], weights[x, 1], weights[x, 2], weights[x, 3]
            for y in range(len(result)):
                first = p * source[y, i] + q * source[y, j]
                result[y, x] = first + (r * source[y, k] + s * source[y, m])


def blur_columns(values: Array, rows: Array, weights: Array, out: Array) -> None:
    """As `mix_rows`, for long float32 masks. Each of `rows` is a run that starts no earlier."""
    batches = np.arange(0, len(rows), _BATCH)
    lasts = rows[np.minimum(batches + _BATCH, len(rows)) - 1, -1]
    count = int((lasts - rows[batches, 0]).max()) + 1
    ring = aligned_rows(count + _BATCH, _STRIP, out.dtype)
    ring[...] = 0  # stray bits in the spare columns could be denormal, and slow
    _blur_columns(values, lasts, rows % count * ring.shape[1], weights, ring, out)


@kernel(_nrt=False)
def _blur_columns(
    values: Array, lasts: Array, starts: Array, weights: Array, ring: Array, out: Array
) -> None:
    count, pitch, flat, block = len(ring) - _BATCH, ring.shape[1], ring.reshape(-1), BLOCK // 4
    for x0 in range(0, out.shape[1], _STRIP):
        columns, loaded = min(_STRIP, out.shape[1] - x0), 0
        for batch, last in enumerate(lasts):
            while loaded <= last:
                source, row = values[loaded, x0:], ring[loaded % count]
                for x in range(columns):
                    row[x] = source[x]
                loaded += 1
            ys = range(batch * _BATCH, min((batch + 1) * _BATCH, len(out)))
            for x in range(0, columns, block):
                for y in ys:
                    target = (count + y % _BATCH) * pitch
                    weighted_sum_of_rows(
                        flat[x:], starts[y], weights[y], starts.shape[1], target, 1
                    )
            for y in ys:
                sums, result = ring[count + y % _BATCH], out[y, x0:]
                for x in range(columns):
                    result[x] = sums[x]


def blur_rows(values: Array, weights: Array, out: Array) -> None:
    """Convolve float32 rows with symmetric `weights`, where those lie wholly inside the row."""
    halves = weights[: len(weights) // 2 + 1].astype(np.float32)
    halves[-1] /= 2  # the middle pairs with itself
    firsts = np.arange(len(halves))
    rows = aligned_rows(2, values.shape[1], values.dtype)
    rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
    _blur_rows(values, np.concatenate([firsts, len(weights) - 1 - firsts]), halves, rows, out)


@kernel
def _blur_rows(values: Array, starts: Array, halves: Array, rows: Array, out: Array) -> None:
    flat, line, sums = rows.reshape(-1), rows[0], rows[1]
    for y in range(len(out)):
        source, result = values[y], out[y]
        for x in range(source.size):
            line[x] = source[x]
        weighted_sum_of_pairs(flat, starts, halves, len(halves), rows.shape[1], result.size)
        for x in range(result.size):
            result[x] = sums[x]
