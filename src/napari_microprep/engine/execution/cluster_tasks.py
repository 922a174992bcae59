"""Keep a cluster busy with a window of tasks that follows its size, and say what goes wrong."""

from __future__ import annotations

import operator
import os
import pickle
import pkgutil
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import cloudpickle
from dask.sizeof import sizeof
from distributed import KilledWorker, Reschedule, get_worker

from napari_microprep._version import __version__
from napari_microprep.engine.execution.allocator import ReusingMemory
from napari_microprep.engine.execution.cluster import ClusterError
from napari_microprep.engine.execution.job import (
    Cancelled,
    Job,
    Messages,
    announce,
    check_cancelled,
    current_job,
)

TASKS_AHEAD_PER_THREAD = 4
MOST_ITEMS_PER_TASK = 32
"""A task costs the scheduler milliseconds, which is as much as a light filter takes for a tile."""
SECONDS_PER_TASK, BYTES_PER_TASK = 0.25, 4 << 20
"""Items are sent together only up to these: the rest would idle workers, or fill their memory."""
SECONDS_BETWEEN_LOOKS = 0.25
SECONDS_WITHOUT_WORKERS = 1.0
"""Until the user is told."""
CRASHED = "it stopped its worker each time that it was tried, perhaps for lack of memory"


def results(
    client: Any,
    function: Callable[[Any], Any],
    items: Sequence[Any],
    on_crash: Callable[[Any], Any] | None = None,
    *,
    leave: bool = False,
) -> Generator[Any, None, None]:
    """Yield each result in order; for an item that kills its worker, what `on_crash` gives."""
    tasks = _Tasks(client, items, 1 if on_crash or leave else MOST_ITEMS_PER_TASK, leave)
    try:
        with tasks.talking():
            tasks.start(function)
        while tasks.pending or tasks.sent < len(items):
            with tasks.talking():
                part, future = tasks.next_finished()
            if not _killed_its_worker(future):
                yield from tasks.collect(future)
            elif on_crash is None:
                raise ClusterError(f"a part of the image could not be computed: {CRASHED}")
            else:
                with tasks.talking():
                    future = tasks.alone(part, future)
                yield from (
                    [on_crash(*part)] if _killed_its_worker(future) else tasks.collect(future)
                )
        with tasks.talking():
            tasks.look_at_workers(now=True)  # one that came last may be of another version
    finally:
        with suppress(Exception):  # the scheduler may be gone
            # Cancelling the function would take along the results that were left.
            shared = [] if leave and not tasks.pending else tasks.shared
            client.cancel([*shared, *(task.future for task in tasks.pending)])


def _killed_its_worker(future: Any) -> bool:
    return future.status == "error" and isinstance(future.exception(), KilledWorker)


class _Sent(NamedTuple):
    part: Sequence[Any]
    future: Any
    worker: str | None


