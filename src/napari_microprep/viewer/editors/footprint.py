"""The editor of every footprint parameter: shape, size, anchor, picture, load and save."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QCheckBox,
    QDoubleSpinBox,
    QLabel,
    QPushButton,
    QSizePolicy,
    QSpinBox,
)

from napari_microprep import footprints
from napari_microprep.engine.execution.job import EXPECTED_ERRORS, explain
from napari_microprep.engine.image import Image
from napari_microprep.filters.footprint.model import Footprint, as_footprint, draw, drawn_as
from napari_microprep.filters.footprint.shapes import (
    IN_VOLUME,
    MAX_SIDE,
    MAX_SIDE_IN_VOLUME,
    SHAPES,
)
from napari_microprep.viewer.base.controls import (
    ask_to_open,
    ask_to_save,
    column,
    combo_box,
    row,
    set_tooltip,
)
from napari_microprep.viewer.base.field import Editor
from napari_microprep.viewer.base.status import Status
from napari_microprep.viewer.editors.footprint_picture import FootprintPicture
from napari_microprep.viewer.editors.volume import VolumeSwitch

TEXT_FILES = "Text (*.txt *.csv *.tsv);;All files (*)"
_OWN = "your own"
_CAPTION_WIDTH = 56


class FileEditor(Editor):
    """An editor whose value can come from a file. It says beside itself what went wrong."""

    def __init__(self) -> None:
        super().__init__()
        self.problem = Status()
        self.problem.hide()
        self.changed.connect(lambda: self.problem.hide())

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            self.problem.hide()
            yield
        except EXPECTED_ERRORS as error:
            self.problem.say(explain(error), "error")
            self.problem.show()

    def button(self, text: str, action: Callable[[], None], tooltip: str) -> QPushButton:
        def act() -> None:
            with self.reporting():
                action()

        button = QPushButton(text)
        set_tooltip(button, tooltip)
        button.clicked.connect(lambda: act())
        return button


class _Number(Editor):
    """One number of a shape. A length is also shown, and can be typed, in micrometres."""

    def __init__(self) -> None:
        caption, box, microns = QLabel(), _ShortSpinBox(), _ShortSpinBox()
        super().__init__(caption, box, microns)
        self.caption, self.box, self.microns = caption, box, microns
        self.caption.setFixedWidth(_CAPTION_WIDTH)
        self.parts.setStretch(1, 7)
        self.parts.setStretch(2, 5)
        self.microns.setSuffix(" µm")
        self.microns.setDecimals(5)
        self.microns.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        set_tooltip(self.microns, "Type a length, and the nearest whole number of pixels is used.")
        self._pixel: float | None = None
        self.box.valueChanged.connect(self.announce)
        self.microns.valueChanged.connect(self._on_microns)

    def get_value(self) -> float:
        return self.box.value()

    def set_value(self, value: Any) -> None:
        self.box.setValue(value)

    def show_number(
        self, name: str, value: float, pixel_size: tuple[float, float] | None, most: int
    ) -> None:
        low, high = {"radius": (0, most // 2), "angle": (-360, 360)}.get(name, (1, most))
        self._pixel = pixel_size[name != "height"] if pixel_size and name != "angle" else None
        self.caption.setText(name.capitalize())
        with QSignalBlocker(self.box), QSignalBlocker(self.microns):
            self.box.setDecimals(2 if name in ("radius", "angle") else 0)
            self.box.setRange(low, high)
            self.box.setSuffix("°" if name == "angle" else " px")
            self.box.setSingleStep(15 if name == "angle" else 1)
            self.box.setValue(value)
            self.microns.setVisible(self._pixel is not None)
            if self._pixel is not None:
                self.microns.setRange(0, high * self._pixel)
                self.microns.setSingleStep(self._pixel)
                self.microns.setValue(float(f"{value * self._pixel:.3g}"))

    def _on_microns(self, microns: float) -> None:
        with QSignalBlocker(self.box):
            self.box.setValue(round(microns / (self._pixel or 1)))
        self.announce()


class _ShortSpinBox(QDoubleSpinBox):
    """Shows no trailing zeros."""

    def __init__(self) -> None:
        super().__init__()
        _make_narrow(self)

    def textFromValue(self, value: float) -> str:
        return f"{value:f}".rstrip("0").rstrip(".").replace(".", self.locale().decimalPoint())


class FootprintEditor(FileEditor):
    """Its value is a `Footprint`. Another shape or size puts the anchor back in the middle.

    Attributes
    ----------
    has_switch
        Whether it asks "slices or volume" of an image with slices. Not if its form asks already.
    """

    def __init__(self) -> None:
        super().__init__()
        self._footprint = footprints.square(3)
        self._own: Footprint | None = None
        self._pixel_size: tuple[float, float] | None = None
        self._voxel, self.has_switch = (1.0, 1.0, 1.0), True
        self.switch, self.shape = VolumeSwitch(), combo_box([])
        self.switch.parts.insertWidget(0, QLabel("Work in"))
        self.switch.parts.setStretch(1, 1)
        self.switch.visible = False
        self.numbers = _Number(), _Number()
        self.anchor = QSpinBox(), QSpinBox()
        self.picture, self.extent = FootprintPicture(), QLabel()
        self.extent.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.load_button = self.button("Open…", self._load, "Read a text file of 0 and 1.")
        self.save_button = self.button("Save…", self._save, "Write it as a text file of 0 and 1.")
        self.paint = QCheckBox("Paint")
        set_tooltip(self.paint, "Click or drag on the picture to add and remove pixels.")
        set_tooltip(
            self.picture, "The footprint. Click to move its anchor, the dot; or tick Paint."
        )
        self._ink = True
        for box, axis in zip(self.anchor, ("row", "column"), strict=True):
            _make_narrow(box)
            set_tooltip(box, f"The {axis}, from 0, that lies on the pixel being computed.")
            box.valueChanged.connect(self._on_anchor)
        beside = column(row(QLabel("Anchor (Y, X)"), self.paint), row(*self.anchor), self.extent)
        top = row(self.shape, self.load_button, self.save_button)
        self.parts.addWidget(
            column(self.switch, top, *self.numbers, row(self.picture, beside), self.problem)
        )
        self.switch.changed.connect(self._on_switch)
        self.shape.currentTextChanged.connect(self._on_shape)
        self.picture.clicked.connect(self._on_click)
        self.picture.dragged.connect(self._on_drag)
        for number in self.numbers:
            number.changed.connect(self._on_numbers)
        self._show()

    def get_value(self) -> Footprint:
        return self._footprint

    def set_value(self, value: Any) -> None:
        earlier, self._footprint = self._footprint, as_footprint(value)
        self._show()
        if self._footprint != earlier:
            self.announce()

    def adapt(self, image: Image, span: float) -> None:
        self._pixel_size, self._voxel = image.pixel_size, image.voxel
        self.switch.adapt(image, span)
        self.switch.visible = self.has_switch and self.switch.has_slices
        if not self.switch.has_slices:
            self._footprint = _flat(self._footprint)
        self._show()

    def _on_switch(self) -> None:
        footprint = self._footprint
        if not self.switch.value:
            self.set_value(_flat(footprint))
        elif len(footprint.shape) == 2:
            across = min(max(footprint.shape), MAX_SIDE_IN_VOLUME)
            is_box = footprint.mask.all()
            self.set_value(draw("cube", across) if is_box else draw("ball", across // 2))

    def _show(self) -> None:
        footprint, size = self._footprint, self._pixel_size
        shape, values = drawn_as(footprint) or (_OWN, ())
        in_volume = len(footprint.shape) == 3
        if shape == _OWN:
            self._own = footprint
        offered = [name for name in SHAPES if (name in IN_VOLUME.values()) == in_volume]
        offered += [_OWN] if self._own and len(self._own.shape) == len(footprint.shape) else []
        with QSignalBlocker(self.shape), self.switch.changed.blocked():
            if offered != [self.shape.itemText(i) for i in range(self.shape.count())]:
                self.shape.clear()
                self.shape.addItems(offered)
            self.shape.setCurrentText(shape)
            self.switch.value = in_volume
        for part in (*self.anchor, self.paint, self.picture):  # they show only the middle slice
            part.setEnabled(not in_volume)
        most = MAX_SIDE_IN_VOLUME if in_volume else MAX_SIDE
        names = SHAPES[shape].numbers if values else ()
        for index, number in enumerate(self.numbers):
            number.visible = index < len(names)
            if index < len(names):
                number.show_number(names[index], (*values, 0)[index], size, most)
        slices = ""
        if in_volume:
            with suppress(ValueError):  # a ball too large for these voxels is refused when used
                footprint = footprint.fitted(self._voxel)
            slices = f", {footprint.shape[0]} slices" if footprint.depth else ", 1 slice"
            footprint = _middle_slice(footprint)
        height, width = footprint.shape
        for box, length, place in zip(self.anchor, (height, width), footprint.anchor, strict=True):
            with QSignalBlocker(box):
                box.setRange(0, length - 1)
                box.setValue(place)
        microns = f"\n{height * size[0]:.4g} × {width * size[1]:.4g} µm" if size else ""
        self.extent.setText(f"{height} × {width} px{slices}{microns}")
        self.picture.show_footprint(footprint)

    def _on_shape(self, shape: str) -> None:
        if shape == _OWN:
            self.set_value(self._own)
            return
        across = max(self._footprint.shape)
        numbers = {"radius": across // 2, "angle": 0}
        self.set_value(draw(shape, *(numbers.get(name, across) for name in SHAPES[shape].numbers)))

    def _on_numbers(self) -> None:
        shape = self.shape.currentText()
        shown = self.numbers[: len(SHAPES[shape].numbers)]
        self.set_value(draw(shape, *(number.value for number in shown)))

    def _on_anchor(self, _value: int) -> None:
        self._move_anchor(*(box.value() for box in self.anchor))

    def _on_click(self, *pixel: int) -> None:
        if self.paint.isChecked():
            self._ink = not self._footprint.mask[pixel]
            self._on_drag(*pixel)
        else:
            self._move_anchor(*pixel)

    def _on_drag(self, *pixel: int) -> None:
        if self.paint.isChecked() and self._footprint.mask[pixel] != self._ink:
            mask = self._footprint.mask.copy()
            mask[pixel] = self._ink
            with suppress(ValueError):  # its last pixel stays
                self.set_value(Footprint(mask, anchor=self._footprint.anchor))

    def _move_anchor(self, *anchor: int) -> None:
        if drawn := drawn_as(self._footprint):
            self.set_value(draw(drawn[0], *drawn[1], anchor=anchor))
        else:
            self.set_value(Footprint(self._footprint, anchor=anchor))

    def _load(self) -> None:
        if path := ask_to_open(self, "Open a footprint", TEXT_FILES):
            self.set_value(footprints.load(path))

    def _save(self) -> None:
        if path := ask_to_save(self, "Save the footprint", "footprint.txt", TEXT_FILES):
            footprints.save(self._footprint, path, overwrite=True)


def _flat(footprint: Footprint) -> Footprint:
    """The disk for a ball, the square for a cube, and else the slice of the anchor."""
    shape, numbers = drawn_as(footprint) or ("", ())
    flat = {solid: name for name, solid in IN_VOLUME.items()}
    return draw(flat[shape], *numbers) if shape in flat else _middle_slice(footprint)


def _middle_slice(footprint: Footprint) -> Footprint:
    if len(footprint.shape) == 2:
        return footprint
    layer = footprint.mask[footprint.anchor[0]]
    return Footprint(
        layer if layer.any() else footprint.mask.any(axis=0), anchor=footprint.anchor[1:]
    )


def _make_narrow(box: QAbstractSpinBox) -> None:
    box.setKeyboardTracking(False)
    box.setStyleSheet("QAbstractSpinBox { min-width: 40px; }")  # the theme's would widen the dock
    box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
