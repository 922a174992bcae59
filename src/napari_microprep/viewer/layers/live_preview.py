"""The preview: a layer over the input that shows the visible part of the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from napari.layers import Labels, Layer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QPushButton

from napari_microprep.engine.execution.job import Cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Plane
from napari_microprep.engine.steps.preview import Preview, Previewer
from napari_microprep.engine.steps.step import Step
from napari_microprep.viewer.base.controls import Rows, row, set_tooltip
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers.appearance import LayerStyle
from napari_microprep.viewer.layers.convert import (
    AUXILIARY,
    above_pixels,
    displayable,
    value_range,
)
from napari_microprep.viewer.layers.geometry import current_plane, placed_over, visible_box
from napari_microprep.viewer.layers.overlays import is_blended, step_options
from napari_microprep.viewer.layers.refilling import set_options

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

# Quick work may finish, so that the picture keeps moving while a slider is dragged.
_SECONDS_BEFORE_INTERRUPTING = 0.15

_previews: WeakSet[LivePreview] = WeakSet()


class LivePreview(Rows):
    """The Preview tick box and the before/after switch. Call `refresh` when `steps` change.

    Attributes
    ----------
    source
        Gives the image that the steps start from; by default the panel's input.
    look
        Gives the look of that image; by default that of the input layer.
    layer_options
        Gives further options of the layer, such as the colours of labels.
    quiet
        Whether to leave the status line to the widget, but for errors.
    examine
        Called in the background with each preview, its steps, and the image and plane that it
        is of; `shown` passes on its result.
    note
        A line to add to what the preview says of itself.
    """

    shown = Signal(object, object)
    """The `Preview`, and what `examine` returned."""

    def __init__(self, panel: Panel, steps: Callable[[], Sequence[Step]]) -> None:
        super().__init__()
        self._panel, self._viewer, self._steps = panel, panel.viewer, steps
        self.source: Callable[[], Image] = panel.image
        self.look: Callable[[], LayerStyle] = lambda: LayerStyle.of(panel.layer)
        self.layer_options: Callable[[], dict[str, Any]] = dict
        self.examine: Callable[[Preview, Sequence[Step], Image, Plane], Any] | None = None
        self.note = ""
        self.quiet = False
        self.layer: Layer | None = None
        self.latest: Preview | None = None
        self._veiled: Layer | None = None
        self._as_channel = False
        self._drawn_for = 0
        self._previewer = Previewer()
        self._requested: Sequence[Step] = ()
        self._messages: list[str] = []
        self._worker = Worker(self)
        self._worker.failed.connect(self._on_failure)
        self._worker.progressed.connect(self._on_progress)
        # One zoom fires several events; wait for the last.
        self._soon = Debouncer(self, self._request)
        self.enabled = QCheckBox("Preview")
        set_tooltip(self.enabled, "Show the result for what is on screen, as you change things.")
        self.enabled.toggled.connect(self._on_toggle)
        self.before = QPushButton("Show before")
        self.before.setCheckable(True)
        self.before.setEnabled(False)
        set_tooltip(self.before, "Switch between the image before and after.")
        self.before.toggled.connect(self._on_before)
        self.add(None, row(self.enabled, self.before))
        camera, dims = self._viewer.scene.camera.events, self._viewer.dims.events
        moves = camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay
        for emitter in (*moves, self._viewer.canvas.events.size):
            panel.listen(emitter, self.refresh)
        panel.listen(self._viewer.layers.events.removed, self._on_layer_removed)
        panel.input.changed.connect(self._start_afresh)
        panel.input_changed.connect(self.refresh)
        panel.hidden.connect(self.stop)
        panel.closed.connect(self.stop)
        _previews.add(self)

    def refresh(self, _event: Any = None) -> None:
        if self.enabled.isChecked():
            self._soon.start(0)

    def stop(self) -> None:
        self.enabled.setChecked(False)

    def _on_toggle(self, enabled: bool) -> None:
        self.before.setChecked(False)
        self.before.setEnabled(enabled)
        if enabled:  # two previews would hide each other
            for other in list(_previews):
                if other is not self and other._viewer is self._viewer and other.layer is not None:
                    other.stop()
        elif self._panel.status.text().startswith("Preview"):
            self._panel.status.say(self._panel.hint)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._worker.cancel()
        self._previewer = Previewer()
        # Not at once: this may be napari's own report of a change to the list of layers.
        self._soon.start(0)

    def _on_before(self, before: bool) -> None:
        self.before.setText("Show after" if before else "Show before")
        if self.layer is not None:
            self.layer.visible = not before
        self._veil_input()

    def _veil_input(self) -> None:
        """Labels are clear where they are 0 and channels add up, so neither covers its input."""
        source, layer = self._panel.layer, self.layer
        both_labels = isinstance(source, Labels) and isinstance(layer, Labels)
        replaces = both_labels or (layer is not None and self._as_channel)
        wanted = source if replaces and not self.before.isChecked() else None
        if self._veiled is not None and self._veiled is not wanted:
            self._veiled.visible, self._veiled = True, None
        if wanted is not None and wanted.visible:
            wanted.visible, self._veiled = False, wanted

    def _request(self) -> None:
        if not self.enabled.isChecked():
            self._remove_layer()
            return
        try:
            if self._drawn_for != id(self._panel.shown):  # it would lie over another image
                self._remove_layer()
            self._submit()
        except (ValueError, OSError) as error:
            self._worker.cancel()
            self._on_failure(error)

    def _submit(self) -> None:
        shown, image, steps = self._panel.image(), self.source(), list(self._steps())
        layer, previewer, examine = self._panel.layer, self._previewer, self.examine
        dy, dx = shown.origin[0] - image.origin[0], shown.origin[1] - image.origin[1]
        view = visible_box(self._viewer, layer).shifted(dy, dx)
        indices = dict(zip(shown.axes, current_plane(self._viewer, layer), strict=False))
        if image.channels and shown.channels and "C" not in indices:  # one of them was selected
            indices["C"] = (*image.channels, shown.channels[0]).index(shown.channels[0])
        lengths = zip(image.axes, image.raster.planes, strict=False)
        plane = tuple(min(indices.get(axis, 0), length - 1) for axis, length in lengths)
        look = self.look()

        def compute() -> tuple[Preview, LayerStyle, Any] | None:
            preview = previewer.preview(image, steps, view, plane)
            if preview is None:
                return None
            after = look.after(steps, preview.after.dtype, lambda: value_range(preview.after))
            return preview, after, examine and examine(preview, steps, image, plane)

        def show(outcome: tuple[Preview, LayerStyle, Any] | None) -> None:
            if layer is not self._panel.layer:
                return
            if outcome is None:
                self._remove_layer()
                self._say("Preview: nothing of the result is in view.")
                return
            preview, after, found = outcome
            corner = preview.corner[0] - dy, preview.corner[1] - dx
            place = placed_over(layer, corner, preview.scale)
            self._draw(preview, after, {**step_options(steps if after.labels else ()), **place})
            self._describe(preview)
            self.shown.emit(preview, found)

        if steps != self._requested:
            self._messages = []
            if self._worker.seconds_running > _SECONDS_BEFORE_INTERRUPTING:
                self._worker.cancel()
        self._requested = steps
        self._worker.start(compute, show)

    def _draw(self, preview: Preview, look: LayerStyle, place: dict[str, Any]) -> None:
        pixels = displayable(preview.after)
        options = {**look.options, **place, **self.layer_options()}
        picture = self._panel.shown.picture_of(self._panel.layer)
        channels = picture.layers if picture else []
        self._as_channel = not look.labels and any(map(is_blended, channels))
        if not look.labels:  # it hides the input, or takes its place among the other channels
            blending = "additive" if self._as_channel else "translucent"
            options |= {"blending": blending, "opacity": 1.0}
        layer = self.layer
        if layer is None or not _can_show(layer, pixels, look):
            self._remove_layer()
            self._add_layer(pixels, look, options)
        else:
            layer.data = pixels
            set_options(layer, options)
        self._panel.shown.bring_forward()
        self.latest, self._drawn_for = preview, id(self._panel.shown)
        self._veil_input()

    def _add_layer(self, pixels: Any, look: LayerStyle, options: dict[str, Any]) -> None:
        options |= {"name": "Preview", "metadata": dict(AUXILIARY)}
        options |= {} if look.labels else {"rgb": pixels.ndim == 3}
        self.layer = Layer.create(pixels, options, "labels" if look.labels else "image")
        self.layer.visible = not self.before.isChecked()
        layers = self._viewer.layers
        selected, active = set(layers.selection), layers.selection.active
        with self._panel.workspace.changing():  # or widgets would take it for a new choice
            layers.insert(above_pixels(self._viewer), self.layer)
            if active is None:
                layers.selection = selected
            else:  # the user may be drawing in it
                layers.selection.active = active

    def _remove_layer(self) -> None:
        layer, self.layer, self.latest = self.layer, None, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
        self._veil_input()

    def _on_layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.stop()

    def _describe(self, preview: Preview) -> None:
        job = self._worker.job
        assert job is not None
        # What a step says while it prepares is said once, but holds for every later view.
        self._messages = list(dict.fromkeys([*self._messages, *job.notes, *job.warnings]))
        shares = [f"In view, {line}." for line in job.all_warnings() if line not in job.warnings]
        if preview.exact:
            quality = "Preview: exact."
        elif preview.scale != (1, 1):
            quality = "Preview: approximate. Zoom in for full resolution."
        else:
            quality = "Preview: approximate. Apply gives the exact result."
        if self.layer is not None:
            self.layer.name = "Preview" if preview.exact else "Preview (approximate)"
        self._say("\n".join(filter(None, [quality, *self._messages, *shares, self.note])))

    def _say(self, text: str) -> None:
        if not (self.quiet or self._panel.worker.busy):
            self._panel.status.say(text)

    def _on_progress(self, label: str, done: int, total: int, _seconds: float) -> None:
        if self.enabled.isChecked() and label and not total:
            self._say(f"Preview: {label.rstrip('…')}…")
        elif self.enabled.isChecked():
            detail = (
                f" {label}, {100 * done // total} %" if total > 1 and label != "Preview" else ""
            )
            self._say(f"Preview: working…{detail}")

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self._remove_layer()
            self._panel.show_error(error)


def _can_show(layer: Layer, pixels: Any, look: LayerStyle) -> bool:
    same_data = (layer.data.ndim, layer.data.dtype) == (pixels.ndim, pixels.dtype)
    return isinstance(layer, Labels) == look.labels and (same_data or look.labels)
