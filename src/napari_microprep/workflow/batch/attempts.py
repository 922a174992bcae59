"""Do one thing with each image of a batch, on all cores or on a cluster. A bad file fails alone."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from napari_microprep.engine.execution.cluster import ClusterError, active_client
from napari_microprep.engine.execution.job import Cancelled, Job, Messages, current_job, explain
from napari_microprep.engine.execution.processes import processes_for, side_by_side
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.workflow.batch.plan import Item
from napari_microprep.workflow.batch.progress import Progress

Value = TypeVar("Value")
Outcome = tuple[Any, Messages] | str
"""What a task gave and what it said; or why it failed."""

SMALL_BYTES = 32 << 20
"""Files up to this size run side by side, a core each; larger ones share all cores in turn."""
_NEEDED = (__name__, "napari_microprep.kernels.compiling", "tifffile", "imagecodecs")
"""What nearly every task imports."""


def helped_with(files: Sequence[Path]) -> AbstractContextManager[None]:
    """Within the block, `attempts` on many small `files` run in further processes too."""
    here = files if active_client() is None else ()
    small = sum(file.is_file() and file.stat().st_size <= SMALL_BYTES for file in here)
    return processes_for(small, _NEEDED)


def attempts(
    task: Callable[[Item], Value], items: Sequence[Item], verb: str = "Image"
) -> Generator[tuple[Item, Value, Messages], None, None]:
    """Yield each item as `task` finishes it, with what was said of it. Others are marked failed."""
    job = (current_job() or Job()).child()
    progress = Progress(job.on_progress, [item.signature[0] for item in items], verb)
    job.on_progress = progress.within_image
    outcomes = _outcomes(partial(_attempt, task), items, progress)
    with closing(outcomes):
        while True:
            with job.active():  # but not while the caller has its turn
                index, outcome = next(outcomes, (None, ""))
            if index is None:
                return
            if isinstance(outcome, str):
                items[index].fail(outcome)
            else:
                yield items[index], *outcome
            progress.advance(index)


def _outcomes(
    attempt: Callable[[Item], Outcome], items: Sequence[Item], progress: Progress
) -> Generator[tuple[int, Outcome], None, None]:
    client = active_client()
    large = {index for index, item in enumerate(items) if item.signature[0] > SMALL_BYTES}
    if len(items) == 1:
        large = {0}
    elif client is not None and len(large) >= 2 * max(sum(client.nthreads().values()), 1):
        large = set()  # whole files keep every thread of the cluster busy, with less talk
    small = [index for index in range(len(items)) if index not in large]
    chosen, may_leave = [items[i] for i in small], all(item.held is None for item in items)
    found: Iterator[tuple[int, Outcome]]
    results: Generator[Any, None, None]
    if client is not None and may_leave and chosen:
        label = "Images"
        results = map_tasks(attempt, chosen, label=label, worker_readable=True, on_crash=_crashed)
        found = enumerate(results)
    else:
        results = found = side_by_side(attempt, chosen, on_crash=_crashed, may_leave=may_leave)
    with closing(results):
        yield from ((small[place], outcome) for place, outcome in found)
    for index in sorted(large):
        progress.follow(index)
        yield index, attempt(items[index])


def _crashed(item: Item) -> str:
    return f"{item.name} stopped its worker each time that it was tried: it may need more memory"


def _attempt(task: Callable[[Item], Any], item: Item) -> Outcome:
    with (current_job() or Job()).child().active() as job:
        try:
            return task(item), job.said()
        except (Cancelled, ClusterError):
            raise
        except Exception as error:  # whatever one file does, the others go on
            return explain(error)
