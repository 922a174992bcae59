"""Windows of the strips or tiles of a TIFF, as they are stored."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import CACHE_BYTES, LARGE_BYTES, LARGE_COUNT, Cache
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.rasters.limits import check_memory, check_piece, check_shape
from napari_microprep.io.rasters.raw import read_exactly, read_rows
from napari_microprep.io.rasters.source_file import SourceFile, UnreadableImage, wrap_decode_errors

if TYPE_CHECKING:
    from napari_microprep.io.formats.tiff.strip_cache import UnpackedStrips

_UNCOMPRESSED, _JPEG = 1, 7
_COMPLEX_INTEGER = 5
_BEST_RATIO = {_UNCOMPRESSED: 1, 5: 4096, 8: 1100, 32946: 1100, 32773: 128, _JPEG: 4096}
"""By compression, how many bytes of pixels one byte of the file can stand for at most."""
_WIDE_ROW_BYTES = 16 << 10


def tiff_raster(source: SourceFile, series: Any, planes: tuple[int, ...]) -> Raster:
    """The pages of a tifffile series as `planes`, then an axis for samples stored apart, if any."""
    page = series.keyframe
    separate, _, height, width, samples = page.shaped
    shape = (*planes, *[separate][: separate > 1], height, width, *[samples][: samples > 1])
    check_shape(source.path, (*planes, separate, samples), (height, width))
    kind = _Uncompressed if _is_plain(page) else _Compressed
    return kind(source, series, shape, has_samples=samples > 1)


def _is_plain(page: Any) -> bool:
    """Whether the file's bytes are the pixels, but for their order within a value."""
    return bool(
        (page.compression, page.predictor, page.fillorder) == (_UNCOMPRESSED, 1, 1)
        and page.bitspersample == 8 * page.dtype.itemsize
        and page.sampleformat != _COMPLEX_INTEGER
        and not page.is_subsampled
    )


