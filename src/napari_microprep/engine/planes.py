"""Rasters that pick, stack or merge the planes of others."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.tiling import slab_thickness
from napari_microprep.engine.raster import (
    Array,
    Fetched,
    Plane,
    Raster,
    Region,
    readonly_contiguous,
)
from napari_microprep.engine.selecting import select
from napari_microprep.engine.slices import Slices, counting_slices

Projection = Literal["max", "min", "mean", "sum"]

_AT_ONCE = 4


class _Replaned(Raster):
    """`source` with `count` planes along `axis`; with None, without that axis."""

    def __init__(
        self, source: Raster, axis: int, count: int | None, dtype: np.dtype[Any] | None = None
    ) -> None:
        shape = (*source.shape[:axis], *([count] if count else []), *source.shape[axis + 1 :])
        has_samples = source.samples > 0
        super().__init__(shape, dtype or source.dtype, has_samples=has_samples, block=source.block)
        self.source, self.axis = source, axis
        self.reach, self.worker_readable = source.reach, source.worker_readable
        if count or axis != source.depth_axis:
            self.depth = source.depth
            self.depth_axis = source.depth_axis - (not count and axis < source.depth_axis)

    def prepare(self) -> None:
        self.source.prepare()


class Selected(_Replaned):
    """The planes at `indices` along `axis`. One index by itself drops the axis."""

    def __init__(self, source: Raster, axis: int, indices: int | Sequence[int]) -> None:
        super().__init__(source, axis, None if isinstance(indices, int) else len(indices))
        self.indices = indices

    def _source_plane(self, plane: Plane) -> Plane:
        if isinstance(self.indices, int):
            return (*plane[: self.axis], self.indices, *plane[self.axis :])
        return (*plane[: self.axis], self.indices[plane[self.axis]], *plane[self.axis + 1 :])

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        yield self.source, self._source_plane(plane), box

    def read(self, plane: Plane, box: Box) -> Array:
        with counting_slices(None):  # the source numbers its slices differently
            return self.source.read(self._source_plane(plane), box)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        dropped = isinstance(self.indices, int)
        axis = slices.axis + (dropped and slices.axis >= self.axis)
        planes = [self._source_plane(each) for each in slices.planes(plane)]
        wanted = [each[axis] for each in planes]
        around = Slices(axis, min(wanted), max(wanted) + 1)
        with counting_slices(None):
            if wanted == list(range(around.start, around.stop)):
                self.source.read_slab_into(planes[0], around, box, out)
            elif self.depth and around.thickness <= 4 * len(wanted):
                out[...] = self.source.read_slab(planes[0], around, box)[
                    np.subtract(wanted, around.start)
                ]
            else:
                super().read_slab_into(plane, slices, box, out)


class Stacked(Raster):
    """Rasters of one shape and type along a new `axis`, as in ``numpy.stack``."""

    def __init__(self, parts: Sequence[Raster], axis: int) -> None:
        first = parts[0]
        shape = (*first.shape[:axis], len(parts), *first.shape[axis:])
        super().__init__(shape, first.dtype, has_samples=first.samples > 0, block=first.block)
        self.parts, self.axis = tuple(parts), axis
        self.worker_readable = all(part.worker_readable for part in parts)
        self.reach = max(part.reach for part in parts)
        deepest = max(parts, key=lambda part: part.depth)
        self.depth = deepest.depth
        self.depth_axis = deepest.depth_axis + (axis <= deepest.depth_axis)

    def prepare(self) -> None:
        for part in self.parts:
            part.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        yield *self._part(plane), box

    def read(self, plane: Plane, box: Box) -> Array:
        part, its_plane = self._part(plane)
        return part.read(its_plane, box)

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        part, its_plane = self._part(plane)
        part.read_into(its_plane, box, out)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        if slices.axis == self.axis:
            super().read_slab_into(plane, slices, box, out)
            return
        part, its_plane = self._part(plane)
        across = slices._replace(axis=slices.axis - (slices.axis > self.axis))
        part.read_slab_into(its_plane, across, box, out)

    def _part(self, plane: Plane) -> tuple[Raster, Plane]:
        return self.parts[plane[self.axis]], (*plane[: self.axis], *plane[self.axis + 1 :])


class Projected(_Replaned):
    """The planes along `axis` merged. Where none of them holds data, the first shows through."""

    def __init__(self, source: Raster, coverage: Coverage, axis: int, method: Projection) -> None:
        super().__init__(source, axis, None, _result_dtype(source, axis, method))
        self.coverage, self.method = coverage, method
        self.worker_readable &= coverage.worker_readable

    def prepare(self) -> None:
        self.source.prepare()
        self.coverage.prepare()

    def _source_planes(self, plane: Plane) -> list[Plane]:
        before, after = plane[: self.axis], plane[self.axis :]
        return [(*before, index, *after) for index in range(self.source.planes[self.axis])]

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        for each in self._source_planes(plane):
            yield self.source, each, box
            yield from self.coverage.regions(each, box)

    def _parts(self, plane: Plane, box: Box) -> Iterator[tuple[Plane, Array]]:
        """Each plane of the source that goes into `plane`, with its pixels."""
        source, planes = self.source, self._source_planes(plane)
        if not (source.depth and source.depth_axis == self.axis):
            yield from ((each, source.read(each, box)) for each in planes)
            return
        for slices in Slices(self.axis, 0, len(planes)).split(slab_thickness(source, box.area)):
            slab = source.read_slab(planes[0], slices, box)
            yield from zip(slices.planes(planes[0]), slab, strict=True)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        ready = self
        if self.depth:  # along another axis than the one that is merged
            across = slices._replace(axis=slices.axis + (slices.axis >= self.axis))
            firsts = self._source_planes(plane)
            slab = np.concatenate([self.source.read_slab(each, across, box) for each in firsts])
            planes = [each for first in firsts for each in across.planes(first)]
            ready = copy.copy(self)
            ready.source = Fetched(self.source, planes, box, slab)
        Raster.read_slab_into(ready, plane, slices, box, out)

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        adds, count = self.method in ("mean", "sum"), self.source.planes[self.axis]
        neutral = 0 if adds else self._neutral()
        total = np.empty(out.shape, float if adds and out.dtype.kind == "f" else out.dtype)
        total = out if out.flags.c_contiguous and out.dtype == total.dtype else total
        total[...] = neutral
        absences, waiting = None, []
        for number, (each, pixels) in enumerate(self._parts(plane, box), start=1):
            check_cancelled()
            if number == 1:
                first = pixels
            if (missing := self._missing(pixels, each, box, with_nan=adds)) is not None:
                if absences is None:
                    absences = np.zeros(out.shape, np.min_scalar_type(count))
                absences += missing.view(np.uint8).reshape(*box.shape, *[-1] * (out.ndim - 2))
                pixels = select(~missing, pixels, neutral)
            if adds:
                total += pixels
            else:
                waiting.append(readonly_contiguous(pixels).reshape(-1))
                if len(waiting) == _AT_ONCE or number == count:
                    self._keep_extremes(total, waiting)
                    waiting.clear()
        if self.method == "mean":
            total /= count if absences is None else np.maximum(count - absences, 1)
        if absences is not None:
            np.copyto(total, first, where=absences == count)
        if total is not out:
            out[...] = total

    def _neutral(self) -> float:
        """The value that the extreme never picks."""
        return np.nan if self.dtype.kind == "f" else full_scale(self.dtype)[self.method == "min"]

    def _keep_extremes(self, total: Array, planes: list[Array]) -> None:
        from napari_microprep.kernels.pixel_pairs import keep_extremes

        repeated = tuple((planes * _AT_ONCE)[:_AT_ONCE])
        keep_extremes(total.reshape(-1), repeated, self.method == "max")

    def _missing(self, pixels: Array, plane: Plane, box: Box, *, with_nan: bool) -> Array | None:
        """Which of `pixels` hold no data; None if all do."""
        gaps = self.coverage.declared(pixels, plane, box)
        if not (with_nan and pixels.dtype.kind == "f" and np.isnan(pixels.min())):
            return gaps
        missing: Array = np.isnan(pixels)
        if gaps is not None:
            missing[gaps] = True
        return missing


def _result_dtype(source: Raster, axis: int, method: Projection) -> np.dtype[Any]:
    dtype = source.dtype
    if method in ("max", "min"):
        return dtype
    if method == "mean" or dtype.kind == "f" or dtype.itemsize == 8:
        return np.result_type(dtype, np.float32)
    fits_32_bits = source.planes[axis] << 8 * dtype.itemsize <= 1 << 32
    return np.dtype(("i" if dtype.kind == "i" else "u") + ("4" if fits_32_bits else "8"))
