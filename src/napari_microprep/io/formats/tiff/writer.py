"""Write TIFF and OME-TIFF, with the pyramid in SubIFDs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import halved_box, holds_labels
from napari_microprep.engine.raster import Array, Raster, has_alpha
from napari_microprep.io.formats.tiff import description
from napari_microprep.io.rasters.levels import halve_data, halved_coverage
from napari_microprep.io.rasters.write_plan import (
    WriteTask,
    bands,
    blocks,
    padded,
    read_task,
    write_slabs,
    writing_label,
)
from napari_microprep.io.storage.disk_raster import DiskRaster, level_shape

TILE = 512
CLASSIC_LIMIT = 2**32 - 2**25
"""Bytes of pixels that are sure to fit in a classic TIFF beside its metadata."""
IMAGEJ_PIXELS = 2**31
"""ImageJ holds each plane in one Java array."""
MOSAIC_PIXELS = 2**25
"""An image with a pyramid and more pixels than a camera's field is for browsing, so it is tiled."""
_STRIP_BYTES = 1 << 18
_GROWTH = {"none": 1.0, "auto": 1.01, "deflate": 1.01, "zstd": 1.01, "lzw": 1.51}
"""The most that each codec makes of noise."""
_PAGE_BYTES = 512


def write_tiff(
    image: Image, path: Path, *, compression: str, levels: list[tuple[int, int]], ome: bool
) -> None:
    """Write `image` and its `levels`. Each level is made while the one before is written."""
    raster, coverage = image.raster, image.coverage
    if raster.depth:
        raster = _computed_in_slabs(raster, path.with_name("slabs.partial"))
    if ome and raster.dtype.kind == "b":  # Bio-Formats misreads tiles of one bit
        raster = Mapped(partial(np.asarray, dtype=np.uint8), [raster], np.uint8)
    bigtiff = _largest_size(raster, levels, compression) >= CLASSIC_LIMIT
    # ImageJ opens neither tiles, BigTIFF, nor a predictor with deflate.
    for_imagej = not ome and not bigtiff and raster.bounds.area < IMAGEJ_PIXELS
    if for_imagej and levels and raster.bounds.area > MOSAIC_PIXELS:
        for_imagej = False
        inform("The TIFF is tiled, for quick viewing: in Fiji, open it with Bio-Formats")
    if compression == "auto":
        compression = "none" if for_imagej and _imagej_cannot_inflate(raster) else "deflate"
    predictor = not for_imagej and compression != "none" and raster.dtype.kind in "iu"
    codec = _Codec(compression, predictor and raster.dtype.itemsize <= 4)
    common = {"metadata": None, **_sample_options(raster), **codec.options()}
    describe = description.ome if ome else partial(description.plain, pyramid=bool(levels))
    tags = {**describe(image), "subifds": len(levels) or None}
    with tifffile.TiffWriter(path, bigtiff=bigtiff, ome=False) as file:
        for number in range(len(levels) + 1):
            coarser = None
            if number < len(levels):
                shape = level_shape(raster, levels[number])
                spool = path.with_name(f"level-{number % 2}.partial")
                coarser = _spool(spool, shape, raster)
            level = _Level(raster, coverage, coarser, holds_labels(image), writing_label(number))
            strips = for_imagej and number == 0
            if strips and compression == "none" and raster.dtype.kind != "b":
                _write_in_place(file, path, level, {**common, **tags})
            else:
                _write_encoded(file, level, codec, {**common, **tags}, strips=strips)
            if coarser is not None:
                raster, coverage = coarser, halved_coverage(coverage)
            tags = description.level(image, raster.shape, ome=ome)


def _spool(path: Path, shape: tuple[int, ...], like: Raster) -> DiskRaster:
    spool = DiskRaster(path, shape, like.dtype, has_samples=like.samples > 0)
    spool.worker_readable = like.worker_readable  # it lies beside the result
    spool.create()
    return spool


def _computed_in_slabs(raster: Raster, path: Path) -> Raster:
    """A TIFF takes one plane after the other, and each would compute its neighbours again."""
    spool = _spool(path, raster.shape, raster)
    write_slabs(raster, spool.write, 1, label="Computing")
    return spool


def _imagej_cannot_inflate(raster: Raster) -> bool:
    """Masks, and stacks of 16-bit colour, open wrongly in ImageJ once compressed."""
    deep_colour = raster.samples > 2 and raster.dtype == np.uint16
    return raster.dtype.kind == "b" or (deep_colour and math.prod(raster.planes) > 1)


def _largest_size(raster: Raster, levels: list[tuple[int, int]], compression: str) -> float:
    sizes = [raster.bounds.shape, *levels]
    pixels = sum(math.prod(map(round_up, size, _tile_shape(*size))) for size in sizes)
    plane = pixels * raster.pixel_bytes * _GROWTH[compression] * 1.001 + _PAGE_BYTES * len(sizes)
    return plane * math.prod(raster.planes)


