"""Pixels that are read one region at a time: arrays, files, and results not yet computed."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.slices import Plane as Plane
from napari_microprep.engine.slices import Slices
from napari_microprep.kernels.arrays import Array as Array

Region: TypeAlias = "tuple[Raster, Plane, Box]"


class Raster(ABC):
    """Pixels of shape ``(*planes, height, width[, samples])``.

    Reading is thread-safe. A raster pickles small if it is `worker_readable`.

    Attributes
    ----------
    samples
        Length of the trailing colour axis, or 0 without one.
    block
        Rows and columns of the unit that is cheapest to read: a file's tile or strip.
    reach
        How many pixels beyond a region are read to compute it.
    depth, depth_axis
        How many slices beyond a slab are read to compute it, and along which axis. With a depth,
        read in slabs: slice by slice, each would read its neighbours again.
    worker_readable
        Whether a cluster worker can read these pixels by itself.
    """

    reach: tuple[int, int] = (0, 0)
    depth: int = 0
    depth_axis: int = 0
    worker_readable: bool = True

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        *,
        has_samples: bool,
        block: tuple[int, int] | None = None,
    ) -> None:
        self.shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.samples = self.shape[-1] if has_samples else 0
        *planes, self.height, self.width = self.shape[:-1] if has_samples else self.shape
        self.planes = tuple(planes)
        self.block = block or (1, self.width)

    @property
    def bounds(self) -> Box:
        return Box(0, 0, self.height, self.width)

    @property
    def colours(self) -> int:
        """How many channels of a pixel are filtered: all but alpha."""
        return self.samples - 1 if has_alpha(self.samples) else max(self.samples, 1)

    @property
    def pixel_bytes(self) -> int:
        return self.dtype.itemsize * max(self.samples, 1)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def all_planes(self) -> list[Plane]:
        return list(product(*map(range, self.planes)))

    def shape_of(self, box: Box) -> tuple[int, ...]:
        """The shape that `read` returns for `box`."""
        return (*box.shape, self.samples) if self.samples else box.shape

    def empty(self, box: Box) -> Array:
        return np.empty(self.shape_of(box), self.dtype)

    @abstractmethod
    def read(self, plane: Plane, box: Box) -> Array:
        """The pixels of a non-empty `box` inside `bounds`. May be a view: never write to it."""

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        """As `read`, for a caller that already has the place for the pixels."""
        out[...] = self.read(plane, box)

    def read_slab(self, plane: Plane, slices: Slices, box: Box) -> Array:
        """As `read`, for `plane` moved to each of `slices`, along a new first axis."""
        out = np.empty((slices.thickness, *self.shape_of(box)), self.dtype)
        self.read_slab_into(plane, slices, box, out)
        return out

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        for each, place in zip(slices.planes(plane), out, strict=True):
            self.read_into(each, box, place)

    def prepare(self) -> None:  # noqa: B027 (most rasters have nothing to prepare)
        """Run, once, the passes over the whole image that reading depends on."""

    def __dask_tokenize__(self) -> Any:
        """Equal for rasters of the same pixels. What is sent to a worker says which those are."""
        from dask.base import tokenize

        return type(self).__qualname__, tokenize(self.__getstate__())

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        """What reading `box` reads of other rasters, so that a dask graph can depend on it."""
        return iter(())


class ArrayRaster(Raster):
    """A NumPy array, or anything that slices like one (Zarr, HDF5)."""

    def __init__(self, array: Any, *, has_samples: bool = False) -> None:
        super().__init__(array.shape, array.dtype, has_samples=has_samples)
        self.array = array
        self.worker_readable = False
        chunks = getattr(array, "chunks", None)
        if chunks and all(isinstance(length, int) for length in chunks):
            self.block = chunks[len(self.planes)], chunks[len(self.planes) + 1]

    def read(self, plane: Plane, box: Box) -> Array:
        return np.asarray(self.array[(*plane, *box.slices)], dtype=self.dtype)

    def read_slab(self, plane: Plane, slices: Slices, box: Box) -> Array:
        axis, start, stop = slices
        index = (*plane[:axis], slice(start, stop), *plane[axis + 1 :], *box.slices)
        return np.asarray(self.array[index], dtype=self.dtype)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        out[...] = self.read_slab(plane, slices, box)


class Fetched(Raster):
    """`whole`, of which one slab has been read already. Anything else is read anew."""

    def __init__(self, whole: Raster, planes: list[Plane], box: Box, slab: Array) -> None:
        super().__init__(whole.shape, whole.dtype, has_samples=whole.samples > 0, block=whole.block)
        self._whole, self._box, self._slices = whole, box, dict(zip(planes, slab, strict=True))

    def read(self, plane: Plane, box: Box) -> Array:
        if plane in self._slices and box & self._box == box:
            return self._slices[plane][box.within(self._box).slices]
        return self._whole.read(plane, box)


def fetched(raster: Raster, plane: Plane, slices: Slices, box: Box) -> Raster:
    """`raster`, made ready to be read slice by slice within this slab."""
    if not (raster.depth and box.area and slices.axis < len(raster.planes)):
        return raster
    plane = plane[: len(raster.planes)]
    return Fetched(raster, slices.planes(plane), box, raster.read_slab(plane, slices, box))


class Derived(Raster):
    """Pixels computed from one region of a `source`. Nesting these is what fuses a chain.

    A subclass defines `read`, and `needs` if it reads another region. Slabs follow from those.
    """

    def __init__(
        self,
        source: Raster,
        *,
        size: tuple[int, int] | None = None,
        samples: int | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        samples = source.samples if samples is None else samples
        shape = (*source.planes, *(size or source.bounds.shape), *([samples] if samples else []))
        dtype = source.dtype if dtype is None else dtype
        super().__init__(shape, dtype, has_samples=samples > 0, block=source.block)
        self.source = source
        self.reach, self.depth, self.depth_axis = source.reach, source.depth, source.depth_axis
        self.worker_readable = source.worker_readable

    def needs(self, box: Box) -> Box:
        """The region of the source that reading `box` takes."""
        return box

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        ready = self
        if self.depth:
            ready = copy.copy(self)
            ready.fetch_slab(plane, slices, box)
        Raster.read_slab_into(ready, plane, slices, box, out)

    def fetch_slab(self, plane: Plane, slices: Slices, box: Box) -> None:
        """On a copy: put in the place of each raster that `read` reads its `fetched` slab."""
        self.source = fetched(self.source, plane, slices, self.needs(box))

    def prepare(self) -> None:
        self.source.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        yield self.source, plane, self.needs(box)


def has_alpha(samples: int) -> bool:
    """Whether the last of so many colour samples is alpha."""
    return samples in (2, 4)


def samples_of(pixels: Array) -> int:
    """The length of the colour axis of what `Raster.read` returned, or 0 without one."""
    return pixels.shape[2] if pixels.ndim == 3 else 0


def channel_of(pixels: Array, channel: int) -> Array:
    """One channel of what `Raster.read` returned, whether or not it has a colour axis."""
    return pixels[..., channel] if pixels.ndim == 3 else pixels


def readonly_contiguous(pixels: Array) -> Array:
    """Always contiguous and read-only, so that numba compiles each kernel once per dtype."""
    view = np.ascontiguousarray(pixels).view()
    view.flags.writeable = False
    return view
