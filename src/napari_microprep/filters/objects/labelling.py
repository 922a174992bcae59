"""Connected pieces, numbered in the raster order of their first pixels, in any size of image.

A first pass ranks the pieces of all cells by their first pixels, and finds those that continue an
earlier piece across a seam. The number of an object is its rank, less such pieces before it.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.objects.seams import Block, SeamJoiner, TileSums

if TYPE_CHECKING:
    from napari_microprep.kernels.components import Pieces

MAX_OBJECTS = 2**32 - 1
_ROW = 1 << 24
"""A piece's key is this times the row of a cell in which it starts, plus its place in that row."""


class _Ranks(NamedTuple):
    """How the pieces of the cells of one plane become objects.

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
    """The pieces of equal, non-zero values of `source`, from 1 in each plane, as uint32."""

    def __init__(self, source: Raster, connectivity: int = 8) -> None:
        super().__init__(source, np.uint32)
        self._source, self._connectivity = source, connectivity
        self._numberings: dict[Plane, _Ranks] = {}
        source.prepare()
        if not self.one_piece:
            self._numberings = {plane: self._numbering(plane) for plane in self.all_planes()}

    def count(self, plane: Plane = ()) -> int:
        """How many pieces `plane` has."""
        known = self.solved(plane, self.bounds)[0] if self.one_piece else self._numberings[plane]
        return known.total

    def solve(self, plane: Plane, cell: Box) -> Pieces:
        from napari_microprep.kernels.components import pieces_of

        pieces = pieces_of(self.fetch(self._source, plane, cell), self._connectivity)
        if self.one_piece:
            return pieces
        keys = _keys(pieces, Block(cell), self.bounds, self.side)
        return pieces._replace(numbers=self._numberings[plane].numbers(keys)[pieces.numbers - 1])

    def paint(self, solved: Pieces, part: Box, out: Array) -> None:
        solved.paint(part.y0, part.x0, out)

    def _numbering(self, plane: Plane) -> _Ranks:
        from napari_microprep.kernels.components import first_of_joined

        whole, across = Block(self.bounds), -(-self.width // self.side)
        blocks = whole.split(1, self.side, self.side)
        survey = partial(_survey, self._source, self._connectivity, self.side, plane)
        joiner, starting = (
            _KeyJoiner(whole, self._connectivity),
            np.zeros(self.height * across, int),
        )
        for tile, rows, counts in map_tasks(
            survey, blocks, label="Labelling", worker_readable=self.worker_readable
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
    source: Raster, connectivity: int, side: int, plane: Plane, block: Block
) -> tuple[TileSums, Array, Array]:
    """The keys of the pieces at the seams; the rows in which pieces start, and how many do."""
    from napari_microprep.kernels.components import pieces_of

    pieces = pieces_of(source.read(plane, block.box), connectivity)
    keys = _keys(pieces, block, source.bounds, side)
    tile = TileSums.of(pieces, keys[:, np.newaxis], block, Block(source.bounds))
    return tile.at_seams(), *np.unique(keys // _ROW, return_counts=True)
