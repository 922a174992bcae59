"""A rectangular part of a raster."""

from __future__ import annotations

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.raster import Array, Derived, Plane, Raster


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
