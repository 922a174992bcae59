"""Write PNG band by band. The libraries at hand need the whole image, or cut colour to 8 bits."""

from __future__ import annotations

import struct
import zlib
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_microprep.engine.execution.job import inform, without_counts
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.engine.label_colours import as_bytes, label_colours
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.io import record
from napari_microprep.io.rasters.write_plan import WriteTask, bands, read_task, writing_label

_COLOUR_TYPES = {0: 0, 2: 4, 3: 2, 4: 6}
"""PNG's code for each number of samples."""
_WITH_PALETTE, _PALETTE_SIZE = 3, 256
_SUB_FILTER = 1


def write_png(image: Image, path: Path, *, compression: str) -> None:
    """Write one picture of bool, uint8 or uint16. Labels get a palette of their colours."""
    raster, palette, kept = image.raster, _palette(image), record.record_for(image)
    dtype = np.dtype(np.uint8) if palette else raster.dtype
    depth = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    colour = _WITH_PALETTE if palette else _COLOUR_TYPES[raster.samples]
    if palette:
        ids = {"dtype": raster.dtype.name, "checksum": zlib.crc32(palette)}
        kept |= {"palette": ids}
    header = struct.pack(">IIBBBBB", raster.width, raster.height, depth, colour, 0, 0, 0)
    text = f"{record.KEY}\0{record.as_text(kept)}"
    level = 0 if compression == "none" else 1
    encode = partial(_encode, raster, dtype, level)
    encoded = map_tasks(
        encode, bands(raster, 1), label=writing_label(0), worker_readable=raster.worker_readable
    )
    with path.open("wb") as file, closing(encoded):
        file.write(b"\x89PNG\r\n\x1a\n")
        _chunk(file, b"IHDR", header)
        _chunk(file, b"tEXt", text.encode("ascii"))
        if palette:
            _chunk(file, b"PLTE", palette)
        if image.pixel_size is not None:  # not pHYs, by which a report would print it life-size
            y, x = (f"{side / 1e6:.12g}" for side in image.pixel_size)
            _chunk(file, b"sCAL", f"\1{x}\0{y}".encode())
        # One zlib stream: its header, each band's deflate blocks, an empty last block, a checksum.
        _chunk(file, b"IDAT", b"\x78\x01")
        checksum = zlib.adler32(b"")
        for lines, data in encoded:
            checksum = zlib.adler32(lines.data, checksum)
            _chunk(file, b"IDAT", data)
        _chunk(file, b"IDAT", b"\x03\x00" + struct.pack(">I", checksum))
        _chunk(file, b"IEND", b"")


def _palette(image: Image) -> bytes | None:
    """The colour of each id, if `image` holds labels that a palette has room for."""
    if not image.labels:
        return None
    if image.dtype != np.uint8:
        tiles = map_tiles(_fits_palette, image.raster, label="Checking the labels")
        with without_counts(), closing(tiles):
            fits = all(tiles)
        if not fits:
            inform(
                "A PNG has colours for only 255 labels. These were saved as 16-bit numbers, which "
                "look dark in a picture viewer: microprep map draws them in colour."
            )
            return None
    return as_bytes(label_colours(image.classes, range(_PALETTE_SIZE))).tobytes()


def _fits_palette(ids: Array, *_: object) -> bool:
    return bool(ids.max() < _PALETTE_SIZE)


def _encode(
    raster: Raster, dtype: np.dtype[Any], level: int, piece: WriteTask
) -> tuple[Array, bytes]:
    """A band's filtered lines, and deflate blocks that end on a whole byte."""
    pixels = read_task(raster, *piece)
    if pixels.dtype.kind == "b":
        rows = np.packbits(pixels, axis=1)
    else:
        big_endian = np.ascontiguousarray(pixels, dtype.newbyteorder(">"))
        rows = big_endian.reshape(len(pixels), -1).view(np.uint8)
    step = dtype.itemsize * max(raster.samples, 1)
    lines = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    lines[:, 0] = _SUB_FILTER
    lines[:, 1 : 1 + step] = rows[:, :step]
    np.subtract(rows[:, step:], rows[:, :-step], out=lines[:, 1 + step :])
    deflate = zlib.compressobj(level, wbits=-15, strategy=zlib.Z_RLE)
    return lines, deflate.compress(lines.data) + deflate.flush(zlib.Z_SYNC_FLUSH)


def _chunk(file: BinaryIO, kind: bytes, data: bytes) -> None:
    file.write(struct.pack(">I", len(data)) + kind)
    file.write(data)
    file.write(struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))))
