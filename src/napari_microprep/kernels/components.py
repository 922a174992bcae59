"""Connected pieces of equal, non-zero values, found from their runs along the rows."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.graphs import root

Array: TypeAlias = NDArray[Any]

AREA, SUM_Y, SUM_X, ON_RIM, LAST_PIXEL = range(5)
"""The columns of a component's sums. The last pixel is ``y * image width + x``."""


class Pieces(NamedTuple):
    """Runs in raster order, each a row of y, start and stop, with the number of its piece."""

    runs: Array
    numbers: Array
    total: int

    @property
    def nbytes(self) -> int:
        return self.runs.nbytes + self.numbers.nbytes

    def paint(self, y0: int, x0: int, out: Array) -> Array:
        """Fill `out`, whose first pixel is (`y0`, `x0`), with the numbers, and 0 between them."""
        direct = out.flags.c_contiguous and out.dtype == np.uint32
        canvas = out if direct else np.empty(out.shape, np.uint32)
        _paint(self.runs, self.numbers, y0, x0, canvas)
        if not direct:
            out[...] = canvas
        return out

    def sides(self, shape: tuple[int, ...]) -> list[Array]:
        """The numbers along the top, bottom, left and right of an image of this `shape`."""
        rows, columns = shape
        lines = [(y, 0, 1, columns) for y in (0, rows - 1)]
        lines += [(0, x, rows, 1) for x in (0, columns - 1)]
        return [self.paint(y, x, np.empty(size, np.uint32)).ravel() for y, x, *size in lines]


