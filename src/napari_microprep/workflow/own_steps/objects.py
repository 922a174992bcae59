"""Objects that a function finds cell by cell, each taken whole and once, numbered over the plane.

An object on a seam is found in both cells, and a network outlines it a little differently in each.
So it is known again by its overlap, and the earlier cell's outline is kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.storage.spill import Spill, Spilled

if TYPE_CHECKING:
    from napari_microprep.kernels.components import Pieces


@dataclass(frozen=True)
class Finder:
    """`find` gives the ids in a box of a plane of `source`. It may run on a cluster's worker."""

    name: str
    find: Callable[[Plane, Box], Array]
    source: Raster
    margin: int

    def seen_from(self, cell: Box) -> Box:
        return cell.grown(self.margin, self.margin) & self.source.bounds

    def __call__(self, place: tuple[Plane, Box]) -> Pieces:
        """The whole objects that have a pixel in a cell, within what is seen from there."""
        from scipy import ndimage
        from skimage.segmentation import relabel_sequential

        plane, cell = place
        seen = self.seen_from(cell)
        ids = relabel_sequential(self.find(plane, seen))[0]
        is_taken = np.zeros(int(ids.max()) + 1, bool)
        is_taken[ids[cell.within(seen).slices]] = True
        for number, (rows, columns) in enumerate(ndimage.find_objects(ids), 1):
            found = Box(rows.start, columns.start, rows.stop, columns.stop).shifted(*seen[:2])
            around = found.grown(1, 1) & self.source.bounds
            if is_taken[number] and around & seen != around:
                self._check_is_left_to_another(found, cell)
                is_taken[number] = False
        return _as_runs(ids * is_taken[ids])

    def _check_is_left_to_another(self, cut: Box, cell: Box) -> None:
        y, x = (cut.y0 + cut.y1) // 2, (cut.x0 + cut.x1) // 2
        if cell.y0 <= y < cell.y1 and cell.x0 <= x < cell.x1:
            raise ValueError(
                f"the step {self.name} found an object of {max(cut.shape)} pixels or more, which "
                f"a margin of {self.margin} cuts: give it a wider margin"
            )


def _as_runs(ids: Array) -> Pieces:
    from napari_microprep.kernels.components import Pieces, runs_of

    runs, values = runs_of(ids.astype(np.uint32, copy=False))
    return Pieces(runs, values.astype(np.uint32), int(values.max(initial=0)))


class FoundObjects(Raster):
    """Numbered from 1 in each plane, by their first pixels. Making it searches all of `cells`."""

    def __init__(self, finder: Finder, cells: Sequence[Box], *, worker_readable: bool) -> None:
        source = finder.source
        super().__init__((*source.planes, *source.bounds.shape), np.uint32, has_samples=False)
        self._seen = [finder.seen_from(cell) for cell in cells]
        self._spill = Spill()
        self._runs: dict[tuple[Plane, int], Spilled] = {}
        self._numbers: dict[tuple[Plane, int], Array] = {}
        places = [(plane, cell) for plane in self.all_planes() for cell in cells]
        found = map_tasks(finder, places, label="Finding objects", worker_readable=worker_readable)
        for plane, own in groupby(zip(found, places, strict=True), lambda pair: pair[1][0]):
            firsts = [self._add(plane, index, pieces) for index, (pieces, _) in enumerate(own)]
            ranks = np.concatenate(firsts).argsort().argsort().astype(np.uint32) + 1
            for index, part in enumerate(np.split(ranks, np.cumsum([*map(len, firsts)])[:-1])):
                self._numbers[plane, index] = part

    def __getstate__(self) -> dict[str, object]:
        """A copy in another process lacks the file, so it takes the runs along."""
        return {**vars(self), "_runs": {key: self._spill.get(r) for key, r in self._runs.items()}}

    def _add(self, plane: Plane, index: int, pieces: Pieces) -> Array:
        """Keep the objects of a cell that no earlier one has. Returns their first pixels."""
        seen = self._seen[index]
        if (earlier := self.read(plane, seen) > 0).any():
            ids = pieces.paint(0, 0, np.empty(seen.shape, np.uint32))
            areas = np.bincount(ids.ravel())
            is_new = 2 * np.bincount(ids[earlier], minlength=len(areas)) < areas
            pieces = _as_runs(ids * (is_new[ids] & ~earlier))
        _, first, order = np.unique(pieces.numbers, return_index=True, return_inverse=True)
        self._runs[plane, index] = self._spill.put(np.c_[pieces.runs, order].astype(np.int32))
        self._numbers[plane, index] = np.ones(len(first), np.uint32)  # until the plane is done
        y, x = (pieces.runs[first, :2] + np.array(seen[:2], np.int64)).T
        return np.asarray(y * self.width + x)

    def read(self, plane: Plane, box: Box) -> Array:
        from napari_microprep.kernels.components import Pieces

        out = np.zeros(box.shape, np.uint32)
        for index, seen in enumerate(self._seen):
            if (part := seen & box).area and (plane, index) in self._runs:
                runs = self._spill.get(self._runs[plane, index])
                own = Pieces(runs[:, :3].copy(), self._numbers[plane, index][runs[:, 3]], 0)
                painted = own.paint(*part.within(seen)[:2], np.empty(part.shape, np.uint32))
                out[part.within(box).slices] += painted  # no pixel is kept twice
        return out
