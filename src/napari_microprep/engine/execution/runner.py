"""Run independent tasks on threads or on a cluster: in order, in bounded memory, cancellably."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from contextvars import Context, ContextVar, copy_context
from functools import cache, partial
from operator import call
from typing import TYPE_CHECKING, TypeVar

from napari_microprep.engine.execution import cluster
from napari_microprep.engine.execution.allocator import release_freed_memory
from napari_microprep.engine.execution.job import check_cancelled, current_job

if TYPE_CHECKING:
    from concurrent.futures import Executor

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 2
"""Results that may wait to be used, for each thread."""
_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


def worker_count() -> int:
    """Threads to use: the job's wish, else dask's ``num_workers``, else one per core."""
    job = current_job()
    if _inside_task.get():
        return 1
    if job is not None and job.workers:
        return job.workers
    dask_setting = getattr(sys.modules.get("dask.config"), "get", None)
    if dask_setting and (workers := dask_setting("num_workers", None)):
        return int(workers)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    label: str,
    worker_readable: bool = False,
    on_crash: Callable[[Item], Result] | None = None,
    brief: bool = False,
    leave: bool = False,
) -> Generator[Result, None, None]:
    """Yield ``function(item)`` for each item, in order, computing only a few ahead.

    Parameters
    ----------
    label
        What the progress bar says, such as "Writing".
    worker_readable
        Whether the tasks may go to a cluster: `function` pickles small, reads its own pixels
        and returns little.
    on_crash
        Gives the result of an item that kills a cluster's worker; without it, that is an error.
    brief
        Whether a task may take as little as a millisecond. A few such go to `all_results`.
    leave
        Leave each result with its worker, and yield a future that holds it at ``[0][0]``. This
        needs a cluster.
    """
    job = current_job()
    nested = _inside_task.get()
    report = job.on_progress if job and not nested else None
    client = None
    if leave or not nested:
        client = cluster.client_for(label, len(items), worker_readable=worker_readable)
    workers = min(worker_count(), len(items))
    if brief and client is None and 1 < workers <= len(items) <= _AHEAD * workers:
        yield from all_results(function, items, label=label)
        return
    if client is not None:
        from napari_microprep.engine.execution import cluster_tasks

        results = cluster_tasks.results(client, function, items, on_crash, leave=leave)
    elif workers > 1:
        release_freed_memory()
        results = _threaded(function, items, workers)
    else:
        results = (function(item) for item in items)
    check_cancelled()
    if report:
        report(label, 0, len(items))
    with closing(results):
        for done, result in enumerate(results, start=1):
            check_cancelled()
            if report:
                report(label, done, len(items))
            yield result


def all_results(
    function: Callable[[Item], Result], items: Sequence[Item], *, label: str
) -> list[Result]:
    """As `map_tasks`, for local tasks whose results are all kept. No thread waits for another."""
    found: dict[int, Result] = {}
    run_tasks(lambda i: found.update({i: function(items[i])}), range(len(items)), label=label)
    return [found.pop(i) for i in range(len(items))]


def run_tasks(function: Callable[[Item], object], items: Sequence[Item], *, label: str) -> None:
    """As `map_tasks`, for local tasks that return nothing and may run in any order.

    The caller works too. Handing every task to another thread and waiting to be woken would
    double the time of a filter that takes a millisecond.
    """
    job = current_job()
    report = job.on_progress if job and not _inside_task.get() else None
    if not _inside_task.get():
        cluster.client_for(label, len(items), worker_readable=False)
    # A helper lets go of `work` a moment late, so that must not keep an image or its files alive.
    waiting, count = deque(partial(function, item) for item in items), len(items)
    done: list[object] = []
    errors: list[BaseException] = []

    def work(tell: Callable[[str, int, int], None] | None) -> None:
        try:
            while not errors:
                if tell:
                    tell(label, len(done), count)
                try:
                    task = waiting.popleft()
                except IndexError:
                    return
                done.append(copy_context().run(_as_task, call, task))
        except BaseException as error:
            errors.append(error)

    others = min(worker_count(), count) - 1 if count > 1 else 0
    helpers = []
    with suppress(RuntimeError):  # Python is shutting down, and starts no more threads
        for _ in range(others):
            helpers.append(_pool(os.getpid()).submit(task_context().run, work, None))
    work(report)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    waiting.clear()
    if errors:
        raise errors.pop(0)


@cache
def _pool(_process: int) -> Executor:
    """Keeps its threads for the next call, and starts more rather than let a call wait."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(sys.maxsize, thread_name_prefix="microprep-spare")


def task_context(*, empty: bool = False) -> Context:
    """A copy of the context, or an empty one, that knows whether it serves a cluster's worker."""
    context = Context() if empty else copy_context()
    context.run(cluster.works_for_worker.set, cluster.on_worker())
    return context


def _as_task(function: Callable[[Item], Result], item: Item) -> Result:
    _inside_task.set(True)
    check_cancelled()
    return function(item)


def _threaded(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Generator[Result, None, None]:
    from concurrent.futures import Future, ThreadPoolExecutor

    # A pool per call, so that a preview never queues behind an Apply.
    pool = ThreadPoolExecutor(workers, thread_name_prefix="microprep")
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(task_context().run, _as_task, function, item))
            if len(pending) >= _AHEAD * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
