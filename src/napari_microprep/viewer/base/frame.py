"""A magicgui container with a scrolling body, actions, a status line and background work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from magicgui.widgets import Container
from psygnal import Signal
from qtpy.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer
from qtpy.QtWidgets import (
    QDockWidget,
    QFrame,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_microprep.engine.execution.job import EXPECTED_ERRORS, Cancelled, explain
from napari_microprep.viewer.base.controls import SPACING, Rows
from napari_microprep.viewer.base.quit_guard import QuitGuard
from napari_microprep.viewer.base.status import Status
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.compat.docking import Tab


class Frame(Container):
    """Add rows to `body` and buttons to `actions_area`. `native` is the Qt widget."""

    closed = Signal()
    hidden = Signal()
    """Its dock was hidden, or another tab covers it."""
    revealed = Signal()

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.body, self.actions_area, self.status = Rows(), Rows(), Status()
        self.worker = Worker(self)
        self._listening: list[tuple[Any, Callable[..., object]]] = []
        self._stop_reason = ""
        self._failure: BaseException | None = None
        self._quit_guard = QuitGuard(self.native)
        self._lay_out()
        self._watcher = _Watcher(self)
        self.worker.progressed.connect(self._on_progress)
        self.worker.failed.connect(self._on_failure)
        self.worker.idle.connect(self._on_idle)
        self.status.cancel.clicked.connect(lambda: self.cancel())

    def __bool__(self) -> bool:
        return True  # magicgui takes one without fields for an empty sequence

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(field.name for field in self)}>"

    def _lay_out(self) -> None:
        page = QWidget()
        page_layout = QVBoxLayout(page)
        page_layout.setContentsMargins(0, 0, SPACING, 0)
        page_layout.addWidget(self.body)  # a table or plot that can expand takes the free space
        self.scroll_area = QScrollArea()
        self.scroll_area.setWidget(page)
        self.scroll_area.setWidgetResizable(True)
        self.scroll_area.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll_area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAsNeeded)
        self.margins = 6, SPACING, 6, SPACING
        layout = self.native.layout()
        layout.setSpacing(SPACING)
        layout.addWidget(self.scroll_area, stretch=1)
        layout.addWidget(self.actions_area)
        layout.addWidget(self.status)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.native.setMinimumWidth(372)

    @property
    def busy(self) -> bool:
        """Whether any work of this widget, a preview included, is under way."""
        working = any(worker.busy for worker in self.native.findChildren(Worker))
        return working or any(timer.isActive() for timer in self.native.findChildren(Debouncer))

    def wait(self) -> None:
        """Keep the window alive until the widget is no longer `busy`."""
        loop, timer = QEventLoop(), QTimer()
        timer.timeout.connect(lambda: self.busy or loop.quit())
        timer.start(5)
        if self.busy:
            loop.exec()
        timer.stop()

    def listen(self, emitter: Any, callback: Callable[..., object]) -> None:
        """Connect to one of napari's events until the widget closes."""
        emitter.connect(callback)
        self._listening.append((emitter, callback))

    def stop_listening(self, *callbacks: Callable[..., object]) -> None:
        for emitter, callback in [pair for pair in self._listening if pair[1] in callbacks]:
            emitter.disconnect(callback)
            self._listening.remove((emitter, callback))

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Show bad input as a plain message instead of raising."""
        try:
            yield
        except EXPECTED_ERRORS as error:
            self.show_error(error)

    def show_error(self, error: BaseException) -> None:
        if isinstance(error, Cancelled):
            self.status.say(self._stop_reason)
        else:
            self.status.say(explain(error), "error")

    def run(
        self, function: Callable[[], Any], on_done: Callable[[Any], str | None], *, saving: str = ""
    ) -> None:
        """Call `function` in the background, with progress and Cancel; it must not touch Qt.

        `on_done` gets the result on the GUI thread, and returns what to tell the user.
        `saving` names what is being written, for the question that quitting then asks.
        """
        if self.worker.busy:
            raise ValueError("Wait for the running work to finish, or cancel it.")

        def finish(result: Any) -> None:
            job = self.worker.job
            assert job is not None
            self._quit_guard.stop()
            outcome = on_done(result)
            if not self.worker.busy:
                self.status.report(outcome or "", job.said().notes, job.said().warnings)

        if saving:
            self._quit_guard.start(saving)
        self.status.show_progress("", 0, 0, 0)
        self.actions_area.setEnabled(False)
        self.worker.start(function, finish)

    def cancel(self, reason: str = "Cancelled.") -> None:
        self._stop_reason = reason
        self._quit_guard.stop()
        self.worker.cancel()

    def _on_progress(self, label: str, done: int, total: int, seconds: float) -> None:
        stopping = self.worker.job is not None and self.worker.job.stop.is_set()
        self.status.show_progress(
            *(("Stopping", 0, 0, 0) if stopping else (label, done, total, seconds))
        )

    def _on_failure(self, error: BaseException) -> None:
        self._failure = error
        self.show_error(error)

    def _on_idle(self) -> None:
        self._quit_guard.stop()
        self.status.hide_progress()
        self.actions_area.setEnabled(True)

    def _shut_down(self) -> None:
        self._quit_guard.stop()
        for worker in self.native.findChildren(Worker):
            worker.cancel()
        self.stop_listening(*(callback for _, callback in self._listening))
        self.closed.emit()


class _Watcher(QObject):
    """Turns what happens to the Qt widget into the signals of its frame."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame.native)
        self._frame = frame
        frame.native.installEventFilter(self)

    def eventFilter(self, widget: QObject, event: QEvent) -> bool:
        kind, frame = event.type(), getattr(self, "_frame", None)
        if frame is None:  # it is being collected
            return False
        # Closing its dock only takes a widget's parent away.
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not widget.parent()):
            frame._shut_down()
        elif kind == QEvent.Type.ParentChange and isinstance(dock := widget.parent(), QDockWidget):
            tab = Tab(dock)
            tab.covered.connect(self._hide)
            tab.uncovered.connect(self._reveal)
        elif kind == QEvent.Type.Show and not event.spontaneous():
            self._reveal()
        elif kind == QEvent.Type.Hide and not event.spontaneous():
            self._hide()
        return False

    def _hide(self) -> None:
        self._frame.hidden.emit()

    def _reveal(self) -> None:
        self._frame.revealed.emit()
