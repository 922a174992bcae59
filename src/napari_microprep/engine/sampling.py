"""Cheap looks at a raster of any size: patches spread over it, or every n-th pixel."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster


def sample_patches(raster: Raster, *, side: int = 256, across: int = 4) -> list[Array]:
    """Up to `across` squared patches, at places that depend on nothing but the shape."""
    raster.prepare()
    rows, columns = min(side, raster.height), min(side, raster.width)
    boxes = [
        Box(y, x, y + rows, x + columns)
        for y in _spread(raster.height, rows, across)
        for x in _spread(raster.width, columns, across)
    ]
    planes = raster.all_planes()
    count = max(len(boxes), min(len(planes), across**2))
    places = [(planes[i * len(planes) // count], boxes[i % len(boxes)]) for i in range(count)]
    return list(map_tasks(lambda place: raster.read(*place), places, label="Sampling"))


def _spread(length: int, size: int, most: int) -> list[int]:
    count = min(most, math.ceil(length / size))
    centres = (np.arange(count) + 0.5) * length / count
    return [int(start) for start in np.clip(centres - size / 2, 0, length - size)]


class Strided(Raster):
    """Every `step`-th row and column of `source`: a stand-in for a missing pyramid level."""

    def __init__(self, source: Raster, step: int) -> None:
        size = Box(0, 0, math.ceil(source.height / step), math.ceil(source.width / step))
        shape = (*source.planes, *source.shape_of(size))
        super().__init__(shape, source.dtype, has_samples=source.samples > 0)
        self.source, self.step = source, step

    def prepare(self) -> None:
        self.source.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        side = max(2048 // self.step, 1)
        for part in box.split(side, side):
            check_cancelled()
            full = Box(*(edge * self.step for edge in part)) & self.source.bounds
            out[part.within(box).slices] = self.source.read(plane, full)[:: self.step, :: self.step]
        return out
