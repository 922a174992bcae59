"""The widget of one or several declared steps: their form, ROI, preview and Apply."""

from __future__ import annotations

from typing import Any, ClassVar

from napari import Viewer

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import Crop
from napari_microprep.viewer.base.controls import Rows, combo_box, row, set_tooltip, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.saving import save_button
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.appearance import level_span
from napari_microprep.viewer.layers.live_preview import LivePreview


class StepWidget(Panel):
    """A subclass names its `steps`. It may add rows to `extras`, and override the hooks.

    The hooks are `make_form`, `step_values` and `layer_options`. The base constructor calls
    `make_form` and `on_input_changed`; call `on_parameters_changed` when an extra changes.
    """

    steps: ClassVar[tuple[type[Step], ...]]
    choice_label: ClassVar[str] = "Operator"
    hint: ClassVar[str] = "Tick Preview to try it on what is in view, then Apply."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.roi = RoiChoice(self)
        self.choice = combo_box([step.title for step in self.steps])
        self.explanation = text_label()
        self.extras = Rows()
        self.preview = LivePreview(self, self.current_steps)
        self.preview.layer_options = self.layer_options
        self.apply_button = self.button(
            "Apply", self.apply, "Compute the exact result. On a result, this adds one more step."
        )
        self.undo_button = self.button(
            "Undo",
            lambda: results.undo(self),
            "Take back the last step, for instance to try other values.",
        )
        self.save_button = save_button(self)
        self._forms: dict[type[Step], Form] = {}
        self._form_rows = Rows()
        self.body.add(None, self.roi)
        if len(self.steps) > 1:
            self.body.add(self.choice_label, self.choice)
        for part in (self.explanation, self._form_rows, self.extras):
            self.body.add(None, part)
        self.actions_area.add(None, self.preview)
        self.actions_area.add(None, row(self.apply_button, self.undo_button, self.save_button))
        self.form = self._form_for(self.steps[0])
        self._explain()
        self.choice.currentIndexChanged.connect(self._on_choice)
        self.roi.changed.connect(self.preview.refresh)
        self.input.changed.connect(self._offer_undo)
        self.listen(results.changed, self._offer_undo)
        self._offer_undo()
        with self.reporting():
            self._adapt()

    @property
    def declared(self) -> type[Step]:
        """The chosen step."""
        return self.steps[self.choice.currentIndex()]

    def choose(self, name: str) -> None:
        self.choice.setCurrentIndex([step.name for step in self.steps].index(name))

    def make_form(self, declared: type[Step]) -> Form:
        return Form(declared)

    def step_values(self) -> dict[str, Any]:
        """The parameters of the chosen step, without its ROI."""
        return self.form.values()

    def layer_options(self) -> dict[str, Any]:
        """Options of the preview's and the result's layer, beyond those inherited."""
        return {}

    def current_steps(self) -> list[Step]:
        """What Apply would add to the chain."""
        rois = self.roi.rois()
        if self.roi.crops:
            return [self.declared.create(**self.step_values()), Crop.create(roi=rois)]
        return [self.declared.create(**self.step_values(), roi=rois)]

    def apply(self) -> None:
        self.image()
        steps = self.current_steps()
        self.preview.stop()
        results.apply_steps(self, steps, self.layer_options())

    def _offer_undo(self) -> None:
        self.undo_button.setEnabled(bool(results.history_of(self.layer).steps))

    def on_input_changed(self) -> None:
        self._adapt()

    def on_form_adapted(self) -> None:
        """Called when the form has been suited to the input, which then exists."""

    def on_parameters_changed(self) -> None:
        self.preview.refresh()

    def _adapt(self) -> None:
        if self.layer is not None:
            self.form.adapt(self.image(), level_span(self.layer, self.image()))
            self.on_form_adapted()

    def _form_for(self, declared: type[Step]) -> Form:
        if declared not in self._forms:
            form = self._forms[declared] = self.make_form(declared)
            form.changed.connect(self.on_parameters_changed)
            self._form_rows.add(None, form)
        return self._forms[declared]

    def _on_choice(self, _index: int) -> None:
        earlier, self.form = self.form, self._form_for(self.declared)
        self._form_rows.show_row(earlier, False)
        self._form_rows.show_row(self.form, True)
        self._explain()
        with self.reporting():
            self._adapt()
            self.form.set_values(_shared_values(earlier, self.form))

    def _explain(self) -> None:
        self.explanation.setText(self.declared.summary())
        set_tooltip(self.explanation, self.declared.help())


def _shared_values(earlier: Form, later: Form) -> dict[str, Any]:
    """The values that mean the same in both forms, so that trying an operator keeps them."""
    theirs, ours = earlier.declared.parameters(), later.declared.parameters()
    return {
        name: earlier.editors[name].value()
        for name in earlier.editors.keys() & later.editors.keys()
        if (theirs[name].annotation, theirs[name].default)
        == (ours[name].annotation, ours[name].default)
    }
