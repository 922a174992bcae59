"""Where the values of a background are held: in memory, in a file, or in the image they came from.

Each is a raster of shape ``(*planes, colours, rows, columns)``.
"""

from __future__ import annotations

import math
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, ArrayRaster, Plane, Raster, channel_of
from napari_microprep.io.rasters.raw import read_rows
from napari_microprep.io.rasters.source_file import SourceFile
from napari_microprep.io.storage.temp_folders import WorkFolder, private_name, sweep

MEMORY_BYTES = 64 << 20
"""More nodes than fit in this stay on disk."""
BAND_NODES = 1 << 22


class FileNodes(Raster):
    """A C-ordered array that starts `offset` bytes into a file."""

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype, has_samples=False)
        self.file, self.offset = SourceFile.at(path), offset

    def read(self, plane: Plane, box: Box) -> Array:
        out, size = self.empty(box), self.dtype.itemsize
        first = int(np.ravel_multi_index((*plane, box.y0, box.x0), self.shape))
        with self.file.open() as file:
            read_rows(file, self.offset + first * size, self.width * size, out)
        return out


class ImageNodes(Raster):
    """The pixels of an image, with its colours as planes and without alpha."""

    def __init__(self, source: Raster) -> None:
        shape = *source.planes, source.colours, source.height, source.width
        super().__init__(shape, source.dtype, has_samples=False, block=source.block)
        self.source, self.worker_readable = source, source.worker_readable

    def prepare(self) -> None:
        self.source.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        return channel_of(self.source.read(plane[:-1], box), plane[-1])


def bands(nodes: Raster) -> list[Box]:
    """Full-width parts, small enough to hold, that do not depend on how `nodes` are stored."""
    return list(nodes.bounds.split(max(BAND_NODES // nodes.width, 1), nodes.width))


def gather(
    shape: tuple[int, ...], parts: Iterable[tuple[Plane, Box, Array]], dtype: DTypeLike = np.float32
) -> Raster:
    """The nodes that `parts` make up; if they are many, in a temporary file."""
    size = np.dtype(dtype).itemsize
    if size * math.prod(shape) <= MEMORY_BYTES:
        values = np.empty(shape, dtype)
        for plane, box, part in parts:
            values[plane][box.slices] = part
        return ArrayRaster(values)
    parent = Path(tempfile.gettempdir(), private_name("microprep-backgrounds"))
    sweep(parent)
    workspace = WorkFolder(parent)
    try:
        path = workspace.path / "nodes"
        with path.open("wb") as file:
            for plane, box, part in parts:
                for y, row in enumerate(np.ascontiguousarray(part, dtype), box.y0):
                    file.seek(size * int(np.ravel_multi_index((*plane, y, box.x0), shape)))
                    file.write(row.data)
        nodes = FileNodes(path, 0, shape, dtype)
    except BaseException:
        workspace.remove()
        raise
    weakref.finalize(nodes, workspace.remove)
    return nodes
