"""The result of a reconstruction, finished cell by cell as it is read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.execution.runner import run_tasks
from napari_microprep.engine.image import Image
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
from napari_microprep.filters.reconstruction.levels import level_type

if TYPE_CHECKING:
    from napari_microprep.filters.reconstruction.base import Reconstructing

ONE_PIECE_BYTES = 64 << 20
"""A plane of up to this size is solved in one piece, and so read only once."""
STRIP_AREA = 1 << 19


class Reconstructed(CellRaster):
    """`step` applied to `image`. Making one reads a large `image` once, to solve its seams."""

    def __init__(self, image: Image, step: Reconstructing) -> None:
        self._source = source = image.raster
        self._coverage, self._step = image.coverage, step
        self._inputs = {name: given.image.raster for name, given in step.inputs().items()}
        self.grid = Cells.covering(source.bounds, step.neighbours.reach)
        if _fits_in_one_piece(source):
            self.grid = replace(self.grid, side=max(source.bounds.shape))
        dtype = step.result_dtype(source.dtype)
        super().__init__(source, dtype, side=self.grid.side, samples=source.samples)
        self.worker_readable &= self._coverage.worker_readable and all(
            given.image.raster.worker_readable and given.image.coverage.worker_readable
            for given in step.inputs().values()
        )
        self._seams: dict[Plane, Array] = {}
        if not self.one_piece and self.grid.node_count:
            self._seams = {plane: self.solve_seams(plane) for plane in source.all_planes()}

    def solve_seams(self, plane: Plane) -> Array:
        """The final levels of the seam pixels, by colour and number."""
        return seam_levels(
            self.grid,
            partial(self.survey, plane),
            symmetric=self._step.symmetric,
            worker_readable=self.worker_readable,
        )

    def settle(self, window: InMemoryReconstruction) -> None:
        """Raise the levels of one window as far as its own pixels allow."""
        window.reconstruct()

    def survey(
        self, plane: Plane, cell: Box, seams: Array | None
    ) -> Iterator[InMemoryReconstruction]:
        """The settled window of `cell` in each colour, from the levels of its seams if known."""
        for tile in self.apart(self._tiles, plane, cell)[: self.colours]:
            yield self.apart(self._settled, tile, cell, seams)

    def solve(self, plane: Plane, cell: Box) -> Array:
        def decode(tile: Tile, level: Array, strip: Box) -> None:
            pixels, where = tile.pixels[strip.within(tile.box).slices], strip.within(cell).slices
            self._step.finish(pixels, level[where], channel_of(out, tile.channel)[where])

        out = self.empty(cell)
        seams = self._seams[plane][:, self.grid.seams(cell)[2]] if self._seams else None
        for tile in self._tiles(plane, cell):
            if tile.channel < self.colours:
                level = self._settled(tile, cell, seams).level
                _for_strips(partial(decode, tile, level), cell)
            else:
                out[..., -1] = tile.pixels[cell.within(tile.box).slices]
        return out

    def _tiles(self, plane: Plane, cell: Box) -> list[Tile]:
        """The window of `cell` in each channel."""
        window = self.grid.window(cell)
        box = window.grown(*self._step.margin()) & self.bounds
        with counting_only(cell):
            pixels = self.fetch(self._source, plane, box)
        with counting_only(Box(0, 0, 0, 0)):
            inputs: dict[str, Raster] = {
                name: _Fetched(raster, self.fetch(raster, plane, box), box)
                for name, raster in self._inputs.items()
            }
        gaps = self._coverage.declared(pixels, plane, box)
        tile = Tile(pixels, box, window, plane, 0, None, (1, 1), cell, None, gaps, inputs)
        return [
            replace(tile, pixels=channel_of(pixels, channel), channel=channel)
            for channel in range(max(self.samples, 1))
        ]

    def _settled(self, tile: Tile, cell: Box, seams: Array | None) -> InMemoryReconstruction:
        def load(strip: Box) -> None:
            box = strip.grown(*self._step.margin()) & tile.box
            around, where = box.within(tile.box).slices, strip.within(tile.target).slices
            pixels = readonly_contiguous(tile.pixels[around])
            gaps = None if tile.gaps is None else tile.gaps[around]
            part = replace(tile, pixels=pixels, box=box, target=strip, gaps=gaps)
            self._step.start(part, self.bounds, window.level[where], window.mask[where])

        offsets = self._step.neighbours.offsets()
        window = InMemoryReconstruction(tile.target.shape, level_type(tile.pixels.dtype), offsets)
        _for_strips(load, tile.target, minimum_rows=16 * self._step.margin()[0])
        if seams is not None:
            ys, xs, _ = self.grid.seams(cell)
            window.level[ys, xs] = seams[tile.channel]
        self.settle(window)
        return window


class _Fetched(Raster):
    """The `pixels` of `whole` at `box`, read once for all strips and colours."""

    def __init__(self, whole: Raster, pixels: Array, box: Box) -> None:
        super().__init__(whole.shape, whole.dtype, has_samples=whole.samples > 0)
        self._pixels, self._box = pixels, box

    def read(self, plane: Plane, box: Box) -> Array:
        return self._pixels[box.within(self._box).slices]


def _for_strips(function: Callable[[Box], None], box: Box, minimum_rows: int = 1) -> None:
    height, width = box.shape
    count = max(min(box.area // STRIP_AREA, height // max(minimum_rows, 1)), 1)
    strips = Box(0, 0, height, width).split(-(-height // count), width)
    run_tasks(function, [strip.shifted(box.y0, box.x0) for strip in strips], label=LABEL)


def _fits_in_one_piece(source: Raster) -> bool:
    size = source.bounds.area * source.pixel_bytes
    if size <= ONE_PIECE_BYTES:
        return True
    if not (isinstance(source, ArrayRaster) and type(source.array) is np.ndarray):
        return False
    import psutil

    # The flood numbers its pixels in 32 bits.
    return source.bounds.area < 1 << 30 and 16 * size < psutil.virtual_memory().available
