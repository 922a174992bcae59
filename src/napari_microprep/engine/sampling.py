"""Cheap looks at a raster of any size: patches spread over it, or every n-th pixel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices

_SLAB_SIDE, _SLAB_SLICES = 64, 24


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
    return list(map_tasks(partial(_patch, raster, axis), places, label="Sampling"))


def _patch(raster: Raster, axis: int | None, place: tuple[Plane, Box]) -> Array:
    check_cancelled()
    if axis is None:
        return raster.read(*place)
    (plane, box), length = place, raster.planes[axis]
    start = max(min(plane[axis] - _SLAB_SLICES // 2, length - _SLAB_SLICES), 0)
    return raster.read_slab(plane, Slices(axis, start, min(start + _SLAB_SLICES, length)), box)


def patches_with_data(image: Image, *, slabs: bool = False) -> list[Array]:
    """For an automatic choice: patches with NaN for what does not count.

    Each holds data, unless the image has none.
    """
    raster = image.with_nan().raster
    side, axis = (_SLAB_SIDE, image.axes.index("Z")) if slabs else (256, None)
    for across in (4, 16):
        sampled = sample_patches(raster, side=side, across=across, axis=axis)
        patches = [patch for patch in sampled if _holds_data(patch, raster)]
        if len(patches) >= 4 or raster.bounds.area <= (side * across) ** 2:
            break
    if not patches:  # the data is sparse, so look everywhere
        boxes = list(raster.bounds.split(side, side))
        everywhere = (_patch(raster, axis, (p, box)) for p in raster.all_planes() for box in boxes)
        patches = list(islice((p for p in everywhere if _holds_data(p, raster)), 4))
    return patches or sampled[:1]


def _holds_data(patch: Array, raster: Raster) -> bool:
    return patch.dtype.kind != "f" or not np.isnan(patch[..., 0] if raster.samples else patch).all()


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
