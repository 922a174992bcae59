"""Working arrays that a thread uses again for each tile.

The system clears fresh memory page by page, which takes longer than classifying the pixels in it.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from napari_microprep.engine.raster import Array

Empty = Callable[..., Array]
"""Gives an array of float32 with these lengths."""
_local = threading.local()


def fresh(*shape: int) -> Array:
    """An `Empty` for arrays that are kept."""
    return np.empty(shape, np.float32)


@contextmanager
def arena() -> Iterator[Empty]:
    """An `Empty` whose arrays are valid until the block ends."""
    memory, used = getattr(_local, "memory", fresh(0)), 0

    def empty(*shape: int) -> Array:
        nonlocal used
        start, size = used, math.prod(shape)
        used += -(-size // 16) * 16
        return memory[start : start + size].reshape(shape) if used <= len(memory) else fresh(*shape)

    yield empty
    if used > len(memory) and threading.current_thread() is not threading.main_thread():
        _local.memory = fresh(used + used // 4)  # it goes with the thread
