"""Arrays that wait to be used: in memory while they are few, and then in the scratch folder."""

from __future__ import annotations

import tempfile
import threading
import weakref
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.io.storage import scratch

MEMORY_BYTES = 16 << 20


class InFile(NamedTuple):
    """Where an array lies in the file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


Spilled: TypeAlias = Array | InFile


class Spill:
    """Threads may share one. A copy in another process lacks the file: see `holds`."""

    def __init__(self, memory_bytes: int | None = None) -> None:
        self._room = MEMORY_BYTES if memory_bytes is None else memory_bytes
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Spill, ()

    def put(self, array: Array) -> Spilled:
        """What to keep in place of `array`, for `get`."""
        with self._lock:
            self._room -= array.nbytes
            if self._room >= 0 or not array.size:
                return array
            if self._file is None:
                scratch.folder().mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=scratch.folder())  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(_bytes_of(np.ascontiguousarray(array)))
        return InFile(offset, array.shape, array.dtype)

    def holds(self, spilled: Spilled) -> bool:
        return isinstance(spilled, np.ndarray) or self._file is not None

    def get(self, spilled: Spilled, start: int = 0, stop: int | None = None) -> Array:
        """The array that was put, or its rows from `start` to `stop`."""
        if isinstance(spilled, np.ndarray):
            return spilled[start:stop]
        assert self._file is not None
        count = len(range(spilled.shape[0])[start:stop])
        rows = np.empty((count, *spilled.shape[1:]), spilled.dtype)
        with self._lock:
            self._file.seek(spilled.offset + start * rows[:1].nbytes)
            self._file.readinto(_bytes_of(rows))  # type: ignore[attr-defined]
        return rows


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
