"""A rectangular part of a raster."""

from __future__ import annotations

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.slices import Slices


class Cropped(Derived):
    """The pixels of `source` inside `window`."""

    def __init__(self, source: Raster, window: Box) -> None:
        super().__init__(source, size=window.shape)
        self.window = window

    def needs(self, box: Box) -> Box:
        return box.shifted(self.window.y0, self.window.x0)

    def read(self, plane: Plane, box: Box) -> Array:
        with counting_only(self.needs(box), moved_by=self.window[:2]):
            return self.source.read(plane, self.needs(box))

    def read_slab(self, plane: Plane, slices: Slices, box: Box) -> Array:
        with counting_only(self.needs(box), moved_by=self.window[:2]):
            return self.source.read_slab(plane, slices, self.needs(box))

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        with counting_only(self.needs(box), moved_by=self.window[:2]):
            self.source.read_slab_into(plane, slices, self.needs(box), out)
