"""The tiles of one mosaic, opened when they are needed."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job, check_cancelled, inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, has_alpha
from napari_microprep.io.rasters.source_file import SourceFile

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


@dataclass(frozen=True)
class Overrides:
    """What the user says of every tile, in place of what its file says."""

    pixel_size: tuple[float, float] | None = None
    nodata: float | None = None
    data_bar: int | None = None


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

    def __init__(
        self, sources: Sequence[TileFile | Image], overrides: Overrides | None = None
    ) -> None:
        if not sources:
            raise ValueError("there are no tiles to stitch")
        self.sources, self.overrides = tuple(sources), overrides or Overrides()
        self._forget()
        self.first = self._read(0)
        if self.first.dtype.kind not in "biuf":
            raise ValueError(f"{self.name(0)} has {self.first.dtype} pixels: tiles must be real")
        self.size = self.first.content.shape
        self.has_gaps = _may_have_gaps(self.first)

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: int) -> Image:
        with self._lock:
            if index in self._opened:
                self._opened.move_to_end(index)
                return self._opened[index]
        with Job().active():  # what the first file had to say is not repeated for each
            image = self._read(index)
        self._compare(index, image)
        with self._lock:
            self._opened[index] = image
            if len(self._opened) > KEPT_OPEN:
                self._opened.popitem(last=False)
        return image

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    @property
    def paths(self) -> list[Path] | None:
        """The file of each tile, if all are files."""
        found = [source.file.path for source in self.sources if isinstance(source, TileFile)]
        return found if len(found) == len(self) else None

    @property
    def worker_readable(self) -> bool:
        return all(i.raster.worker_readable and i.coverage.worker_readable for i in self._images())

    @property
    def channel_count(self) -> int:
        """The length of the axis C, or 1. Colours are not counted."""
        axes = self.first.axes
        return self.first.shape[axes.index("C")] if "C" in axes else 1

    def channel_of(self, plane: Plane) -> int:
        return plane[self.first.axes.index("C")] if "C" in self.first.axes else 0

    def path(self, index: int) -> Path | None:
        """The file that a tile comes from, if any."""
        source = self.sources[index]
        return source.file.path if isinstance(source, TileFile) else source.path

    def name(self, index: int) -> str:
        """What messages call a tile."""
        source, path = self.sources[index], self.path(index)
        if isinstance(source, TileFile) and source.series is not None:
            return f"{source.file.name} (series {source.series})"
        return path.name if path else f"tile {index}"

    def names(self, indices: Sequence[int], most: int = 5) -> str:
        """The first few names, for a message."""
        listed = ", ".join(self.name(index) for index in indices[:most])
        return listed + (f" and {len(indices) - most} more" if len(indices) > most else "")

    def stage_position(self, index: int) -> tuple[float, float] | None:
        """Where the stage was, (y, x) in micrometres, if the tile's file says."""
        from napari_microprep.io.reading import stage_position

        return stage_position(self[index])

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

    def binned(self, index: int, box: Box, factor: int, channel: int) -> Array:
        """Means of `factor` x `factor` pixels, as (rows, columns, colours); NaN for no data.

        Slices are averaged, and of a time series the first frame is taken.
        """
        image = self[index]
        planes = [
            plane
            for plane in image.raster.all_planes()
            if self.channel_of(plane) == channel
            and not any(at for at, axis in zip(plane, self.first.axes, strict=False) if axis == "T")
        ]
        total = _summed(image, planes[0], box, factor)
        for plane in planes[1:]:
            total += _summed(image, plane, box, factor)
        total /= len(planes) * factor**2
        return total

    def _forget(self) -> None:
        self._opened: OrderedDict[int, Image] = OrderedDict()
        self._lock = threading.Lock()

    def _images(self) -> Iterator[Image]:
        return (source for source in self.sources if isinstance(source, Image))

    def _read(self, index: int) -> Image:
        from napari_microprep.io.reading import open_image

        source = self.sources[index]
        if isinstance(source, Image):
            image = source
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
    rows, columns = (length // factor for length in box.shape)
    box = Box(0, 0, rows * factor, columns * factor).shifted(box.y0, box.x0)
    pixels = image.raster.read(plane, box)
    if (counted := image.coverage.counted(pixels, plane, box)) is not None:
        pixels = pixels.astype(np.float32)
        pixels[~counted] = np.nan
    lines = pixels.reshape(rows, factor, -1).sum(axis=1, dtype=np.float32)
    cells = lines.reshape(rows, columns, factor, -1)[..., : image.raster.colours]
    return np.einsum("yxfc->yxc", cells) if factor > 1 else cells[:, :, 0]
