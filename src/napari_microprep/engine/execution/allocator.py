"""Use the memory of one tile again for the next, and hand it back between long passes.

dask starts its workers with ``MALLOC_TRIM_THRESHOLD_``, so that glibc hands every freed array back
to the system. Getting fresh pages for each tile then takes a quarter of the time.
"""

from __future__ import annotations

import ctypes
import os
import sys
import time
import weakref
from collections.abc import Callable
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_USUAL = 64 << 20, 32 << 20
"""What glibc raises those two to by itself, in a process without that setting."""
_FIRST_MMAP_THRESHOLD = 128 << 10
_SECONDS_BETWEEN_RELEASES = 5
_released = time.monotonic()


def release_freed_memory() -> None:
    """Now and then. What one pass has freed stays with its threads, and the next has others."""
    global _released
    if sys.platform == "linux" and time.monotonic() - _released > _SECONDS_BETWEEN_RELEASES:
        _released = time.monotonic()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # musl has none
            trim(0)


class ReusingMemory:
    """Calls `function` with glibc's usual thresholds. They are set back when this is deleted."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._restoring: object = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ReusingMemory, (self._function,)

    def __call__(self, argument: Any) -> Any:
        if sys.platform == "linux" and (own := os.getenv("MALLOC_TRIM_THRESHOLD_", "")).isdigit():
            _set_thresholds(*_USUAL)
            if self._restoring is None:
                self._restoring = weakref.finalize(
                    self, _set_thresholds, int(own), _FIRST_MMAP_THRESHOLD
                )
        return self._function(argument)


def _set_thresholds(trim: int, mmap: int) -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # musl has none
        mallopt(_TRIM_THRESHOLD, trim)
        mallopt(_MMAP_THRESHOLD, mmap)
