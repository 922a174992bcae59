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
from napari_microprep.filters.illumination.estimators.automatic.estimator import Automatic, Even
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import (
    Periodic,
    Stack,
    stack_background,
)
from napari_microprep.filters.illumination.estimators.gaussian import Gaussian
from napari_microprep.filters.illumination.estimators.measured import measured_background
from napari_microprep.filters.illumination.estimators.rolling_ball import RollingBall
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


class KindPage(Rows):
    """Describes a background: one to estimate from the input, or an `Order`."""

    title: ClassVar[str]
    explanation: ClassVar[str]
    kinds: ClassVar[tuple[type[Estimator], ...]] = ()
    """What `load` can show."""

    changed = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.panel = panel

    def draft(self) -> Estimator | Order:
        raise NotImplementedError

    def load(self, estimator: Any) -> None:
        """Show the options of `estimator`, so that `draft` gives it."""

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


class DarkChoice:
    """What the camera records without light: a frame, a level, or perhaps an estimate."""

    def __init__(self, page: KindPage, *, can_estimate: bool = False) -> None:
        self.frame = Source(page.panel, "None")
        self.level = NumberEditor(integer=False, limits={"ge": 0})
        self.level.set_value(0)
        self.estimate = QCheckBox("Estimate it if it shows")
        self.estimate.setChecked(can_estimate)
        self._page = page
        self._loaded: Background | None = None
        page.add("Dark field", self.frame, "One or several frames that were taken without light.")
        page.add("Dark level", self.level, "Instead of a frame: the camera offset, in grey levels.")
        if can_estimate:
            page.add("", self.estimate, "It shows if dim and bright parts are shaded differently.")
        self.frame.changed.connect(self._on_change)
        self.level.changed.connect(self._on_change)
        self.estimate.toggled.connect(lambda _: self._on_change())

    def value(self) -> Any:
        given = self.frame.value() or self._loaded or self.level.value or None
        return "auto" if given is None and self.estimate.isChecked() else given

    def load(self, dark: Any) -> None:
        if isinstance(dark, Background):
            if self.frame.value() is None:
                self.frame.use(dark.path)
                self._loaded = dark
            return
        self.frame.use(None)
        self.level.set_value(dark if isinstance(dark, float) else 0)
        self.estimate.setChecked(dark == "auto")

    def _on_change(self) -> None:
        self._loaded = None
        self.level.enabled = self.frame.value() is None
        self.estimate.setEnabled(self.level.enabled and not self.level.value)
        self._page.changed.emit()


class AutomaticPage(KindPage):
    """Nothing is needed."""

    title, kinds = "Automatic", (Automatic,)
    explanation = "From the image alone. It suits most images, also of several phases or tiles."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.dark = DarkChoice(self)

    def draft(self) -> Estimator:
        return Automatic.create(dark=self.dark.value())

    def load(self, estimator: Automatic) -> None:
        self.dark.load(None if estimator.dark == "auto" else estimator.dark)


class NonePage(KindPage):
    """No options."""

    title, kinds = "None", (Even,)
    explanation = "The light is left as it is. Use this to take only the drift out of a time-lapse."

    def draft(self) -> Estimator:
        return Even.create()


class RollingBallPage(KindPage):
    """The radius, and whether objects are bright."""

    title, kinds = "Rolling ball", (RollingBall,)
    explanation = "For a haze under small objects. Make the ball larger than the largest of them."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.form = Form(RollingBall)
        self.add(None, self.form)
        self.form.changed.connect(lambda: self.changed.emit())

    def draft(self) -> Estimator:
        return RollingBall.create(**self.form.values())

    def load(self, estimator: RollingBall) -> None:
        self.form.load(estimator)


class GaussianPage(KindPage):
    """L, typed or drawn, and the passes."""

    title, kinds = "Gaussian", (Gaussian,)
    explanation = "For an even texture of small elements. Draw a box around one of them."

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

    def load(self, estimator: Gaussian) -> None:
        self.form.load(estimator)

    def _draw(self) -> None:
        self.panel.image()
        self.boxes.choose(add_shapes_over(self.panel.viewer, self.panel.layer, "Texture element"))
        self.panel.add_helper(self.boxes.layer)
        self.panel.status.say("Drag a box around one grain, cell or other element of the texture.")

    def _measure(self) -> None:
        if self.boxes.layer is None or self.panel.layer is None:
            return
        with self.panel.reporting():
            for box in rois_of(self.boxes.layer, self.panel.layer)[-1:]:
                side = max(max(axis) - min(axis) for axis in zip(*box.vertices, strict=True))
                if side >= 2:  # a drag starts as a point
                    self.form.editors["size"].set_value(round(side) | 1)


