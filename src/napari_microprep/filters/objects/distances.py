"""The exact distance transform of an image of any size.

Of the background beyond a cell, only this can be nearest to a pixel in it: in each of its columns
the first pixel above and below, and in each row of the image the first to its left and right. A
first pass finds those. A volume is held in memory.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.execution.runner import map_tasks, run_tasks
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.objects.space import Space, in_memory

if TYPE_CHECKING:
    from napari_microprep.kernels.distance import Outside

BYTES_PER_VOXEL = 6
_LABEL = "Measuring distances"
_NONE = 1 << 30
_NO_BACKGROUND = "The mask has no background, so all distances are infinite: check its threshold"


class _Cell(NamedTuple):
    mask: Array
    outside: Outside

    @property
    def nbytes(self) -> int:
        return self.mask.nbytes


def distances(source: Raster, space: Space, *, cautious: bool = False) -> Raster:
    """The distance to the nearest 0 of `source`. If `cautious`, it warns of a useless input."""
    if not space.is_volume:
        return _PlaneDistances(source, space.voxel[1], cautious)
    return in_memory(partial(_in_volume, space.voxel, cautious), [source], np.float32, space)


def squared_distances(mask: Array, voxel: tuple[float, float, float]) -> Array:
    """Of a whole volume: in each slice, and then across them."""
    from napari_microprep.kernels.distance import Outside, distance_rows
    from napari_microprep.kernels.nearest import across_slices

    out, outside, rows = (
        np.empty(mask.shape, np.float32),
        Outside.nothing(mask.shape[2]),
        range(mask.shape[1]),
    )

    def in_slice(z: int) -> None:
        distance_rows(np.asarray(mask[z], bool), outside, 0, out[z], voxel[1], squared=True)

    run_tasks(in_slice, range(len(mask)), label=_LABEL)
    bands = [rows[y : y + 16] for y in rows[::16]] if len(mask) > 1 else []
    run_tasks(lambda band: across_slices(out, band, voxel[0]), bands, label=_LABEL)
    return out


def _in_volume(voxel: tuple[float, float, float], cautious: bool, ids: Array) -> Array:
    squares = squared_distances(ids, voxel)
    if cautious and np.isinf(squares.flat[0]):
        warn(_NO_BACKGROUND)
    return np.sqrt(squares, out=squares)


class _PlaneDistances(CellRaster):
    def __init__(self, source: Raster, aspect: float, cautious: bool) -> None:
        super().__init__(source, np.float32)
        self._source, self._aspect, self._cautious = source, aspect, cautious
        source.prepare()
        planes = [] if self.one_piece else self.all_planes()
        self._nearest = {plane: self._survey(plane) for plane in planes}

    def _survey(self, plane: Plane) -> list[Array]:
        """For each row of cells and each column, the background above and below; then sideways."""
        down, across = (-(-length // self.side) for length in self.bounds.shape)
        shapes = (down + 1, self.width), (across + 1, self.height)
        above, left = (np.full(shape, -_NONE, np.int32) for shape in shapes)
        below, right = (np.full(shape, _NONE, np.int32) for shape in shapes)
        cells, task = self.cells(self.bounds), partial(_extremes, self._source, plane)
        found = map_tasks(
            task, cells, label="Finding the background", worker_readable=self.worker_readable
        )
        for extremes, cell in zip(found, cells, strict=True):
            (ys, xs), row, column = cell.slices, cell.y0 // self.side, cell.x0 // self.side
            below[row, xs], above[row + 1, xs], right[column, ys], left[column + 1, ys] = extremes
        if self._cautious and below.min() == _NONE:
            warn(_NO_BACKGROUND)
        before = (np.maximum.accumulate(places) for places in (above, left))
        after = (np.minimum.accumulate(places[::-1])[::-1][1:] for places in (below, right))
        return [places for pair in zip(before, after, strict=True) for places in pair]

    def solve(self, plane: Plane, cell: Box) -> _Cell:
        from napari_microprep.kernels.distance import Outside

        mask = np.ascontiguousarray(self.fetch(self._source, plane, cell), bool)
        if not self.one_piece:
            return _Cell(mask, self._outside(plane, cell))
        if self._cautious and mask.all():
            warn(_NO_BACKGROUND)
        return _Cell(mask, Outside.nothing(self.width))

    def _outside(self, plane: Plane, cell: Box) -> Outside:
        from napari_microprep.kernels.distance import FAR, Outside

        above, below, left, right = self._nearest[plane]
        row, column, xs = cell.y0 // self.side, cell.x0 // self.side, cell.slices[1]
        up, down = above[row, xs], below[row, xs]
        x = np.concatenate([left[column], right[column]])
        known = np.flatnonzero(np.abs(x) < _NONE)
        sites = np.column_stack([known % self.height - cell.y0, x[known] - cell.x0])
        if len(sites):  # no pixel of the cell is farther than `enough` from the best of them
            last, sides = np.subtract(cell.shape, 1), (self._aspect, 1)
            enough = np.hypot(*(np.maximum(np.abs(sites), np.abs(sites - last)) * sides).T).min()
            sites = sites[np.hypot(*((sites - sites.clip(0, last)) * sides).T) <= enough + 1]
        return Outside(
            np.where(up > -_NONE, cell.y0 - 1 - up, FAR).astype(np.int32),
            np.where(down < _NONE, down - cell.y1, FAR).astype(np.int32),
            np.ascontiguousarray(sites[np.argsort(sites[:, 1])], np.int32),
        )

    def paint(self, solved: _Cell, part: Box, out: Array) -> None:
        from napari_microprep.kernels.distance import distance_rows

        shape = part.shape[0], solved.mask.shape[1]
        direct = out.flags.c_contiguous and out.shape == shape
        rows = out if direct else np.empty(shape, np.float32)
        distance_rows(*solved, part.y0, rows, self._aspect)
        if not direct:
            out[...] = rows[:, part.slices[1]]


def _extremes(source: Raster, plane: Plane, cell: Box) -> list[Array]:
    """The first and last background pixel of each column, and then of each row."""
    background, found = source.read(plane, cell) == 0, []
    for lines, start in ((np.ascontiguousarray(background.T), cell.y0), (background, cell.x0)):
        some, end = lines.any(axis=1), start + lines.shape[1] - 1
        found.append(np.where(some, start + lines.argmax(axis=1), _NONE))
        found.append(np.where(some, end - lines[:, ::-1].argmax(axis=1), -_NONE))
    return found
