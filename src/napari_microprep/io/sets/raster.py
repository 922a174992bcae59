"""The pixels of several files as one raster. A file is opened when one of its planes is read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.one_file import open_file
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage


class FileForm(NamedTuple):
    """What all files of a set must share."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pixel_size: tuple[float, float] | None

    @classmethod
    def of(cls, image: Image, name: str) -> FileForm:
        return cls(name, image.shape, image.dtype, image.pixel_size)

    def check(self, other: FileForm) -> None:
        """Refuse the `other` file if it differs."""
        own, its = self.pixel_size, other.pixel_size
        if self.shape != other.shape:
            what = f"has the shape {other.shape}, and {self.name} has {self.shape}"
        elif self.dtype != other.dtype:
            what = f"holds {other.dtype}, and {self.name} holds {self.dtype}"
        elif own and its and not math.isclose(own[1], its[1], rel_tol=0.01):
            what = f"has pixels of {its[1]:g} µm, and {self.name} of {own[1]:g} µm"
        else:
            return
        raise UnreadableImage(f"{other.name} does not fit the other files: it {what}")


class Members:
    """The files of a set, as they were when it was opened, in a form that pickles small.

    Attributes
    ----------
    places
        Along the axes that the names give, the index of each file; -1 where one is missing.
    """

    def __init__(self, paths: Sequence[Path], places: Array) -> None:
        self.places, self._paths = places, list(map(str, paths))
        found = (path.stat() for path in paths)
        self.versions = np.array([(each.st_size, each.st_mtime_ns) for each in found], np.int64)

    def source(self, index: int) -> SourceFile:
        path, (size, modified) = Path(self._paths[index]), self.versions[index].tolist()
        return SourceFile(path, size, modified, path.name)

    def image(self, index: int) -> Image:
        return _opened(self.source(index))


@lru_cache(maxsize=4096)
def _opened(source: SourceFile) -> Image:
    """Only the header is kept, and no file stays open."""
    source.check()
    with Job().active():  # one file speaks for all
        return open_file(source.path)


class SetRaster(Raster):
    """One level of a set. A missing file is read as zeros.

    Parameters
    ----------
    like
        That level of one file.
    order
        For each axis before Y, its place among those of the names and then those of a file.
    """

    def __init__(
        self, members: Members, form: FileForm, like: Raster, order: Sequence[int], level: int = 0
    ) -> None:
        lengths = (*members.places.shape, *like.planes)
        shape = (*(lengths[axis] for axis in order), *like.shape_of(like.bounds))
        super().__init__(shape, like.dtype, has_samples=like.samples > 0, block=like.block)
        self._members, self._form, self._level = members, form, level
        self._unsorted = np.argsort(order).tolist()

    def member(self, plane: Plane) -> tuple[Image | None, Plane]:
        """The file that holds `plane`, if it exists, and which of its own planes that is."""
        place, count = [plane[at] for at in self._unsorted], self._members.places.ndim
        index, inner = int(self._members.places[tuple(place[:count])]), tuple(place[count:])
        if index < 0:
            return None, inner
        image = self._members.image(index)
        self._form.check(FileForm.of(image, self._members.source(index).name))
        return image, inner

    def read(self, plane: Plane, box: Box) -> Array:
        image, inner = self.member(plane)
        if image is None:
            return np.zeros(self.shape_of(box), self.dtype)
        rasters = (image.raster, *image.levels)[self._level :]
        if not rasters or rasters[0].bounds != self.bounds:
            raise UnreadableImage(f"{image.name} has another pyramid than {self._form.name}")
        return rasters[0].read(inner, box)


class SetGaps(Raster):
    """True in the planes of missing files, and wherever a file declares no data."""

    def __init__(self, pixels: SetRaster) -> None:
        shape = (*pixels.planes, *pixels.bounds.shape)
        super().__init__(shape, bool, has_samples=False, block=pixels.block)
        self._pixels = pixels

    def read(self, plane: Plane, box: Box) -> Array:
        image, inner = self._pixels.member(plane)
        gaps = None
        if image is not None and image.coverage:
            gaps = image.coverage.declared(image.raster.read(inner, box), inner, box)
        return np.full(box.shape, image is None) if gaps is None else gaps
