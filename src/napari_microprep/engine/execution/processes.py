"""Run many short tasks on all cores, also where Python itself is the work.

Threads begin at once. Meanwhile further processes start, and each takes the place of a thread when
it is ready, so a short run loses nothing. They are loky's: unlike those of multiprocessing, they
neither fork a window's threads nor run the user's script again.
"""

from __future__ import annotations

import gc
import importlib
import os
import pickle
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Generic

from napari_microprep.engine.execution.job import Job, check_cancelled, current_job, inform
from napari_microprep.engine.execution.runner import Item, Result, task_context, worker_count

ITEMS_PER_PROCESS = 16
"""With fewer, a process would not earn its start."""
SECONDS_TO_WARM_UP = 0.5
"""A process loads its kernels during its first task, so it gets none shortly before the end."""
_BYTES_PER_PROCESS = 500 << 20
_LARGEST_FUNCTION = 64 << 20
_TASKS_PER_PROCESS = 2
"""One waits while one runs, since this process may be too busy to answer at once."""
_SECONDS_BETWEEN_LOOKS = 0.1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_function: Callable[[Any], Any]
"""In a further process: what it does with each item."""
_standing_by: ContextVar[Sequence[Any]] = ContextVar("standing_by", default=())


@contextmanager
def processes_for(items: int, modules: Sequence[str]) -> Iterator[None]:
    """Start the processes that so many `items` are worth, for each `side_by_side` in the block.

    They import `modules` while the caller still plans its work.
    """
    processes = _started(min(worker_count() - 1, items // ITEMS_PER_PROCESS), modules)
    token = _standing_by.set(processes)
    try:
        yield
    finally:
        _standing_by.reset(token)
        _kill(processes)


def _started(count: int, modules: Sequence[str]) -> list[Any]:
    if count < 1:
        return []
    import psutil
    from loky import ProcessPoolExecutor

    processes = []
    with suppress(Exception):  # a system may refuse, and the threads then do all the work
        for _ in range(min(count, psutil.virtual_memory().available // _BYTES_PER_PROCESS)):
            # Each has an executor of its own, since a crash breaks the whole of one.
            quiet = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
            processes.append(process := ProcessPoolExecutor(1, env=_ONE_THREAD, **quiet))
            process.submit(_settle, os.getpid(), modules)
    return processes


def _kill(processes: Sequence[Any]) -> None:
    for process in processes:
        process.shutdown(kill_workers=True)


def side_by_side(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    on_crash: Callable[[Item], Result],
    may_leave: bool = True,
) -> Generator[tuple[int, Result], None, None]:
    """Yield the index and the result of each item, in the order in which they finish.

    Outside `processes_for`, threads do all the work. `function` must return its messages, since
    another process has no part in the active job. Items that are not to be pickled, because they
    hold pixels, may not leave this process.
    """
    crew = _Crew(function, items, on_crash)
    try:
        if may_leave:
            crew.enlist(_standing_by.get())
        while crew.waiting or crew.running:
            yield from crew.next_finished()
    finally:
        crew.stop()


class _Crew(Generic[Item, Result]):
    def __init__(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        on_crash: Callable[[Item], Result],
    ) -> None:
        self._function, self._items, self._on_crash = function, items, on_crash
        self._cores = worker_count()
        self._threads = ThreadPoolExecutor(self._cores, thread_name_prefix="microprep")
        workers = max(self._cores // max(len(items), 1), 1)
        self._job = replace(current_job() or Job(), on_progress=None, workers=workers)
        self._starting: dict[Future[None], Any] = {}
        self._ready: list[Any] = []
        self._seconds = float("inf")  # of the latest task on a thread
        self.waiting = deque(range(len(items)))
        self.running: dict[Future[Result], tuple[int, Any]] = {}

    def enlist(self, processes: Sequence[Any]) -> None:
        if not (processes := processes[: len(self._items) // ITEMS_PER_PROCESS]):
            return
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(self._function)
        except Exception:  # a step of the user's own may hold something that cannot be pickled
            return
        for process in processes if len(pickled) <= _LARGEST_FUNCTION else ():
            with suppress(RuntimeError):  # it crashed, or was stopped, in an earlier run
                self._starting[process.submit(_take_up, pickled)] = process

    def next_finished(self) -> list[tuple[int, Result]]:
        check_cancelled()
        self._hand_out()
        done, _ = wait(self.running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
        finished = []
        for future in [each for each in self.running if each in done]:  # the earliest first
            index, executor = self.running.pop(future)
            if not isinstance(future.exception(), BrokenExecutor):
                finished.append((index, future.result()))
            elif executor in self._ready:
                self._ready.remove(executor)
                finished.append((index, self._on_crash(self._items[index])))
            else:  # it only waited behind the one that crashed
                self.waiting.appendleft(index)
        return finished

    def _hand_out(self) -> None:
        if len(self.waiting) * self._seconds > SECONDS_TO_WARM_UP * self._cores:
            for future in [each for each in self._starting if each.done()]:
                process = self._starting.pop(future)
                self._ready += [] if future.exception() else [process]
        load = Counter(executor for _, executor in self.running.values())
        for _ in range(self._cores - len(self._ready) - load[self._threads]):
            self._submit(self._threads, task_context().run, self._on_thread)
        depth = _TASKS_PER_PROCESS if len(self.waiting) > self._cores else 1
        for process in self._ready:
            for _ in range(depth - load[process]):
                with suppress(BrokenExecutor):  # its running task says so
                    self._submit(process, _in_process)

    def _submit(self, executor: Any, *call: Any) -> None:
        if self.waiting:
            future = executor.submit(*call, self._items[self.waiting[0]])
            self.running[future] = self.waiting.popleft(), executor

    def _on_thread(self, item: Item) -> Result:
        start = time.monotonic()
        with self._job.active():
            result = self._function(item)
        self._seconds = time.monotonic() - start
        return result

    def stop(self) -> None:
        _kill(list({each for _, each in self.running.values()} - {self._threads}))
        self._threads.shutdown(cancel_futures=True)


def _settle(parent: int, modules: Sequence[str]) -> None:
    gc.set_threshold(200_000)  # imports make many objects and no garbage
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    for name in modules:
        importlib.import_module(name)


def _take_up(pickled: bytes) -> None:
    global _function
    _function = pickle.loads(pickled)


def _end_with(parent: int) -> None:
    """A process whose batch was killed must not go on writing results."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent).wait()
    os._exit(1)


def _in_process(item: Any) -> Any:
    with Job(workers=1, on_notice=inform).active():
        return _function(item)
