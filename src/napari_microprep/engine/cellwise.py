"""Rasters whose value at one pixel may depend on the whole image.

Such a raster is solved in the cells of a fixed grid, so that it never depends on how it is read.
"""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import (
    Job,
    PixelCounts,
    check_cancelled,
    counting_only,
    current_job,
)
from napari_microprep.engine.execution.runner import task_context
from napari_microprep.engine.execution.tiling import compute_region
from napari_microprep.engine.raster import Array, ArrayRaster, Derived, Plane, Raster

Result = TypeVar("Result")

CELL_SIDE = 2048
ONE_PIECE_AREA = 1 << 24
"""A plane of up to this many pixels is solved in one piece, and so read only once."""
CACHE_BYTES = 128 << 20


def cell_side(bounds: Box) -> int:
    """The side of the cells of a plane; for a small plane, of one cell that holds it."""
    return max(bounds.shape) if bounds.area <= ONE_PIECE_AREA else CELL_SIDE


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
            self._recent = _Recent(CACHE_BYTES, 2)
        else:  # a tile with its neighbours and, within reason, three rows of cells
            self.block = self.side, self.side
            rows = 3 * (self.width + 4 * self.side) * self.side * self.pixel_bytes
            self._recent = _Recent(min(max(rows, CACHE_BYTES), 2 * CACHE_BYTES), 12)

    def solve(self, plane: Plane, cell: Box) -> Any:
        """The pixels of `cell`, or anything with `nbytes` that `paint` can make them from."""
        raise NotImplementedError

    def paint(self, solved: Any, part: Box, out: Array) -> None:
        """Fill `out` with a `part` of a solved cell, given as indices into the cell."""
        out[...] = solved[part.slices]

    def cells(self, box: Box) -> list[Box]:
        """The cells that `box` touches."""
        return list((box.snapped(self.side, self.side) & self.bounds).split(self.side, self.side))

    def fetch(self, source: Raster, plane: Plane, box: Box) -> Array:
        """Read what a cell needs; for a whole plane, on all cores."""
        plane = plane[: len(source.planes)]
        if self.one_piece and not isinstance(source, ArrayRaster):
            return compute_region(source, plane, box)
        return source.read(plane, box)

    def solved(self, plane: Plane, cell: Box) -> tuple[Any, PixelCounts]:
        """What `solve` gave, and what earlier steps reported meanwhile."""

        def solve() -> tuple[Any, PixelCounts]:
            with replace(current_job() or Job(), pixel_counts={}).active() as job:
                return self.apart(self.solve, plane, cell), job.pixel_counts

        return self._recent.get((plane, cell), solve)

    def apart(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Run `work` as no part of the tile that happens to ask for it first.

        It then counts all its pixels and shows no progress of its own. A whole plane takes all
        the cores, since the other tiles wait for it.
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
            solved, pixel_counts = self.solved(plane, cell)
            part = box & cell
            _report_share(pixel_counts, part, cell)
            self.paint(solved, part.within(cell), out[part.within(box).slices])
            if not has_margin and not self.one_piece:
                self._recent.use_up((plane, cell), part.shape[0] / cell.shape[0])


def _report_share(pixel_counts: PixelCounts, part: Box, cell: Box) -> None:
    """What earlier steps reported of a cell counts as it is read, whoever had it solved."""
    if pixel_counts and (job := current_job()) is not None:
        with counting_only(part) as counted:
            share = counted.area / cell.area
        for event, (hits, seen) in pixel_counts.items():
            job.count_pixels(event, hits * share, seen * share)


@dataclass
class _Slot:
    making: threading.Lock = field(default_factory=threading.Lock)
    solved: tuple[Any, PixelCounts] | None = None
    used: float = 0


class _Recent:
    """The cells last asked for. Threads that want the same one wait while the first makes it."""

    def __init__(self, capacity: int, minimum_count: int) -> None:
        self._capacity, self._minimum_count = capacity, minimum_count
        self._slots: OrderedDict[Hashable, _Slot] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recent, (self._capacity, self._minimum_count)

    def get(
        self, key: Hashable, make: Callable[[], tuple[Any, PixelCounts]]
    ) -> tuple[Any, PixelCounts]:
        with self._lock:
            slot = self._slots.setdefault(key, _Slot())
            self._slots.move_to_end(key)
        while slot.solved is None:
            check_cancelled()
            if slot.making.acquire(timeout=0.1):
                try:
                    if slot.solved is None:
                        slot.solved = make()
                        self._trim()
                finally:
                    slot.making.release()
        return slot.solved

    def _trim(self) -> None:
        with self._lock:
            size = sum(slot.solved[0].nbytes for slot in self._slots.values() if slot.solved)
            while size > self._capacity and len(self._slots) > self._minimum_count:
                solved = self._slots.popitem(last=False)[1].solved
                size -= solved[0].nbytes if solved else 0

    def use_up(self, key: Hashable, share: float) -> None:
        """Note that a `share` will not be asked for again; a cell goes when none of it will."""
        with self._lock:
            if slot := self._slots.get(key):
                slot.used += share
                if math.isclose(slot.used, 1):
                    del self._slots[key]


class Mapped(Derived):
    """A `function` of the same pixels of several `rasters`. One plane may serve for all."""

    def __init__(
        self, function: Callable[..., Array], rasters: list[Raster], dtype: DTypeLike
    ) -> None:
        super().__init__(rasters[0], dtype=dtype)
        self._function, self._rasters = function, rasters
        self.worker_readable = all(raster.worker_readable for raster in rasters)

    def prepare(self) -> None:
        for raster in self._rasters:
            raster.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        parts = [raster.read(plane[: len(raster.planes)], box) for raster in self._rasters]
        return self._function(*parts)
