"""Compute something once, for any number of threads, each of which can be cancelled."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from napari_microprep.engine.execution.job import check_cancelled

Value = TypeVar("Value")


@contextmanager
def holding(lock: threading.Lock, meanwhile: Callable[[], object] | None = None) -> Iterator[None]:
    """As ``with lock``, but the wait can be cancelled, and calls `meanwhile` now and then."""
    check_cancelled()
    while not lock.acquire(timeout=0.1):
        check_cancelled()
        if meanwhile is not None:
            meanwhile()
    try:
        yield
    finally:
        lock.release()


class Once(Generic[Value]):
    """A value that the first thread to want it makes, while the others wait.

    If that thread fails or is cancelled, the next one tries. A pickled copy keeps the value.
    """

    def __init__(self, *made: Value) -> None:
        self._made = made
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, self._made

    def peek(self) -> Value | None:
        """The value, if it has been made."""
        return self._made[0] if self._made else None

    def get(
        self, make: Callable[[], Value], meanwhile: Callable[[], object] | None = None
    ) -> Value:
        if not self._made:
            with holding(self._lock, meanwhile):
                if not self._made:
                    self._made = (make(),)
        return self._made[0]
