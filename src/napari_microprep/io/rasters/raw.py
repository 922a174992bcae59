"""Windows of pixels that lie uncompressed in a file, row after row."""

from __future__ import annotations

import io
import os
from pathlib import Path

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.io.rasters.source_file import UnreadableImage

_CALL_BYTES = 4096
"""A call to the system costs about as much as copying this many bytes."""
_SPAN_BYTES = 1 << 20


def read_rows(file: io.FileIO, offset: int, stride: int, out: Array) -> None:
    """Fill row ``i`` of `out` with the bytes at ``offset + i * stride``.

    The file is read, not mapped: mapped pages count as the process's memory, and a mapped file
    that shrinks kills the process. The caller must not share `file` with another thread.
    """
    if not out[0].flags.c_contiguous:
        packed = np.empty(out.shape, out.dtype)
        read_rows(file, offset, stride, packed)
        out[...] = packed
        return
    length = out[0].nbytes
    if out.flags.c_contiguous and (length == stride or len(out) == 1):
        read_exactly(file, offset, out)
        return
    rows = out.reshape(len(out), -1).view(np.uint8)
    if stride <= _CALL_BYTES:
        _read_spans(file, offset, stride, rows)
    elif hasattr(os, "preadv"):
        descriptor = file.fileno()
        for start, row in zip(
            range(offset, offset + len(rows) * stride, stride), rows, strict=True
        ):
            if os.preadv(descriptor, (row.data,), start) < length:
                read_exactly(file, start, row)
    else:
        for index, row in enumerate(rows):
            read_exactly(file, offset + index * stride, row)


def _read_spans(file: io.FileIO, offset: int, stride: int, rows: Array) -> None:
    """Short rows are read many at a time, along with what lies between them."""
    count, length = min(_SPAN_BYTES // stride, len(rows)), rows.shape[1]
    span = np.empty((count, stride), np.uint8)
    for first in range(0, len(rows), count):
        part = rows[first : first + count]
        wanted = span.reshape(-1)[: (len(part) - 1) * stride + length]
        read_exactly(file, offset + first * stride, wanted)
        part[...] = span[: len(part), :length]


def read_exactly(file: io.FileIO, offset: int, out: Array) -> None:
    """Fill the contiguous `out` with the bytes from `offset` on."""
    rest = out.reshape(-1).view(np.uint8).data
    file.seek(offset)
    while len(rest):
        count = file.readinto(rest)
        if not count:
            raise UnreadableImage(f"{Path(str(file.name)).name} is cut off: pixels are missing")
        rest = rest[count:]
