"""The widget of one or several declared steps: their fields, ROI, preview and Apply."""

from __future__ import annotations

from typing import Any, ClassVar

from magicgui.widgets import ComboBox
from napari import Viewer
from napari.layers import Layer

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import Crop, Select
from napari_microprep.viewer.base.controls import (
    Rows,
    delist,
    enlist,
    keep_narrow,
    row,
    set_tooltip,
    text_label,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.roi_choice import RoiChoice
from napari_microprep.viewer.base.saving import save_button
from napari_microprep.viewer.editors import only_channel
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.editors.layer_input import LayerInput
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.layers.appearance import level_span
from napari_microprep.viewer.layers.convert import channel_of
from napari_microprep.viewer.layers.live_preview import LivePreview
from napari_microprep.workflow.history import active_steps
from napari_microprep.workflow.own_steps.steps import FindingObjects

_ON_THE_WHOLE_IMAGE = ("crop", "no_data", "separate_stains", "to_grey")


class StepWidget(Panel):
    """A subclass names its `steps`. It may add rows to `extras`, and override the hooks.

    The hooks are `make_form`, `step_values`, `layer_options`, `on_form_adapted` and `on_applied`.
    Call `on_parameters_changed` when an extra changes. The fields are "input", "roi", "operation"
    if there are several steps, one for each parameter of the chosen step, and "only_channel".

    Attributes
    ----------
    roi_rows, form_rows
        Where the ROI and the parameters are shown, for a subclass to move.
    """

    steps: ClassVar[tuple[type[Step], ...]]
    choice_label: ClassVar[str] = "Operator"
    starts_on_all_channels: ClassVar[bool] = False
    """Whether the step changes all channels until the user picks one, or only the input layer's."""
    hint: ClassVar[str] = "Tick Preview to try it on what is in view, then Apply."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.roi, self.only_channel = RoiChoice(self), only_channel.OnlyChannelEditor()
        self.operation = ComboBox(choices=[(s.title, s.name) for s in self.steps], name="operation")
        self.explanation = text_label()
        self.roi_rows, self.form_rows, self.extras = Rows(), Rows(), Rows()
        self.preview = LivePreview(self, self.current_steps)
        self.preview.layer_options = self.layer_options
        self.apply_button = self.button(
            "Apply", self.apply, "Compute the exact result. On a result, this adds one more step."
        )
        self.undo_button = self.button(
            "Undo", self._undo, "Take back the last step, to try other values.", waits=False
        )
        self.save_button = save_button(self)
        self._forms: dict[type[Step], Form] = {}
        self._channel_shown: int | None = None
        self._lay_out_steps()
        self.form = self._form_for(self.steps[0])
        self.expose(*self.form)
        self._explain()
        self.operation.changed.connect(self._on_operation)
        self.roi.changed.connect(self.preview.refresh)
        self.only_channel.changed.connect(self._on_only_channel)
        self.document_changed.connect(self._offer_undo)
        self._offer_undo()
        with self.reporting():
            if all(step.on_labels == "refuse" or _finds_objects(step) for step in self.steps):
                self._leave_labels()
            self._adapt()

    def _lay_out_steps(self) -> None:
        self.roi_rows.add("Channels", self.only_channel, only_channel.HELP)
        self.roi_rows.show_row(self.only_channel, False)
        self.roi_rows.add(None, self.roi)
        self.body.add(None, self.roi_rows)
        self.body.add(self.choice_label, self.operation)
        self.body.show_row(self.operation, len(self.steps) > 1)
        keep_narrow(self.operation.native)
        self.operation.native.setMaxVisibleItems(len(self.steps))
        for part in (self.explanation, self.form_rows, self.extras):
            self.body.add(None, part)
        self.actions_area.add(None, self.preview)
        self.actions_area.add(None, row(self.apply_button, self.undo_button, self.save_button))
        self.expose(self.only_channel, self.roi, *[self.operation] * (len(self.steps) > 1))

    @property
    def declared(self) -> type[Step]:
        """The chosen step."""
        return next(step for step in self.steps if step.name == self.operation.value)

    def choose(self, name: str) -> None:
        self.operation.value = name

    def make_form(self, declared: type[Step]) -> Form:
        return Form(declared, panel=self)

    def step_values(self) -> dict[str, Any]:
        """The parameters of the chosen step, without its ROI and its channel."""
        return self.form.values()

    def layer_options(self) -> dict[str, Any]:
        """Options of the preview's and the result's layer, beyond those inherited."""
        return {}

    def current_steps(self) -> list[Step]:
        """What Apply would add to the chain."""
        declared, values = self.declared, self.step_values()
        if (source := self._intensities_wanted()) is not None:
            raise ValueError(
                f"{declared.title} works on intensities, and this layer holds labels: "
                f"choose “{source.name}” under Image."
            )
        rois = self.roi.rois() if declared.takes_roi else ()
        if self.roi.crops and declared is not Crop:
            return [*self._on_channel(declared.create(**values)), Crop.create(roi=rois)]
        return self._on_channel(declared.create(**values, roi=rois))

    def apply(self) -> None:
        self.image()
        steps, shown, given = self.current_steps(), self.shown, self.layer

        def finish(result: Layer) -> None:
            if isinstance(steps[-1], Crop) and steps[-1].roi:
                shown.roi.discard()
            if _finds_objects(type(steps[-1])):  # the next Apply is another try on the same image
                self.input.choose(given)
            self.on_applied(steps, result)

        self.preview.stop()
        results.apply_steps(self, steps, self.layer_options(), finish)

    def on_applied(self, steps: list[Step], result: Layer) -> None:
        """Called once the result is shown. Seeds stay in their field, and their layer goes."""
        used = {name: value for step in steps for name, value in step}
        for field in self.form:
            if isinstance(field, LayerInput) and field.layers.layer in self._helpers:
                field.value = used.get(field.name)
        self.remove_helpers()

    def on_input_changed(self) -> None:
        self._adapt()

    def on_form_adapted(self) -> None:
        """Called when the form has been suited to the input, which then exists."""

    def on_parameters_changed(self) -> None:
        self.preview.refresh()

    def _intensities_wanted(self) -> Layer | None:
        """The layer that the input's labels were made from, if the chosen step refuses labels."""
        declared = self.declared
        # A step that defines its own call, such as a crop, decides for itself.
        refuses = declared.on_labels == "refuse" and declared.__call__ is Step.__call__
        return self._before_labels() if refuses else None

    def _before_labels(self) -> Layer | None:
        if self.layer is None or not self.image().labels:
            return None
        stages, stage = self.document.stages, self.stage
        while stages[stage].labels and (parent := stages[stage].parent) is not None:
            stage = parent
        return None if stages[stage].labels else self.shown.layer_of(stage)

    def _leave_labels(self) -> None:
        source = self._before_labels() if _finds_objects(self.declared) else None
        if (source := source or self._intensities_wanted()) is not None:
            self.use_layer(source)

    def _takes_one_channel(self) -> bool:
        declared = self.declared
        suits = declared.takes_roi and declared.name not in _ON_THE_WHOLE_IMAGE
        return suits and self.only_channel.has_choice

    def _on_channel(self, step: Step) -> list[Step]:
        """A step that gives another kind of image cannot leave the other channels beside it."""
        if not self._takes_one_channel() or (channel := self.only_channel.value) is None:
            return [step]
        image = self.image()
        alone = image.select(c=channel)
        result = step(alone)
        if (result.dtype, result.axes) == (alone.dtype, alone.axes) and not step.gives_labels():
            return [step.changed(only_channel=channel)]
        return [Select.create(c=channel), step]

    def _on_only_channel(self) -> None:
        """The preview shows the channel of the input layer, so that must be the chosen one."""
        index = self.only_channel.box.currentIndex() - 1
        picture = None if self.layer is None else self.shown.picture_of(self.layer)
        for layer in picture.layers if picture else ():
            if channel_of(layer) == index:
                self.input.choose(layer)
        self.on_parameters_changed()

    def _undo(self) -> None:
        self.preview.stop()
        self.document.undo_step()
        self.catch_up()

    def _offer_undo(self) -> None:
        history = None if self.layer is None else self.document.history
        earlier = [active_steps(entries) for entries, _ in history.past] if history else []
        self.undo_button.setEnabled(any(history and steps != history.steps for steps in earlier))

    def _adapt(self) -> None:
        if self.layer is None:
            return
        image, channel = self.image(), channel_of(self.layer)
        span = level_span(self.layer, image)
        with self.only_channel.changed.blocked():
            may_be_all = self._channel_shown is not None or self.starts_on_all_channels
            on_all = may_be_all and self.only_channel.value is None
            self.only_channel.adapt(image, span)
            if channel is not None and not on_all:
                self.only_channel.value = channel
        self._channel_shown = channel
        self.roi_rows.show_row(self.only_channel, self._takes_one_channel())
        self.form.adapt(image, span)
        self.on_form_adapted()

    def _form_for(self, declared: type[Step]) -> Form:
        if declared not in self._forms:
            form = self._forms[declared] = self.make_form(declared)
            form.changed.connect(self.on_parameters_changed)
            self.form_rows.add(None, form)
        return self._forms[declared]

    def _on_operation(self) -> None:
        earlier, self.form = self.form, self._form_for(self.declared)
        delist(self, list(earlier))
        enlist(self, list(self.form), len(self))
        self.form_rows.show_row(earlier, False)
        self.form_rows.show_row(self.form, True)
        self._explain()
        with self.reporting():
            self._leave_labels()
            self._adapt()
            self.form.set_values(_shared_values(earlier, self.form))
            needed = [f.missing for f in self.form if isinstance(f, LayerInput) and f.missing]
            if self.layer is not None and not self.worker.busy:
                self.status.say(needed[0] if needed else self.hint)

    def _explain(self) -> None:
        declared = self.declared
        self.explanation.setText(declared.summary())
        set_tooltip(self.explanation, declared.help())
        self.roi_rows.show_row(self.roi, declared.takes_roi)
        self.roi.offer_crop(declared.takes_roi and declared.name not in ("crop", "no_data"))


def _finds_objects(declared: type[Step]) -> bool:
    """Whether it is a user's own finder, which may take labels, but seldom means to."""
    return issubclass(declared, FindingObjects)


def _shared_values(earlier: Form, later: Form) -> dict[str, Any]:
    """The values that mean the same in both forms, so that trying an operator keeps them."""
    theirs, ours = earlier.declared.parameters(), later.declared.parameters()
    return {
        name: earlier.editors[name].value
        for name in earlier.editors.keys() & later.editors.keys()
        if (theirs[name].annotation, theirs[name].default)
        == (ours[name].annotation, ours[name].default)
    }
