"""Rows that arrive tile by tile and are wanted object by object, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.io.storage.spill import Spill, Spilled

PAGE_BYTES = 64 << 10
PAGES_AT_ONCE = 128
_NO_IDS = np.empty(0, np.uint64)


class _Batch(NamedTuple):
    ids: Spilled
    rows: Spilled
    length: int
    page: int
    page_ids: Array
    last_id: int


class RowsById:
    """An external sort: it takes batches that are each sorted by a uint64 id."""

    def __init__(self, spill: Spill) -> None:
        self._spill = spill
        self.batches: list[_Batch] = []

    def add(self, ids: Array, rows: Array) -> None:
        if len(ids):
            page = max(PAGE_BYTES // (8 + rows[0].nbytes), 1)
            held = self._spill.put(ids), self._spill.put(rows)
            self.batches.append(_Batch(*held, len(ids), page, ids[::page].copy(), int(ids[-1])))

    def between(self, low: int, high: int) -> tuple[Array, Array, Array]:
        """The ids from `low` to `high`, where the rows of each start and end, and those rows."""
        parts = [
            (ids, self._spill.get(batch.rows, start, start + len(ids)))
            for batch, start, ids in self._stretches(low, high)
        ]
        ids, rows = map(np.concatenate, zip(*parts or [(_NO_IDS, np.empty(0))], strict=True))
        if len(parts) > 1:
            order = np.argsort(ids, kind="stable")
            ids, rows = ids[order], rows.take(order, axis=0)
        starts = group_starts(ids)
        return ids[starts], np.append(starts, len(ids)), rows

    def ids_between(self, low: int, high: int) -> Array:
        return np.unique(np.hstack([_NO_IDS, *(ids for _, _, ids in self._stretches(low, high))]))

    def _stretches(self, low: int, high: int) -> Iterator[tuple[_Batch, int, Array]]:
        """For each batch that has such ids: where they start in it, and the ids."""
        for batch in self.batches:
            if batch.last_id >= low and batch.page_ids[0] <= high:
                first, end = _span(batch.page_ids, low, high)
                start, stop = max(first - 1, 0) * batch.page, min(end * batch.page, batch.length)
                ids = self._spill.get(batch.ids, start, stop)
                first, end = _span(ids, low, high)
                if end > first:
                    yield batch, start + first, ids[first:end]


def _span(ids: Array, low: int, high: int) -> tuple[int, int]:
    return int(ids.searchsorted(np.uint64(low))), int(ids.searchsorted(np.uint64(high), "right"))


def group_starts(*keys: Array) -> Array:
    """Where each stretch begins along which all `keys` stay the same."""
    fresh = np.ones(len(keys[0]), bool)
    fresh[1:] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(fresh)


def id_ranges(stores: Iterable[RowsById], main: RowsById) -> list[tuple[int, int]]:
    """Rising ranges, both ends included, each of which has few enough rows to be read at once.

    Each holds an id of the `main` store.
    """
    if not main.batches:
        return []
    pages = [batch.page_ids for store in stores for batch in store.batches]
    lows = np.unique(np.sort(np.concatenate(pages))[::PAGES_AT_ONCE]).tolist()
    spans = zip(lows, [*(low - 1 for low in lows[1:]), 2**64 - 1], strict=True)
    return [span for span in spans if len(lows) == 1 or len(main.ids_between(*span))]
