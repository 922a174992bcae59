"""The frame of every widget: an input layer, a scrolling body, actions and a status line."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import QEvent, QSize, Qt, Signal
from qtpy.QtWidgets import (
    QDockWidget,
    QFrame,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_microprep.engine.execution.job import EXPECTED_ERRORS, Cancelled, explain
from napari_microprep.engine.image import Image
from napari_microprep.io.storage import scratch
from napari_microprep.viewer.base.controls import SPACING, Rows, set_tooltip
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.status import Status
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.compat.canvas_guard import guard_canvas
from napari_microprep.viewer.compat.docking import Tab
from napari_microprep.viewer.layers.convert import holds_pixels, image_of

NO_IMAGE = "Open an image first, or try File > Open Sample > Microprep."


class Panel(QWidget):
    """Add rows to `body` and buttons to `actions_area`, then call `on_input_changed` once.

    The input follows napari's active layer until the user picks one from the list.
    """

    needs_input: ClassVar[bool] = True
    hint: ClassVar[str] = ""
    """What to do next, shown while there is nothing else to say."""

    closed = Signal()
    hidden = Signal()
    """Its dock was hidden, or another tab covers it."""
    revealed = Signal()

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # Layers that came through napari's proxy could not be told apart by identity.
        self.viewer: Viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.body, self.actions_area, self.status = Rows(), Rows(), Status()
        guard_canvas(self.viewer)
        self.worker = Worker(self)
        self._listening: list[tuple[Any, Callable[..., object]]] = []
        self._image: Image | None = None
        self._running_on: Layer | None = None
        self._stop_reason = ""
        self._pinned = False
        self._lay_out()
        self.input = LayerChoice(self, holds_pixels)
        if self.needs_input:
            self.body.add("Image", self.input, "The layer to work on. It is never changed.")
            self._follow_active_layer()
            self.listen(self.viewer.layers.selection.events.active, self._follow_active_layer)
            self.input.activated.connect(self._pin)
            self.input.changed.connect(self._on_other_layer)
            self.input.edited.connect(self._on_input_edited)
        self.listen(self.viewer.layers.events.removed, self._on_layer_removed)
        self.worker.progressed.connect(self._on_progress)
        self.worker.failed.connect(self.show_error)
        self.worker.idle.connect(self._on_idle)
        self.status.cancel.clicked.connect(lambda: self.cancel())
        self._say_hint()
        threading.Thread(target=scratch.clean_up, daemon=True).start()  # what a crash left

    def _lay_out(self) -> None:
        page = QWidget()
        page_layout = QVBoxLayout(page)
        page_layout.setContentsMargins(0, 0, SPACING, 0)
        page_layout.addWidget(self.body)
        page_layout.addStretch()
        self.scroll_area = QScrollArea()
        self.scroll_area.setWidget(page)
        self.scroll_area.setWidgetResizable(True)
        self.scroll_area.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll_area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAsNeeded)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, SPACING, 6, SPACING)
        layout.setSpacing(SPACING)
        layout.addWidget(self.scroll_area, stretch=1)
        layout.addWidget(self.actions_area)
        layout.addWidget(self.status)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(340)

    def sizeHint(self) -> QSize:
        return QSize(360, 560)

    @property
    def layer(self) -> Layer | None:
        return self.input.layer

    @property
    def busy(self) -> bool:
        """Whether any work of this widget, a preview included, is under way."""
        working = any(worker.busy for worker in self.findChildren(Worker))
        return working or any(timer.isActive() for timer in self.findChildren(Debouncer))

    def image(self) -> Image:
        """The input layer at full resolution: the same object until the layer changes."""
        if self.layer is None:
            raise ValueError(NO_IMAGE)
        if self._image is None:
            self._image = image_of(self.layer)
        return self._image

    def on_input_changed(self) -> None:
        """Called when there is another input layer, or none, or its data or place changed."""

    def use_layer(self, layer: Layer) -> None:
        """Make `layer` the input."""
        self._pinned = False
        self.input.choose(layer)

    def listen(self, emitter: Any, callback: Callable[..., object]) -> None:
        """Connect to one of napari's events until the widget closes."""
        emitter.connect(callback)
        self._listening.append((emitter, callback))

    def button(self, text: str, action: Callable[[], object], tooltip: str = "") -> QPushButton:
        """A button whose errors go to the status line."""

        def act() -> None:
            with self.reporting():
                action()

        button = QPushButton(text)
        set_tooltip(button, tooltip)
        button.clicked.connect(lambda: act())
        return button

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

    def run(self, function: Callable[[], Any], on_done: Callable[[Any], str | None]) -> None:
        """Call `function` in the background, with progress and Cancel; it must not touch Qt.

        `on_done` gets the result on the GUI thread, and returns what to tell the user.
        """
        if self.worker.busy:
            raise ValueError("Wait for the running work to finish, or cancel it.")

        def finish(result: Any) -> None:
            job, self._running_on = self.worker.job, None
            assert job is not None
            lines = [on_done(result), *job.messages()]
            if not self.worker.busy:
                self.status.say(
                    "\n".join(filter(None, lines)), "warning" if job.all_warnings() else "info"
                )

        self._running_on = self.layer if self.needs_input else None
        self.status.show_progress("", 0, 0, 0)
        self.actions_area.setEnabled(False)
        self.worker.start(function, finish)

    def cancel(self, reason: str = "Cancelled.") -> None:
        self._stop_reason = reason
        self.worker.cancel()

    def _on_progress(self, label: str, done: int, total: int, seconds: float) -> None:
        stopping = self.worker.job is not None and self.worker.job.stop.is_set()
        self.status.show_progress(
            *(("Stopping", 0, 0, 0) if stopping else (label, done, total, seconds))
        )

    def _on_idle(self) -> None:
        self._running_on = None
        self.status.hide_progress()
        self.actions_area.setEnabled(True)

    def _pin(self, _index: int) -> None:
        self._pinned = True

    def _follow_active_layer(self, _event: Any = None) -> None:
        active = self.viewer.layers.selection.active
        in_other_role = any(choice.layer is active for choice in self.findChildren(LayerChoice))
        if not (self._pinned or in_other_role or self.worker.busy):
            self.input.choose(active)

    def _on_other_layer(self) -> None:
        self._say_hint()
        self._on_input_edited()

    def _on_input_edited(self) -> None:
        self._image = None
        with self.reporting():
            self.on_input_changed()

    def _say_hint(self) -> None:
        if not self.worker.busy:
            self.status.say(NO_IMAGE if self.needs_input and self.layer is None else self.hint)

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self._running_on:
            self.cancel("Stopped, because the layer was deleted.")
        if self.layer is None:
            self._pinned = False

    def event(self, event: QEvent) -> bool:
        kind = event.type()
        # Closing its dock only takes a widget's parent away.
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not self.parent()):
            self._shut_down()
        elif kind == QEvent.Type.ParentChange and isinstance(dock := self.parent(), QDockWidget):
            tab = Tab(dock)
            tab.covered.connect(self.hidden)
            tab.uncovered.connect(self.revealed)
        elif kind == QEvent.Type.Show and not event.spontaneous():
            self.revealed.emit()
        elif kind == QEvent.Type.Hide and not event.spontaneous():
            self.hidden.emit()
        return super().event(event)

    def _shut_down(self) -> None:
        for worker in self.findChildren(Worker):
            worker.cancel()
        while self._listening:
            emitter, callback = self._listening.pop()
            emitter.disconnect(callback)
        self.closed.emit()
        self._image = None
