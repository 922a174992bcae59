"""The tiles of one mosaic, opened when they are needed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.job import Job, check_cancelled, inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.raster import Array, Plane, has_alpha, readonly_contiguous
from napari_microprep.io.rasters.source_file import SourceFile
from napari_microprep.io.sets.file_set import FileSet
from napari_microprep.io.sets.naming import some_of

KEPT_OPEN = 256
"""Headers that stay in memory. They hold no file open, and their pixels share io's cache."""


class TileFile(NamedTuple):
    """A file, and which of its images is the tile."""

    file: SourceFile
    series: int | str | None = None

    @classmethod
    def at(cls, path: Path, series: int | str | None = None) -> TileFile:
        if not path.exists():
            raise FileNotFoundError(f"the tile {path} does not exist")
        return cls(SourceFile.at(path), series)


TileSource = TileFile | FileSet | Image
"""A `FileSet` is a tile whose channels, slices or time points are files of their own."""


def files_in(source: TileSource) -> tuple[Path, ...]:
    """The files that a tile is read from; none for an image in memory."""
    if isinstance(source, FileSet):
        return source.files
    return (source.file.path,) if isinstance(source, TileFile) else ()


def slices_of(source: TileSource) -> list[int]:
    """For each of a tile's files, the slice at which it starts."""
    if not (isinstance(source, FileSet) and "Z" in source.planes):
        return [0] * len(files_in(source))
    axis = list(source.planes).index("Z")
    found = {int(file): place[axis] for place, file in np.ndenumerate(source.places)}
    return [found[file] for file in range(len(source.files))]


@dataclass(frozen=True)
class Overrides:
    """What the user says of every tile, or what the pixels show, in place of what its file says."""

    pixel_size: tuple[float, float] | None = None
    nodata: float | None = None
    data_bar: int | None = None
    labels: bool | None = None


