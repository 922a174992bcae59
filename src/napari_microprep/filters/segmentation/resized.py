"""Read an image on a working grid of square pixels, where all objects have about one size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import check_cancelled, counting_only
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices, counting_slices

_SIDE_AT_ONCE, _VOXELS_AT_ONCE = 2048, 1 << 23
_LEAST_DATA = 0.25
"""The share of a working pixel that must hold data."""


@dataclass(frozen=True)
class Resized:
    """`raster` with each working pixel the mean of what it covers; linear where it is enlarged.

    Attributes
    ----------
    steps
        How many of the image's pixels a working pixel spans in z, y and x.
    z_axis
        Which of the raster's planes are slices of a volume. With None, each is one slice thick.
    """

    raster: Raster
    coverage: Coverage
    steps: tuple[float, float, float]
    z_axis: int | None = None

    @property
    def full_shape(self) -> tuple[int, int, int]:
        depth = 1 if self.z_axis is None else self.raster.planes[self.z_axis]
        return depth, *self.raster.bounds.shape

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the working grid. It covers the centre of every pixel."""
        pairs = zip(self.full_shape, self.steps, strict=True)
        return tuple(math.floor((length - 0.5) / step) + 1 for length, step in pairs)

    @property
    def worker_readable(self) -> bool:
        return self.raster.worker_readable and self.coverage.worker_readable

    def to_image(self, places: Array) -> Array:
        """Rows of z, y and x on the working grid, as places in the image."""
        moved = (places + 0.5) * self.steps - 0.5
        inside: Array = moved.clip(0, np.subtract(self.full_shape, 1))
        return inside

    def to_grid(self, box: Box) -> Box:
        """The working pixels that `box` touches."""
        y0, x0, y1, x1 = np.divide(box, self.steps[1:] * 2)
        return Box(int(y0), int(x0), math.ceil(y1), math.ceil(x1)) & Box(0, 0, *self.shape[1:])

    def read(self, plane: Plane, slices: range, box: Box) -> Array:
        """Float32 by z, y, x and colour, with NaN for no data. It is read in pieces."""
        out = np.empty((len(slices), *box.shape, self.raster.colours), np.float32)
        side = max(int(_SIDE_AT_ONCE / max(*self.steps[1:], 1)), 1)
        for piece in Box(0, 0, *box.shape).split(side, side):
            area = piece.area * self.steps[1] * self.steps[2]
            thickness = max(int(_VOXELS_AT_ONCE / area / self.steps[0]), 1)
            y0, x0, y1, x1 = piece.shifted(box.y0, box.x0)
            for z in range(0, len(slices), thickness):
                check_cancelled()
                wanted = slices[z : z + thickness], range(y0, y1), range(x0, x1)
                out[z : z + thickness, *piece.slices] = self._piece(plane, wanted)
        return out

    def picture(self, plane: Plane) -> Array:
        """All of one plane that is much reduced, by y, x and colour. It is read in the pool."""
        pixels = np.empty((*self.shape[1:], self.raster.colours), np.float32)
        side = max(int(_SIDE_AT_ONCE / max(self.steps)), 1)
        boxes = list(Box(0, 0, *self.shape[1:]).split(side, side))
        task = partial(self.read, plane, range(1))
        pieces = map_tasks(task, boxes, label="Reducing", worker_readable=self.worker_readable)
        for piece, box in zip(pieces, boxes, strict=True):
            pixels[box.slices] = piece[0]
        return pixels

    def _piece(self, plane: Plane, wanted: tuple[range, range, range]) -> Array:
        taps = list(map(_taps, wanted, self.steps, self.full_shape))
        (z0, z1), (y0, y1), (x0, x1) = ((int(at.min()), int(at.max()) + 1) for at, _ in taps)
        voxels, known = self._full_size(plane, z0, z1, Box(y0, x0, y1, x1))

        def resized(values: Array) -> Array:
            for axis, (indices, weights) in enumerate(taps):
                if self.steps[axis] != 1:
                    values = mixed(values, axis, indices - indices.min(), weights)
            return values

        if known is None:
            return resized(voxels)
        share = resized(known.astype(np.float32))
        share[share < _LEAST_DATA] = np.nan
        result: Array = resized(np.where(known, voxels, np.float32(0))) / share
        return result

    def _full_size(self, plane: Plane, z0: int, z1: int, box: Box) -> tuple[Array, Array | None]:
        """The voxels as float32, and which of them count; None if all do."""
        with counting_only(Box(0, 0, 0, 0)), counting_slices(None):
            if self.z_axis is None:
                planes, slab = [plane], self.raster.read(plane, box)[np.newaxis]
            else:
                slices = Slices(self.z_axis, z0, z1)
                planes, slab = slices.planes(plane), self.raster.read_slab(plane, slices, box)
        colours = slab.reshape(*slab.shape[:3], -1)[..., : self.raster.colours]
        voxels = np.array(colours, np.float32, order="C")
        known: Array | None = None
        if slab.dtype.kind == "f" and not (finite := np.isfinite(voxels)).all():
            known = np.asarray(finite.all(-1, keepdims=True))
        for z, each in enumerate(planes):
            if (counted := self.coverage.counted(slab[z], each, box)) is not None:
                known = np.ones((*slab.shape[:3], 1), bool) if known is None else known
                known[z, ..., 0] &= counted
        return voxels, known


def _taps(wanted: range, step: float, length: int) -> tuple[Array, Array]:
    """For each working pixel, the pixels that it overlaps and by how much. The edge is repeated."""
    width = max(step, 1)
    starts = (np.array(wanted)[:, np.newaxis] + 0.5) * step - width / 2
    indices = np.floor(starts) + np.arange(math.ceil(width) + (step != int(step)))
    overlaps = (np.minimum(indices + 1, starts + width) - np.maximum(indices, starts)).clip(0)
    return indices.clip(0, length - 1).astype(np.int64), (overlaps / width).astype(np.float32)


def mixed(values: Array, axis: int, indices: Array, weights: Array) -> Array:
    """Float32 `values` resized along `axis`: a weighted sum for each row of `indices`."""
    from napari_microprep.kernels.area_resampling import mix

    before, after = values.shape[:axis], values.shape[axis + 1 :]
    out = np.empty((*before, len(indices), *after), np.float32)
    shape = math.prod(before), -1, math.prod(after)
    mix(values.reshape(shape), indices, weights, out.reshape(shape))
    return out
