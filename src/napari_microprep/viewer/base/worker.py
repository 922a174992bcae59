"""Work in the background whose outcome arrives on the GUI thread."""

from __future__ import annotations

import atexit
import logging
import threading
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from magicgui.widgets import Widget
from qtpy.QtCore import QObject, QTimer, Signal

from napari_microprep.engine.execution.job import EXPECTED_ERRORS, Cancelled, Job
from napari_microprep.viewer.base.compiling import is_compiling
from napari_microprep.viewer.base.controls import native

_COMPILING = "Compiling this step for your computer, which is needed only once"
_POLL_MILLISECONDS = 8
# Any repaint redraws the whole window, which without a graphics card takes a core from the work.
_SECONDS_BETWEEN_REPORTS = 0.4


class _Run:
    """One call on its own thread. It touches no Qt object, so it may outlive its widget."""

    def __init__(self, function: Callable[[], Any], on_done: Callable[[Any], object]) -> None:
        self.on_done = on_done
        self.job = Job(on_progress=self._note_progress)
        self.started = self.pass_started = self.reported = time.monotonic()
        self.progress = ("", 0, 0)
        self.result: Any = None
        self.error: BaseException | None = None
        self.thread = threading.Thread(target=self._call, args=(function,), daemon=True)
        _runs.add(self)
        self.thread.start()

    def _note_progress(self, label: str, done: int, total: int) -> None:
        if not done:
            self.pass_started = time.monotonic()
        self.progress = label, done, total

    def _call(self, function: Callable[[], Any]) -> None:
        try:
            with self.job.active():
                self.result = function()
        except Exception as error:
            if not isinstance(error, (Cancelled, *EXPECTED_ERRORS)):
                logging.getLogger(__name__).exception("Background work failed")
            # The traceback would keep the pixels and files of the failed work alive.
            self.error = error.with_traceback(None)


_runs: WeakSet[_Run] = WeakSet()


@atexit.register
def _stop_all() -> None:
    """Let unfinished work remove its temporary files."""
    runs = list(_runs)
    for run in runs:
        run.job.cancel()
    for run in runs:
        run.thread.join(10)


class Worker(QObject):
    """Runs one function at a time. A request made meanwhile waits, and a newer one replaces it."""

    progressed = Signal(str, int, int, float)
    """The label of the pass, the tasks done, their total, and the seconds it has taken."""
    failed = Signal(object)
    """The exception, which is `Cancelled` after `cancel`."""
    idle = Signal()

    def __init__(self, parent: QObject | Widget) -> None:
        super().__init__(native(parent))
        self.job: Job | None = None
        """That of the running work, or of the last; it holds the messages."""
        self._run: _Run | None = None
        self._next: tuple[Callable[[], Any], Callable[[Any], object]] | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._run is not None

    @property
    def seconds_running(self) -> float:
        return time.monotonic() - self._run.started if self._run else 0.0

    def start(self, function: Callable[[], Any], on_done: Callable[[Any], object]) -> None:
        """Call `function` in the background, then `on_done` with its result on this thread."""
        if self._run is not None:
            self._next = function, on_done
            return
        self._run = _Run(function, on_done)
        self.job = self._run.job
        self._timer.start()

    def cancel(self) -> None:
        """Stop the running work and forget the waiting one; neither calls its `on_done`."""
        self._next = None
        if self._run is not None:
            self._run.job.cancel()

    def _poll(self) -> None:
        run = self._run
        if run is None:
            return
        if run.thread.is_alive():
            if (now := time.monotonic()) - run.reported >= _SECONDS_BETWEEN_REPORTS:
                run.reported = now
                progress = (_COMPILING, 0, 0) if is_compiling() else run.progress
                self.progressed.emit(*progress, now - run.pass_started)
            return
        self._timer.stop()
        self._run, waiting, self._next = None, self._next, None
        # The job outlives the run, and must not keep its layers and their scratch files alive.
        result, on_done = run.result, run.on_done
        del run.result, run.on_done
        try:
            if run.job.stop.is_set():
                self.failed.emit(Cancelled())
            elif run.error is not None:
                self.failed.emit(run.error)
            else:
                on_done(result)
        except EXPECTED_ERRORS as error:
            self.failed.emit(error)
        finally:  # or one fault, in any listener, would leave the widget locked
            if waiting is not None:
                self.start(*waiting)
            if self._run is None:
                self.idle.emit()


class Debouncer(QTimer):
    """Calls `action` once, however often `start` is called before the delay is over."""

    def __init__(self, parent: QObject | Widget, action: Callable[[], object]) -> None:
        super().__init__(native(parent))
        self.setSingleShot(True)
        self.timeout.connect(action)
