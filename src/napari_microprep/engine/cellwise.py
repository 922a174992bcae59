"""Rasters whose value at one pixel may depend on the whole image.

Such a raster is solved in the cells of a fixed grid, so that it never depends on how it is read.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.cluster import active_client
from napari_microprep.engine.execution.job import (
    Job,
    PixelCounts,
    counting_only,
    current_job,
)
from napari_microprep.engine.execution.runner import task_context
from napari_microprep.engine.execution.tiling import (
    LARGEST_SLAB_BYTES,
    compute_region,
    compute_slab,
    tile_shape,
)
from napari_microprep.engine.raster import Array, ArrayRaster, Derived, Plane, Raster, fetched
from napari_microprep.engine.slices import Slices

Result = TypeVar("Result")

CELL_SIDE = 2048
ONE_PIECE_AREA = 1 << 24
"""A plane of up to this many pixels is solved in one piece, and so read only once."""
CACHE_BYTES = 128 << 20


def cell_side(bounds: Box) -> int:
    """The side of the cells of a plane; for a small plane, of one cell that holds it."""
    return max(bounds.shape) if bounds.area <= ONE_PIECE_AREA else CELL_SIDE


@dataclass
class Solved:
    """What `CellRaster.solve` gave, what earlier steps reported meanwhile, and the share read."""

    value: Any
    pixel_counts: PixelCounts
    used: float = 0

    @property
    def nbytes(self) -> int:
        return int(self.value.nbytes)

    def report(self, part: Box, total: int) -> None:
        """Pass on the share of the reports that a `part` of the `total` pixels has."""
        if self.pixel_counts and (job := current_job()) is not None:
            with counting_only(part) as counted:
                share = counted.area / total
            for event, (hits, seen) in self.pixel_counts.items():
                job.count_pixels(event, hits * share, seen * share)


class CellRaster(Raster):
    """Pixels at the places of those of `like`. A cell is solved when it is first read."""

    def __init__(
        self, like: Raster, dtype: DTypeLike, *, side: int | None = None, samples: int = 0
    ) -> None:
        shape = (*like.planes, *like.bounds.shape, *([samples] if samples else []))
        super().__init__(shape, dtype, has_samples=samples > 0)
        self.worker_readable = like.worker_readable
        self.side = side or cell_side(like.bounds)
        self.one_piece = self.side >= max(like.bounds.shape)
        if self.one_piece:
            budget = Budget(CACHE_BYTES, least=2)
        else:  # a tile with its neighbours and, within reason, three rows of cells
            self.block = self.side, self.side
            rows = 3 * (self.width + 4 * self.side) * self.side * self.pixel_bytes
            budget = Budget(min(max(rows, CACHE_BYTES), 2 * CACHE_BYTES), least=12)
        self._recent: Cache[tuple[Plane, Box], Solved] = Cache(budget)

    def solve(self, plane: Plane, cell: Box) -> Any:
        """The pixels of `cell`, or anything with `nbytes` that `paint` can make them from."""
        raise NotImplementedError

    def paint(self, solved: Any, part: Box, out: Array) -> None:
        """Fill `out` with a `part` of a solved cell, given as indices into the cell."""
        out[...] = solved[part.slices]

    def cells(self, box: Box) -> list[Box]:
        """The cells that `box` touches."""
        return list((box.snapped(self.side, self.side) & self.bounds).split(self.side, self.side))

    def planes_solved_together(self) -> list[list[Plane]]:
        """The planes of each cell, if the cells are whole planes."""
        return [[plane] for plane in self.all_planes()]

    def fetch(self, source: Raster, plane: Plane, box: Box) -> Array:
        """Read what a cell needs; for a whole plane, on all cores."""
        plane = plane[: len(source.planes)]
        if self.one_piece and not isinstance(source, ArrayRaster):
            return compute_region(source, plane, box)
        return source.read(plane, box)

    def solved(self, plane: Plane, cell: Box) -> tuple[Any, PixelCounts]:
        """What `solve` gave, and what earlier steps reported meanwhile."""
        solved = self._recent.get((plane, cell), self._solve)
        return solved.value, solved.pixel_counts

    def _solve(self, place: tuple[Plane, Box]) -> Solved:
        with replace(current_job() or Job(), pixel_counts={}).active() as job:
            return Solved(self.apart(self.solve, *place), job.pixel_counts)

    def apart(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Run `work` outside the task that asks for it, because its result serves other tasks too.

        So it counts all its pixels, not only those of that task's tile, and shows no progress of
        its own. A whole plane takes all the cores, since the other tasks wait for it.
        """
        outer = current_job() or Job()
        job = replace(outer, on_progress=None, workers=outer.workers if self.one_piece else 1)

        def run() -> Result:
            with job.active():
                return work(*arguments)

        return task_context(empty=True).run(run)

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        has_margin = box != box.snapped(1, self.side) & self.bounds
        for cell in self.cells(box):
            solved, part = self._recent.get((plane, cell), self._solve), box & cell
            solved.report(part, cell.area)
            self.paint(solved.value, part.within(cell), out[part.within(box).slices])
            if not has_margin and not self.one_piece:  # no other tile will ask for this part
                solved.used += part.shape[0] / cell.shape[0]
                if math.isclose(solved.used, 1):
                    self._recent.discard((plane, cell))