def _tile_shape(height: int, width: int) -> tuple[int, int]:
    return min(round_up(height, 16), TILE), min(round_up(width, 16), TILE)


def _strip_rows(raster: Raster) -> int:
    """A power of two, so that strips line up with the source's and with the next level."""
    rows = _STRIP_BYTES // (raster.width * raster.pixel_bytes)
    return 1 << min(max(rows.bit_length() - 1, 1), 8)


def _sample_options(raster: Raster) -> dict[str, Any]:
    options: dict[str, Any] = {"photometric": "rgb" if raster.samples > 2 else "minisblack"}
    if raster.samples:
        options["planarconfig"] = "contig"
    if has_alpha(raster.samples):
        options["extrasamples"] = ["unassalpha"]
    return options


@dataclass(frozen=True)
class _Codec:
    name: str
    predictor: bool

    def options(self) -> dict[str, Any]:
        # tifffile's "deflate" is an obsolete tag value; "zlib" is the standard one.
        name = {"none": None, "deflate": "zlib"}.get(self.name, self.name)
        return {"compression": name, "predictor": self.predictor}

    def encode(self, pixels: Array) -> bytes:
        if pixels.dtype.kind == "b":
            pixels = np.packbits(pixels, axis=1)
        if self.name == "none":
            return pixels.tobytes()
        import imagecodecs

        pixels = np.ascontiguousarray(pixels)
        if self.predictor:
            pixels = imagecodecs.delta_encode(pixels, axis=1)
        data = pixels.reshape(-1).view(np.uint8)
        if self.name == "lzw":
            return imagecodecs.lzw_encode(data)
        encode = imagecodecs.zstd_encode if self.name == "zstd" else imagecodecs.deflate_encode
        return encode(data, level=1)


@dataclass(frozen=True)
class _Level:
    """Pixels to write, and the place for their reduction."""

    raster: Raster
    coverage: Coverage
    coarser: DiskRaster | None
    labels: bool
    label: str

    def map(self, task: Callable[[WriteTask], Any], pieces: list[WriteTask]) -> Any:
        """On a cluster the workers compute and compress; only the file is put together here."""
        remote = self.raster.worker_readable and self.coverage.worker_readable
        return map_tasks(task, pieces, label=self.label, worker_readable=remote)

    def read(self, piece: WriteTask) -> Array:
        plane, box = piece
        pixels = read_task(self.raster, plane, box)
        if self.coarser is not None:
            half = halve_data(pixels, plane, box, self.coverage, labels=self.labels)
            self.coarser.write(plane, halved_box(box), half)
        return pixels


def _write_in_place(file: Any, path: Path, level: _Level, options: dict[str, Any]) -> None:
    """Uncompressed strips lie at known places, so each task stores its own."""
    raster = level.raster
    offset, _ = file.write(
        shape=raster.shape,
        dtype=raster.dtype,
        rowsperstrip=_strip_rows(raster),
        returnoffset=True,
        **options,
    )
    out = DiskRaster(
        path, raster.shape, raster.dtype, has_samples=raster.samples > 0, offset=offset
    )
    for _ in level.map(partial(_store_piece, level, out), bands(raster, 2)):
        pass


def _store_piece(level: _Level, out: DiskRaster, piece: WriteTask) -> None:
    out.write(*piece, level.read(piece))


def _write_encoded(
    file: Any, level: _Level, codec: _Codec, options: dict[str, Any], *, strips: bool
) -> None:
    raster = level.raster
    layout: dict[str, Any]
    if strips:
        cell = _strip_rows(raster), raster.width
        pieces, layout = bands(raster, cell[0]), {"rowsperstrip": cell[0]}
    else:
        cell = _tile_shape(*raster.bounds.shape)
        pieces, layout = blocks(raster, TILE, in_rows=True), {"tile": cell}
    task = partial(_encode_piece, level, codec, cell, pad=not strips)
    with closing(level.map(task, pieces)) as results:
        segments = _in_file_order(pieces, results)
        file.write(segments, shape=raster.shape, dtype=raster.dtype, **layout, **options)


def _encode_piece(
    level: _Level, codec: _Codec, cell: tuple[int, int], piece: WriteTask, *, pad: bool
) -> list[tuple[Box, bytes]]:
    pixels, box = level.read(piece), piece[1]
    parts = ((part, pixels[part.within(box).slices]) for part in box.split(*cell))
    return [(part, codec.encode(padded(data, cell) if pad else data)) for part, data in parts]


def _in_file_order(
    pieces: list[WriteTask], results: Iterator[list[tuple[Box, bytes]]]
) -> Iterator[bytes]:
    for _, row in itertools.groupby(pieces, key=lambda piece: (piece[0], piece[1].y0)):
        for _, data in sorted(segment for _ in row for segment in next(results)):
            yield data
