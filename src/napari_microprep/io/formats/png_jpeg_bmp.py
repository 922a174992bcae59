"""Read PNG, JPEG and BMP, which are decoded in one piece."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.masks import shows_ids
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.engine.units import micrometres
from napari_microprep.io.formats.base import ReaderResult
from napari_microprep.io.metadata import fields
from napari_microprep.io.rasters.decoded_once import DecodedOnceRaster
from napari_microprep.io.rasters.orientation import swaps_axes, upright
from napari_microprep.io.rasters.photometric import Palette, rgb_from_cmyk
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage
from napari_microprep.io.record import Record, record_in_png

_DECODED_AT_ONCE = 2 << 20
"""Up to this many bytes, damage is found on opening; it takes a few milliseconds."""
_BEST_RATIO = 1100
"""Deflate packs no more bytes than this into one, and JPEG no more pixels."""
_ORIENTATION = 274
_PNG_END = b"IEND\xaeB`\x82"
_PNG_HEADER = 33
"""The bytes before our record."""
_JPEG_END = b"\xff\xd9"
_PNG_GREY, _PNG_PALETTE = 0, 3
_PNG_SAMPLES = {_PNG_GREY: 1, 2: 3, _PNG_PALETTE: 1, 4: 2, 6: 4}


def open_png(source: SourceFile) -> ReaderResult:
    """Every depth in full. Pillow would cut 16-bit colour to 8 bits, so libpng decodes."""
    with source.open() as file:
        chunks, record = dict(_png_header(file)), record_in_png(file)
    width, height, bits, kind = struct.unpack(">IIBB", chunks[b"IHDR"][:10])
    samples = _PNG_SAMPLES[kind]
    picked = list(range(samples))
    id_type = _type_of_ids(record, chunks[b"PLTE"]) if kind == _PNG_PALETTE else None
    ids = None
    if kind == _PNG_PALETTE:
        decode = partial(_decode_ids, source, id_type or np.dtype(np.uint8))
        ids = DecodedOnceRaster(source, decode, (height, width), id_type or "u1", has_samples=False)
        _check_plausible(source, ids, height * width * bits // 8)
    if ids is not None and id_type is None:
        colours = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)
        picked = [0] if (colours == colours[:, :1]).all() else [0, 1, 2]
        if chunks.get(b"tRNS", b"").strip(b"\xff"):
            picked.append(3)
        if 1 not in picked or not shows_ids(ids, colours):
            ids = None
    dtype = bool if (bits, kind) == (1, _PNG_GREY) else np.uint16 if bits == 16 else np.uint8
    shape = (height, width, len(picked)) if len(picked) > 1 else (height, width)
    decode = partial(_decode_png, source, picked, np.dtype(dtype))
    raster = ids or DecodedOnceRaster(source, decode, shape, dtype, has_samples=len(picked) > 1)
    _check_plausible(source, raster, height * width * samples * bits // 8)
    _check_whole(raster, _ends_with(source, _PNG_END))
    orientation = _orientation(chunks.get(b"eXIf"))
    order = slice(None, None, -1 if swaps_axes(orientation) else 1)
    y, x = _png_scale(chunks.get(b"sCAL", b""))[order]
    return _opened(
        source,
        upright(raster, orientation),
        record=record,
        known=fields.sized(y, x, "the PNG's scale") | {"labels": ids is not None},
        guessed_size=fields.unless_printed(*_png_pitch(chunks.get(b"pHYs", b""))[order]),
    )


def _type_of_ids(record: Record | None, palette: bytes) -> Any:
    """If the indices are labels of ours. A program that changes the palette renumbers them."""
    match record:
        case {"palette": {"dtype": "uint8" | "uint16" as dtype, "checksum": checksum}}:
            return np.dtype(dtype) if checksum == zlib.crc32(palette) else None
    return None


def _decode_ids(source: SourceFile, dtype: np.dtype[Any]) -> Array:
    from PIL.PngImagePlugin import PngImageFile

    with source.open() as file:
        data = file.readall()
    if _PNG_END not in data:
        raise UnreadableImage(f"{source.path.name} is cut off")
    # libpng would give only the colours. Pillow limits the text in a file, so it gets no record.
    length, kind = struct.unpack_from(">I4s", data, _PNG_HEADER)
    if kind == b"tEXt":
        data = data[:_PNG_HEADER] + data[_PNG_HEADER + length + 12 :]
    return np.asarray(PngImageFile(io.BytesIO(data)), dtype)


def _png_scale(chunk: bytes) -> tuple[float | None, ...]:
    """The size of a pixel on the subject: 1 for metres, then its width and height as text."""
    width, _, height = chunk[1:].decode("latin-1").partition("\0")
    return tuple(micrometres(side, "m") if chunk[:1] == b"\1" else None for side in (height, width))


def _png_pitch(chunk: bytes) -> tuple[float | None, ...]:
    """The size of a pixel in print: pixels per unit across and down, then 1 for metres."""
    x, y = struct.unpack(">II", chunk[:8]) if chunk[8:] == b"\1" else (0, 0)
    return tuple(1e6 / count if count else None for count in (y, x))


def _png_header(file: io.FileIO) -> Iterator[tuple[bytes, bytes]]:
    """The chunks that matter among those before the pixels."""
    file.seek(8)
    while len(head := file.read(8)) == 8:
        length, kind = struct.unpack(">I4s", head)
        if kind == b"IDAT":
            return
        if not kind.isalpha():
            break
        end = file.tell() + length + 4
        if kind in (b"IHDR", b"PLTE", b"tRNS", b"eXIf", b"sCAL", b"pHYs"):
            yield kind, file.read(min(length, 1 << 20))
        file.seek(end)
    raise ValueError("it ends before its pixels begin")


def _decode_png(source: SourceFile, picked: list[int], dtype: np.dtype[Any]) -> Array:
    import imagecodecs

    with source.open() as file:
        data = file.readall()
    if _PNG_END not in data:
        raise UnreadableImage(f"{source.path.name} is cut off")
    pixels = imagecodecs.png_decode(data)
    if pixels.ndim == 3 and len(picked) < pixels.shape[2]:
        pixels = pixels.take(picked if len(picked) > 1 else picked[0], axis=2)
    return pixels.astype(dtype, copy=False)


def open_jpeg(source: SourceFile) -> ReaderResult:
    """Grey or RGB, turned upright."""
    # The format's own class, unlike PIL.Image.open, leaves the limit on pixels to us.
    from PIL.JpegImagePlugin import JpegImageFile

    with _picture(source, JpegImageFile) as picture:
        raster = _pillow_raster(source, picture)
        mode, exif = picture.mode, picture.info.get("exif")
    _check_plausible(source, raster, raster.bounds.area)
    _check_whole(raster, _ends_with(source, _JPEG_END))
    raster = rgb_from_cmyk(raster) if mode == "CMYK" else raster
    return _opened(source, upright(raster, _orientation(exif)))


def open_bmp(source: SourceFile) -> ReaderResult:
    """Palettes are read as in a TIFF, since electron microscopes save both."""
    from PIL.BmpImagePlugin import BmpImageFile

    with _picture(source, BmpImageFile) as picture:
        raster = _pillow_raster(source, picture)
        entries = picture.palette if picture.mode == "P" else None
    _check_plausible(source, raster, raster.bounds.area)
    _check_whole(raster, source.size >= raster.nbytes)
    palette = Palette()
    if entries is not None:
        stored = np.frombuffer(entries.palette, np.uint8).reshape(-1, len(entries.rawmode))
        palette = Palette.of(stored[:, 2::-1].copy(), raster)
    known = {"labels": palette.holds_ids}
    return _opened(
        source, palette.applied(raster), known=known, display_range=palette.display_range
    )


@contextmanager
def _picture(source: SourceFile, kind: Any) -> Iterator[Any]:
    with source.open() as file:
        buffered = io.BufferedReader(file)
        try:
            yield kind(buffered)
        finally:
            buffered.detach()


def _pillow_raster(source: SourceFile, picture: Any) -> Raster:
    samples = len(picture.getbands())
    shape = (picture.height, picture.width, *([samples] if samples > 1 else []))
    decode = partial(_decode_with_pillow, source, type(picture))
    dtype = bool if picture.mode == "1" else np.uint8
    return DecodedOnceRaster(source, decode, shape, dtype, has_samples=samples > 1)


def _decode_with_pillow(source: SourceFile, kind: Any) -> Array:
    with _picture(source, kind) as picture:
        pixels = np.asarray(picture)
    # Pillow's true is the byte 255, which compiled code does not expect in a bool.
    return pixels.view(np.uint8) != 0 if pixels.dtype == bool else pixels


def _orientation(exif: bytes | None) -> object:
    if not exif:
        return None
    from PIL.Image import Exif

    tags = Exif()
    try:
        tags.load(exif)
        return tags.get(_ORIENTATION)
    except (SyntaxError, ValueError, OSError, struct.error):  # the pixels are still good
        return None


def _ends_with(source: SourceFile, mark: bytes) -> bool:
    with source.open() as file:
        file.seek(max(source.size - 64, 0))
        return file.readall().rstrip(b"\0").endswith(mark)


def _check_plausible(source: SourceFile, raster: Raster, units: int) -> None:
    if units > max(_BEST_RATIO * source.size, 1 << 26):
        raise UnreadableImage(
            f"{source.path.name} is cut off or damaged: {source.size:,} bytes cannot hold "
            f"{raster.width:,} x {raster.height:,} pixels"
        )


def _check_whole(raster: Raster, looks_whole: bool) -> None:
    """Decode now what is small, or may be cut off, so that the refusal comes on opening."""
    if not looks_whole or raster.nbytes <= _DECODED_AT_ONCE:
        raster.read((), Box(0, 0, 1, 1))


def _opened(source: SourceFile, raster: Raster, **found: Any) -> ReaderResult:
    return ReaderResult(source, [raster], "YXS" if raster.samples else "YX", sem_tags={}, **found)
