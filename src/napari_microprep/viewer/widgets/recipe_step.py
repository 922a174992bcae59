"""The part of the Recipe widget in which one step is changed: parameters, channel and ROI."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from napari.layers import Shapes
from qtpy.QtCore import Signal

from napari_microprep.engine.image import Image
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.viewer.base.controls import Rows, delist, row
from napari_microprep.viewer.editors import only_channel
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.appearance import level_span
from napari_microprep.viewer.layers.shapes import add_shapes_over, named_rois_of, show_rois
from napari_microprep.workflow.regions import moved

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel


class StepEditor(Rows):
    """Shows `declaration`. The fields of `form` are also fields of the panel."""

    edited = Signal(object)
    """The changed declaration."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self.declaration: Declaration | None = None
        self.form: Form | None = None
        self.shapes: Shapes | None = None
        self._given: Image | None = None
        self.channel = only_channel.OnlyChannelEditor()
        self.edit_roi = panel.button("Edit", self._edit_roi, "Move, add and delete its shapes.")
        self.use_roi = panel.button(
            "Use chosen", self._use_roi, "Take the ROI that is chosen in the other widgets."
        )
        self.clear_roi = panel.button("Whole image", lambda: self._set_rois(()))
        self._roi_row = row(self.edit_roi, self.use_roi, self.clear_roi)
        self.add("Channels", self.channel, only_channel.HELP)
        self.add("Its ROI", self._roi_row)
        self.channel.changed.connect(lambda value: self._change(only_channel=value))
        self.show_step(None, None)

    def show_step(self, declaration: Declaration | None, given: Image | None) -> None:
        """`given` is the image that the step works on."""
        self._given = given
        if declaration is not self.declaration:
            self.declaration = declaration
            self._make_form()
        self.show_row(self.channel, isinstance(declaration, Step) and self._has_channels())
        self.show_row(self._roi_row, declaration is not None and declaration.takes_roi)
        self.clear_roi.setEnabled(declaration is not None and bool(declaration.roi))

    def _has_channels(self) -> bool:
        return self.channel.has_choice and getattr(self.declaration, "takes_roi", False)

    def _make_form(self) -> None:
        panel, declaration = self._panel, self.declaration
        if self.form is not None:
            self.form.retire()
            delist(panel, list(self.form))
            self.remove(self.form)
        self.form = self.shapes = None
        panel.remove_helpers_soon()
        if declaration is None or self._given is None:
            return
        self.form, span = Form(type(declaration), panel=panel), level_span(panel.layer, self._given)
        self.form.adapt(self._given, span)
        self.form.load(declaration)
        with self.channel.changed.blocked():
            self.channel.adapt(self._given, span)
            self.channel.value = getattr(declaration, "only_channel", None)
        self.form.changed.connect(self._on_form)
        self.add(None, self.form, at=0)
        panel.expose(*self.form)

    def _on_form(self) -> None:
        assert self.form is not None
        with self._panel.reporting():
            self._change(**self.form.values())

    def _change(self, **values: Any) -> None:
        assert self.declaration is not None
        with self._panel.reporting():
            if (changed := self.declaration.changed(**values).unbound()) != self.declaration:
                self.declaration = changed
                self.edited.emit(changed)

    def _set_rois(self, rois: tuple[Roi, ...]) -> None:
        self.shapes = None
        self._panel.remove_helpers()
        self._change(roi=rois)

    def _use_roi(self) -> None:
        assert self._given is not None
        if not (rois := self._panel.shown.roi.rois_on(self._given)):
            raise ValueError("No ROI is chosen: press Edit to draw one for this step.")
        self._set_rois(rois)

    def _edit_roi(self) -> None:
        panel, step, given = self._panel, self.declaration, self._given
        assert step is not None and given is not None
        if any(roi.kind == "mask" for roi in step.roi):
            raise ValueError("This ROI is a mask: choose another ROI, and press “Use chosen”.")
        panel.remove_helpers()
        self.shapes = shapes = add_shapes_over(panel.viewer, panel.layer, f"ROI of {step.title}")
        panel.add_helper(shapes)
        show_rois(shapes, moved(step.roi, given, panel.image()), panel.layer)
        shapes.mode = "select" if step.roi else "add_rectangle"
        shapes.events.data.connect(self._on_shapes)
        panel.status.say("Move, add and delete shapes on the image. The step follows them.")

    def _on_shapes(self, event: Any) -> None:
        panel, given = self._panel, self._given
        if event.source is self.shapes and given and not str(event.action).endswith("ing"):
            self._change(roi=moved(named_rois_of(event.source, panel.layer), panel.image(), given))
