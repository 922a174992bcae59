"""Read OME-Zarr up to version 0.5, and bare Zarr arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.cache import Cache
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.formats.base import ReaderResult
from napari_microprep.io.metadata import ngff
from napari_microprep.io.metadata.axes import (
    Transposed,
    display_order,
    ends_in_channels,
    warn_of_channels,
)
from napari_microprep.io.rasters.limits import check_memory, check_piece, check_shape
from napari_microprep.io.rasters.orientation import Separated
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage, wrap_decode_errors
from napari_microprep.io.record import record_in_zarr

_VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5")
_LETTERS = {"t": "T", "c": "C", "z": "Z", "y": "Y", "x": "X", "time": "T", "channel": "C"}
_COLOUR_NAMES = ("s", "rgb", "rgba", "samples")
_LEAST_SIDE = 512
"""A call to the zarr library is slow, so small chunks are fetched several at a time."""
_CHECKED_ON_OPENING = 1024
"""Up to this many chunks of a level are looked for at once; more, as they are read."""


def open_zarr(folder: Path, place: Path, *, labels: bool, as_stored: bool) -> ReaderResult:
    """The array or the multiscale image at `place`, which is `folder` or lies inside it."""
    store = zarr.storage.LocalStore(folder, read_only=True)
    node = zarr.open(store, path="/".join(place.relative_to(folder).parts), mode="r")
    if isinstance(node, zarr.Array):
        return _open_array(folder, node, as_stored=as_stored)
    return _open_image(folder, node, labels=labels)


def _open_array(folder: Path, array: Any, *, as_stored: bool) -> ReaderResult:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = names if names and len(names) == array.ndim else [""] * array.ndim
    letters = _letters(folder, [{"name": name} for name in names])
    if as_stored or letters.count("Y") != 1 or letters.count("X") != 1:
        letters = _guessed_letters(folder, letters, array.shape, as_stored=as_stored)
    elif letters.endswith("YXQ") and str(names[-1]).lower() not in _COLOUR_NAMES:
        letters = letters[:-1] + ("Q" if "C" in letters else "C")
    elif letters.endswith("YXQ") and array.shape[-1] in (2, 3, 4):
        letters = letters[:-1] + "S"
    if letters.endswith("YXC") and (array.shape[-1], array.dtype) == (3, np.uint8):
        letters = letters[:-1] + "S"
    stored = _ZarrRaster(folder, array, has_samples=letters[-3:-1] == "YX")
    order, is_colour = display_order(letters), letters.endswith("S")
    raster: Raster = stored
    if stored.samples and not is_colour:
        raster = Separated(stored)
    elif order != sorted(order):
        raster = Transposed(stored, order, colour=is_colour)
    leading = "".join(letters[place] for place in order[: len(raster.planes)])
    return ReaderResult(stored.source, [raster], leading + "YXS"[: 2 + is_colour])


def _guessed_letters(folder: Path, letters: str, shape: tuple[int, ...], *, as_stored: bool) -> str:
    letters = letters.replace("Y", "Q").replace("X", "Q")
    # The same guess as for an array in memory.
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 30:
        return letters[:-3] + "YXS"
    if ends_in_channels(shape) and "C" not in letters[:-3] and not as_stored:
        warn_of_channels(folder.name, shape)
        return letters[:-3] + "YXC"
    return letters[:-2] + "YX"


def _open_image(folder: Path, group: Any, *, labels: bool) -> ReaderResult:
    attributes = dict(group.attrs)
    ome = attributes.get("ome", attributes)
    multiscale = ome["multiscales"][0]
    version = str(ome.get("version", multiscale.get("version", "0.4")))
    if version[:3] not in _VERSIONS:
        raise UnreadableImage(
            f"{folder.name} is OME-Zarr {version:.20}, and versions up to {_VERSIONS[-1]} can be "
            "read: upgrade napari-microprep"
        )
    axes = multiscale.get("axes", "tczyx")
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    letters = _letters(folder, axes)
    if {"Y", "X"} & set(letters[:-2]) or letters[-2:] == "XY":
        raise UnreadableImage(f"the axes of {folder.name} do not end in y and x")
    levels: list[_ZarrRaster] = []
    for dataset in multiscale["datasets"]:
        array = group.get(str(dataset["path"]))
        if not isinstance(array, zarr.Array) or array.ndim != len(axes):
            name = f"{group.path}/{dataset['path']}".lstrip("/")
            raise UnreadableImage(f"{folder.name} is incomplete: its level {name} is missing")
        level = _ZarrRaster(folder, array)
        # Levels that are coarser along Z too have other planes, and cannot stand in for ours.
        if not levels or (
            (level.planes, level.dtype) == (levels[0].planes, levels[0].dtype)
            and level.bounds.area < levels[-1].bounds.area
        ):
            levels.append(level)
    known = ngff.geometry(multiscale, axes, letters[:-2] + "YX") | ngff.channels_in(ome)
    if labels:
        known |= {"labels": True, "classes": ngff.classes_in(ome)}
    named = letters[:-2] + "YX"
    return ReaderResult(levels[0].source, levels, named, known, record=record_in_zarr(attributes))


def _letters(folder: Path, axes: list[Mapping[str, Any]]) -> str:
    if len(axes) < 2:
        raise UnreadableImage(f"{folder.name} holds no picture: it has fewer than two axes")
    return "".join(
        _LETTERS.get(str(axis.get("name")).lower()) or _LETTERS.get(str(axis.get("type")), "Q")
        for axis in axes
    )


class _ZarrRaster(Raster):
    """One array, read in cells of whole chunks."""

    def __init__(self, folder: Path, array: Any, *, has_samples: bool = False) -> None:
        if array.dtype.kind not in "biufc":
            raise UnreadableImage(f"{folder.name} holds {array.dtype}, not numbers")
        super().__init__(array.shape, array.dtype, has_samples=has_samples)
        check_shape(folder, self.planes, self.bounds.shape)
        count = len(self.planes)
        rows, columns = array.chunks[count : count + 2]
        small = math.prod(array.chunks) < _LEAST_SIDE**2
        self.block = (
            round_up(_LEAST_SIDE, rows) if small and columns < self.width else rows,
            round_up(_LEAST_SIDE, columns) if small else columns,
        )
        self._cell = (*array.chunks[:count], *self.block, *self.shape[count + 2 :])
        check_piece(folder, math.prod(array.chunks) * self.dtype.itemsize)
        self._folder, self._array, self._place = folder, array, folder / array.path
        metadata = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        self.source = SourceFile.at(self._place / metadata, name=folder.name)
        # Programs leave out, or delete, a chunk that holds only the fill value.
        self._must_be_complete = array.fill_value is None
        outermost = array.compressors[-1] if array.compressors and not array.shards else None
        self._is_blosc = "Blosc" in type(outermost).__name__
        self._has_warned = False
        self._cache: Cache[tuple[int, ...], Array] = Cache()
        everything = self._files_under([slice(0, length) for length in self.shape])
        if math.prod(map(len, everything)) <= _CHECKED_ON_OPENING:
            self._check_present(everything)

    def read(self, plane: Plane, box: Box) -> Array:
        self.source.check()
        out = self.empty(box)
        rows, columns = self.block
        outer = [index // length for index, length in zip(plane, self._cell, strict=False)]
        inner = [index % length for index, length in zip(plane, self._cell, strict=False)]
        parts = {(*outer, b.y0 // rows, b.x0 // columns): b for b in box.split(rows, columns)}

        def copy(cell: tuple[int, ...], pixels: Array) -> None:
            part = parts[cell]
            inside = part.within(part.snapped(rows, columns))
            out[part.within(box).slices] = pixels[tuple(inner)][inside.slices]

        self._cache.visit(list(parts), self._fetched, copy)
        return out

    def _fetched(self, cell: tuple[int, ...]) -> Array:
        region = [
            slice(index * size, min((index + 1) * size, length))
            for index, size, length in zip((*cell, 0), self._cell, self.shape, strict=False)
        ]
        check_memory(self._folder, math.prod(self._array.chunks) * self.dtype.itemsize)
        self._check_present(self._files_under(region))
        with wrap_decode_errors(self._folder):
            pixels = np.asarray(self._array[tuple(region)], self.dtype)
        self.source.check()
        return pixels

    def _files_under(self, region: list[slice]) -> list[range]:
        sizes = self._array.shards or self._array.chunks
        return [
            range(part.start // size, -(-part.stop // size))
            for part, size in zip(region, sizes, strict=True)
        ]

    def _check_present(self, files: Iterable[range]) -> None:
        for index in itertools.product(*files):
            path = self._place / self._array.metadata.encode_chunk_key(index)
            try:
                if path.stat().st_size < (_blosc_length(path) if self._is_blosc else 1):
                    raise self._incomplete(path, "cut off")
            except FileNotFoundError:
                if self._must_be_complete:
                    raise self._incomplete(path, "missing") from None
                if not self._has_warned:
                    self._has_warned = True
                    warn(
                        f"{self._folder.name} stores no pixels for some regions, which Zarr reads "
                        f"as {self._array.fill_value}: if they should not be blank, copy it again"
                    )

    def _incomplete(self, chunk: Path, state: str) -> UnreadableImage:
        name = chunk.relative_to(self._folder).as_posix()
        return UnreadableImage(f"{self._folder.name} is incomplete: its chunk {name} is {state}")


def _blosc_length(chunk: Path) -> int:
    """What the header promises. The decoder trusts it, and would read stray memory as pixels."""
    with chunk.open("rb", buffering=0) as file:
        return max(int.from_bytes(file.read(16)[12:], "little"), 16)
