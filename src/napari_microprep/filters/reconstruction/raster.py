"""The result of a reconstruction, finished cell by cell as it is read."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import Context
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import (
    Job,
    PixelCounts,
    check_cancelled,
    counting_only,
    current_job,
)
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import compute_region
from napari_microprep.engine.raster import (
    Array,
    ArrayRaster,
    Plane,
    Raster,
    channel_of,
    readonly_contiguous,
)
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.reconstruction.border_graph import Cells, seam_levels
from napari_microprep.filters.reconstruction.in_memory import LABEL, InMemoryReconstruction
from napari_microprep.filters.reconstruction.order_keys import level_type

if TYPE_CHECKING:
    from napari_microprep.filters.reconstruction.base import Reconstructing

Result = TypeVar("Result")
_Solved = tuple[Array, PixelCounts]

ONE_PIECE_BYTES = 64 << 20
"""A plane of up to this size is solved in one piece, and so read only once."""
CACHE_BYTES = 128 << 20
STRIP_AREA = 1 << 21


class Reconstructed(Raster):
    """`step` applied to `source`. Making one reads a large `source` once, to solve its seams."""

    def __init__(self, source: Raster, step: Reconstructing, *, worker_readable: bool) -> None:
        super().__init__(source.shape, source.dtype, has_samples=source.samples > 0)
        self._source, self._step = source, step
        self._cells = Cells.covering(source.bounds, step.neighbours.reach)
        if _fits_in_one_piece(source):
            self._cells = replace(self._cells, side=max(source.bounds.shape))
        self._one_piece = self._cells.side >= max(source.bounds.shape)
        self._finished = _Recent(self._cells_to_keep())
        self._seams: dict[Plane, Array] = {}
        if self._one_piece or not self._cells.node_count:
            return
        self._seams = {
            plane: seam_levels(
                self._cells,
                partial(self._survey, plane),
                symmetric=step.symmetric,
                worker_readable=worker_readable,
            )
            for plane in source.all_planes()
        }

    def _cells_to_keep(self) -> int:
        """Enough for a tile with its neighbours and, within reason, for three rows of cells."""
        side = self._cells.side
        affordable = CACHE_BYTES // ((Box(0, 0, side, side) & self.bounds).area * self.pixel_bytes)
        if self._one_piece:
            return max(affordable, 2)
        return max(affordable, min(3 * self.width // side + 12, 2 * affordable), 12)

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        side = self._cells.side
        has_margin = box != box.snapped(1, side) & self.bounds
        for cell in self._cells.under(box):
            key, part = (plane, cell), box & cell
            pixels, pixel_counts = self._finished.get(key, partial(self._solved, plane, cell))
            _report_share(pixel_counts, part, cell)
            out[part.within(box).slices] = pixels[part.within(cell).slices]
            if not has_margin and not self._one_piece:
                self._finished.use_up(key, part.shape[0])

    def _solved(self, plane: Plane, cell: Box) -> _Solved:
        with replace(current_job() or Job(), pixel_counts={}).active() as job:
            return self._apart(self._finish, plane, cell), job.pixel_counts

    def _apart(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Run `work` as no part of the tile that happens to ask for it first.

        It then counts all its pixels and shows no progress of its own. A whole plane takes all
        the cores, since the other tiles wait for it.
        """
        outer = current_job() or Job()
        job = replace(outer, on_progress=None, workers=outer.workers if self._one_piece else 1)

        def run() -> Result:
            with job.active():
                return work(*arguments)

        return Context().run(run)

    def _survey(
        self, plane: Plane, cell: Box, seams: Array | None
    ) -> Iterator[InMemoryReconstruction]:
        for tile in self._apart(self._tiles, plane, cell)[: self.colours]:
            yield self._apart(self._reconstructed, tile, cell, seams)

    def _finish(self, plane: Plane, cell: Box) -> Array:
        def decode(tile: Tile, level: Array, strip: Box) -> None:
            pixels, where = tile.pixels[strip.within(tile.box).slices], strip.within(cell).slices
            self._step.finish(pixels, level[where], channel_of(out, tile.channel)[where])

        out = self.empty(cell)
        seams = self._seams[plane][:, self._cells.seams(cell)[2]] if self._seams else None
        for tile in self._tiles(plane, cell):
            if tile.channel < self.colours:
                level = self._reconstructed(tile, cell, seams).level
                _for_strips(partial(decode, tile, level), cell)
            else:
                out[..., -1] = tile.pixels[cell.within(tile.box).slices]
        return out

    def _tiles(self, plane: Plane, cell: Box) -> list[Tile]:
        """The window of `cell` in each channel."""
        window = self._cells.window(cell)
        box = window.grown(*self._step.margin()) & self.bounds
        with counting_only(cell):
            in_parts = self._one_piece and not isinstance(self._source, ArrayRaster)
            read = partial(compute_region, self._source) if in_parts else self._source.read
            pixels = read(plane, box)
        return [
            Tile(channel_of(pixels, channel), box, window, plane, channel, None, (1, 1), cell, None)
            for channel in range(max(self.samples, 1))
        ]

    def _reconstructed(self, tile: Tile, cell: Box, seams: Array | None) -> InMemoryReconstruction:
        def load(strip: Box) -> None:
            box = strip.grown(*self._step.margin()) & tile.box
            pixels = readonly_contiguous(tile.pixels[box.within(tile.box).slices])
            where = strip.within(tile.target).slices
            part = replace(tile, pixels=pixels, box=box, target=strip)
            self._step.start(part, self.bounds, window.level[where], window.mask[where])

        offsets = self._step.neighbours.offsets()
        window = InMemoryReconstruction(tile.target.shape, level_type(self.dtype), offsets)
        _for_strips(load, tile.target, least_rows=8 * self._step.margin()[0])
        if seams is not None:
            ys, xs, _ = self._cells.seams(cell)
            window.level[ys, xs] = seams[tile.channel]
        window.reconstruct()
        return window


