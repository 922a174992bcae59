"""Read OME-Zarr up to version 0.5, and bare Zarr arrays."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.cache import Cache
from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.formats.base import ReaderResult
from napari_microprep.io.formats.zarr_tree import Chunks, Tree, inside
from napari_microprep.io.metadata import ngff
from napari_microprep.io.metadata.axes import (
    Rearranged,
    Reordered,
    display_order,
    ends_in_channels,
    note_channels,
)
from napari_microprep.io.metadata.ome_xml import is_rgb
from napari_microprep.io.rasters.limits import check_memory, check_piece, check_shape
from napari_microprep.io.rasters.orientation import Separated
from napari_microprep.io.rasters.source_file import UnreadableImage, wrap_decode_errors
from napari_microprep.io.record import record_in_zarr

_VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5")
_LETTERS = {"t": "T", "c": "C", "z": "Z", "y": "Y", "x": "X", "time": "T", "channel": "C"}
_COLOUR_NAMES = ("s", "rgb", "rgba", "samples")
_PLAIN_NAMES = r"|red green blue|r g b|channel.?\S+ channel.?\S+ channel.?\S+"
_DARK = 64
_LEAST_SIDE = 512
"""A call to the zarr library is slow, so small chunks are fetched several at a time."""
_CHECKED_ON_OPENING = 1024
"""Up to this many chunks of a level are looked for at once; more, as they are read."""


def open_zarr(tree: Tree, place: str, *, labels: bool, as_stored: bool) -> ReaderResult:
    """The array or the multiscale image at `place`."""
    node = zarr.open(tree.store, path=place, mode="r")
    if isinstance(node, zarr.Array):
        return _open_array(tree, node, as_stored=as_stored)
    opened = _open_image(tree, node, labels=labels)
    if not (as_stored or opened.record) and _is_colour(tree, place, opened):
        axes, wanted = opened.axes, opened.axes.replace("C", "") + "C"
        opened.levels = [Rearranged(each, axes, wanted, colour=True) for each in opened.levels]
        opened.axes = wanted[:-1] + "S"
        opened.known |= {"channels": None, "channel_colours": None}
    return opened


def _is_colour(tree: Tree, place: str, opened: ReaderResult) -> bool:
    """Whether three channels are the colours of a slide, which the format cannot mark."""
    axes, coarsest = opened.axes, opened.levels[-1]
    if "Q" in axes or "C" not in axes or coarsest.shape[axes.index("C")] != 3:
        return False
    if place.isdecimal() and is_rgb(tree.read("OME/METADATA.ome.xml") or b"", int(place)):
        return True
    names = " ".join(opened.known["channels"] or ()).lower()
    if coarsest.dtype != np.uint8 or not re.fullmatch(_PLAIN_NAMES, names):
        return False
    # Fluorescence may be named like that too, but it is dark between the objects.
    box = Box(0, 0, _LEAST_SIDE, _LEAST_SIDE) & coarsest.bounds
    box = box.shifted((coarsest.height - box.y1) // 2, (coarsest.width - box.x1) // 2)
    planes = (tuple(c * (axis == "C") for axis in axes[:-2]) for c in range(3))
    is_bright = all(np.median(coarsest.read(plane, box)) > _DARK for plane in planes)
    if is_bright:
        inform(f"The three bright channels of {tree.name} were taken for red, green and blue")
    return is_bright


def _open_array(tree: Tree, array: Any, *, as_stored: bool) -> ReaderResult:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = names if names and len(names) == array.ndim else [""] * array.ndim
    letters = _letters(tree, [{"name": name} for name in names])
    if as_stored or letters.count("Y") != 1 or letters.count("X") != 1:
        letters = _guessed_letters(tree, letters, array.shape, as_stored=as_stored)
    elif letters.endswith("YXQ") and str(names[-1]).lower() not in _COLOUR_NAMES:
        letters = letters[:-1] + ("Q" if "C" in letters else "C")
    elif letters.endswith("YXQ") and array.shape[-1] in (2, 3, 4):
        letters = letters[:-1] + "S"
    if letters.endswith("YXC") and (array.shape[-1], array.dtype) == (3, np.uint8):
        letters = letters[:-1] + "S"
    stored = _ZarrRaster(tree, array, has_samples=letters[-3:-1] == "YX")
    order, is_colour = display_order(letters), letters.endswith("S")
    raster: Raster = stored
    if stored.samples and not is_colour:
        raster = Separated(stored)
    elif order != sorted(order):
        raster = Reordered(stored, order, colour=is_colour)
    leading = "".join(letters[place] for place in order[: len(raster.planes)])
    return ReaderResult(stored.source, [raster], leading + "YXS"[: 2 + is_colour])


def _guessed_letters(tree: Tree, letters: str, shape: tuple[int, ...], *, as_stored: bool) -> str:
    letters = letters.replace("Y", "Q").replace("X", "Q")
    # The same guess as for an array in memory.
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 30:
        return letters[:-3] + "YXS"
    if ends_in_channels(shape) and "C" not in letters[:-3] and not as_stored:
        note_channels(tree.name, shape[-1])
        return letters[:-3] + "YXC"
    return letters[:-2] + "YX"


def _open_image(tree: Tree, group: Any, *, labels: bool) -> ReaderResult:
    attributes = dict(group.attrs)
    ome = attributes.get("ome", attributes)
    multiscale = ome["multiscales"][0]
    version = str(ome.get("version", multiscale.get("version", "0.4")))
    if version[:3] not in _VERSIONS:
        raise UnreadableImage(
            f"{tree.name} is OME-Zarr {version:.20}, and versions up to {_VERSIONS[-1]} can be "
            "read: upgrade napari-microprep"
        )
    axes = multiscale.get("axes", "tczyx")
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    letters = _letters(tree, axes)
    if {"Y", "X"} & set(letters[:-2]) or letters[-2:] == "XY":
        raise UnreadableImage(f"the axes of {tree.name} do not end in y and x")
    levels: list[_ZarrRaster] = []
    for dataset in multiscale["datasets"]:
        array = group.get(inside("", dataset["path"]))
        if not isinstance(array, zarr.Array) or array.ndim != len(axes):
            name = f"{group.path}/{dataset['path']}".lstrip("/")
            raise UnreadableImage(f"{tree.name} is incomplete: its level {name} is missing")
        level = _ZarrRaster(tree, array, is_dense=not labels)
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


def _letters(tree: Tree, axes: list[Mapping[str, Any]]) -> str:
    if len(axes) < 2:
        raise UnreadableImage(f"{tree.name} holds no picture: it has fewer than two axes")
    return "".join(
        _LETTERS.get(str(axis.get("name")).lower()) or _LETTERS.get(str(axis.get("type")), "Q")
        for axis in axes
    )


class _ZarrRaster(Raster):
    """One array, read in cells of whole chunks.

    With `is_dense` it is known for a picture, in which a blank chunk is unusual.
    """

    def __init__(
        self, tree: Tree, array: Any, *, has_samples: bool = False, is_dense: bool = False
    ) -> None:
        if array.dtype.kind not in "biufc":
            raise UnreadableImage(f"{tree.name} holds {array.dtype}, not numbers")
        super().__init__(array.shape, array.dtype, has_samples=has_samples)
        check_shape(tree.root, self.planes, self.bounds.shape)
        count = len(self.planes)
        rows, columns = array.chunks[count : count + 2]
        small = math.prod(array.chunks) < _LEAST_SIDE**2
        self.block = (
            round_up(_LEAST_SIDE, rows) if small and columns < self.width else rows,
            round_up(_LEAST_SIDE, columns) if small else columns,
        )
        self._cell = (*array.chunks[:count], *self.block, *self.shape[count + 2 :])
        check_piece(tree.root, math.prod(array.chunks) * self.dtype.itemsize)
        self._tree, self._chunks, version = tree, Chunks(tree), array.metadata.zarr_format
        self._array = zarr.Array(
            zarr.AsyncArray(array.metadata, StorePath(self._chunks, array.path))
        )
        self.source = tree.source(inside(array.path, "zarr.json" if version == 3 else ".zarray"))
        outermost = array.compressors[-1] if array.compressors and not array.shards else None
        self._chunks.is_blosc = "Blosc" in type(outermost).__name__
        # No camera gives whole numbers of 32 bits, or of one: those are labels and masks.
        self._must_warn = is_dense and self.dtype.name in ("uint8", "uint16", "int16", "float32")
        self._cache: Cache[tuple[int, ...], Array] = Cache()
        counts = [
            -(-n // size) for n, size in zip(self.shape, array.shards or array.chunks, strict=True)
        ]
        if isinstance(tree.root, Path) and math.prod(counts) <= _CHECKED_ON_OPENING:
            keys = (
                inside(array.path, array.metadata.encode_chunk_key(i)) for i in np.ndindex(*counts)
            )
            self._check_present(next((key for key in keys if not (tree.root / key).exists()), None))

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
        check_memory(self._tree.root, math.prod(self._array.chunks) * self.dtype.itemsize)
        with wrap_decode_errors(self._tree.root):
            pixels = np.asarray(self._array[tuple(region)], self.dtype)
        self._check_present(self._chunks.absent)
        self.source.check()
        return pixels

    def _check_present(self, absent: str | None) -> None:
        """Programs leave out a blank chunk, so a lost one looks the same."""
        name, blank = self._tree.name, self._array.fill_value
        if absent and blank is None:
            raise UnreadableImage(f"{name} is incomplete: its chunk {absent} is missing")
        if absent and self._must_warn:
            self._must_warn = False
            warn(
                f"{name} stores no pixels for some regions, which Zarr reads as {blank}: if they "
                "should not be blank, copy it again"
            )
