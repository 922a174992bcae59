"""Rows that arrive tile by tile and are wanted object by object, in bounded memory."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import IO, Any, NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array

MEMORY_BYTES = 64 << 20
"""Beyond this, rows wait in a file in the scratch folder."""
PAGE_BYTES = 64 << 10
PAGES_AT_ONCE = 256


class Spool:
    """Keeps arrays, and gives back parts of them."""

    def __init__(self) -> None:
        self._held: list[Array | tuple[int, tuple[int, ...], np.dtype[Any]]] = []
        self._room, self._lock = MEMORY_BYTES, threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, array: Array) -> int:
        """The number under which `array` is kept."""
        self._room -= array.nbytes
        if self._room >= 0:
            self._held.append(array)
        else:
            file = self._opened()
            self._held.append((file.seek(0, 2), array.shape[1:], array.dtype))
            file.write(np.ascontiguousarray(array).data)
        return len(self._held) - 1

    def get(self, number: int, start: int, stop: int) -> Array:
        if isinstance(held := self._held[number], np.ndarray):
            return held[start:stop]
        offset, shape, dtype = held
        rows = np.empty((stop - start, *shape), dtype)
        with self._lock:
            file = self._opened()
            file.seek(offset + start * rows.strides[0])
            file.readinto(rows.data)  # type: ignore[attr-defined]
        return rows

    def _opened(self) -> IO[bytes]:
        from napari_microprep.io.storage import scratch

        if self._file is None:
            scratch.folder().mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=scratch.folder())  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file


class _Batch(NamedTuple):
    ids: int
    rows: int
    length: int
    page: int
    page_ids: Array
    last_id: int


class RowsById:
    """An external sort: it takes batches that are each sorted by a uint64 id."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self.batches: list[_Batch] = []

    def add(self, ids: Array, rows: Array) -> None:
        if len(ids):
            page = max(PAGE_BYTES // (8 + rows[0].nbytes), 1)
            held = self._spool.put(ids), self._spool.put(rows)
            self.batches.append(_Batch(*held, len(ids), page, ids[::page].copy(), int(ids[-1])))

    def between(self, low: int, high: int) -> tuple[Array, Array, Array]:
        """The ids from `low` to `high`, where the rows of each start and end, and those rows.

        The range must hold an id, as those of `id_ranges` do.
        """
        parts = []
        for batch in self.batches:
            if batch.last_id >= low and batch.page_ids[0] <= high:
                first, end = _span(batch.page_ids, low, high)
                start, stop = max(first - 1, 0) * batch.page, min(end * batch.page, batch.length)
                ids = self._spool.get(batch.ids, start, stop)
                first, end = _span(ids, low, high)
                if end > first:
                    rows = self._spool.get(batch.rows, start + first, start + end)
                    parts.append((ids[first:end], rows))
        ids, rows = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(ids, kind="stable")
        starts = group_starts(ids := ids[order])
        return ids[starts], np.append(starts, len(ids)), rows.take(order, axis=0)


def _span(ids: Array, low: int, high: int) -> tuple[int, int]:
    return int(ids.searchsorted(np.uint64(low))), int(ids.searchsorted(np.uint64(high), "right"))


def group_starts(*keys: Array) -> Array:
    """Where each stretch begins along which all `keys` stay the same."""
    fresh = np.ones(len(keys[0]), bool)
    fresh[1:] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(fresh)


def id_ranges(stores: Iterable[RowsById]) -> list[tuple[int, int]]:
    """Rising ranges, both ends included, each of which has few enough rows to be read at once."""
    pages = [batch.page_ids for store in stores for batch in store.batches]
    if not pages:
        return []
    lows = np.unique(np.sort(np.concatenate(pages))[::PAGES_AT_ONCE]).tolist()
    return list(zip(lows, [*(low - 1 for low in lows[1:]), 2**64 - 1], strict=True))
