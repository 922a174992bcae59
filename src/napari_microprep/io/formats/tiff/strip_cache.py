"""Compressed strips of a very wide image, unpacked to disk as they are met.

A screenful of a wide mosaic crosses strips that hold a hundred megabytes, and a tile with a
large margin more still. Without this, each narrow window would decode them all again.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.storage import scratch

_MOST_SHARE_OF_FREE_DISK = 0.25


class UnpackedStrips:
    """A scratch copy of a raster whose strips have `rows` rows. It is made on first use."""

    def __init__(self, like: Raster, rows: int) -> None:
        self._shape, self._dtype, self._has_samples = like.shape, like.dtype, like.samples > 0
        self._nbytes, self._rows = like.nbytes, rows
        self._copy: scratch.ScratchRaster | None = None
        self._usable = True
        self._present: set[tuple[Plane, int]] = set()
        self._lock = threading.Lock()

    def read_into(self, plane: Plane, box: Box, out: Array, strip: Callable[[int], Array]) -> bool:
        """Fill `out`, calling `strip` for those not met before. False if the disk has no room."""
        copy = self._made()
        if copy is None:
            return False
        for part in box.split(self._rows, copy.width):
            row = part.y0 // self._rows
            if (plane, row) not in self._present:
                check_cancelled()
                whole = part.snapped(self._rows, copy.width) & copy.bounds
                pixels = strip(row)[: whole.shape[0]]
                try:
                    copy.write(plane, whole, pixels)
                except OSError:
                    self._copy, self._usable = None, False
                    return False
                self._present.add((plane, row))
        copy.read_into(plane, box, out)
        return True

    def _made(self) -> scratch.ScratchRaster | None:
        with self._lock, suppress(OSError):
            if self._usable and self._copy is None:
                self._usable = False
                if self._nbytes <= _MOST_SHARE_OF_FREE_DISK * scratch.free_bytes():
                    self._copy = scratch.ScratchRaster(
                        self._shape, self._dtype, has_samples=self._has_samples
                    )
                    self._usable = True
        return self._copy