class StackPage(KindPage):
    """The fields, and their dark field."""

    title, kinds = "Stack", (Stack,)
    explanation = "From many fields taken in one light: a stack layer, or a folder."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.fields = Source(panel, "The image's planes", folder=True)
        self.add("Fields", self.fields, "Each plane, or each file, is a field.")
        self.dark = DarkChoice(self, can_estimate=True)
        self.fields.changed.connect(self.changed)

    def draft(self) -> Estimator | Order:
        fields, dark = self.fields.value(), self.dark.value()
        if fields is not None:
            return Order(f"Stack, {fields.name}", partial(stack_background, fields, dark=dark))
        if not self.panel.image().raster.planes:
            raise ValueError("The image is one field: choose a stack layer or a folder of them.")
        return Stack.create(dark=dark)

    def load(self, estimator: Stack) -> None:
        self.fields.use(None)
        self.dark.load(estimator.dark)


class MosaicPage(KindPage):
    """Where the tiles lie."""

    title, kinds = "Mosaic", (Periodic,)
    explanation = "One vignette that repeats in every tile of a stitched mosaic."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.find_pitch, self.find_origin = QCheckBox("Find it"), QCheckBox("Find it")
        self.pitch = self._add_pair(
            "Tile pitch", "Pixels from one tile to the next.", self.find_pitch, 512, ge=8
        )
        self.origin = self._add_pair(
            "Origin", "The first pixel of any one tile.", self.find_origin, 0
        )
        self.even_tiles = QCheckBox("Even them out")
        self.add("Tile steps", self.even_tiles, "Steps in brightness from one tile to the next.")
        self.even_tiles.toggled.connect(lambda _: self.changed.emit())
        self.dark = DarkChoice(self, can_estimate=True)

    def draft(self) -> Estimator:
        pitch, origin = (
            None if find.isChecked() else [editor.value for editor in pair]
            for find, pair in ((self.find_pitch, self.pitch), (self.find_origin, self.origin))
        )
        options = {"even_tiles": self.even_tiles.isChecked(), "dark": self.dark.value()}
        return Periodic.create(pitch=pitch, origin=origin, **options)

    def load(self, estimator: Periodic) -> None:
        for find, pair, values in (
            (self.find_pitch, self.pitch, estimator.pitch),
            (self.find_origin, self.origin, estimator.origin),
        ):
            find.setChecked(values is None)
            for editor, value in zip(pair, values or (), strict=False):
                editor.set_value(value)
        self.even_tiles.setChecked(estimator.even_tiles)
        self.dark.load(estimator.dark)

    def _add_pair(
        self, label: str, tip: str, find: QCheckBox, value: float, **limits: float
    ) -> list[NumberEditor]:
        editors = [NumberEditor(integer=False, limits=limits) for _ in "YX"]
        self.add(label, find, tip)
        self.add("", pair := labelled_pair(self, editors, ("Y", "X"), value), tip)
        find.toggled.connect(lambda found: self.show_row(pair, not found))
        find.setChecked(True)
        find.toggled.connect(lambda _: self.changed.emit())
        return editors


def labelled_pair(
    page: KindPage, editors: list[NumberEditor], labels: tuple[str, str], value: float
) -> QWidget:
    """Two numbers side by side, whose changes are those of `page`."""
    for editor, label in zip(editors, labels, strict=True):
        editor.set_value(value)
        editor.parts.insertWidget(0, QLabel(label))
        editor.changed.connect(lambda: page.changed.emit())
    return row(*editors)


class MeasuredPage(KindPage):
    """The blank field, and its dark frame."""

    title = "Measured"
    explanation = "Photographs of a blank field in the same light, or a finished flat field."

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.blank, self.finished = (
            Source(panel, "Choose…"),
            QCheckBox("It is a finished flat field"),
        )
        self.add(
            "Blank field", self.blank, "A layer or a file. The frames of a stack are averaged."
        )
        tip = "The dark field has been taken off it already, as in a flat field from BaSiC."
        self.add("", self.finished, tip)
        self.dark = DarkChoice(self)
        self.blank.changed.connect(self.changed)
        self.finished.toggled.connect(lambda _: self.changed.emit())

    def draft(self) -> Order:
        if (blank := self.blank.value()) is None:
            raise ValueError("Choose the image of the blank field.")
        options = {"dark": self.dark.value(), "finished": self.finished.isChecked() or None}
        return Order(f"Measured, {blank.name}", partial(measured_background, blank, **options))
