"""Write OME-Zarr 0.5, on threads or on a cluster's workers.

Tasks write their chunk files themselves. Through the zarr library, compression would leave the
task's thread, and a worker that is killed would leave its temporary files inside the image.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of
from napari_microprep.io import record
from napari_microprep.io.metadata import ngff
from napari_microprep.io.metadata.axes import ome_letters
from napari_microprep.io.rasters.levels import HalvedData, halved_coverage
from napari_microprep.io.rasters.write_plan import (
    padded,
    write_slabs,
    writing_label,
)

CHUNK = 1024
_CODECS = {
    "none": [],
    "zstd": [{"name": "zstd", "configuration": {"level": 1, "checksum": False}}],
    "deflate": [{"name": "gzip", "configuration": {"level": 1}}],
}


def write_zarr(image: Image, folder: Path, *, compression: str, levels: int) -> None:
    """Fill the empty `folder`. Each of the coarser `levels` is made from the one just written."""
    letters = ome_letters(image.axes, colour="C")
    compression = "zstd" if compression == "auto" else compression
    source, coverage = image.raster, image.coverage
    for number in range(levels + 1):
        level = _WrittenLevel(folder / str(number), source, letters, compression)
        level.create(image.nodata)
        write_slabs(source, level.write, CHUNK, label=writing_label(number))
        if number < levels:
            source = HalvedData(level, coverage, labels=holds_labels(image))
            coverage = halved_coverage(coverage)
    attributes = {
        "ome": ngff.attributes_for(image, letters, levels, _windows(image, level, letters)),
        record.KEY: record.record_for(image, letters),
    }
    _write_node(folder, "group", attributes=attributes)


def _windows(image: Image, coarsest: Raster, letters: str) -> list[tuple[float, float]]:
    """For other viewers: the range of each stored channel, in the middle of the coarsest level."""
    count = image.shape[letters.index("C")] if "C" in letters else 1
    windows = [full_scale(image.dtype)] * count
    if (
        image.raster.samples
        or image.dtype.kind == "c"
        or not (image.channels or image.channel_colours)
    ):
        return windows
    y, x = coarsest.height // 2, coarsest.width // 2
    box = Box(y, x, y + 1, x + 1).snapped(*coarsest.block) & coarsest.bounds
    for channel in range(count):
        lengths = zip(letters, coarsest.planes, strict=False)
        pixels = coarsest.read(tuple(channel if a == "C" else n // 2 for a, n in lengths), box)
        values = pixels[
            np.isfinite(pixels) & (pixels != (np.nan if image.nodata is None else image.nodata))
        ]
        if values.size and values.min() < values.max():
            windows[channel] = float(values.min()), float(values.max())
    return windows


class _WrittenLevel(Raster):
    """One array of the image being written, with the axes of `like`."""

    def __init__(self, folder: Path, like: Raster, letters: str, compression: str) -> None:
        block = min(CHUNK, like.height), min(CHUNK, like.width)
        super().__init__(like.shape, like.dtype, has_samples=like.samples > 0, block=block)
        self.worker_readable = like.worker_readable  # else the workers may not even see this folder
        self._folder, self._letters, self._compression = folder, letters, compression
        self._stored = [axis for axis in ngff.AXIS_TYPES if axis in letters]
        self._stored_dtype = self.dtype.newbyteorder("<")

    def create(self, nodata: float | None) -> None:
        """Make the metadata and all folders, so that no late task revives a cancelled image."""
        for plane in self.all_planes():
            for sample, y in np.ndindex(max(self.samples, 1), -(-self.height // self.block[0])):
                cell = Box(y * self.block[0], 0, 0, 0)
                self._chunk_path(plane, sample, cell).parent.mkdir(parents=True, exist_ok=True)
        chunk = [1] * (len(self._stored) - 2) + list(self.block)
        _write_node(
            self._folder,
            "array",
            shape=[self.shape[self._letters.index(axis)] for axis in self._stored],
            data_type=self.dtype.name,
            chunk_grid={"name": "regular", "configuration": {"chunk_shape": chunk}},
            chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
            fill_value=_fill_value(self.dtype.kind, nodata or 0),
            codecs=[
                {"name": "bytes", "configuration": {"endian": "little"}},
                *_CODECS[self._compression],
            ],
            dimension_names=[axis.lower() for axis in self._stored],
            attributes={},
        )

    def write(self, plane: Plane, box: Box, pixels: Array) -> None:
        for cell in box.split(*self.block):
            part = pixels[cell.within(box).slices]
            for sample in range(max(self.samples, 1)):
                self._write_chunk(plane, sample, cell, channel_of(part, sample))

    def _write_chunk(self, plane: Plane, sample: int, cell: Box, pixels: Array) -> None:
        full = np.ascontiguousarray(padded(pixels, self.block), self._stored_dtype)
        data: Any = full.reshape(-1).view(np.uint8)
        if self._compression == "zstd":
            data = imagecodecs.zstd_encode(data, level=1)
        elif self._compression == "deflate":
            data = imagecodecs.gzip_encode(data, level=1)
        # Not emptied on opening: a task that runs twice, even at once, rewrites the same bytes.
        with open(self._chunk_path(plane, sample, cell), "wb", opener=_keeping) as file:
            file.write(data)
            file.truncate()

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        for part in box.split(*self.block):
            cell = part.snapped(*self.block)
            for sample in range(max(self.samples, 1)):
                chunk = self._read_chunk(plane, sample, cell)
                channel_of(out, sample)[part.within(box).slices] = chunk[part.within(cell).slices]
        return out

    def _read_chunk(self, plane: Plane, sample: int, cell: Box) -> Array:
        data = self._chunk_path(plane, sample, cell).read_bytes()
        if self._compression == "zstd":
            data = imagecodecs.zstd_decode(data)
        elif self._compression == "deflate":
            data = imagecodecs.gzip_decode(data)
        return np.frombuffer(data, self._stored_dtype).reshape(self.block)

    def _chunk_path(self, plane: Plane, sample: int, cell: Box) -> Path:
        place = (*plane, cell.y0 // self.block[0], cell.x0 // self.block[1], sample)
        key = "/".join(str(place[self._letters.index(axis)]) for axis in self._stored)
        return self._folder / f"c/{key}"


def _fill_value(kind: str, value: float) -> Any:
    if kind in "biu":
        return bool(value) if kind == "b" else value
    number = float(value) if np.isfinite(value) else json.dumps(value)  # "Infinity", as text
    return [number, 0.0] if kind == "c" else number


def _keeping(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_TRUNC, 0o666)


def _write_node(folder: Path, kind: str, **fields: Any) -> None:
    node = {"zarr_format": 3, "node_type": kind, **fields}
    (folder / "zarr.json").write_text(json.dumps(node, indent=2), encoding="ascii")
