"""Uncompressed pixels in a file of ours, written and read one window at a time."""

from __future__ import annotations

import importlib
import io
import sys
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.rasters.raw import read_rows


class DiskRaster(Raster):
    """An array that lies in `path` from `offset` on. Threads may write different windows."""

    worker_readable = False

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        *,
        has_samples: bool,
        offset: int = 0,
    ) -> None:
        super().__init__(shape, dtype, has_samples=has_samples)
        self.path, self._offset = path, offset
        self._stride = self.width * self.pixel_bytes

    def create(self) -> None:
        """Make the file. It reads as zeros, and on most drives takes room only as it is filled."""
        with self.path.open("wb") as file:
            if sys.platform == "win32":
                _mark_sparse(file.fileno())
            file.seek(self._offset + self.nbytes - 1)  # on Windows, `truncate` writes the zeros
            file.write(b"\0")

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        with io.FileIO(self.path) as file:
            read_rows(file, self._start(plane, box), self._stride, out)

    def write(self, plane: Plane, box: Box, pixels: Array) -> None:
        """Store `pixels` at `box`. A full-width box is by far the quickest."""
        runs = 1 if box.shape[1] == self.width else box.shape[0]
        data = np.ascontiguousarray(pixels, self.dtype).reshape(runs, -1).view(np.uint8)
        start = self._start(plane, box)
        # Written, not mapped: on a full disk a mapped file kills the process.
        with io.FileIO(self.path, "r+") as file:
            for index, run in enumerate(data):
                file.seek(start + index * self._stride)
                rest = run.data
                while len(rest):
                    rest = rest[file.write(rest) :]

    def _start(self, plane: Plane, box: Box) -> int:
        index = int(np.ravel_multi_index(plane, self.planes)) if plane else 0
        row = index * self.height + box.y0
        return self._offset + row * self._stride + box.x0 * self.pixel_bytes


def _mark_sparse(descriptor: int) -> None:
    """Or NTFS fills all before each write with zeros. A drive that cannot just stays slower."""
    import ctypes

    set_sparse, returned = 0x900C4, ctypes.c_ulong()
    handle = ctypes.c_void_p(importlib.import_module("msvcrt").get_osfhandle(descriptor))
    control = ctypes.windll.kernel32.DeviceIoControl  # type: ignore[attr-defined]
    control(handle, set_sparse, None, 0, None, 0, ctypes.byref(returned), None)


def level_shape(raster: Raster, size: tuple[int, int]) -> tuple[int, ...]:
    """The shape of `raster` with `size` for its rows and columns."""
    return (*raster.planes, *raster.shape_of(Box(0, 0, *size)))
