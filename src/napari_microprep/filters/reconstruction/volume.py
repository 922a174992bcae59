"""The reconstruction of a volume, which is held in memory as a whole."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import SlabRaster
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.execution.runner import run_tasks
from napari_microprep.engine.execution.tiling import compute_slab
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import (
    Array,
    Fetched,
    Plane,
    Raster,
    channel_of,
    readonly_contiguous,
)
from napari_microprep.engine.slices import Slices
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.windows import whole
from napari_microprep.filters.morphology.erode_dilate import dilated
from napari_microprep.filters.reconstruction.in_memory import LABEL, InMemoryReconstruction
from napari_microprep.filters.reconstruction.levels import level_type

if TYPE_CHECKING:
    from napari_microprep.filters.reconstruction.base import Reconstructing


def bytes_per_voxel(image: Image) -> int:
    """The pixels, the marker and the result; the levels of both and of a dilation; the queue."""
    return 3 * image.raster.pixel_bytes + 3 * image.dtype.itemsize + 2


class ReconstructedVolume(SlabRaster):
    """`step` applied to each volume of `image`. It is asked for its levels slice by slice."""

    def __init__(self, image: Image, step: Reconstructing) -> None:
        self._source = source = image.raster
        self._coverage, self._step = image.coverage, step
        self._inputs = {name: given.image.raster for name, given in step.inputs().items()}
        dtype = step.result_dtype(source.dtype)
        super().__init__(source, dtype, image.axes.index("Z"), samples=source.samples)

    def settle(self, window: InMemoryReconstruction) -> None:
        """Raise the levels as far as the volume allows."""
        window.reconstruct()

    def solve_slab(self, plane: Plane, slices: Slices) -> Array:
        box, planes = self.bounds, slices.planes(plane)
        pixels, inputs = compute_slab(self._source, plane, slices, box), dict(self._inputs)
        with counting_only(Box(0, 0, 0, 0)):
            for name, raster in self._inputs.items():
                if raster.planes:
                    slab = compute_slab(raster, plane, slices, box)
                    inputs[name] = Fetched(raster, planes, box, slab)
        out = np.empty(pixels.shape, self.dtype)
        for channel in range(self.colours):
            self._solve_colour(pixels, planes, channel, inputs, out)
        if self.samples > self.colours:
            out[..., -1] = pixels[..., -1]
        return out

    def _solve_colour(
        self,
        pixels: Array,
        planes: list[Plane],
        channel: int,
        inputs: dict[str, Raster],
        out: Array,
    ) -> None:
        def load(z: int) -> None:
            gaps = self._coverage.declared(pixels[z], planes[z], box)
            own = readonly_contiguous(channel_of(pixels[z], channel))
            marker, mask = step.levels(replace(tile, pixels=own, plane=planes[z], gaps=gaps), box)
            window.level[z], window.mask[z] = marker, mask
            above[z] = (marker > mask).any()

        def finish(z: int) -> None:
            own, result = channel_of(pixels[z], channel), channel_of(out[z], channel)
            step.finish(own, window.level[z], result)

        step, box, above = self._step, self.bounds, np.zeros(len(planes), bool)
        tile = Tile(pixels, box, box, (), channel, None, (1, 1), box, None, None, inputs)
        shape, offsets = pixels.shape[:3], step.neighbours.offsets()
        window = InMemoryReconstruction(shape, level_type(pixels.dtype), offsets)
        run_tasks(load, range(len(planes)), label=LABEL)
        if above.any():  # by the definition, such a marker spreads once before it is cut down
            spread = dilated(window.level, step.neighbours, whole(shape))
            np.minimum(spread, window.mask, out=window.level)
            del spread
        if step.starts_at_faces:
            window.level[[0, -1]] = window.mask[[0, -1]]
        self.settle(window)
        run_tasks(finish, range(len(planes)), label=LABEL)
