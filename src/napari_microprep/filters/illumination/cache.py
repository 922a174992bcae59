"""Keep what took a pass over an image, so that the next preview need not repeat it."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, ref

from napari_microprep.engine.box import Box
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.job import Job, check_cancelled, current_job, inform, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Raster

Result = TypeVar("Result")

KEPT_PER_IMAGE = 10


@dataclass
class _Entry:
    key: Any
    lock: threading.Lock = field(default_factory=threading.Lock)
    outcome: tuple[Any, list[str], list[str], dict[str, Any]] | None = None
    progress: tuple[str, int, int] | None = None


_kept: WeakKeyDictionary[Raster, deque[_Entry]] = WeakKeyDictionary()
_lock = threading.Lock()


def cached(image: Image, key: Any, work: Callable[[], Result]) -> Result:
    """What `work` returns and says, from an earlier call with these pixels and an equal `key`.

    Neither `key` nor the result may refer to `image`, or it would be kept alive.
    """
    entry, outer = _entry_for(image, key), current_job() or Job()

    def report(*progress: Any) -> None:
        entry.progress = progress
        if outer.on_progress:
            outer.on_progress(*progress)

    while entry.outcome is None:
        check_cancelled()
        if entry.lock.acquire(timeout=0.1):
            try:
                if entry.outcome is None:
                    with outer.child().active() as job:
                        job.on_progress = report
                        entry.outcome = work(), job.notes, job.warnings, job.choices
            finally:
                entry.lock.release()
        elif entry.progress and outer.on_progress:  # another thread is at it, such as a preview
            outer.on_progress(*entry.progress)
    result, notes, warnings, choices = entry.outcome
    outer.choices |= choices
    for message in notes:
        inform(message)
    for message in warnings:
        warn(message)
    return result


def _uncropped(raster: Raster) -> tuple[Raster, Box | None]:
    """Cutting off a data bar makes a new raster each time."""
    return (raster.source, raster.window) if isinstance(raster, Cropped) else (raster, None)


def _entry_for(image: Image, key: Any) -> _Entry:
    owner, window = _uncropped(image.raster)
    key = image.axes, window, image.nodata, image.gaps and ref(_uncropped(image.gaps)[0]), key
    with _lock:
        entries = _kept.setdefault(owner, deque(maxlen=KEPT_PER_IMAGE))
        entry = next((entry for entry in entries if entry.key == key), None)
        if entry is None:
            entries.append(entry := _Entry(key))
    return entry
