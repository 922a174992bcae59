"""Connected pieces, numbered in the raster order of their first pixels, in any size of image.

A first pass ranks the pieces of all cells by their first pixels, and finds those that continue an
earlier piece across a seam. The number of an object is its rank, less such pieces before it.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster

if TYPE_CHECKING:
    from napari_microprep.kernels.components import Pieces

MAX_OBJECTS = 2**32 - 1


class _Side(NamedTuple):
    """Along one side of a cell: the rank of each pixel's piece, or -1, and its value."""

    ranks: Array
    values: Array


class _Numbering(NamedTuple):
    """How the pieces of the cells of one plane become objects.

    Attributes
    ----------
    offsets
        By row and cell column: what turns the number of a piece that starts there into its rank.
    absorbed, into
        The ranks, in rising order, of pieces that continue another, and that of the first of each.
    """

    offsets: Array
    absorbed: Array
    into: Array
    total: int

    def numbers(self, ranks: Array) -> Array:
        place = np.searchsorted(self.absorbed, ranks)
        continues = np.searchsorted(self.absorbed, ranks, "right") > place
        ranks[continues] = self.into[place[continues]]
        return (ranks - np.searchsorted(self.absorbed, ranks) + 1).astype(np.uint32)


class Labelled(CellRaster):
    """The pieces of equal, non-zero values of `source`, from 1 in each plane, as uint32."""

    def __init__(self, source: Raster, diagonal: bool = True) -> None:
        super().__init__(source, np.uint32)
        self._source, self._diagonal = source, diagonal
        self._numberings: dict[Plane, _Numbering] = {}
        source.prepare()
        if not self.one_piece:
            self._numberings = {plane: self._numbering(plane) for plane in self.all_planes()}

    def count(self, plane: Plane = ()) -> int:
        """How many pieces `plane` has."""
        known = self.solved(plane, self.bounds)[0] if self.one_piece else self._numberings[plane]
        return known.total

    def solve(self, plane: Plane, cell: Box) -> Pieces:
        from napari_microprep.kernels.components import pieces_of

        pieces = pieces_of(self.fetch(self._source, plane, cell), self._diagonal)
        if self.one_piece:
            return pieces
        numbering, rows = self._numberings[plane], _first_rows(pieces) + cell.y0
        ranks = numbering.offsets[rows, cell.x0 // self.side] + np.arange(1, pieces.total + 1)
        return pieces._replace(numbers=numbering.numbers(ranks)[pieces.numbers - 1])

    def paint(self, solved: Pieces, part: Box, out: Array) -> None:
        solved.paint(part.y0, part.x0, out)

    def _numbering(self, plane: Plane) -> _Numbering:
        from napari_microprep.kernels.components import first_of_joined

        cells, across = self.cells(self.bounds), -(-self.width // self.side)
        survey = partial(_survey, self._source, self._diagonal, plane)
        surveys = map_tasks(survey, cells, label="Labelling", worker_readable=self.worker_readable)
        offsets, pairs, total, foot = [], [np.empty((2, 0), np.int64)], 0, None
        while band := list(itertools.islice(surveys, across)):
            counts = np.column_stack([starting for starting, _ in band])
            ends = total + counts.cumsum().reshape(counts.shape)
            offsets.append(ends - counts.cumsum(axis=0) - 1)
            total = int(ends[-1, -1])
            ranked = (
                [_ranked(side, starting, shift) for side in sides]
                for (starting, sides), shift in zip(band, offsets[-1].T, strict=True)
            )
            tops, bottoms, lefts, rights = zip(*ranked, strict=True)
            seams = list(zip(rights, lefts[1:], strict=False))
            seams += [(foot, _joined(tops))] if foot else []
            pairs += [_contacts(*seam, self._diagonal) for seam in seams]
            foot = _joined(bottoms)
        ranks, touching = np.unique(np.hstack(pairs), return_inverse=True)
        into = ranks[first_of_joined(len(ranks), touching.reshape(2, -1))]
        absorbed = into != ranks
        total -= int(absorbed.sum())
        if total > MAX_OBJECTS:
            raise ValueError(f"there are {total:,} objects, and labels hold {MAX_OBJECTS:,}")
        return _Numbering(np.vstack(offsets), ranks[absorbed], into[absorbed], total)


def _first_rows(pieces: Pieces) -> Array:
    highest = np.maximum.accumulate(pieces.numbers)
    return pieces.runs[np.flatnonzero(np.diff(highest, prepend=0)), 0]


def _survey(source: Raster, diagonal: bool, plane: Plane, cell: Box) -> tuple[Array, list[_Side]]:
    """How many pieces start in each row, and the four sides with the numbers within the cell."""
    from napari_microprep.kernels.components import pieces_of

    ids = source.read(plane, cell)
    pieces = pieces_of(ids, diagonal)
    values = (line.copy() for line in (ids[0], ids[-1], ids[:, 0], ids[:, -1]))
    starting = np.bincount(_first_rows(pieces), minlength=len(ids))
    return starting, list(map(_Side, pieces.sides(ids.shape), values))


def _ranked(side: _Side, starting: Array, offsets: Array) -> _Side:
    rows = np.searchsorted(starting.cumsum(), side.ranks)
    return _Side(np.where(side.ranks, offsets[rows] + side.ranks, -1), side.values)


def _joined(sides: tuple[_Side, ...]) -> _Side:
    return _Side(*map(np.concatenate, zip(*sides, strict=True)))


def _contacts(one: _Side, other: _Side, diagonal: bool) -> Array:
    from napari_microprep.kernels.components import contacts

    facing = [(np.s_[:], np.s_[:]), (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])]
    pairs = []
    for here, there in facing if diagonal else facing[:1]:
        equal = one.values[here] == other.values[there]
        pairs.append(contacts(one.ranks[here][equal], other.ranks[there][equal], False))
    return np.hstack(pairs)
