"""Connected pieces, numbered in the raster order of their first pixels, in any size of image.

A first pass ranks the pieces of all cells by their first pixels, and finds those that continue an
earlier piece across a seam. The number of an object is its rank, less such pieces before it.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.cellwise import CACHE_BYTES, CellRaster
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import compute_slab
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices
from napari_microprep.filters.objects.seams import Block, SeamJoiner, TileSums
from napari_microprep.filters.objects.space import Space, slab_thickness

if TYPE_CHECKING:
    from napari_microprep.kernels.components import Pieces

MAX_OBJECTS = 2**32 - 1
_ROW = 1 << 24
"""A piece's key is this times the row of a cell in which it starts, plus its place in that row."""


class _Ranks(NamedTuple):
    """How the pieces of the cells of one plane or volume become objects.

    Attributes
    ----------
    offsets
        For each row of each cell, in raster order: how many pieces start before it.
    absorbed, into
        The ranks, in rising order, of pieces that continue another, and that of the first of each.
    """

    offsets: Array
    absorbed: Array
    into: Array
    total: int

    def numbers(self, keys: Array) -> Array:
        ranks = _ranks(self.offsets, keys)
        place = np.searchsorted(self.absorbed, ranks)
        continues = np.searchsorted(self.absorbed, ranks, "right") > place
        ranks[continues] = self.into[place[continues]]
        return (ranks - np.searchsorted(self.absorbed, ranks) + 1).astype(np.uint32)


class Labelled(CellRaster):
    """The pieces of equal, non-zero values of `source`, as uint32.

    They are numbered from 1 in each plane or, along the axis `z`, in each volume.
    """

    def __init__(self, source: Raster, connectivity: int = 8, z: int | None = None) -> None:
        super().__init__(source, np.uint32)
        self._source, self._connectivity, self.space = source, connectivity, Space(z)
        self._whole = self.space.whole(source)
        depth = len(self._whole.slices)
        self._thickness = slab_thickness(depth, min(self.side**2, self.bounds.area))
        self._is_one_block = self.one_piece and self._thickness == depth
        if z is not None:  # a reader with a margin needs three slabs
            self._recent = Cache(Budget(2 * CACHE_BYTES, least=4))
        source.prepare()
        planes = [] if self._is_one_block else self.space.planes(source)
        self._ranks = {plane: self._ranked(plane) for plane in planes}

    def count(self, plane: Plane = ()) -> int:
        """How many pieces `plane`, or its volume, has."""
        first = self.space.first(plane)
        known = self.solved(first, self.bounds)[0] if self._is_one_block else self._ranks[first]
        return known.total

    def blocks(self) -> list[Block]:
        """The cells of one plane or volume."""
        return self._whole.split(self._thickness, self.side, self.side)

    def _slab_at(self, plane: Plane) -> range:
        start = self.space.slice_of(plane) // self._thickness * self._thickness
        return self._whole.slices[start : start + self._thickness]

    def solve(self, plane: Plane, cell: Box) -> Pieces:
        from napari_microprep.kernels.components import Pieces, pieces_of

        block, z = Block(cell, self._slab_at(plane)), self.space.z
        if z is None:
            ids = self.fetch(self._source, plane, cell)
        else:
            slices = Slices(z, block.slices.start, block.slices.stop)
            ids = compute_slab(self._source, plane, slices, cell)
        runs, numbers, total, _ = pieces = pieces_of(ids, self._connectivity)
        if not self._is_one_block:
            keys = _keys(pieces, block, self.bounds, self.side)
            numbers = self._ranks[self.space.first(plane)].numbers(keys)[numbers - 1]
        return Pieces(runs, numbers, total)

    def paint(self, solved: Pieces, part: Box, out: Array) -> None:
        solved.paint(part.y0, part.x0, out)

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        if not self.space.is_volume:
            super().read_into(plane, box, out)
            return
        slab = self._slab_at(plane)
        for cell in [self.bounds] if self.one_piece else self.cells(box):
            solved = self._recent.get((self.space.first(plane, slab.start), cell), self._solve)
            solved.report(part := box & cell, len(slab) * cell.area)
            rows = slab.index(self.space.slice_of(plane)) * cell.shape[0]
            self.paint(
                solved.value, part.within(cell).shifted(rows, 0), out[part.within(box).slices]
            )

    def _ranked(self, plane: Plane) -> _Ranks:
        from napari_microprep.kernels.components import first_of_joined

        survey = partial(_survey, self._source, self.space, self._connectivity, self.side, plane)
        joiner, (depth, height, width) = (
            _KeyJoiner(self._whole, self._connectivity),
            self._whole.shape,
        )
        starting = np.zeros(depth * height * -(-width // self.side), np.int64)
        for tile, rows, counts in map_tasks(
            survey, self.blocks(), label="Labelling", worker_readable=self.worker_readable
        ):
            joiner.add(tile)
            starting[rows] = counts
        offsets = starting.cumsum() - starting
        ranks, touching = np.unique(_ranks(offsets, np.hstack(joiner.pairs)), return_inverse=True)
        into = ranks[first_of_joined(len(ranks), touching.reshape(2, -1))]
        absorbed = into != ranks
        total = int(starting.sum() - absorbed.sum())
        if total > MAX_OBJECTS:
            raise ValueError(f"there are {total:,} objects, and labels hold {MAX_OBJECTS:,}")
        return _Ranks(offsets, ranks[absorbed], into[absorbed], total)


class _KeyJoiner(SeamJoiner):
    """Notes the keys of the pieces that it joins, in `pairs`."""

    def __init__(self, whole: Block, connectivity: int) -> None:
        super().__init__(whole, connectivity)
        self.pairs: list[Array] = []

    def merge(self, sums: Array, owner: Array) -> None:
        joined = np.flatnonzero(owner != np.arange(len(sums)))
        self.pairs.append(sums[[joined, owner[joined]], 0])


def _keys(pieces: Pieces, block: Block, bounds: Box, side: int) -> Array:
    highest = np.maximum.accumulate(pieces.numbers)
    rows = pieces.runs[np.flatnonzero(np.diff(highest, prepend=0)), 0].astype(np.int64)
    z, y = np.divmod(rows, block.box.shape[0])
    rows = (z + block.slices[0]) * bounds.y1 + y + block.box.y0
    cells = rows * -(-bounds.x1 // side) + block.box.x0 // side
    return np.asarray(cells * _ROW + np.arange(len(rows)) - rows.searchsorted(rows))


def _ranks(offsets: Array, keys: Array) -> Array:
    return np.asarray(offsets[keys // _ROW] + keys % _ROW)


def _survey(
    source: Raster, space: Space, connectivity: int, side: int, plane: Plane, block: Block
) -> tuple[TileSums, Array, Array]:
    """The keys of the pieces at the seams; the rows in which pieces start, and how many do."""
    from napari_microprep.kernels.components import pieces_of

    pieces = pieces_of(space.read(source, plane, block), connectivity)
    keys = _keys(pieces, block, source.bounds, side)
    tile = TileSums.of(pieces, keys[:, np.newaxis], block, space.whole(source))
    return tile.at_seams(), *np.unique(keys // _ROW, return_counts=True)
