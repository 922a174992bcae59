"""Rasters that pick or merge the planes of another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, Plane, Raster, Region

Projection = Literal["max", "min", "mean", "sum"]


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
        return self.source.read(self._source_plane(plane), box)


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

    def read(self, plane: Plane, box: Box) -> Array:
        merge: np.ufunc = {"max": np.maximum, "min": np.minimum}.get(self.method, np.add)
        precise = merge is np.add and self.dtype.kind == "f"
        total, counts = None, np.zeros(self.shape_of(box), np.uint32)
        for each in self._source_planes(plane):
            check_cancelled()
            pixels = self.source.read(each, box)
            known = pixels == pixels
            if (gaps := self.coverage.declared(pixels, each, box)) is not None:
                known[gaps] = False
            if total is None:
                total = pixels.astype(np.float64 if precise else self.dtype)
            else:
                begun = counts > 0
                merge(total, pixels, out=total, where=known & begun)
                np.copyto(total, pixels, where=known & ~begun)
            counts += known
        assert total is not None
        if self.method == "mean":
            total /= np.maximum(counts, 1)
        return total.astype(self.dtype, copy=False)


def _result_dtype(source: Raster, axis: int, method: Projection) -> np.dtype[Any]:
    dtype = source.dtype
    if method in ("max", "min"):
        return dtype
    if method == "mean" or dtype.kind == "f" or dtype.itemsize == 8:
        return np.result_type(dtype, np.float32)
    fits_32_bits = source.planes[axis] << 8 * dtype.itemsize <= 1 << 32
    return np.dtype(("i" if dtype.kind == "i" else "u") + ("4" if fits_32_bits else "8"))