class Tiles:
    """Files or images of one shape and type. Files pickle as their paths.

    Attributes
    ----------
    first
        The first tile, which stands for all in shape, type, channels and pixel size.
    size
        Rows and columns of a tile, without its data bar.
    has_gaps
        Whether some pixels of a tile may be no data. It is certain only after `check`.
    """

    def __init__(self, sources: Sequence[TileSource], overrides: Overrides | None = None) -> None:
        if not sources:
            raise ValueError("there are no tiles to stitch")
        self.sources, self.overrides = tuple(sources), overrides or Overrides()
        self._opened: Cache[int, Image] = Cache(Budget(0, KEPT_OPEN))
        self.first = self._read(0)
        if self.first.dtype.kind not in "biuf":
            raise ValueError(f"{self.name(0)} has {self.first.dtype} pixels: tiles must be real")
        self.size = self.first.content.shape
        self.has_gaps = _may_have_gaps(self.first)

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: int) -> Image:
        return self._opened.get(index, self._checked)

    @property
    def paths(self) -> list[Path]:
        """All files that are read."""
        return [path for source in self.sources for path in files_in(source)]

    @property
    def worker_readable(self) -> bool:
        return all(i.raster.worker_readable and i.coverage.worker_readable for i in self._images())

    @property
    def channel_count(self) -> int:
        """Colours are not counted."""
        return self.length("C")

    def length(self, axis: str) -> int:
        """Of the axis T, C or Z; 1 if there is none."""
        axes = self.first.axes
        return self.first.shape[axes.index(axis)] if axis in axes else 1

    def index_of(self, axis: str, plane: Plane) -> int:
        """Where along T, C or Z a plane lies; 0 if there is no such axis."""
        return plane[self.first.axes.index(axis)] if axis in self.first.axes else 0

    def shared_slices(self, depth: int) -> tuple[range, range]:
        """Those of two tiles that show the same, if the second lies `depth` slices further on."""
        count = self.length("Z")
        shared = max(count - abs(depth), 0)
        first, second = max(depth, 0), max(-depth, 0)
        return range(first, first + shared), range(second, second + shared)

    def path(self, index: int) -> Path | None:
        """The first file that a tile comes from, if any."""
        source = self.sources[index]
        return source.path if isinstance(source, Image) else files_in(source)[0]

    def name(self, index: int) -> str:
        """What messages call a tile."""
        source, path = self.sources[index], self.path(index)
        if isinstance(source, TileFile) and source.series is not None:
            return f"{source.file.name} (series {source.series})"
        if isinstance(source, FileSet):
            return source.stem
        return path.name if path else f"tile {index}"

    def names(self, indices: Sequence[int], most: int = 5) -> str:
        """The first few names, for a message."""
        return some_of(map(self.name, indices), len(indices), most)

    def stage_position(self, index: int) -> tuple[float, float] | None:
        """Where the stage was, (y, x) in micrometres, if the tile's file says."""
        from napari_microprep.io.reading import stage_position

        source = self.sources[index]
        return stage_position(source.files[0] if isinstance(source, FileSet) else self[index])

    def prepare(self) -> None:
        for image in self._images():
            image.raster.prepare()
            image.coverage.prepare()

    def find_data_bar(self) -> None:
        """Cut off a bar that the headers do not mention, if the first and last tile show it."""
        from napari_microprep.io.metadata.data_bar import suggest_data_bar

        if self.first.data_bar or self.overrides.data_bar is not None:
            return
        if (rows := suggest_data_bar(self.first)) and rows == suggest_data_bar(self[len(self) - 1]):
            self.size = self.first.raster.height - rows, self.size[1]
            inform(f"a data bar of {rows} rows was found and cut off")

    def check(self) -> None:
        """Open every tile, so that one that does not belong is refused before any work."""
        self.prepare()
        odd = []
        for index in range(len(self)):
            check_cancelled()
            image = self[index]
            self.has_gaps |= _may_have_gaps(image)
            self.size = min(self.size, image.content.shape)
            if image.channels != self.first.channels:
                odd.append(index)
        if odd:
            warn(f"the channels of {self.names(odd)} are not named as those of {self.name(0)}")

    def planes_of(self, channel: int, time: int = 0, slices: range | None = None) -> list[Plane]:
        """Those of one channel at one time point, in some `slices` or in all."""
        return [
            plane
            for plane in self.first.raster.all_planes()
            if (self.index_of("C", plane), self.index_of("T", plane)) == (channel, time)
            and (slices is None or self.index_of("Z", plane) in slices)
        ]

    def binned(
        self,
        index: int,
        box: Box,
        factor: int,
        channel: int,
        slices: range | None = None,
        time: int = 0,
    ) -> Array:
        """Means of `factor` x `factor` pixels, as (rows, columns, colours); NaN for no data.

        The `slices` are averaged. Labels give their outlines, because ids are no grey levels.
        """
        image, (first, *others) = self[index], self.planes_of(channel, time, slices)
        total = _summed(image, first, box, factor)
        if not others:
            return np.divide(total, factor**2, out=total)
        counts = np.isfinite(total).astype(np.float32)
        np.nan_to_num(total, copy=False)
        for plane in others:
            known = np.isfinite(sums := _summed(image, plane, box, factor))
            np.add(total, sums, out=total, where=known)
            counts += known
        return total / np.where(counts > 0, counts * factor**2, np.float32(np.nan))

    def _images(self) -> Iterator[Image]:
        return (source for source in self.sources if isinstance(source, Image))

    def _checked(self, index: int) -> Image:
        with Job().active():  # what the first file had to say is not repeated for each
            image = self._read(index)
        self._compare(index, image)
        names, usual = image.channels or (), self.first.channels or ()
        if names != usual and sorted(names) == sorted(set(usual)):  # the same, in another order
            order = [names.index(name) for name in usual]
            arrange = partial(Selected, axis=image.axes.index("C"), indices=order)
            return image.rearranged(arrange, channels=usual)
        return image

    def _read(self, index: int) -> Image:
        from napari_microprep.io.reading import open_image

        source = self.sources[index]
        if isinstance(source, Image):
            image = source
        elif isinstance(source, FileSet):
            image = source.open()
        else:
            source.file.check()
            image = open_image(source.file.path, source.series)
        changes = {name: value for name, value in vars(self.overrides).items() if value is not None}
        return image.replace(**changes) if changes else image

    def _compare(self, index: int, image: Image) -> None:
        first, name, other = self.first, self.name(index), self.name(0)
        if (image.shape, image.raster.samples) != (first.shape, first.raster.samples):
            raise ValueError(
                f"all tiles must have one size, but {name} has shape {image.shape} "
                f"and {other} has {first.shape}"
            )
        if image.dtype != first.dtype:
            raise ValueError(
                f"all tiles must have one pixel type, but {name} is {image.dtype} "
                f"and {other} is {first.dtype}"
            )
        own, usual = image.pixel_size, first.pixel_size
        if own and usual and not math.isclose(own[1], usual[1], rel_tol=0.01):
            raise ValueError(
                f"all tiles must have one pixel size, but {name} has {own[1]:g} µm "
                f"and {other} has {usual[1]:g} µm"
            )


def _may_have_gaps(image: Image) -> bool:
    return bool(image.coverage) or has_alpha(image.raster.samples)


def _summed(image: Image, plane: Plane, box: Box, factor: int) -> Array:
    from napari_microprep.kernels.matching import block_sums

    rows, columns = (length // factor for length in box.shape)
    box = Box(0, 0, rows * factor, columns * factor).shifted(box.y0, box.x0)
    pixels = image.raster.read(plane, box)
    counted = image.coverage.counted(pixels, plane, box)
    if image.labels:
        ids, pixels = pixels, np.zeros(pixels.shape, np.float32)
        pixels[1:] += ids[1:] != ids[:-1]
        pixels[:, 1:] += ids[:, 1:] != ids[:, :-1]
        pixels += ids != 0
    if counted is not None or factor == 1 or pixels.dtype not in (np.uint8, np.uint16):
        pixels = pixels.astype(np.float32)
    if counted is not None:
        pixels[~counted] = np.nan
    pixels, colours = np.atleast_3d(pixels), image.raster.colours
    if factor == 1:
        return pixels[..., :colours]
    out = np.empty((rows, columns, colours), np.float32)
    line = np.empty(pixels.shape[1] * pixels.shape[2], np.float32)
    block_sums(readonly_contiguous(pixels), factor, line, out)
    return out
