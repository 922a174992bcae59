"""Send tasks to a dask.distributed cluster."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from functools import partial
from threading import Event
from typing import Any

from napari_microprep.engine.execution.job import (
    Cancelled,
    Job,
    check_cancelled,
    current_job,
    inform,
    warn,
)

TASKS_AHEAD_PER_THREAD = 4
MOST_ITEMS_PER_TASK = 32
"""A task costs the scheduler milliseconds, which is as much as a light filter takes for a tile."""
SECONDS_TO_CONNECT = 10


def connect(address: str) -> Any:
    """A client of the scheduler at `address`, to be closed by the caller."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a cluster needs dask.distributed: pip install distributed") from None
    try:
        client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no dask scheduler answers at {address}: {error}") from None
    if not client.nthreads():
        inform(f"The scheduler at {address} had no workers at first; the work waited for them")
    return client


def active_client() -> Any:
    """The job's client, else the default one. None on a worker, which uses its own threads."""
    job = current_job()
    if job is not None and job.client is not None:
        return job.client
    distributed = sys.modules.get("distributed")
    if not hasattr(distributed, "default_client") or distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        try:
            return distributed.default_client()
        except ValueError:
            return None
    return None


def results(
    client: Any, function: Callable[[Any], Any], items: Sequence[Any]
) -> Generator[Any, None, None]:
    """Yield each result in order. The scheduler only ever holds a window of the tasks."""
    import cloudpickle

    # Submitted, not scattered: the scheduler can then rebuild it when a worker dies.
    shared = client.submit(cloudpickle.loads, cloudpickle.dumps(function), pure=False)
    window = TASKS_AHEAD_PER_THREAD * max(sum(client.nthreads().values()), 1)
    size = min(max(len(items) // (2 * window), 1), MOST_ITEMS_PER_TASK)
    pending: deque[Any] = deque()
    try:
        for start in range(0, len(items), size):
            group = partial(_run, items[start : start + size])
            pending.append(client.submit(group, shared, key=f"microprep-{os.urandom(16).hex()}"))
            if len(pending) >= window:
                yield from _collect(pending.popleft())
        while pending:
            yield from _collect(pending.popleft())
    finally:
        client.cancel([shared, *pending])


class _Abandoned(Event):
    """Set once nobody waits for the task that this thread of a worker runs.

    A worker cannot interrupt a task, which would go on to write a result that was cancelled.
    """

    def __init__(self) -> None:
        from distributed import get_worker

        super().__init__()
        worker = get_worker()
        self._task = worker.state.tasks.get(worker.get_current_task())

    def is_set(self) -> bool:
        return self._task is not None and self._task.state == "cancelled"


def _run(items: Sequence[Any], function: Callable[[Any], Any]) -> tuple[Any, ...]:
    from distributed import Reschedule

    try:
        with Job(workers=1, stop=_Abandoned()).active() as job:
            return [function(item) for item in items], job.notes, job.warnings, job.pixel_counts
    except Cancelled:
        raise Reschedule from None  # the scheduler may want it again, after losing a worker


def _collect(future: Any) -> Any:
    while True:
        try:
            result, notes, warnings, pixel_counts = future.result(timeout=0.25)
            break
        except TimeoutError:
            if future.status == "error":
                raise
            check_cancelled()
    for note in notes:
        inform(note)
    for warning in warnings:
        warn(warning)
    if (job := current_job()) is not None:
        for event, (hits, seen) in pixel_counts.items():
            job.count_pixels(event, hits, seen)
    return result