class _Tasks:
    def __init__(self, client: Any, items: Sequence[Any], most_per_task: int, leave: bool) -> None:
        self._left: dict[str, Any] | None = {} if leave else None
        self._client, self._items, self._most_per_task = client, items, most_per_task
        self._address = getattr(client.scheduler, "address", "its address")
        self._threads: dict[str, int] = {}
        self._looked = self._had_workers = time.monotonic()
        self._said_no_workers = False
        self.pending: deque[_Sent] = deque()
        self.shared: list[Any] = []
        self.sent = self._suspects = 0
        self._per_task = 1  # until a result shows what an item takes

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Around calls to the scheduler, which raise all kinds of errors once it is gone."""
        try:
            yield
        except (Cancelled, ClusterError):
            raise
        except (Exception, CancelledError) as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise self._lost() from error

    def _lost(self) -> ClusterError:
        return ClusterError(f"the connection to the dask scheduler at {self._address} was lost")

    def start(self, function: Callable[[Any], Any]) -> None:
        self.look_at_workers(now=True)
        # As bytes, so that the scheduler need not have this package. Submitted, not scattered:
        # the scheduler can then rebuild it when a worker dies.
        pickled = cloudpickle.dumps(ReusingMemory(partial(_run, function)))
        self.shared.append(self._client.submit(pickle.loads, pickled, pure=False))

    def look_at_workers(self, *, now: bool = False) -> None:
        if self._client.status != "running":
            raise self._lost()
        if not now and time.monotonic() - self._looked < SECONDS_BETWEEN_LOOKS:
            return
        threads = self._client.nthreads()
        if new := list(threads.keys() - self._threads.keys()):
            self._check_versions(new)
        self._threads, self._looked = threads, time.monotonic()
        if threads:
            self._had_workers = self._looked
        elif self._looked - self._had_workers >= SECONDS_WITHOUT_WORKERS:
            if not self._said_no_workers:
                announce(f"The scheduler at {self._address} has no workers: waiting for some")
            self._said_no_workers = True

    def _check_versions(self, workers: list[str]) -> None:
        name = "napari_microprep:__version__"
        found = self._client.run(pkgutil.resolve_name, name, workers=workers, on_error="return")
        for worker, version in found.items():
            if isinstance(version, ImportError):
                raise ClusterError(
                    f"the worker at {worker} cannot import napari-microprep: "
                    f"install version {__version__} there"
                )
            if isinstance(version, str) and version != __version__:
                raise ClusterError(
                    f"the worker at {worker} has napari-microprep {version}, and this computer "
                    f"has {__version__}: install the same version on both"
                )

    def next_finished(self) -> tuple[Sequence[Any], Any]:
        self._fill_window()
        self._wait_for(self.pending[0].future, self._fill_window)
        return self.pending.popleft()[:2]

    def _fill_window(self) -> None:
        self.look_at_workers()
        window = TASKS_AHEAD_PER_THREAD * max(sum(self._threads.values()), 1)
        while len(self.pending) < window and self.sent < len(self._items):
            # Few items go into each task while the cluster is small, as it may be about to grow.
            size = min((len(self._items) - self.sent) // (2 * window), self.sent // window + 1)
            size = min(max(size, 1), self._per_task, self._most_per_task)
            part, self.sent = self._items[self.sent : self.sent + size], self.sent + size
            self.pending.append(self._submit(part))

    def _submit(self, part: Sequence[Any]) -> _Sent:
        # With fewer items than threads, each may use several.
        threads = max(sum(self._threads.values()) // len(self._items), 1)
        arguments = cloudpickle.dumps((part, None if len(self._items) == 1 else threads))
        key = f"microprep-{os.urandom(16).hex()}"
        # Left to itself, dask would put the tasks on the one worker that has the function.
        load = Counter(task.worker for task in self.pending if not task.future.done())
        worker = min(self._threads, key=lambda w: load[w] / self._threads[w], default=None)
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future = self._client.submit(operator.call, self.shared[0], arguments, key=key, **place)
        if self._left is not None:  # only what comes after the values is fetched
            whole, future = future, self._client.submit(operator.getitem, future, slice(1, None))
            self._left[future.key] = whole
        return _Sent(part, future, worker)

    def _wait_for(self, future: Any, meanwhile: Callable[[], None]) -> None:
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=SECONDS_BETWEEN_LOOKS)
            check_cancelled()
            meanwhile()

    def alone(self, part: Sequence[Any], killed: Any) -> Any:
        """The finished future of `part` by itself: dask blames all that ran on a dying worker."""
        for task in self.pending:
            self._wait_for(task.future, self.look_at_workers)
        self._suspects += 1
        if self._suspects == 1 and not any(_killed_its_worker(t.future) for t in self.pending):
            return killed
        self._wait_for(future := self._submit(part).future, self.look_at_workers)
        return future

    def collect(self, future: Any) -> list[Any]:
        if future.status == "error":
            with self.talking():
                self.look_at_workers(now=True)  # it may have failed for lack of this package
            raise future.exception()
        with self.talking():
            *fetched, said, pixel_counts, fullness = future.result()
        values: list[Any] = fetched[0] if self._left is None else [self._left.pop(future.key)]
        self._per_task = max(int(len(values) / fullness), 1)
        said.repeat()
        if (job := current_job()) is not None:
            for event, (hits, seen) in pixel_counts.items():
                job.count_pixels(event, hits, seen)
        return values


class _Abandoned(Event):
    """Set once nobody waits for the task that this thread of a worker runs.

    A worker cannot interrupt a task, which would go on to write a result that was cancelled.
    """

    def __init__(self) -> None:
        super().__init__()
        worker = get_worker()
        self._task = worker.state.tasks.get(worker.get_current_task())

    def is_set(self) -> bool:
        return self._task is not None and self._task.state == "cancelled"


def _run(function: Callable[[Any], Any], arguments: bytes) -> tuple[Any, ...]:
    items, threads = pickle.loads(arguments)
    available = get_worker().state.nthreads
    start = time.perf_counter()
    try:
        with Job(workers=min(threads or available, available), stop=_Abandoned()).active() as job:
            values = [function(item) for item in items]
    except Cancelled:
        raise Reschedule from None  # the scheduler may want it again, after losing a worker
    fullness = max(
        (time.perf_counter() - start) / SECONDS_PER_TASK, sizeof(values) / BYTES_PER_TASK
    )
    return values, Messages(tuple(job.notes), tuple(job.warnings)), job.pixel_counts, fullness
