"""Keep what was used last, within a budget: decoded tiles, solved cells, open files."""

from __future__ import annotations

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.once import Once

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

CACHE_BYTES = 96 << 20
LARGE_BYTES = 16 << 20
LARGE_COUNT = 4
"""Of values above `LARGE_BYTES`, this many are kept."""


class Budget:
    """Room that one or several caches share. What was used longest ago goes first.

    It holds `size` bytes in at most `count` values, but the last `least` however large they are.
    """

    def __init__(self, size: int, count: int = 1 << 14, *, least: int = 1) -> None:
        self._size, self._count, self._least, self._used = size, count, least, 0
        self._entries: OrderedDict[Hashable, tuple[weakref.ref[Cache[Any, Any]], Hashable, int]]
        self._entries = OrderedDict()
        self._lock = threading.Lock()

    def __getstate__(self) -> tuple[int, int, int]:
        return self._size, self._count, self._least

    def __setstate__(self, state: tuple[int, int, int]) -> None:
        Budget.__init__(self, state[0], state[1], least=state[2])

    def touch(self, cache: Cache[Any, Any], key: Hashable, size: int) -> None:
        """Note that a value was used, and make room for it."""
        with self._lock:
            if earlier := self._entries.pop((cache.token, key), None):
                self._used -= earlier[2]
            while len(self._entries) >= self._least and (
                self._used + size > self._size or len(self._entries) >= self._count
            ):
                owner, oldest, freed = self._entries.popitem(last=False)[1]
                self._used -= freed
                if (alive := owner()) is not None:
                    alive.values.pop(oldest, None)
            self._entries[cache.token, key] = weakref.ref(cache), key, size
            self._used += size

    def release(self, cache: Cache[Any, Any], key: Hashable) -> None:
        with self._lock:
            if earlier := self._entries.pop((cache.token, key), None):
                self._used -= earlier[2]


_ordinary = Budget(CACHE_BYTES)
# A whole PNG or a one-strip plane must outlast any number of tiles of other files.
_large = Budget(4 << 30, count=LARGE_COUNT)


class Cache(Generic[Key, Value]):
    """Values by key. Threads that want the same one make it once. A pickled copy is empty.

    A value's size is its ``nbytes``, if it has any. Without a `budget` of its own, a cache shares
    that of all open files. The values belong to the cache, so that they go when it goes.
    """

    def __init__(self, budget: Budget | None = None) -> None:
        self.token = object()
        self.values: dict[Key, Value] = {}
        self._budget = budget
        self._making: dict[Key, Once[Value]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._budget,)

    def peek(self, key: Key) -> Value | None:
        """The value, if it is at hand."""
        value = self.values.get(key)
        if value is not None:
            self._touch(key, value)
        return value

    def put(self, key: Key, value: Value) -> Value:
        """Keep `value`. An array becomes read-only."""
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        self.values[key] = value
        self._touch(key, value)
        return value

    def discard(self, key: Key) -> None:
        if (value := self.values.pop(key, None)) is not None:
            self._budget_for(value).release(self, key)

    def get(self, key: Key, make: Callable[[Key], Value]) -> Value:
        """The value, made now if need be."""

        def made() -> Value:
            try:
                return self.put(key, make(key))
            finally:
                with self._lock:
                    self._making.pop(key, None)

        with self._lock:
            if (value := self.peek(key)) is not None:
                return value
            once = self._making.setdefault(key, Once())
        return once.get(made)

    def visit(
        self, keys: Sequence[Key], make: Callable[[Key], Value], use: Callable[[Key, Value], None]
    ) -> None:
        """Call `use` on each value, leaving to the last those that another thread is making."""
        busy = []
        for key in keys:
            check_cancelled()
            if key in self._making:
                busy.append(key)
            else:
                use(key, self.get(key, make))
        for key in busy:
            use(key, self.get(key, make))

    def _touch(self, key: Key, value: Value) -> None:
        self._budget_for(value).touch(self, key, getattr(value, "nbytes", 0))

    def _budget_for(self, value: Value) -> Budget:
        return self._budget or (_large if getattr(value, "nbytes", 0) > LARGE_BYTES else _ordinary)
