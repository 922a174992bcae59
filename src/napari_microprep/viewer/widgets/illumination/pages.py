"""The options of each kind of background, but for samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from napari.layers import Image as ImageLayer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QLabel, QWidget

from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.automatic import Automatic
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.gaussian import Gaussian
from napari_microprep.filters.illumination.estimators.measured import measured_background
from napari_microprep.filters.illumination.estimators.stack_periodic import (
    Periodic,
    Stack,
    stack_background,
)
from napari_microprep.io.reading import SUFFIXES
from napari_microprep.viewer.base.controls import Rows, ask_for_folder, ask_to_open, row
from napari_microprep.viewer.base.layer_choice import LayerChoice
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.editors.basic import NumberEditor
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.convert import image_of, is_auxiliary
from napari_microprep.viewer.layers.shapes import add_shapes_over, holds_shapes, rois_of

IMAGE_PATTERNS = " ".join(f"*{suffix}" for suffix in SUFFIXES)


@dataclass(frozen=True)
class Order:
    """A background that comes from other images than the input; `make` takes a while."""

    name: str
    make: Callable[[], Background]


class Page(Rows):
    """Describes a background: one to estimate from the input, or an `Order`."""

    title: ClassVar[str]
    explanation: ClassVar[str]

    changed = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.panel = panel

    def draft(self) -> Estimator | Order:
        raise NotImplementedError

    def set_active(self, active: bool) -> None:
        """Called when the page is chosen, when its input changes, and when it is left."""


class Source(Rows):
    """An image layer, or a file or folder on disk, or nothing."""

    changed = Signal()

    def __init__(self, panel: Panel, nothing: str, *, folder: bool = False) -> None:
        super().__init__()
        self._nothing, self._folder = nothing, folder
        self.path: Path | None = None
        self.layers = LayerChoice(
            panel, lambda it: isinstance(it, ImageLayer) and not is_auxiliary(it), nothing=nothing
        )
        self.open_button = panel.button("Folder…" if folder else "File…", self._ask)
        self.forget_button = panel.button("×", partial(self.use, None), "Forget this choice.")
        self.forget_button.hide()
        self.add(None, row(self.layers, self.open_button, self.forget_button))
        self.layers.changed.connect(lambda: self.changed.emit())

    def use(self, path: Path | None) -> None:
        self.path = path
        self.layers.rename_nothing(path.name if path else self._nothing)
        self.layers.choose(None)
        self.forget_button.setVisible(path is not None)
        self.changed.emit()

    def value(self) -> Any:
        """An `Image`, a path or None."""
        return self.path if self.layers.layer is None else image_of(self.layers.layer)

    def _ask(self) -> None:
        if self._folder:
            path = ask_for_folder(self, "A folder of fields taken in one light")
        else:
            path = ask_to_open(self, "Open an image", f"Images ({IMAGE_PATTERNS})")
        if path:
            self.use(path)


class AutomaticPage(Page):
    """No options."""

    title = "Automatic"
    explanation = "From the image alone. Suits most images, even with several phases."

    def draft(self) -> Estimator:
        return Automatic.create()


class GaussianPage(Page):
    """L, typed or drawn, and the passes."""

    title = "Gaussian"
    explanation = "For an even texture of small elements. Draw a box round one of them."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.boxes = LayerChoice(panel, holds_shapes, nothing="None")
        self.draw_button = panel.button("Draw", self._draw, "Add a Shapes layer to draw it in.")
        self.form = Form(Gaussian)
        self.add("Box", row(self.boxes, self.draw_button), "The last box in it sets L.")
        self.add(None, self.form)
        self.boxes.changed.connect(self._measure)
        self.boxes.edited.connect(self._measure)
        self.form.changed.connect(lambda: self.changed.emit())

    def draft(self) -> Estimator:
        return Gaussian.create(**self.form.values())

    def _draw(self) -> None:
        self.panel.image()
        self.boxes.choose(add_shapes_over(self.panel.viewer, self.panel.layer, "Texture element"))
        self.panel.status.say("Drag a box round one grain, cell or other element of the texture.")

    def _measure(self) -> None:
        if self.boxes.layer is None or self.panel.layer is None:
            return
        with self.panel.reporting():
            for box in rois_of(self.boxes.layer, self.panel.layer)[-1:]:
                side = max(max(axis) - min(axis) for axis in zip(*box.vertices, strict=True))
                if side >= 2:  # a drag starts as a point
                    self.form.editors["size"].set_value(round(side) | 1)


class _FieldsPage(Page):
    def add_dark(self) -> None:
        self.dark = Source(self.panel, "None")
        self.estimate_dark = QCheckBox("Estimate one if it shows")
        self.estimate_dark.setChecked(True)
        self.add("Dark field", self.dark, "What the camera records without light.")
        self.add("", self.estimate_dark, "It shows if dim and bright fields are shaded unalike.")
        self.dark.changed.connect(self._on_dark)
        self.estimate_dark.toggled.connect(self._on_dark)

    def dark_value(self) -> Any:
        given = self.dark.value()
        return "auto" if given is None and self.estimate_dark.isChecked() else given

    def _on_dark(self, _checked: bool = False) -> None:
        self.estimate_dark.setEnabled(self.dark.value() is None)
        self.changed.emit()


class StackPage(_FieldsPage):
    """The fields, and their dark field."""

    title = "Stack"
    explanation = "From many fields taken in one light: a stack layer, or a folder."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.fields = Source(panel, "The image's planes", folder=True)
        self.add("Fields", self.fields, "Each plane, or each file, is a field.")
        self.add_dark()
        self.fields.changed.connect(self.changed)

    def draft(self) -> Estimator | Order:
        fields, dark = self.fields.value(), self.dark_value()
        if fields is not None:
            return Order(f"Stack, {fields.name}", partial(stack_background, fields, dark=dark))
        if not self.panel.image().raster.planes:
            raise ValueError("The image is one field: choose a stack layer or a folder of them.")
        return Stack.create(dark=dark)


class MosaicPage(_FieldsPage):
    """Where the tiles lie."""

    title = "Mosaic"
    explanation = "One vignette that repeats in every tile of a stitched mosaic."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.pitch = self._add_pair("Tile pitch", "Pixels from one tile to the next.", 512, ge=8)
        self.origin = self._add_pair("Origin", "The first pixel of any one tile.", 0)
        self.add_dark()

    def draft(self) -> Estimator:
        pitch, origin = ([e.value for e in pair] for pair in (self.pitch, self.origin))
        return Periodic.create(pitch=pitch, origin=origin, dark=self.dark_value())

    def _add_pair(self, label: str, tip: str, value: float, **limits: float) -> list[NumberEditor]:
        editors = [NumberEditor(integer=False, limits=limits) for _ in "YX"]
        self.add(label, labelled_pair(self, editors, ("Y", "X"), value), tip)
        return editors


def labelled_pair(
    page: Page, editors: list[NumberEditor], labels: tuple[str, str], value: float
) -> QWidget:
    """Two numbers side by side, whose changes are those of `page`."""
    for editor, label in zip(editors, labels, strict=True):
        editor.set_value(value)
        editor.parts.insertWidget(0, QLabel(label))
        editor.changed.connect(lambda: page.changed.emit())
    return row(*editors)


class MeasuredPage(Page):
    """The blank field, and its dark frame."""

    title = "Measured"
    explanation = "A photograph of a blank field, taken in the same light."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.blank, self.dark = Source(panel, "Choose…"), Source(panel, "None")
        self.add("Blank field", self.blank, "A layer or a file.")
        self.add("Dark frame", self.dark, "What the camera records without light.")
        self.blank.changed.connect(self.changed)
        self.dark.changed.connect(self.changed)

    def draft(self) -> Order:
        if (blank := self.blank.value()) is None:
            raise ValueError("Choose the image of the blank field.")
        make = partial(measured_background, blank, dark=self.dark.value())
        return Order(f"Measured, {blank.name}", make)