class _Segmented(Raster):
    """Planes cut into a grid of segments, each at a known place in a file.

    Attributes
    ----------
    _offsets, _lengths
        Indexed by the plane's number, and by row and column in the grid.
    unscanned
        Likewise: the tiles that were left out on purpose. They read as 0.
    _files
        For each plane, since an OME-TIFF may spread over several.
    """

    def __init__(
        self, source: SourceFile, series: Any, shape: tuple[int, ...], *, has_samples: bool
    ) -> None:
        page = series.keyframe
        super().__init__(shape, page.dtype, has_samples=has_samples)
        self._tiled = page.is_tiled
        strip = min(page.rowsperstrip, self.height) or self.height, self.width
        self._segment = (page.tilelength, page.tilewidth) if self._tiled else strip
        self._separate = page.shaped[0]
        self._locate(source, series)
        self._set_up(page)

    def _set_up(self, page: Any) -> None:
        raise NotImplementedError

    def _locate(self, source: SourceFile, series: Any) -> None:
        count = math.prod(self.planes)
        grid = -(-self.height // self._segment[0]), -(-self.width // self._segment[1])
        is_here = not series.is_multifile and _path_of(series.keyframe) == source.path.resolve()
        if _is_plain(series.keyframe) and is_here and series.dataoffset:
            # One run of bytes; beyond 4 GB, ImageJ describes only the first page of it.
            size = self.bounds.area * self.pixel_bytes
            if series.dataoffset + count * size > source.size:
                raise _cut_off(source)
            self._segment, self._tiled = self.bounds.shape, False
            self._offsets = (series.dataoffset + size * np.arange(count)).reshape(count, 1, 1)
            self._lengths = np.full_like(self._offsets, size)
            self._files = [source] * count
        else:
            pages = _all_pages(source, series, count // self._separate)
            used = self._separate * math.prod(grid)
            if any(min(len(p.dataoffsets), len(p.databytecounts)) < used for p in pages):
                raise _cut_off(source)
            places = [(page.dataoffsets[:used], page.databytecounts[:used]) for page in pages]
            table = np.array(places, np.int64).swapaxes(0, 1)
            self._offsets, self._lengths = table.reshape(2, count, *grid)
            files = [source] * len(pages) if is_here else _files_of(series, pages)
            self._files = [file for file in files for _ in range(self._separate)]
        self._check_present(series.keyframe)

    def _check_present(self, page: Any) -> None:
        """Refuse now what lies beyond the end of the file, or was never written."""
        rows, columns = self._segment
        heights = np.minimum(self.height - rows * np.arange(self._offsets.shape[1]), rows)
        bits = np.min(page.bitspersample) * (1 if page.is_subsampled else max(self.samples, 1))
        needed = heights[:, np.newaxis] * float(columns * int(bits) // 8)
        least = np.maximum(needed // _BEST_RATIO.get(page.compression, math.inf), 1)
        sizes = np.array([file.size for file in self._files])[:, np.newaxis, np.newaxis]
        absent = (self._offsets <= 0) | (self._lengths < least)
        # Some programs state a whole strip's length for the shorter last one.
        used = least if page.compression == _UNCOMPRESSED else self._lengths
        absent |= used > sizes - self._offsets
        # Scanners leave out empty tiles with no place and no length; Aperio gives them a place.
        self.unscanned = (self._lengths == 0) & ((self._offsets == 0) | page.is_svs) & self._tiled
        if not self.unscanned.all():
            absent &= ~self.unscanned
        if absent.any():
            raise _cut_off(self._files[int(absent.any(axis=(1, 2)).argmax())])

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def _number(self, plane: Plane) -> int:
        return int(np.ravel_multi_index(plane, self.planes)) if plane else 0


class _Uncompressed(_Segmented):
    def _set_up(self, page: Any) -> None:
        self._swapped = not self.dtype.newbyteorder(page.parent.byteorder).isnative
        if self._tiled:
            self.block = self._segment

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        number, (rows, columns) = self._number(plane), self._segment
        stride = columns * self.pixel_bytes
        with self._files[number].open() as file:
            for part in box.split(rows, columns):
                (row, y), (column, x) = divmod(part.y0, rows), divmod(part.x0, columns)
                if self.unscanned[number, row, column]:
                    out[part.within(box).slices] = 0
                    continue
                start = int(self._offsets[number, row, column]) + y * stride + x * self.pixel_bytes
                read_rows(file, start, stride, out[part.within(box).slices])
        if self._swapped:
            out.byteswap(inplace=True)


_Place = tuple[int, int, int]
"""The plane's number, and the row and column of a segment."""


class _Compressed(_Segmented):
    def _set_up(self, page: Any) -> None:
        self._segment_bytes = math.prod(self._segment) * self.pixel_bytes
        check_piece(self._files[0].path, self._segment_bytes)
        _check_codec(self._files[0].path, page)
        self._decode: Callable[..., Any] = partial(
            page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader
        )
        self._is_whole_jpeg = page.compression == _JPEG and page.jpegheader is None
        self._cache: Cache[_Place, Array] = Cache()
        self._unpacked: UnpackedStrips | None = None
        # A huge strip stays in memory once decoded, and then any window of it is cheap.
        if self._segment_bytes <= LARGE_BYTES:
            self.block = self._segment
        if not self._tiled and self.width * self.pixel_bytes >= _WIDE_ROW_BYTES:
            from napari_microprep.io.formats.tiff.strip_cache import UnpackedStrips

            self._unpacked = UnpackedStrips(self, self._segment[0])

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        number, (rows, columns) = self._number(plane), self._segment
        parts = {
            (number, part.y0 // rows, part.x0 // columns): part for part in box.split(rows, columns)
        }

        for place in [place for place in parts if self.unscanned[place]]:
            out[parts.pop(place).within(box).slices] = 0

        def copy(place: _Place, pixels: Array) -> None:
            part = parts[place]
            inside = part.shifted(-place[1] * rows, -place[2] * columns)
            out[part.within(box).slices] = pixels[inside.slices]

        with self._files[number].open() as file:
            decode = partial(self._decoded, file)

            def strip(row: int) -> Array:
                return self._cache.get((number, row, 0), decode)

            unpacked = self._unpacked if self._would_thrash(box, len(parts)) else None
            if not (unpacked and unpacked.read_into(plane, box, out, strip)):
                self._cache.visit(list(parts), decode, copy)

    def _would_thrash(self, box: Box, strips: int) -> bool:
        """Whether the rest of these strips will be wanted after the cache has dropped them."""
        share = box.shape[1] / self.width
        if self._segment_bytes > LARGE_BYTES:
            return share < 0.4 and strips >= LARGE_COUNT
        # A view is read as several narrow parts, each of which would fit by itself.
        return share < 1 / 8 or (share < 0.4 and strips * self._segment_bytes > CACHE_BYTES // 2)

    def _decoded(self, file: io.FileIO, place: _Place) -> Array:
        number, row, column = place
        path, (rows, columns) = self._files[number].path, self._segment
        check_memory(path, self._segment_bytes)
        offset = int(self._offsets[place])
        encoded = np.empty(min(self._lengths[place], self._files[number].size - offset), np.uint8)
        read_exactly(file, offset, encoded)
        down, across = self._offsets.shape[1:]
        with wrap_decode_errors(path):
            # A JPEG decoder would make up the rest of a stream that stops short.
            if self._is_whole_jpeg and b"\xff\xd9" not in encoded.tobytes():
                raise ValueError("a JPEG tile stops short")
            index = (number % self._separate * down + row) * across + column
            pixels = self._decode(encoded.data, index)[0][0]
            wanted = Box(0, 0, rows, columns).shifted(row * rows, column * columns) & self.bounds
            if pixels.shape[0] < wanted.shape[0] or pixels.shape[1] < wanted.shape[1]:
                raise ValueError("a tile holds too few pixels")
        return pixels if self.samples else pixels[..., 0]


class Unscanned(Raster):
    """True in the tiles that a scanner left out."""

    def __init__(self, tiles: Array, tile: tuple[int, int], size: tuple[int, int]) -> None:
        super().__init__((*tiles.shape[:-2], *size), bool, has_samples=False, block=tile)
        self._tiles = tiles

    @classmethod
    def of(cls, stored: Raster, pages: int, planes: tuple[int, ...]) -> Raster | None:
        """For what `tiff_raster` gave, with `pages` axes of pages, as it is shown in `planes`."""
        if not isinstance(stored, _Segmented) or not stored.unscanned.any():
            return None
        grid = stored.unscanned.shape[1:]
        tiles = stored.unscanned.reshape(*planes[:pages], -1, *grid)  # by page and by sample
        if (stored.unscanned == stored.unscanned[0]).all():
            tiles = stored.unscanned[0]
        elif len(planes) == pages:
            tiles = tiles.any(axis=-3)
        else:
            tiles = np.broadcast_to(tiles, (*planes, *grid))
        return cls(tiles, stored._segment, stored.bounds.shape)

    def read(self, plane: Plane, box: Box) -> Array:
        rows = np.arange(box.y0, box.y1) // self.block[0]
        columns = np.arange(box.x0, box.x1) // self.block[1]
        return self._tiles[plane][rows[0] : rows[-1] + 1, columns][rows - rows[0]]


def _check_codec(path: Path, page: Any) -> None:
    import tifffile

    name = getattr(page.compression, "name", page.compression)
    if page.compression not in (_UNCOMPRESSED, *tifffile.TIFF.IMAGE_COMPRESSIONS, 2, 3, 4) and (
        page.compression not in tifffile.TIFF.DECOMPRESSORS
    ):
        raise UnreadableImage(f"{path.name} uses a compression that cannot be read: {name}")


def _all_pages(source: SourceFile, series: Any, count: int) -> list[Any]:
    try:
        pages = list(series) if len(series) == count else []
    except IndexError:
        pages = []
    if len(pages) != count or any(page is None for page in pages):
        raise UnreadableImage(
            f"{source.path.name} is incomplete: some of its {count:,} planes are missing, "
            "or lie in files that are not beside it"
        )
    return pages


def _files_of(series: Any, pages: Sequence[Any]) -> list[SourceFile]:
    """The file of each page. One decoder serves them all, so they must be stored alike."""
    files = {}
    for page in {page.keyframe.parent: page.keyframe for page in pages}.values():
        files[page.parent] = SourceFile.at(_path_of(page))
        if _storage(page) != _storage(series.keyframe):
            raise UnreadableImage(
                f"{page.parent.filename} is stored in another way than the rest of its set "
                f"({series.keyframe.parent.filename}): export the set again"
            )
    return [files[page.keyframe.parent] for page in pages]


def _path_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _storage(page: Any) -> tuple[Any, ...]:
    layout = page.shaped, page.chunks, page.dtype, page.bitspersample, page.parent.byteorder
    return *layout, page.compression, page.predictor, page.photometric, page.jpegtables


def _cut_off(source: SourceFile) -> UnreadableImage:
    return UnreadableImage(f"{source.path.name} is cut off or damaged: pixels are missing")
