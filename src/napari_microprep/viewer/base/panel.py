"""The base of every widget: a view of the document of its input layer."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

from magicgui.widgets import Widget
from napari import Viewer
from napari.layers import Layer
from psygnal import Signal
from qtpy.QtWidgets import QPushButton

from napari_microprep.engine.execution.job import Cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.io.storage import scratch
from napari_microprep.viewer.base.controls import enlist, set_tooltip
from napari_microprep.viewer.base.frame import Frame
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.notice import Notice
from napari_microprep.viewer.base.worker import Debouncer
from napari_microprep.viewer.compat.canvas_guard import guard_canvas
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.compat.warm_up import warm_up
from napari_microprep.viewer.layers import events, results
from napari_microprep.viewer.layers.convert import holds_pixels
from napari_microprep.viewer.layers.document_layers import DocumentLayers
from napari_microprep.viewer.layers.geometry import shows_everything
from napari_microprep.viewer.layers.workspace import workspace_of
from napari_microprep.workflow.document import Document

NO_IMAGE = "Open an image first, or try File > Open Sample > Microprep."
INSTANT_BYTES = 64 << 20
"""The layers of an image up to this size follow each change of its document unasked."""

_MILLISECONDS_TO_DOCK = 100


class Panel(Frame):
    """A subclass adds its rows, names its fields with `expose`, and defines `apply`.

    It keeps no state about an image: that is in `document`. The input follows napari's active
    layer until the user picks one from the list.

    Attributes
    ----------
    result
        What calling the widget returns. `results.apply_steps` sets it to the new layer.
    """

    needs_input: ClassVar[bool] = True
    applies_changes: ClassVar[bool] = True
    """Whether changes that are pending in the document are computed before it is used."""
    hint: ClassVar[str] = ""
    """What to do next, shown while there is nothing else to say."""

    input_changed = Signal()
    """Just before `on_input_changed`."""
    document_changed = Signal()
    """Any widget has edited the input's document, or there is another input."""

    def __init__(self, napari_viewer: Viewer) -> None:
        warm_up()
        super().__init__()
        # Layers that came through napari's proxy could not be told apart by identity.
        self.viewer: Viewer = unwrapped(napari_viewer)
        guard_canvas(self.viewer)
        self.workspace = workspace_of(self.viewer)
        self.layer_choices: list[LayerChoice] = []
        self.result: Any = None
        self._seen: Image | None = None
        self._running_on: Layer | None = None
        self._earlier_inputs: list[weakref.ref[Layer]] = []
        self._helpers: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._outdated_helpers: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._waiting: list[Callable[[], object]] = []
        self._pinned = self._catching_up = self._just_revealed = self._outlives_input = False
        self._given_up_on: object = None
        self._soon = Debouncer(self, self._tidy_up)
        self.input = LayerChoice(self, holds_pixels, name="input")
        if self.needs_input:
            self._follow_input()
        self.listen(self.viewer.layers.events.removed, self._on_layer_removed)
        self.listen(events.replaced, self._on_layer_replaced)
        self._say_hint()
        self._refitting, self._first_view = Debouncer(self, self._refit), self._view()
        if shows_everything(self.viewer):
            self.revealed.connect(self._refit_soon)
        threading.Thread(target=scratch.clean_up, daemon=True).start()  # what a crash left

    def _follow_input(self) -> None:
        self.body.add("Image", self.input, "The layer to work on. It is never changed.")
        self.expose(self.input)
        self.notice = Notice(self)
        self._follow_active_layer()
        self._note_input()
        self.listen(self.viewer.layers.selection.events.active, self._follow_active_layer)
        self.listen(events.changed, self._on_any_document)
        self.listen(events.filtered, self._on_filtered)
        self.input.box.activated.connect(self._pin)
        self.input.changed.connect(self._on_other_layer)
        self.input.edited.connect(self._on_layer_edited)
        self.revealed.connect(self._on_revealed)

    def _refit_soon(self) -> None:
        self.revealed.disconnect(self._refit_soon)
        self._refitting.start(_MILLISECONDS_TO_DOCK)

    def _refit(self) -> None:
        """The dock has taken a part of the canvas, and napari would leave the image cut off."""
        if self._view() == self._first_view and not shows_everything(self.viewer):
            self.viewer.fit_to_view()

    def _view(self) -> tuple[float, ...]:
        camera = self.viewer.scene.camera
        return tuple(round(number, 4) for number in (camera.zoom, *camera.center))

    def expose(self, *fields: Widget) -> None:
        """Make `fields`, which have names and are in some `Rows`, members of this container."""
        enlist(self, fields, len(self))

    def __call__(self, **values: Any) -> Any:
        """Set the fields that are named, apply, and wait for the `result`. Errors are raised."""
        self.wait()
        for name, value in values.items():
            self[name].value = value
        self.result = self._failure = None
        if self.needs_input and self.applies_changes and self.shown.pending:
            results.show_changes(self)
            self.wait()
        if self._failure is None:
            self.apply()
            self.wait()
        failure, self._failure = self._failure, None
        result, self.result = self.result, None
        if failure is not None and not isinstance(failure, Cancelled):
            raise failure
        return result

    def apply(self) -> None:
        """Start the widget's main action."""
        raise NotImplementedError

    @property
    def layer(self) -> Layer | None:
        return self.input.layer

    @property
    def shown(self) -> DocumentLayers:
        """The layers of the input's document. Raises ValueError if there is no input."""
        if self.layer is None:
            raise ValueError(NO_IMAGE)
        return self.workspace.document_of(self.layer)

    @property
    def document(self) -> Document:
        return self.shown.document

    @property
    def stage(self) -> int:
        """Which of the document's stages the input is."""
        return self.shown.stage_of(self.layer)

    def image(self) -> Image:
        """What the input shows, with all channels: the same object until that changes."""
        picture = self.shown.picture_of(self.layer)
        assert picture is not None
        return picture.image

    def record(self, measurement: Declaration, *, merge: Hashable = None) -> None:
        """Put `measurement` of the input in the document, in place of one of that name."""
        self.document.record(measurement, self.stage, merge=merge)

    def on_input_changed(self) -> None:
        """Called when there is another input layer, or none, or its pixels or scale changed."""

    def use_layer(self, layer: Layer) -> None:
        """Make `layer` the input."""
        self._pinned = False
        self.input.choose(layer)

    def leave(self, layer: Layer | None) -> None:
        """Go back to the earlier input if `layer`, which is chosen for another role, is this one.

        A new layer is active, so it has become the input before the user could give it its role.
        """
        if layer is not None and layer is self.layer:
            earlier = (reference() for reference in reversed(self._earlier_inputs))
            self.input.choose(next((e for e in earlier if e not in (None, layer)), layer))

    def add_helper(self, layer: Layer) -> None:
        """`layer` only serves this widget and this image: it goes with `remove_helpers`."""
        self._helpers.add(layer)
        self.shown.own(layer)

    def remove_helpers(self) -> None:
        """Called by the widget when its job is done, and when it closes."""
        for layer in [layer for layer in self._helpers if layer in self.viewer.layers]:
            self.viewer.layers.remove(layer)

    def remove_helpers_soon(self) -> None:
        """As `remove_helpers`, for a caller that may be inside one of napari's layer events."""
        self._outdated_helpers |= self._helpers
        self._soon.start(0)

    def button(
        self, text: str, action: Callable[[], object], tooltip: str = "", *, waits: bool = True
    ) -> QPushButton:
        """A button whose errors go to the status line. It `waits` for pending changes."""

        def act() -> None:
            with self.reporting():
                self.when_applied(action) if waits and self.applies_changes else action()

        button = QPushButton(text)
        set_tooltip(button, tooltip)
        button.clicked.connect(lambda: act())
        return button

    def when_applied(self, action: Callable[[], object]) -> None:
        """Call `action` once the layers show all that is in the document; now, if they do."""
        if not (self.needs_input and self.layer is not None and self.shown.pending):
            action()
            return
        if not self._catching_up:
            self.catch_up()
        self._waiting.append(action)

    def catch_up(self) -> None:
        """Start computing the changes that are pending in the document."""
        results.show_changes(self, self._on_caught_up)
        self._catching_up, self._given_up_on = True, self.document.history

    def standing_refusal(self) -> str:
        """Why the last changes could not be computed, if the status line still says so."""
        is_standing = self._given_up_on is not None and self.status.level == "error"
        return self.status.text() if is_standing else ""

    def run(
        self,
        function: Callable[[], Any],
        on_done: Callable[[Any], str | None],
        *,
        saving: str = "",
        outlives_input: bool = False,
    ) -> None:
        """As `Frame.run`. It stops if the input is deleted or, as a rule, computed anew."""
        super().run(function, on_done, saving=saving)
        self._running_on = self.layer if self.needs_input else None
        self._outlives_input = outlives_input or bool(saving)

    def _on_caught_up(self) -> None:
        self._catching_up, self._given_up_on = False, None

    def _on_idle(self) -> None:
        super()._on_idle()
        failed, self._catching_up, self._running_on = self._catching_up, False, None
        waiting, self._waiting = self._waiting, []
        for action in () if failed else waiting:
            with self.reporting():
                self.when_applied(action)
        self._soon.start(0)

    def _tidy_up(self) -> None:
        """What must not be done while napari reports a change to its layers."""
        revealed, self._just_revealed = self._just_revealed, False
        for layer in [layer for layer in self._outdated_helpers if layer in self.viewer.layers]:
            self.viewer.layers.remove(layer)
        self.workspace.remove_orphans()
        if not self.needs_input:
            return
        with self.reporting():
            if self.layer is not None:
                self._keep_up(self.shown, revealed)
            self.notice.refresh()

    def _keep_up(self, shown: DocumentLayers, revealed: bool) -> None:
        shown.roi.refresh()
        if not in_front(self.native):
            return
        self.workspace.focus(shown)
        is_quick = shown.document.source.raster.nbytes <= INSTANT_BYTES
        is_due = (revealed and self.applies_changes) or (is_quick and not shown.previewed)
        is_free = not (self.worker.busy or shown.computing)
        if shown.pending and is_due and is_free and self._given_up_on is not shown.document.history:
            self.catch_up()

    def _on_revealed(self) -> None:
        self._just_revealed = True
        self._soon.start(0)

    def _on_any_document(self, _event: Any = None) -> None:
        if self.layer is not None and self.layer in self.viewer.layers:
            if self.image() is not self._seen:
                self._on_input_edited()
            self.document_changed.emit()
            self._soon.start(0)

    def _pin(self, _index: int) -> None:
        self._pinned = True

    def _follow_active_layer(self, _event: Any = None) -> None:
        active = self.viewer.layers.selection.active
        in_other_role = any(choice.layer is active for choice in self.layer_choices)
        if not (self._pinned or in_other_role or self.worker.busy or self.workspace.is_changing):
            self.input.choose(active)

    def _note_input(self) -> None:
        self._seen = None if self.layer is None else self.image()
        if self.layer is not None:
            self._earlier_inputs = [*self._earlier_inputs[-3:], weakref.ref(self.layer)]
        self._soon.start(0)

    def _on_other_layer(self) -> None:
        self._say_hint()
        self._on_input_edited()
        self.document_changed.emit()

    def _on_layer_edited(self) -> None:
        if not self.workspace.is_changing:  # else the document says so when all is in place
            self._on_input_edited()

    def _on_input_edited(self) -> None:
        with self.reporting():
            self._note_input()
            self.input_changed.emit()
            self.on_input_changed()

    def _say_hint(self) -> None:
        if not self.worker.busy:
            self.status.say(NO_IMAGE if self.needs_input and self.layer is None else self.hint)

    def _on_layer_replaced(self, event: Any) -> None:
        if event.old is self._running_on:
            self._running_on = event.new
            if self.worker.busy and not self._outlives_input:
                self.cancel("Stopped, because the image has changed.")

    def _on_filtered(self, event: Any) -> None:
        if event.old is self.layer and (self._outlives_input or not self.worker.busy):
            self.input.choose(event.new)

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self._running_on and self.worker.busy:
            self.cancel("Stopped, because the layer was deleted.")
        if event.value is self.result:
            self.result = None
        if self.layer is None:
            self._pinned = False

    def _shut_down(self) -> None:
        super()._shut_down()
        self._waiting, self._seen, self.result = [], None, None
        self.remove_helpers()
