"""Compare: what is in view as it is, and under a square, a line and a disk of several sizes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QRect, QSize, Qt
from qtpy.QtGui import QImage, QPainter, QPaintEvent
from qtpy.QtWidgets import QDialog, QHBoxLayout, QLineEdit, QPushButton, QVBoxLayout, QWidget

from napari_microprep import footprints
from napari_microprep.display.contact_sheet import as_rgb, contact_sheet
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import EXPECTED_ERRORS, explain
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.footprint.model import Footprint, drawn_as
from napari_microprep.viewer.base.controls import SPACING, ask_to_save, set_tooltip
from napari_microprep.viewer.base.status import Status
from napari_microprep.viewer.layers.convert import value_range
from napari_microprep.viewer.layers.geometry import current_plane, visible_box

if TYPE_CHECKING:
    from napari_microprep.viewer.base.step_widget import StepWidget

_MOST_SIZES = 5
_PANEL_WIDTH = 480


class Compare(QWidget):
    """The sizes and the button. `sheet` is the window of the latest comparison."""

    def __init__(self, panel: StepWidget) -> None:
        super().__init__()
        self._panel = panel
        self.sheet: SheetWindow | None = None
        self.sizes = QLineEdit("5, 7, 9")
        set_tooltip(self.sizes, "How many pixels across the footprints to compare are.")
        self.button = panel.button(
            "Compare", self._start, "Show the view under a square, a line and a disk of each size."
        )
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(SPACING)
        layout.addWidget(self.sizes)
        layout.addWidget(self.button)
        panel.closed.connect(self._close_sheet)

    def _start(self) -> None:
        panel = self._panel
        image, values = panel.image(), panel.step_values()
        shapes = _footprints(_sizes(self.sizes.text()), values["footprint"])
        steps = {
            f"{panel.declared.title}: {name}": panel.declared.create(
                **values | {"footprint": shape}
            )
            for name, shape in shapes.items()
        }
        layer: Any = panel.layer
        view, plane = visible_box(panel.viewer, layer), current_plane(panel.viewer, layer)
        limits = (0, 1) if isinstance(layer, Labels) else tuple(layer.contrast_limits)
        panel.run(partial(_compared, image, steps, view, plane, limits), self._show)

    def _show(self, outcome: tuple[Array, str]) -> str:
        self._close_sheet()
        self.sheet = SheetWindow(self, *outcome)
        self.sheet.show()
        return "The comparison is in its own window."

    def _close_sheet(self) -> None:
        if self.sheet is not None:
            self.sheet.close()
            self.sheet.deleteLater()
            self.sheet = None


def _sizes(text: str) -> list[int]:
    words = re.findall(r"[^\s,;]+", text)
    if not 1 <= len(words) <= _MOST_SIZES or not all(word.isdecimal() for word in words):
        raise ValueError(f"give up to {_MOST_SIZES} sizes in whole pixels, such as 5, 7, 9")
    return sorted(set(map(int, words)))


def _footprints(sizes: list[int], chosen: Footprint) -> dict[str, Footprint]:
    """By caption, shape after shape. The line is horizontal unless the user has chosen one."""
    if len(chosen.shape) == 3:
        cubes = {f"cube, {n} px": footprints.cube(n) for n in sizes}
        return cubes | {f"ball, {n // 2 * 2 + 1} px across": footprints.ball(n // 2) for n in sizes}
    shape, numbers = drawn_as(chosen) or ("", ())
    angle = numbers[1] if shape == "line" and len(numbers) > 1 else 0
    squares = {f"square, {n} px": footprints.square(n) for n in sizes}
    lines = {f"line at {angle:g}°, {n} px": footprints.line(n, angle) for n in sizes}
    disks = {
        f"disk, {n} px across": footprints.disk(n // 2) if n % 2 else footprints.ellipse(n, n)
        for n in sizes
    }
    return squares | lines | disks


def _compared(
    image: Image, steps: Mapping[str, Step], view: Box, plane: Plane, limits: tuple[float, float]
) -> tuple[Array, str]:
    """The sheet, and a note on how faithful it is."""
    results = {}
    for caption, step in steps.items():
        preview = Previewer().preview(image, [step], view, plane)
        if preview is None:
            raise ValueError("nothing of the image is in view")
        stride = max(max(preview.after.shape[:2]) // (2 * _PANEL_WIDTH), 1)
        caption += "" if preview.exact else " (approximate)"
        results[caption] = preview.after[::stride, ::stride].copy()
        before = preview.before[::stride, ::stride]
    original = as_rgb(before, limits)
    if step.display_range() != "same" and limits != (0, 1):  # one contrast for all, to be fair
        limits = value_range(np.stack(list(results.values())))
    panels, columns = {}, len(results) // 3
    for index, (caption, pixels) in enumerate(results.items()):
        if index % columns == 0:  # each row starts with it; a caption must be unique
            panels["Original" + " " * index] = original
        panels[caption] = as_rgb(pixels, limits)
    height, width = view.shape
    fitted = max(_PANEL_WIDTH * width // max(height, width), 1)
    sheet = contact_sheet(panels, columns=columns + 1, width=fitted)
    reduced = max(height, width) > _PANEL_WIDTH
    return (
        sheet,
        "Shown reduced. Zoom in and compare again to see single pixels." if reduced else "",
    )


class SheetWindow(QDialog):
    """Shows `pixels` as large as the window allows, and saves them at their own size."""

    def __init__(self, parent: QWidget, pixels: Array, note: str) -> None:
        super().__init__(parent)
        self.setWindowTitle("Compare footprints")
        self.pixels, self.status = pixels, Status()
        self.status.say(note)
        self.save_button, close = QPushButton("Save…"), QPushButton("Close")
        self.save_button.clicked.connect(lambda: self._save())
        close.clicked.connect(self.close)
        foot = QHBoxLayout()
        foot.addWidget(self.status, stretch=1)
        foot.addWidget(self.save_button)
        foot.addWidget(close)
        layout = QVBoxLayout(self)
        layout.addWidget(_Picture(pixels), stretch=1)
        layout.addLayout(foot)
        room = parent.window().size() * 0.85
        fitted = QSize(*pixels.shape[1::-1]).scaled(room, Qt.AspectRatioMode.KeepAspectRatio)
        self.resize(fitted + QSize(20, 50))

    def _save(self) -> None:
        from napari_microprep.io.writing import write

        try:
            filters = "PNG (*.png);;TIFF (*.tif *.tiff)"
            if path := ask_to_save(self, "Save the sheet", "comparison.png", filters):
                write(Image(self.pixels, axes="YXS"), path, overwrite=True)
                self.status.say(f"Saved {path.name}.")
        except EXPECTED_ERRORS as error:
            self.status.say(explain(error), "error")


class _Picture(QWidget):
    def __init__(self, pixels: Array) -> None:
        super().__init__()
        height, width, _ = pixels.shape
        data = pixels.tobytes()
        self._image = QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888).copy()

    def paintEvent(self, _event: QPaintEvent) -> None:
        ratio = self.devicePixelRatioF()
        fitted = self._image.scaled(
            self.size() * ratio,
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        place = QRect(self.rect().topLeft(), fitted.size() / ratio)
        place.moveCenter(self.rect().center())
        painter = QPainter(self)
        painter.drawImage(place, fitted)
        painter.end()