class SlabRaster(CellRaster):
    """As `CellRaster`, with cells of whole planes that are `thickness` slices along `axis`.

    By default a cell is the whole volume. A subclass defines `solve_slab`.
    """

    def __init__(
        self,
        like: Raster,
        dtype: DTypeLike,
        axis: int,
        *,
        thickness: int | None = None,
        samples: int = 0,
    ) -> None:
        super().__init__(like, dtype, side=max(like.bounds.shape), samples=samples)
        self.axis, self.thickness = axis, thickness or like.planes[axis]
        # Read in order, the axes after `axis` take turns, and tasks overlap at a slab's end.
        in_turn = math.prod(like.planes[axis + 1 :]) + (thickness is not None)
        self._recent = Cache(Budget(CACHE_BYTES, least=in_turn))

    def solve_slab(self, plane: Plane, slices: Slices) -> Array:
        """The pixels of these whole slices, as `read_slab` gives them."""
        raise NotImplementedError

    def _slices_at(self, plane: Plane) -> Slices:
        start = plane[self.axis] // self.thickness * self.thickness
        return Slices(self.axis, start, min(start + self.thickness, self.planes[self.axis]))

    def planes_solved_together(self) -> list[list[Plane]]:
        firsts = [plane for plane in self.all_planes() if not plane[self.axis] % self.thickness]
        return [self._slices_at(plane).planes(plane) for plane in firsts]

    def solve(self, plane: Plane, cell: Box) -> Array:
        return self.solve_slab(plane, self._slices_at(plane))

    def read(self, plane: Plane, box: Box) -> Array:
        slices = self._slices_at(plane)
        solved = self._recent.get((slices.at(plane, slices.start), self.bounds), self._solve)
        solved.report(box, slices.thickness * self.bounds.area)
        pixels: Array = solved.value[plane[self.axis] - slices.start][box.slices]
        return pixels

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        out[...] = self.read(plane, box)


class _InOrder(SlabRaster):
    def __init__(self, source: Raster) -> None:
        axis = source.depth_axis
        size = source.bounds.area * source.pixel_bytes * math.prod(source.planes[axis + 1 :])
        thickness = max(min(max(4 * source.depth, 16), LARGEST_SLAB_BYTES // size), 1)
        super().__init__(source, source.dtype, axis, thickness=thickness, samples=source.samples)
        self.source, self.block = source, source.block

    def prepare(self) -> None:
        self.source.prepare()

    def solve_slab(self, plane: Plane, slices: Slices) -> Array:
        return compute_slab(self.source, plane, slices, self.bounds)


def solved_once(raster: Raster) -> Raster:
    """`raster`; on a cluster, solved now if several workers would solve one plane or volume."""
    client = active_client()
    if client is None or not isinstance(raster, CellRaster):
        return raster
    groups, tiles = raster.planes_solved_together(), raster.bounds.split(*tile_shape(raster))
    if not (raster.one_piece and raster.worker_readable) or len(groups[0]) * len([*tiles]) == 1:
        return raster
    from napari_microprep.engine.execution.cluster_store import held

    return held(raster, client, groups)


def by_slices(raster: Raster) -> Raster:
    """`raster` for a reader that takes one slice after the other: it computes slabs ahead."""
    return _InOrder(raster) if raster.depth else raster


class Mapped(Derived):
    """A `function` of the same pixels of several `rasters`. One plane may serve for all."""

    def __init__(
        self, function: Callable[..., Array], rasters: list[Raster], dtype: DTypeLike
    ) -> None:
        super().__init__(rasters[0], dtype=dtype)
        self._function, self._rasters = function, rasters
        self.worker_readable = all(raster.worker_readable for raster in rasters)
        deepest = max(rasters, key=lambda raster: raster.depth)
        self.depth, self.depth_axis = deepest.depth, deepest.depth_axis

    def fetch_slab(self, plane: Plane, slices: Slices, box: Box) -> None:
        self._rasters = [fetched(raster, plane, slices, box) for raster in self._rasters]

    def prepare(self) -> None:
        for raster in self._rasters:
            raster.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        parts = [raster.read(plane[: len(raster.planes)], box) for raster in self._rasters]
        return self._function(*parts)
