"""Cheap looks at a raster of any size: patches spread over it, or every n-th pixel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices

_SLAB_SLICES = 24


def sample_patches(
    raster: Raster, *, side: int = 256, across: int = 4, axis: int | None = None
) -> list[Array]:
    """Up to `across` squared patches, at places that depend on nothing but the shape.

    With an `axis`, they are slabs along it.
    """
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
    return all_results(partial(read_patch, raster, axis), places, label="Sampling")


def read_patch(raster: Raster, axis: int | None, place: tuple[Plane, Box]) -> Array:
    """A box of a plane or, with an `axis`, of the slices round it."""
    check_cancelled()
    if axis is None:
        return raster.read(*place)
    (plane, box), length = place, raster.planes[axis]
    start = max(min(plane[axis] - _SLAB_SLICES // 2, length - _SLAB_SLICES), 0)
    return raster.read_slab(plane, Slices(axis, start, min(start + _SLAB_SLICES, length)), box)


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


class Rescaled(Raster):
    """The nearest pixels of an image at a `scale`, from the coarsest of `levels` that will do."""

    def __init__(self, levels: Sequence[Raster], scale: tuple[float, float]) -> None:
        full = levels[0]
        size = Box(0, 0, math.ceil(full.height / scale[0]), math.ceil(full.width / scale[1]))
        shape = (*full.planes, *full.shape_of(size))
        super().__init__(shape, full.dtype, has_samples=full.samples > 0)
        level = [full, *(each for each in levels if full.height / each.height <= scale[0])][-1]
        self.source = Strided(level, max(int(scale[0] * level.height / full.height), 1))
        self._steps = (
            scale[0] * self.source.height / full.height,
            scale[1] * self.source.width / full.width,
        )

    def prepare(self) -> None:
        self.source.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        ys, xs = (
            ((np.arange(part.start, part.stop) + 0.5) * step).astype(int).clip(0, length - 1)
            for part, step, length in zip(
                box.slices, self._steps, self.source.bounds.shape, strict=True
            )
        )
        around = Box(int(ys[0]), int(xs[0]), int(ys[-1]) + 1, int(xs[-1]) + 1)
        return self.source.read(plane, around)[np.ix_(ys - ys[0], xs - xs[0])]
