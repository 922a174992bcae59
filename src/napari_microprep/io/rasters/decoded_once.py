"""Pixels that can only be decoded all at once."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Cache
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.rasters.limits import check_memory, check_piece, check_shape
from napari_microprep.io.rasters.source_file import SourceFile, wrap_decode_errors


class DecodedOnceRaster(Raster):
    """What `decode` returns: it is called when pixels are first wanted, by one thread."""

    def __init__(
        self,
        source: SourceFile,
        decode: Callable[[], Array],
        shape: tuple[int, ...],
        dtype: DTypeLike,
        *,
        has_samples: bool,
    ) -> None:
        super().__init__(shape, dtype, has_samples=has_samples)
        check_shape(source.path, self.planes, self.bounds.shape)
        check_piece(source.path, self.nbytes)
        self._source, self._decode = source, decode
        self._cache: Cache[int, Array] = Cache()

    def read(self, plane: Plane, box: Box) -> Array:
        self._source.check()
        return self._cache.get(0, self._decoded)[plane][box.slices]

    def _decoded(self, _: int) -> Array:
        check_memory(self._source.path, self.nbytes)
        with wrap_decode_errors(self._source.path):
            pixels = self._decode()
            if (pixels.shape, pixels.dtype) != (self.shape, self.dtype):
                raise ValueError("its pixels do not match its header")
        return pixels
