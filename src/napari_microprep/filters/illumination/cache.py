"""Keep what took a pass over an image, so that the next preview need not repeat it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, ref

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.job import Job, Messages, current_job
from napari_microprep.engine.image import Image
from napari_microprep.engine.once import Once
from napari_microprep.engine.raster import Raster

Result = TypeVar("Result")

KEPT_PER_IMAGE = 10


@dataclass
class _Pass:
    """Its result with what it said and chose, and how far it has come meanwhile."""

    outcome: Once[tuple[Any, Messages, dict[str, Any]]] = field(default_factory=Once)
    progress: tuple[str, int, int] | None = None


_passes: WeakKeyDictionary[Raster, Cache[Any, _Pass]] = WeakKeyDictionary()


def cached(image: Image, key: Any, work: Callable[[], Result]) -> Result:
    """What `work` returns and says, from an earlier call with these pixels and an equal `key`.

    Neither `key` nor the result may refer to `image`, or it would be kept alive.
    """
    owner, window = _uncropped(image.raster)
    gaps = image.gaps and ref(_uncropped(image.gaps)[0])
    passes = _passes.setdefault(owner, Cache(Budget(0, KEPT_PER_IMAGE)))
    shared = passes.get((image.axes, image.channels, window, image.nodata, gaps, key), _new)
    outer = current_job() or Job()

    def show_progress(*progress: Any) -> None:
        """Also called while another thread, such as a preview's, does the work."""
        shared.progress = progress or shared.progress
        if outer.on_progress and shared.progress:
            outer.on_progress(*shared.progress)

    def run() -> tuple[Result, Messages, dict[str, Any]]:
        with outer.child().active() as job:
            job.on_progress = show_progress
            return work(), Messages(tuple(job.notes), tuple(job.warnings)), job.choices

    result: Result
    result, said, choices = shared.outcome.get(run, meanwhile=show_progress)
    outer.choices |= choices
    said.repeat()
    return result


def _new(_key: Any) -> _Pass:
    return _Pass()


def _uncropped(raster: Raster) -> tuple[Raster, Box | None]:
    """Cutting off a data bar makes a new raster each time."""
    return (raster.source, raster.window) if isinstance(raster, Cropped) else (raster, None)
