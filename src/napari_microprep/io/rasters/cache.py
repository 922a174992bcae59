"""Decoded strips, tiles and chunks, kept for the margins and the neighbours that need them next."""

from __future__ import annotations

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array

Key = TypeVar("Key", bound=Hashable)

CACHE_BYTES = 96 << 20
LARGE_BYTES = 16 << 20
LARGE_COUNT = 4
"""Of blocks above `LARGE_BYTES`, this many are kept."""


class Budget:
    """Room that several caches share. What was used longest ago goes first."""

    def __init__(self, size: int, count: int = 1 << 14) -> None:
        self._size, self._count, self._used = size, count, 0
        self._entries: OrderedDict[Hashable, tuple[weakref.ref[_Entries], Hashable, int]]
        self._entries = OrderedDict()
        self._lock = threading.Lock()

    def touch(self, entries: _Entries, key: Hashable, size: int) -> None:
        """Note that an entry was used, and make room for it."""
        with self._lock:
            if earlier := self._entries.pop((entries.token, key), None):
                self._used -= earlier[2]
            while self._entries and (
                self._used + size > self._size or len(self._entries) >= self._count
            ):
                owner, oldest, freed = self._entries.popitem(last=False)[1]
                self._used -= freed
                if (alive := owner()) is not None:
                    alive.arrays.pop(oldest, None)
            self._entries[entries.token, key] = weakref.ref(entries), key, size
            self._used += size


class _Entries:
    """The arrays belong to their cache, not to the budget, so that they go when it goes."""

    def __init__(self) -> None:
        self.token = object()
        self.arrays: dict[Hashable, Array] = {}


_ordinary = Budget(CACHE_BYTES)
# A whole PNG or a one-strip plane must outlast any number of tiles of other files.
_large = Budget(4 << 30, count=LARGE_COUNT)


class Cache(Generic[Key]):
    """The decoded blocks of one raster. Threads that want the same block decode it once."""

    def __init__(self, budget: Budget | None = None) -> None:
        self._budget = budget
        self._held = _Entries()
        self._decoding: dict[Key, threading.Event] = {}
        self._lock = threading.Lock()

    def peek(self, key: Key) -> Array | None:
        """The block, if it is at hand."""
        block = self._held.arrays.get(key)
        if block is not None:
            self._touch(key, block)
        return block

    def get(self, key: Key, decode: Callable[[Key], Array]) -> Array:
        """The block, read-only, decoded now if need be."""
        while (block := self._get_unless_busy(key, decode)) is None:
            check_cancelled()
            if (finished := self._decoding.get(key)) is not None:
                finished.wait(0.1)
        return block

    def visit(
        self,
        keys: Sequence[Key],
        decode: Callable[[Key], Array],
        use: Callable[[Key, Array], None],
    ) -> None:
        """Call `use` on each block, leaving to the last those that another thread is decoding."""
        busy = []
        for key in keys:
            check_cancelled()
            if (block := self._get_unless_busy(key, decode)) is None:
                busy.append(key)
            else:
                use(key, block)
        for key in busy:
            use(key, self.get(key, decode))

    def _get_unless_busy(self, key: Key, decode: Callable[[Key], Array]) -> Array | None:
        with self._lock:
            if (block := self.peek(key)) is not None or key in self._decoding:
                return block
            self._decoding[key] = threading.Event()
        try:
            block = decode(key)
            block.flags.writeable = False
            self._held.arrays[key] = block
            self._touch(key, block)
        finally:
            self._decoding.pop(key).set()
        return block

    def _touch(self, key: Key, block: Array) -> None:
        budget = self._budget or (_large if block.nbytes > LARGE_BYTES else _ordinary)
        budget.touch(self._held, key, block.nbytes)
