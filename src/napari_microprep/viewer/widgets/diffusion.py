"""The Diffusion widget."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from napari.layers import Layer

from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.diffusion.complex import ComplexDiffusion, RampPreservingDiffusion
from napari_microprep.filters.diffusion.edge_map import EdgeMap
from napari_microprep.filters.diffusion.perona_malik import PeronaMalik
from napari_microprep.filters.diffusion.scale_space import ScaleSpace
from napari_microprep.viewer.base.controls import combo_box, set_tooltip
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.base.step_widget import StepWidget
from napari_microprep.viewer.editors.basic import NumberOrWordEditor
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.results import apply_beside, apply_steps

# For each entry under "as": the outputs of the real and of the imaginary part.
_OUTPUTS = {
    "as image": ("smoothed", "imaginary"),
    "as float": ("real", "imaginary"),
    "as 8-bit": ("real_8bit", "imaginary_8bit"),
}


class ViewEditor(Editor):
    """Which part of a complex result to show, and in what kind of pixels."""

    def __init__(self) -> None:
        self.part = combo_box(["Real", "Imaginary", "Both"])
        self.kind = combo_box(list(_OUTPUTS))
        super().__init__(self.part, self.kind)
        set_tooltip(
            self.part,
            "Real: the smoothed image. Imaginary: its second derivative, Im / theta. "
            "Both: Apply adds a layer for each, and Preview shows the imaginary part.",
        )
        set_tooltip(
            self.kind,
            "As image: the real part keeps the image's pixel type. As float: nothing is "
            "rounded. As 8-bit: |Re|, and 128 + Im / theta. Otherwise the imaginary part is a "
            "signed float.",
        )
        for box in (self.part, self.kind):
            box.currentIndexChanged.connect(self.announce)

    @property
    def outputs(self) -> tuple[str, ...]:
        """Those of the chosen parts."""
        real, imaginary = _OUTPUTS[self.kind.currentText()]
        return [(real,), (imaginary,), (real, imaginary)][self.part.currentIndex()]

    def get_value(self) -> str:
        return self.outputs[-1]

    def set_value(self, value: Any) -> None:
        if value != self.value:
            kind, pair = next((kind, pair) for kind, pair in _OUTPUTS.items() if value in pair)
            self.kind.setCurrentText(kind)
            self.part.setCurrentIndex(pair.index(value))


class DiffusionWidget(StepWidget):
    """Smoothing, edges, and denoising that keeps edges."""

    steps: ClassVar[tuple[type[Step], ...]] = (
        ComplexDiffusion,
        ScaleSpace,
        EdgeMap,
        RampPreservingDiffusion,
        PeronaMalik,
    )
    choice_label: ClassVar[str] = "Method"

    def make_form(self, declared: type[Step]) -> Form:
        form = Form(declared, editors={"output": ViewEditor()})
        for name, editor in form.editors.items():
            if isinstance(editor, NumberOrWordEditor):
                editor.kind.activated.connect(lambda _, name=name: self._start_from_auto(name))
        return form

    def _start_from_auto(self, name: str) -> None:
        """Leaving "auto" puts its value in the box, as the place to adjust from."""
        editor = self.form.editors[name]
        if editor.value != "auto" and self.layer is not None:
            with self.reporting():
                step = self.declared.create(**{**self.step_values(), name: "auto"})
                image = self.image().select(c=self.only_channel.value).without_data_bar()
                self.run(lambda: step.fitted(image).prepare(image), editor.set_value)

    def apply(self) -> None:
        views = self.form.editors.get("output")
        if views is None or len(views.outputs) == 1:
            super().apply()
            return
        name, steps = f"{self.image().name} (imaginary part)", self.current_steps()
        with views.changed.blocked():
            views.part.setCurrentText("Real")
            real = self.current_steps()
            views.part.setCurrentText("Both")
        self.preview.stop()
        apply_beside(self, steps, {"name": name}, partial(self._add_real_part, real))

    def _add_real_part(self, steps: Sequence[Step], imaginary: Layer) -> None:
        def lay_over(real: Layer) -> None:
            """Both parts show at once: the imaginary one lies half clear over the real one."""
            layers = self.viewer.layers
            if imaginary in layers:
                imaginary.opacity = 0.5
                layers.move(layers.index(imaginary), layers.index(real) + 1)
                layers.selection.active = real

        apply_steps(self, steps, then=lay_over)

    def on_applied(self, steps: list[Step], result: Layer) -> None:
        super().on_applied(steps, result)
        for step in steps:
            if isinstance(step, ScaleSpace):
                axis = self.viewer.dims.ndim - result.ndim
                self.viewer.dims.set_current_step(axis, len(step.iterations) - 1)