def _report_share(pixel_counts: PixelCounts, part: Box, cell: Box) -> None:
    """What earlier steps reported of a cell counts as it is read, whoever had it solved."""
    if pixel_counts and (job := current_job()) is not None:
        with counting_only(part) as counted:
            share = counted.area / cell.area
        for event, (hits, seen) in pixel_counts.items():
            job.count_pixels(event, hits * share, seen * share)


def _for_strips(function: Callable[[Box], None], box: Box, least_rows: int = 1) -> None:
    height, width = box.shape
    count = max(min(box.area // STRIP_AREA, height // max(least_rows, 1)), 1)
    strips = Box(0, 0, height, width).split(-(-height // count), width)
    for _ in map_tasks(function, [s.shifted(box.y0, box.x0) for s in strips], label=LABEL):
        pass


def _fits_in_one_piece(source: Raster) -> bool:
    size = source.bounds.area * source.pixel_bytes
    if size <= ONE_PIECE_BYTES:
        return True
    if not (isinstance(source, ArrayRaster) and type(source.array) is np.ndarray):
        return False
    import psutil

    # The flood numbers its pixels in 32 bits.
    return source.bounds.area < 1 << 30 and 16 * size < psutil.virtual_memory().available


@dataclass
class _Slot:
    making: threading.Lock = field(default_factory=threading.Lock)
    solved: _Solved | None = None
    rows_used: int = 0


class _Recent:
    """The cells last asked for. Threads that want the same one wait while the first makes it."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._slots: OrderedDict[Hashable, _Slot] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recent, (self._capacity,)

    def get(self, key: Hashable, make: Callable[[], _Solved]) -> _Solved:
        with self._lock:
            slot = self._slots.setdefault(key, _Slot())
            self._slots.move_to_end(key)
            if len(self._slots) > self._capacity:
                self._slots.popitem(last=False)
        while slot.solved is None:
            check_cancelled()
            if slot.making.acquire(timeout=0.1):
                try:
                    if slot.solved is None:
                        slot.solved = make()
                finally:
                    slot.making.release()
        return slot.solved

    def use_up(self, key: Hashable, rows: int) -> None:
        """Note that `rows` will not be asked for again; a cell goes when none of it will."""
        with self._lock:
            if (slot := self._slots.get(key)) and slot.solved is not None:
                slot.rows_used += rows
                if slot.rows_used == len(slot.solved[0]):
                    del self._slots[key]
