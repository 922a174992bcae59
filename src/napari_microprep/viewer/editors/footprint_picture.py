"""A small picture of a footprint, which reports the pixel that is clicked or dragged over."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from qtpy.QtCore import QLineF, QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import QWidget

from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.neighbourhood import coarse_sums

_SIDE = 72
_LARGEST_CELL, _SMALLEST_RULED_CELL = 18, 5
# All read well on the dark and on the light theme.
_SET, _UNSET, _ANCHOR = QColor("#3d8fe0"), QColor(128, 128, 128, 60), QColor("#ffb224")


class FootprintPicture(QWidget):
    """Set pixels are blue, and the anchor is a dot."""

    clicked = Signal(int, int)
    """The row and the column under the mouse."""
    dragged = Signal(int, int)

    def __init__(self) -> None:
        super().__init__()
        self.setFixedSize(_SIDE, _SIDE)
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.show_footprint(Footprint([[1]]))

    def show_footprint(self, footprint: Footprint) -> None:
        self._footprint = footprint
        # Merged first, or drawing it small would drop the pixels of a thin line.
        cover, _ = coarse_sums(footprint.mask, footprint.anchor, max(footprint.mask.shape) / _SIDE)
        colours = np.where(cover > 0, _SET.rgba(), _UNSET.rgba()).astype(np.uint32)
        height, width = colours.shape
        data = colours.tobytes()
        self._image = QImage(data, width, height, QImage.Format.Format_ARGB32).copy()
        self.update()

    def _frame(self) -> tuple[QRectF, float]:
        """Where the mask is drawn, and the side of one of its pixels."""
        height, width = self._footprint.mask.shape
        cell = min(_SIDE / max(height, width), _LARGEST_CELL)
        cell = math.floor(cell) if cell >= _SMALLEST_RULED_CELL else cell
        across, down = max(width * cell, 1), max(height * cell, 1)
        return QRectF((_SIDE - across) // 2, (_SIDE - down) // 2, across, down), cell

    def paintEvent(self, _event: QPaintEvent) -> None:
        frame, cell = self._frame()
        painter = QPainter(self)
        painter.drawImage(frame, self._image)
        if cell >= _SMALLEST_RULED_CELL:
            painter.setPen(QColor(0, 0, 0, 70))
            for y in np.arange(frame.top() + cell, frame.bottom(), cell):
                painter.drawLine(QLineF(frame.left(), y, frame.right() - 1, y))
            for x in np.arange(frame.left() + cell, frame.right(), cell):
                painter.drawLine(QLineF(x, frame.top(), x, frame.bottom() - 1))
        row, column = self._footprint.anchor
        centre = frame.topLeft() + QPointF(column + 0.5, row + 0.5) * cell
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(QPen(QColor("black"), 0.5))
        painter.setBrush(_ANCHOR)
        painter.drawEllipse(centre, max(cell / 3, 2.5), max(cell / 3, 2.5))
        painter.end()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._report(event, self.clicked)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self._report(event, self.dragged)

    def _report(self, event: QMouseEvent, signal: Any) -> None:
        frame, cell = self._frame()
        place = (event.position() - frame.topLeft()) / cell
        row, column = math.floor(place.y()), math.floor(place.x())
        height, width = self._footprint.mask.shape
        if 0 <= row < height and 0 <= column < width:
            signal.emit(row, column)
