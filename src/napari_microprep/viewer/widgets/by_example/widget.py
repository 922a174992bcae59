"""The widget in which phases are taught by drawing on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import CheckBox, ComboBox, SpinBox
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils.colormaps import DirectLabelColormap
from qtpy.QtWidgets import QButtonGroup

from napari_microprep.engine.execution.job import Cancelled
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.steps.step import Step
from napari_microprep.measure.classification.marks import (
    Shape,
    marks_of_labels,
    marks_of_shapes,
    thinned,
)
from napari_microprep.measure.classification.model import SUFFIX, PhaseModel
from napari_microprep.measure.classification.steps import ClassifyPhases, WithDoubt
from napari_microprep.measure.classification.training import Marked, apart_from, train
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_to_open,
    ask_to_save,
    proposed_path,
    row,
    text_label,
)
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.convert import holds_pixels, image_of
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.viewer.widgets.by_example.drawing import Drawing
from napari_microprep.viewer.widgets.by_example.phase_list import PhaseChooser, usual_phase

_TOOLS = {
    "Brush": ("add_path", "Drag a stroke along the phase."),
    "Outline": ("add_polygon_lasso", "Drag round an area of the phase."),
    "Box": ("add_rectangle", "Drag a box inside the phase."),
    "Select": ("select", "Click an example, and press Delete to remove it."),
}
_EXPOSURES = (
    ("Find it, and ask if in doubt", "auto"),
    ("Same as the examples", "same"),
    ("Likeliest", "likeliest"),
)
_MODELS = f"Phase models (*{SUFFIX})"
_TOO_FEW = "Click a phase and drag over it in the image; then another. A double click names it."
_CORRECT = "Draw where it is wrong or unsure; then press Apply."


class ByExampleWidget(Panel):
    """Name the phases, draw on each, and see the whole view follow.

    The examples stay when the input changes, so that those of several images add up. Apply puts
    the model, with its examples, in the document.
    """

    hint: ClassVar[str] = _TOO_FEW

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.input.accepts = lambda layer: holds_pixels(layer) and not isinstance(layer, Labels)
        self.input.refresh()
        self.model: PhaseModel | None = None
        self._others: PhaseModel | None = None
        """The model that was taken over, without the shapes that it has of this image."""
        self._is_complete = False
        """Whether it had none, and so can be used as it is."""
        self._drawn_on: tuple[object, ...] = ()
        self._mode = "add_path"
        self._learner, self._later = Worker(self), Debouncer(self, self._learn)
        self.drawing, self.phases = Drawing(self, self._learn_soon), PhaseChooser()
        self.phases.show_phases([usual_phase(1), usual_phase(2)])
        self.brush = SpinBox(value=5, min=1, max=500, name="brush")
        self.unsure = CheckBox(value=True, text="Show in white where it is unsure", name="unsure")
        self.exposure = ComboBox(choices=_EXPOSURES, name="exposure")
        self.roi, self.sources = RoiChoice(self, can_crop=False), text_label()
        self.painted = LayerChoice(self, self._holds_examples, nothing="None", name="painted")
        self.preview = LivePreview(self, self._preview_steps)
        self._lay_out_examples()
        self.expose(self.brush, self.unsure, self.exposure, self.roi, self.painted)
        self._connect()
        self.on_input_changed()

    def _lay_out_examples(self) -> None:
        button, more = self.button, Fold()
        self.tools = {
            text: button(text, partial(self._draw, mode), tip, waits=False)
            for text, (mode, tip) in _TOOLS.items()
        }
        self._tool_group = QButtonGroup(self.native)
        for tool in self.tools.values():
            tool.setCheckable(True)
            self._tool_group.addButton(tool)
        self.add_button = button("Add phase", self._add_phase, waits=False)
        remove = button("Remove", self.phases.remove, "Remove it and its examples.", waits=False)
        colour = button("Colour…", self.phases.recolour, waits=False)
        self.body.add(None, self.phases, "Click a phase to draw on it, and twice to name it.")
        self.body.add(None, row(self.add_button, remove, colour))
        self.body.add(None, row(*self.tools.values()))
        self.body.add("Brush (px)", self.brush, "Keep it narrower than the phase.")
        self.body.add("Exposure", self.exposure, "Of images without examples, as in a batch.")
        for part in (self.unsure, self.sources, more):
            self.body.add(None, part)
        more.rows.add("Labels", self.painted, "A Labels layer that holds further examples.")
        more.rows.add(None, self.roi)
        self.apply_button = button("Apply", self.apply, "Add the phases of the whole image.")
        self.save_button = button("Save model…", self._save, "Save it with its examples.")
        self.open_button = button("Open…", self._open, "Open a saved model.")
        self.clear_button = button("Clear", self._clear, "Forget all examples.", waits=False)
        self.actions_area.add(None, self.preview)
        self.actions_area.add(
            None, row(self.apply_button, self.save_button, self.open_button, self.clear_button)
        )

    def _connect(self) -> None:
        self.preview.layer_options = self._preview_options
        self._learner.failed.connect(self._on_not_learnt)
        self.phases.itemClicked.connect(lambda _: self.tools[self._tool].click())
        self.phases.edited.connect(self._on_phases)
        self.brush.changed.connect(lambda: self.tools["Brush"].click())
        for control in (self.unsure, self.exposure, self.roi):
            control.changed.connect(self.preview.refresh)
        self.painted.changed.connect(self._learn_soon)
        self.painted.edited.connect(self._learn_soon)
        self.hidden.connect(self.remove_helpers_soon)

    @property
    def _tool(self) -> str:
        drawing = (text for text, (mode, _) in _TOOLS.items() if mode == self._mode != "select")
        return next(drawing, "Brush")

    def _holds_examples(self, layer: Layer) -> bool:
        return isinstance(layer, Labels) and holds_pixels(layer)

    def _add_phase(self) -> None:
        self.phases.add()
        if self.layer is not None:
            self.tools[self._tool].click()

    def _draw(self, mode: str) -> None:
        self.image()
        self._mode = mode
        self.drawing.start(mode, self.phases.current, self.brush.value, self.phases.phases)

    def _on_phases(self) -> None:
        ids = [each.id for each in self.phases.phases]
        self.drawing.show([s for s in self.drawing.shapes if s.id in ids], self.phases.phases)
        if self.drawing.layer is not None:
            self._draw(self._mode)
        self._learn_soon()

    def on_input_changed(self) -> None:
        if self.layer is None:
            return
        image = self.image()
        place = id(self.shown), image.origin, image.shape
        if place == self._drawn_on:  # other pixels under the same examples, as after a filter
            self._learn_soon()
            return
        self._drawn_on, applied = place, self.document.find(ClassifyPhases)
        if applied is not None:
            self.exposure.value = applied.exposure
        self._take(self.model if applied is None else applied.model)

    def _take(self, model: PhaseModel | None) -> None:
        """Go on from `model`, with the examples that it has of the input."""
        self.preview.stop()
        self.remove_helpers_soon()
        self._learner.cancel()
        self.model = self._others = None
        self.drawing.shapes = ()
        self._show_sources()
        if model is None:
            return
        image = self.image()

        def show(found: tuple[PhaseModel | None, tuple[Shape, ...]]) -> None:
            self.model, (self._others, shapes) = model, found
            self._is_complete = not shapes
            self.phases.show_phases(model.header.classes)
            self.drawing.show(shapes, self.phases.phases)
            self._show_sources()
            self.status.say("Tick Preview to see the phases, and draw to correct them.")

        self._learner.start(partial(apart_from, model, image), show)

    def _learn_soon(self) -> None:
        self._later.start(30)

    def _learn(self) -> None:
        if self.layer is None:
            return
        with self.reporting():
            self._learner.start(self._training(), self._on_learnt)

    def _training(self) -> Callable[[], PhaseModel | None]:
        image, shapes, phases = self.image(), self.drawing.shapes, self.phases.phases
        painted = None if self.painted.layer is None else image_of(self.painted.layer)
        others, is_complete = self._others, self._is_complete

        def work() -> PhaseModel | None:
            marks = marks_of_shapes(image, shapes)
            if painted is not None:
                marks = thinned([marks, marks_of_labels(image, painted)])
            ids = {*marks["id"].tolist(), *(shape.id for shape in shapes)}
            listed = {phase.id: phase for phase in phases}
            if others and is_complete and not ids and listed.keys() >= others.names.keys():
                return others.with_classes(tuple(listed[number] for number in others.names))
            if others is not None:
                ids |= listed.keys() & others.samples.marked_ids()
            classes = [listed.get(number) or usual_phase(number) for number in ids]
            return train([Marked(image, marks, shapes)], classes, others) if len(ids) > 1 else None

        return work

    def _on_learnt(self, model: PhaseModel | None) -> None:
        self.model = model
        self._show_sources()
        if model is None:
            self.preview.stop()
            self.status.say(_TOO_FEW)
            return
        known = {phase.id: phase for phase in (*model.header.classes, *self.phases.phases)}
        if len(known) > len(self.phases.phases):
            self.phases.show_phases([known[number] for number in sorted(known)])
        self.preview.note = _CORRECT
        self.preview.enabled.setChecked(True)
        self.preview.refresh()

    def _on_not_learnt(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self.model = None
            self.preview.stop()
            self.show_error(error)

    def _show_sources(self) -> None:
        names = [] if self._others is None else [s.name for s in self._others.header.sources]
        self.sources.setText(f"Also from the examples on {', '.join(names)}.")
        self.body.show_row(self.sources, bool(names))

    def _step(self, kind: type[ClassifyPhases]) -> ClassifyPhases:
        self.image()
        if self.model is None:
            raise ValueError(f"Examples of at least two phases are needed. {_TOO_FEW}")
        return kind.create(model=self.model, exposure=self.exposure.value, roi=self.roi.rois())

    def _preview_steps(self) -> Sequence[Step]:
        return [self._step(WithDoubt if self.unsure.value else ClassifyPhases)]

    def _preview_options(self) -> dict[str, Any]:
        shown: Sequence[LabelClass] = self._step(WithDoubt).result_classes() if self.model else ()
        colours: dict[Any, Any] = {None: "transparent"} | {each.id: each.colour for each in shown}
        return {"colormap": DirectLabelColormap(color_dict=colours), "opacity": 0.45}

    def _when_learnt(self, action: Callable[[], object]) -> None:
        """The last stroke may still be on its way into the model."""
        if self._learner.busy or self._later.isActive():
            self.run(self._training(), lambda model: self._with(model, action))
            self._later.stop()
            self._learner.cancel()
        else:
            action()

    def _with(self, model: PhaseModel | None, action: Callable[[], object]) -> None:
        def act() -> None:
            self.worker.idle.disconnect(act)
            with self.reporting():
                action()

        self.model = model
        self.worker.idle.connect(act)

    def apply(self) -> None:
        def add() -> None:
            step = self._step(ClassifyPhases)
            self.preview.stop()
            results.apply_steps(self, [step], then=lambda _: self.remove_helpers())

        self._when_learnt(add)

    def _save(self) -> None:
        def save() -> None:
            model, image = self._step(ClassifyPhases).model, self.image()
            name = proposed_path(image.path, image.name + SUFFIX)
            if path := ask_to_save(self, "Save the model", name, _MODELS):
                model.save(path, overwrite=True)
                self.status.say(f"Saved {path.name}.")

        self._when_learnt(save)

    def _open(self) -> None:
        self.image()
        if path := ask_to_open(self, "Open a model", _MODELS):
            self._take(PhaseModel.load(path))

    def _clear(self) -> None:
        self._take(None)
        self.phases.show_phases([usual_phase(1), usual_phase(2)])
        self.status.say(self.hint)
