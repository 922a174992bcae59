"""Connected pieces of equal, non-zero values, found from their runs along the rows.

The rows of a volume are counted on from slice to slice.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.graphs import root

AREA, SUM_Z, SUM_Y, SUM_X, ON_RIM, LAST_PIXEL = range(6)
"""The columns of a component's sums. The last pixel is an index into the flattened image."""

AXES_PER_STEP = {4: 1, 6: 1, 18: 2, 8: 3, 26: 3}
"""By connectivity: along how many axes at once one may step to a neighbour."""

_GATHER = np.uint64(0x0102040810204080)
"""Multiplying by this gathers the lowest bits of eight bytes in the highest byte."""


class Pieces(NamedTuple):
    """Runs in raster order, each a row of y, start and stop, with its piece and its value."""

    runs: Array
    numbers: Array
    total: int
    values: Array = np.empty(0, np.uint64)

    @property
    def nbytes(self) -> int:
        return self.runs.nbytes + self.numbers.nbytes + self.values.nbytes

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
    bits = np.ascontiguousarray(ids).view(f"u{ids.itemsize}").reshape(-1, ids.shape[-1])
    bits.flags.writeable = False
    top = 1 if ids.dtype.kind == "b" else np.iinfo(bits.dtype).max  # True is 255 in some libraries
    rows, columns = bits.shape
    words = np.zeros(columns // 64 * 8 + 8, np.uint64)
    spare = words.view(np.uint8), words, np.empty(columns + 9, np.int32)
    y, parts = 0, []
    while y < rows:
        room = ids.size // 32 + columns + 1
        runs, values = np.empty((room, 3), np.int32), np.empty(room, np.uint64)
        y, count = _runs(bits, y, bits.dtype.type(top), spare, runs, values)
        parts.append((runs[:count], values[:count]))
    runs, values = map(np.concatenate, zip(*parts, strict=True))
    return runs, values


def pieces_of(ids: Array, connectivity: int = 8) -> Pieces:
    """Of a picture or a volume. Numbered from 1, in the raster order of their first pixels."""
    return pieces_of_runs(*runs_of(ids), ids.shape[-2], connectivity)


def pieces_of_runs(runs: Array, values: Array, height: int, connectivity: int) -> Pieces:
    """As `pieces_of`, from `runs_of` slices of this `height`."""
    numbers = np.empty(len(runs), np.uint32)
    total = _number(linked_runs(runs, values, height, connectivity), numbers)
    return Pieces(runs, numbers, total, values)


def linked_runs(runs: Array, values: Array, height: int, connectivity: int) -> Array:
    """For each run, an earlier one of its piece; the first run of a piece has itself."""
    axes, parent = AXES_PER_STEP[connectivity], _along_rows(runs, values)
    steps = [(0, -1)]
    if len(runs) and runs[-1, 0] >= height:
        steps += [(-1, 0), (-1, -1), (-1, 1)]
    for dz, dy in steps:
        if (spare := axes - abs(dz) - abs(dy)) >= 0:
            _link(runs, values, height, dz, dy, min(spare, 1), parent)
    return np.asarray(parent)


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
        for first in range(0, len(words), 8):
            bits = uint64(0)  # one for each of 64 pixels, so that few branches are guessed wrong
            for word in range(8):
                bits |= words[uint64(first + word)] * _GATHER >> uint64(56) << uint64(8 * word)
            while bits:
                places[found] = 8 * first + np.int64(trailing_zeros(bits))
                found, bits = found + uint64(1), bits & (bits - uint64(1))
        for i in range(np.int64(found) - 1):
            value = min(row[uint64(places[i])], top)
            runs[count, 0], runs[count, 1], runs[count, 2] = y, places[i], places[i + 1]
            values[count] = value
            count += uint64(value != 0)
        y += 1
    return y, count


@kernel
def _along_rows(runs: Array, values: Array) -> Array:
    """Join the runs that a seam has cut."""
    parent = np.arange(len(runs), dtype=np.uint32)
    for run in range(1, len(runs)):
        follows = (runs[run - 1, 2] == runs[run, 1]) & (runs[run - 1, 0] == runs[run, 0])
        if follows and values[run - 1] == values[run]:
            parent[run] = parent[run - 1]
    return parent


@kernel(_nrt=False, error_model="numpy")
def _link(
    runs: Array, values: Array, height: int, dz: int, dy: int, slack: int, parent: Array
) -> None:
    """Join each run to those in the earlier row at `dz`, `dy` that come within `slack` of it."""
    first, row, exists, one = uint64(0), -1, False, uint64(1)
    for run in range(uint64(len(runs))):
        if runs[run, 0] != row:
            row = runs[run, 0]
            exists = 0 <= row % height + dy < height
        if not exists:
            continue
        y, start, stop = row + dz * height + dy, runs[run, 1] - slack, runs[run, 2] + slack
        while runs[first, 0] < y or (runs[first, 0] == y and runs[first, 2] <= start):
            first += one
        other = first
        while runs[other, 0] == y and runs[other, 1] < stop:
            if (values[other] == values[run]) & (parent[other] != parent[run]):
                ours, theirs = root(parent, parent[run]), root(parent, parent[other])
                parent[run] = parent[other] = parent[max(ours, theirs)] = min(ours, theirs)
            other += one


@kernel(_nrt=False)
def _number(parent: Array, numbers: Array) -> int:
    count = 0
    for run in range(len(parent)):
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
def component_sums(pieces: Pieces, rim: Array, corner: Any, shape: Any) -> Array:
    """A row of sums for each piece of a block at `corner` in an image of `shape`, both as z, y, x.

    ON_RIM counts its pixels in `rim`, which has the shape of the block.
    """
    sums = np.zeros((pieces.total, 6), np.int64)
    z0, y0, x0 = corner
    for run in range(len(pieces.runs)):
        z, y = divmod(pieces.runs[run, 0], rim.shape[1])
        start, stop = pieces.runs[run, 1], pieces.runs[run, 2]
        k, length = pieces.numbers[run] - 1, stop - start
        sums[k, AREA] += length
        sums[k, SUM_Z] += length * (z + z0)
        sums[k, SUM_Y] += length * (y + y0)
        sums[k, SUM_X] += length * (start + stop - 1 + 2 * x0) // 2
        sums[k, LAST_PIXEL] = ((z + z0) * shape[1] + y + y0) * shape[2] + x0 + stop - 1
        row, cut = rim[z, y, start:stop], 0
        for x in range(len(row)):
            cut += row[x]
        sums[k, ON_RIM] += cut
    return sums


@kernel
def values_beside(runs: Array, numbers: Array, values: Array) -> Array:
    """The number of each run with the `values` of the unnumbered pixels beside it, as two rows.

    The volumes have a frame of one pixel around the runs; a single slice has none across Z.
    """
    depth, height, width = numbers.shape
    flat_numbers, flat_values = numbers.ravel(), values.ravel()
    steps = np.array([-1, 1, -width, width, -width * height, width * height])[
        : 6 if depth > 1 else 4
    ]
    found = [(uint64(0), uint64(0))]
    for run in range(len(runs)):
        z, y = divmod(runs[run, 0], height - 2)
        first = ((z + (depth > 1)) * height + y + 1) * width + runs[run, 1] + 1
        last = first + runs[run, 2] - runs[run, 1] - 1
        for step in steps:
            for pixel in range(last if step == 1 else first, (first if step == -1 else last) + 1):
                if not flat_numbers[pixel + step]:
                    pair = uint64(flat_numbers[first]), uint64(flat_values[pixel + step])
                    if pair != found[-1]:
                        found.append(pair)
    pairs = np.empty((2, len(found) - 1), np.uint64)
    for index in range(1, len(found)):
        pairs[0, index - 1], pairs[1, index - 1] = found[index]
    return pairs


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