def runs_of(ids: Array) -> tuple[Array, Array]:
    """The runs of a mask or of whole numbers, and the bits of the value of each as uint64."""
    bits = np.ascontiguousarray(ids).view(f"u{ids.itemsize}")
    bits.flags.writeable = False
    top = 1 if ids.dtype.kind == "b" else np.iinfo(bits.dtype).max  # True is 255 in some libraries
    rows, columns = ids.shape
    words = np.zeros(columns // 8 + 1, np.uint64)
    spare = words.view(np.uint8), words, np.empty(columns + 9, np.int32)
    y, parts = 0, []
    while y < rows:
        room = ids.size // 32 + columns + 1
        runs, values = np.empty((room, 3), np.int32), np.empty(room, np.uint64)
        y, count = _runs(bits, y, bits.dtype.type(top), spare, runs, values)
        parts.append((runs[:count], values[:count]))
    runs, values = map(np.concatenate, zip(*parts, strict=True))
    return runs, values


def pieces_of(ids: Array, diagonal: bool = True) -> Pieces:
    """Numbered from 1, in the raster order of their first pixels."""
    runs, values = runs_of(ids)
    numbers = np.empty(len(runs), np.uint32)
    total = _join(runs, values, int(diagonal), np.empty(len(runs), np.int64), numbers)
    return Pieces(runs, numbers, total)


@kernel(_nrt=False)
def _runs(ids: Array, y: int, top: Any, spare: Any, runs: Array, values: Array) -> tuple[int, int]:
    """From row `y` on, while there is room. Returns the next row and the number of runs."""
    changes, words, places = spare
    count = uint64(0)
    while y < len(ids) and count + uint64(ids.shape[1]) < uint64(len(runs)):
        row, found = ids[y], uint64(0)
        changes[0] = changes[len(row)] = 1
        for x in range(len(row) - 1):
            changes[x + 1] = min(row[x + 1], top) != min(row[x], top)
        for word in range(len(words)):
            bits = words[word]  # skips eight pixels at a time
            while bits:
                places[found] = 8 * word + np.int64(trailing_zeros(bits) >> uint64(3))
                found, bits = found + uint64(1), bits & (bits - uint64(1))
        for i in range(np.int64(found) - 1):
            value = min(row[uint64(places[i])], top)
            runs[count, 0], runs[count, 1], runs[count, 2] = y, places[i], places[i + 1]
            values[count] = value
            count += uint64(value != 0)
        y += 1
    return y, count


@kernel(_nrt=False)
def _join(runs: Array, values: Array, diagonal: int, parent: Array, numbers: Array) -> int:
    """In the forest, a root is the first run of its piece."""
    above = 0
    for run in range(len(runs)):
        y, start, stop = runs[run, 0] - 1, runs[run, 1] - diagonal, runs[run, 2] + diagonal
        while runs[above, 0] < y or (runs[above, 0] == y and runs[above, 2] <= start):
            above += 1
        parent[run] = ours = run
        other = above
        while runs[other, 0] == y and runs[other, 1] < stop:
            if values[other] == values[run]:
                theirs = root(parent, other)
                parent[max(ours, theirs)] = min(ours, theirs)
                ours = min(ours, theirs)
            other += 1
    count = 0
    for run in range(len(runs)):
        count += parent[run] == run
        numbers[run] = count if parent[run] == run else numbers[parent[run]]
    return count


@kernel(_nrt=False)
def _paint(runs: Array, numbers: Array, y0: int, x0: int, out: Array) -> None:
    run, end = 0, len(runs)
    while run < end:
        middle = (run + end) // 2
        run, end = (middle + 1, end) if runs[middle, 0] < y0 else (run, middle)
    for y in range(len(out)):
        row = out[y]
        for x in range(len(row)):
            row[x] = 0
        while run < len(runs) and runs[run, 0] == y + y0:
            part, number = row[max(runs[run, 1] - x0, 0) : max(runs[run, 2] - x0, 0)], numbers[run]
            for x in range(len(part)):
                part[x] = number
            run += 1


@kernel
def component_sums(pieces: Pieces, rim: Array, y0: int, x0: int, width: int) -> Array:
    """A row of sums for each piece of a tile at (`y0`, `x0`) of an image `width` wide.

    ON_RIM says whether it holds a pixel of `rim`, which may be empty.
    """
    sums = np.zeros((pieces.total, 5), np.int64)
    for run in range(len(pieces.runs)):
        y, start, stop = pieces.runs[run, 0], pieces.runs[run, 1], pieces.runs[run, 2]
        k, length = pieces.numbers[run] - 1, stop - start
        sums[k, AREA] += length
        sums[k, SUM_Y] += length * (y + y0)
        sums[k, SUM_X] += length * (start + stop - 1 + 2 * x0) // 2
        sums[k, LAST_PIXEL] = (y + y0) * width + x0 + stop - 1
        if rim.size:
            for x in range(start, stop):
                sums[k, ON_RIM] |= rim[y, x]
    return sums


def components(
    mask: Array, rim: Array, diagonal: bool, y0: int, x0: int, width: int
) -> tuple[Array, ...]:
    """`component_sums`, and the row in them of each pixel on the four sides, or -1."""
    pieces = pieces_of(mask, diagonal)
    sides = (side.astype(np.int32) - 1 for side in pieces.sides(mask.shape))
    return component_sums(pieces, rim, y0, x0, width), *sides


def contacts(one: Array, other: Array, diagonal: bool) -> Array:
    """The pairs that touch across a seam, as two rows, from the pieces on its sides, or -1."""
    pairs = np.stack([one, other])
    if diagonal:
        pairs = np.hstack([pairs, [one[1:], other[:-1]], [one[:-1], other[1:]]])
    fresh = np.diff(pairs, prepend=-1).any(axis=0)
    return np.ascontiguousarray(pairs[:, fresh & (pairs >= 0).all(axis=0)], np.int64)


@kernel
def first_of_joined(count: int, pairs: Array) -> Array:
    """For each of `count` pieces, the first of those that the columns of `pairs` join it to."""
    owner = np.arange(count)
    for i in range(pairs.shape[1]):
        one, other = root(owner, pairs[0, i]), root(owner, pairs[1, i])
        owner[max(one, other)] = min(one, other)
    for piece in range(count):
        owner[piece] = owner[owner[piece]]
    return owner


@kernel
def merge_pieces(sums: Array, pairs: Array) -> Array:
    """Gather the sums of components that touch in the first of them, and return that for each."""
    owner = first_of_joined(len(sums), pairs)
    for piece, first in enumerate(owner):
        if first != piece:
            for column in (AREA, SUM_Y, SUM_X):
                sums[first, column] += sums[piece, column]
            for column in (ON_RIM, LAST_PIXEL):
                sums[first, column] = max(sums[first, column], sums[piece, column])
    return owner
