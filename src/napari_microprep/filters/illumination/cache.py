"""Keep what took a pass over an image, so that the next preview need not repeat it."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.job import Job, check_cancelled, current_job, inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Raster

Result = TypeVar("Result")

KEPT_PER_IMAGE = 6


@dataclass
class _Entry:
    key: Any
    lock: threading.Lock = field(default_factory=threading.Lock)
    outcome: tuple[Any, list[str], list[str]] | None = None


_kept: WeakKeyDictionary[Raster, deque[_Entry]] = WeakKeyDictionary()
_lock = threading.Lock()


def cached(image: Image, key: Any, work: Callable[[], Result]) -> Result:
    """What `work` returns and says, from an earlier call with these pixels and an equal `key`.

    Neither `key` nor the result may refer to `image`, or it would be kept alive.
    """
    entry = _entry_for(image, key)
    while entry.outcome is None:
        check_cancelled()
        if entry.lock.acquire(timeout=0.1):
            try:
                if entry.outcome is None:
                    with (current_job() or Job()).child().active() as job:
                        entry.outcome = work(), job.notes, job.warnings
            finally:
                entry.lock.release()
    result, notes, warnings = entry.outcome
    for message in notes:
        inform(message)
    for message in warnings:
        warn(message)
    return result


def _entry_for(image: Image, key: Any) -> _Entry:
    owner, window = image.raster, None
    if isinstance(image.raster, Cropped):  # cutting off a data bar makes a new raster each time
        owner, window = image.raster.source, image.raster.window
    key = image.axes, window, key
    with _lock:
        entries = _kept.setdefault(owner, deque(maxlen=KEPT_PER_IMAGE))
        entry = next((entry for entry in entries if entry.key == key), None)
        if entry is None:
            entries.append(entry := _Entry(key))
    return entry
