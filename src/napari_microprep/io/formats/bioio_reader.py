"""Microscope makers' own formats, through bioio and whichever of its plug-ins are installed."""

from __future__ import annotations

import importlib
import itertools
import re
import threading
from bisect import bisect_left, bisect_right
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Cache
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.units import positive
from napari_microprep.io.formats.base import Container, ReaderResult, Series
from napari_microprep.io.formats.czi_gaps import unscanned
from napari_microprep.io.metadata import fields
from napari_microprep.io.rasters.limits import check_memory, check_piece, check_shape
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage, wrap_decode_errors
from napari_microprep.io.suffixes import BIOIO_PLUGINS

_BLUE_FIRST = {"bioio_czi": b"ZISR", "bioio_nd2": b"\xda\xce\xbe\x0a"}
"""Plug-ins that pass on colours as stored, and how a file starts that stores blue, green, red."""


class BioioFile(Container):
    """Each scene is an image. Scenes are never stitched."""

    def __init__(self, source: SourceFile) -> None:
        self._source, self._image = source, _bioimage(source)
        self.series = [Series(index, str(name)) for index, name in enumerate(self._image.scenes)]
        if not self.series:
            raise UnreadableImage(f"{source.name} holds no pixels")

    def open(self, index: int, *, as_stored: bool = False) -> ReaderResult:
        self._image.set_scene(index)
        reader = self._image.reader  # bioio's own five axes would drop any others
        plugin = type(reader).__module__.partition(".")[0]
        array = reader.xarray_dask_data
        if array.sizes.get("M", 1) > 1:  # the tiles of one scene
            with suppress(NotImplementedError):
                array = reader.mosaic_xarray_dask_data
        names = np.atleast_1d(array.coords["C"].values).tolist() if "C" in array.coords else []
        single = [axis for axis, size in array.sizes.items() if size == 1 and axis not in "YX"]
        array = array.squeeze(single)
        last = ["Y", "X", *(["S"] if "S" in array.dims else [])]
        array = array.transpose(..., *last)
        if array.sizes.get("S", 0) > 2 and _BLUE_FIRST.get(plugin) == self._start():
            array = array.isel(S=[2, 1, 0, 3][: array.sizes["S"]])
        axes = "".join(axis if len(axis) == 1 else "Q" for axis in array.dims)
        raster = _Chunked(self._source, array.data, has_samples="S" in last)
        z, y, x = map(positive, self._image.physical_pixel_sizes)
        if plugin == "bioio_nd2" and y == x == 1:  # what it gives without a calibration
            y = x = None
        known = {
            **fields.sized(y, x, "the file's metadata, as bioio reads it"),
            "spacing": {"Z": z, "T": self._seconds() if "T" in axes else None},
            # bioio makes up names of this form.
            "channels": fields.channel_names(
                re.sub(r"^Channel:.*:\d+$", "", str(n)) for n in names
            ),
        }
        is_czi = plugin == "bioio_czi" and self._start() == _BLUE_FIRST[plugin]
        gaps = unscanned(self._source.path, index, raster.bounds.shape) if is_czi else None
        return ReaderResult(self._source, [raster], axes, known, gaps)

    def _start(self) -> bytes:
        with self._source.open() as file:
            return file.read(4)

    def _seconds(self) -> float | None:
        step = getattr(self._image, "time_interval", None)
        return positive(step.total_seconds() if isinstance(step, timedelta) else step)


def _bioimage(source: SourceFile) -> Any:
    plugin = BIOIO_PLUGINS[source.path.suffix.lower()]
    try:
        bioio = importlib.import_module("bioio")
        if plugin == "bioio-czi":
            # Unless its colours ("A") are in one chunk, it gives the first colour three times.
            with suppress(Exception):  # versions that read by another library lack the option
                return bioio.BioImage(source.path, chunk_dims=["Y", "X", "A"])
        return bioio.BioImage(source.path)
    except Exception as error:
        # bioio raises the same error for a damaged file as for one that no plug-in reads.
        _check_installed(source, plugin)
        raise ValueError(f"{plugin} does not recognise it") from error


def _check_installed(source: SourceFile, plugin: str) -> None:
    for name in ("bioio", plugin.replace("-", "_")):
        try:
            importlib.import_module(name)
        except ImportError as error:
            cause = (
                f'is not installed: pip install "napari-microprep[formats]" {plugin}'
                if error.name == name
                else f"is installed but does not load: {name} says {error}"
            )
            raise UnreadableImage(f"{source.name} needs a reader that {cause}") from error


class _Chunked(Raster):
    """A plug-in's dask array, whose chunks are decoded when needed and then kept for a while."""

    def __init__(self, source: SourceFile, array: Any, *, has_samples: bool) -> None:
        super().__init__(array.shape, array.dtype, has_samples=has_samples)
        check_shape(source.path, self.planes, self.bounds.shape)
        count = len(self.planes) + 2
        self._chunk_bytes = int(np.prod(array.chunksize[:count])) * self.pixel_bytes
        check_piece(source.path, self._chunk_bytes)
        self._edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks[:count]]
        self._source, self._array = source, array
        self._cache: Cache[tuple[int, ...], Array] = Cache()
        self._lock = threading.Lock()  # the plug-ins do not promise to be thread-safe

    def read(self, plane: Plane, box: Box) -> Array:
        self._source.check()
        spans = [*((at, at + 1) for at in plane), (box.y0, box.y1), (box.x0, box.x1)]
        under = (
            range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
            for edges, (start, stop) in zip(self._edges, spans, strict=True)
        )
        out = self.empty(box)

        def copy(chunk: tuple[int, ...], pixels: Array) -> None:
            *planes, rows, columns = self._region(chunk)
            whole = Box(rows.start, columns.start, rows.stop, columns.stop)
            inner = tuple(at - part.start for at, part in zip(plane, planes, strict=True))
            part = whole & box
            out[part.within(box).slices] = pixels[inner][part.within(whole).slices]

        self._cache.visit(list(itertools.product(*under)), self._decoded, copy)
        return out

    def _region(self, chunk: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(*e[at : at + 2]) for e, at in zip(self._edges, chunk, strict=True))

    def _decoded(self, chunk: tuple[int, ...]) -> Array:
        check_memory(self._source.path, self._chunk_bytes)
        with self._lock, wrap_decode_errors(self._source.path):
            part = self._array[self._region(chunk)]
            pixels = np.array(part.compute(scheduler="synchronous"), self.dtype)
            return pixels.reshape(part.shape)
