"""Steps that are simple enough to check by other means."""

from typing import ClassVar

import numpy as np
from scipy import ndimage

from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps.step import Step


class Highest(Step):
    """The maximum over a box."""

    name: ClassVar[str] = "highest"
    rows: int = 1
    columns: int = 1

    def margin(self):
        return self.rows, self.columns

    def apply(self, tile, out):
        out[...] = self.whole(tile.pixels)[tile.window.slices]
        tile.report("are odd", out % 2 == 1)

    def whole(self, plane):
        size = 2 * self.rows + 1, 2 * self.columns + 1
        return ndimage.maximum_filter(plane, size, mode="nearest")


class AboveLowest(Step):
    """Subtracts the lowest pixel of the whole image."""

    name: ClassVar[str] = "above_lowest"
    preparations: ClassVar[list] = []

    def prepare(self, image):
        self.preparations.append(image.shape)
        return min(map_tiles(lambda pixels, *_: pixels.min(), image.raster, label="Looking"))

    def apply(self, tile, out):
        np.subtract(tile.pixels, tile.state, out=out)


class Watched(ArrayRaster):
    """Notes each region that is read."""

    def __init__(self, array):
        super().__init__(array)
        self.reads = []

    def read(self, plane, box):
        self.reads.append(box)
        return super().read(plane, box)
