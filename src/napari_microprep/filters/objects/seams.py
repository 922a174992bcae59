"""Join the connected pieces of tiles into whole objects, across seams and across slices.

Of each tile only the runs on its faces are kept. They are linked by the same kernel that links
the runs inside a tile, so an object never depends on the tiling.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array

if TYPE_CHECKING:
    from napari_microprep.kernels.components import Pieces


class Block(NamedTuple):
    """A `box` in each of some `slices`. A single picture is one slice."""

    box: Box
    slices: range = range(1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), *self.box.shape

    def __and__(self, other: Block) -> Block:
        ours, theirs = self.slices, other.slices
        return Block(
            self.box & other.box, range(max(ours[0], theirs[0]), min(ours.stop, theirs.stop))
        )

    def grown(self, depth: int, rows: int, columns: int) -> Block:
        slices = range(self.slices.start - depth, self.slices.stop + depth)
        return Block(self.box.grown(rows, columns), slices)

    def index_in(self, outer: Block) -> tuple[slice, slice, slice]:
        """The same voxels as an index into an array that holds `outer`."""
        start = self.slices.start - outer.slices.start
        return slice(start, start + len(self.slices)), *self.box.within(outer.box).slices

    def split(self, depth: int, rows: int, columns: int) -> list[Block]:
        """The blocks of a grid, in the order that `SeamJoiner` takes them."""
        boxes = list(self.box.split(rows, columns)) if self.box.area else []
        starts = range(0, len(self.slices), depth)
        return [Block(box, self.slices[z : z + depth]) for z in starts for box in boxes]


class _FaceRuns(NamedTuple):
    """Runs as `Pieces` has them, in the whole image; their values; and their rows of sums."""

    runs: Array
    values: Array
    owners: Array

    def at(self, index: Array) -> _FaceRuns:
        return _FaceRuns(*(part.take(index, axis=0) for part in self))


class TileSums(NamedTuple):
    """A row of whole numbers for each piece of a `block`, and where the pieces meet a seam."""

    block: Block
    sums: Array
    faces: _FaceRuns

    @classmethod
    def of(cls, pieces: Pieces, sums: Array, block: Block, whole: Block) -> TileSums:
        """`pieces` are those of the pixels at `block`, and `sums` has a row for each in turn."""
        (depth, height, width), box, outer = block.shape, block.box, whole.box
        on_seam = np.zeros((depth, height), bool)
        on_seam[0] |= block.slices[0] > whole.slices[0]
        on_seam[-1] |= block.slices[-1] < whole.slices[-1]
        on_seam[:, 0] |= box.y0 > outer.y0
        on_seam[:, -1] |= box.y1 < outer.y1
        wanted = on_seam.ravel().take(pieces.runs[:, 0])
        if width < outer.shape[1]:
            wanted |= (pieces.runs[:, 1] == 0) | (pieces.runs[:, 2] == width)
        index = np.flatnonzero(wanted)
        runs = pieces.runs.take(index, axis=0)
        z, y = np.divmod(runs[:, 0], height)
        runs[:, 0] = (z + block.slices[0]) * outer.y1 + y + box.y0
        runs[:, 1:] += box.x0
        owners = pieces.numbers[index].astype(np.int64) - 1
        return cls(block, sums, _FaceRuns(runs, pieces.values[index], owners))

    def at_seams(self) -> TileSums:
        """Without the pieces that no other tile can continue."""
        kept, owners = np.unique(self.faces.owners, return_inverse=True)
        return TileSums(self.block, self.sums[kept], self.faces._replace(owners=owners))


class SeamJoiner:
    """Takes the tiles of `whole` row by row and slab by slab, and gives up whole objects.

    The columns of the pieces of one object are added up, except that of those in `lowest` and
    `highest` the extreme is kept. A column that a tile lacks is 0. Only the objects that a later
    tile may continue are held.
    """

    def __init__(
        self,
        whole: Block,
        connectivity: int,
        *,
        lowest: Sequence[int] = (),
        highest: Sequence[int] = (),
    ) -> None:
        self._whole, self._connectivity = whole, connectivity
        self._extremes = (np.minimum, lowest), (np.maximum, highest)
        self._band: list[TileSums] = []
        self._sums = np.zeros((0, 0), np.int64)
        self._open = _FaceRuns(np.empty((0, 3), np.int32), np.empty(0, "u8"), np.empty(0, "i8"))

    def add(self, tile: TileSums) -> Array:
        """The sums of the objects that are now complete. The last tile completes all."""
        self._band.append(tile)
        if tile.block.box.x1 < self._whole.box.x1:
            return tile.sums[:0]
        band, self._band = self._band, []
        sums, faces = self._with_open(band)
        owner = self._owners(len(sums), faces)
        self.merge(sums, owner)
        faces = faces.at(np.flatnonzero(self._may_continue(faces.runs[:, 0], tile.block)))
        carried, index = np.unique(owner[faces.owners], return_inverse=True)
        self._sums, self._open = sums[carried], faces._replace(owners=index)
        complete = owner == np.arange(len(sums))
        complete[carried] = False
        finished: Array = sums[complete]
        return finished

    def merge(self, sums: Array, owner: Array) -> None:
        """Gather each row of `sums` in that of its `owner`."""
        joined = np.flatnonzero(owner != np.arange(len(sums)))
        ways: list[np.ufunc] = [np.add] * sums.shape[1]
        for extreme, columns in self._extremes:
            for column in columns:
                ways[column] = extreme
        for way, values in zip(ways, sums.T, strict=True):
            way.at(values, owner[joined], values[joined])

    def _with_open(self, band: list[TileSums]) -> tuple[Array, _FaceRuns]:
        """The open objects and the pieces of `band` as one list, with their runs in order."""
        blocks = [self._sums, *(tile.sums for tile in band)]
        columns = max(block.shape[1] for block in blocks)
        offsets = np.cumsum([len(block) for block in blocks])
        moved = (
            tile.faces._replace(owners=tile.faces.owners + offset)
            for tile, offset in zip(band, offsets, strict=False)
        )
        faces = _FaceRuns(*map(np.concatenate, zip(self._open, *moved, strict=True)))
        places = faces.runs[:, 0].astype(np.int64) << 32 | faces.runs[:, 1]
        sums = np.concatenate([widened(block, columns) for block in blocks])
        return sums, faces.at(np.argsort(places, kind="stable"))

    def _owners(self, count: int, faces: _FaceRuns) -> Array:
        from napari_microprep.kernels.components import first_of_joined, linked_runs

        first = linked_runs(faces.runs, faces.values, self._whole.box.y1, self._connectivity)
        owner: Array = first_of_joined(count, np.stack([faces.owners, faces.owners[first]]))
        return owner

    def _may_continue(self, rows: Array, done: Block) -> Array:
        """Which `rows` lie beside a tile that comes after the band of `done`."""
        z, y = np.divmod(rows, self._whole.box.y1)
        beside = (z == done.slices[-1]) & (z < self._whole.slices[-1])
        if done.box.y1 < self._whole.box.y1:
            beside |= y >= done.box.y1 - 1
        return np.asarray(beside)


def widened(sums: Array, columns: int) -> Array:
    """`sums` with further columns of zeros."""
    extra = columns - sums.shape[1]
    return np.pad(sums, ((0, 0), (0, extra))) if extra else sums
