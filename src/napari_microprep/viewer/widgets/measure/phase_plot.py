"""The histogram with its peaks, and thresholds that can be dragged."""

from __future__ import annotations

from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QEvent, QObject, Qt

from napari_microprep.engine.raster import Array
from napari_microprep.measure.phases.distribution import Distribution
from napari_microprep.viewer.base.controls import set_tooltip
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import Curve
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.plots import GrowingPlot

_MAXIMUM_BARS = 512
_REACH = 5
"""How many screen pixels from a line a press still takes it."""
_MOUSE_EVENTS = QEvent.Type.MouseButtonPress, QEvent.Type.MouseMove, QEvent.Type.MouseButtonRelease
_GREY = "#8b949e"


class PhasePlot(GrowingPlot):
    """One distribution, coloured by phase. A double click adds a threshold.

    Attributes
    ----------
    lines, marks
        The thresholds, and the marks over the peaks.
    """

    def __init__(self, panel: Panel, phases: PhaseSet) -> None:
        # The base draws as it starts.
        self._phases, self._viewer = phases, panel.viewer
        self._distribution: Distribution | None = None
        self._peaks: Array = np.empty(0, int)
        self._width = 1
        self._drag: tuple[int, object] | None = None
        self._pressed_at: float | None = None
        self._fills: list[Any] = []
        self.lines: list[Any] = []
        self.marks = pg.ScatterPlotItem(symbol="t", size=8, pen=None)
        super().__init__(panel, "Histogram", height=170)
        self.marks.setZValue(5)
        self.canvas.addItem(self.marks)
        set_tooltip(
            self.canvas,
            "Drag a line to move a threshold, and double-click to add one. "
            "Triangles mark the peaks. The wheel zooms.",
        )
        self.canvas.scene().sigMouseClicked.connect(self._on_click)
        self.canvas.viewport().installEventFilter(self)

    def show_distribution(self, distribution: Distribution | None, peaks: Array) -> None:
        """`peaks` are bins of `distribution`."""
        self._distribution, self._peaks = distribution, peaks
        if distribution is None:
            self.show_curves([])
            return
        # Bars narrower than the screen's pixels would show only noise, and be slow.
        self._width = -(-len(distribution.counts) // _MAXIMUM_BARS)
        starts = np.arange(0, len(distribution.counts), self._width)
        edges = distribution.edges[[*starts, -1]].astype(float)
        self.show_curves([Curve("", edges, np.add.reduceat(distribution.counts, starts), _GREY)])
        self.canvas.enableAutoRange()

    def redraw(self) -> None:
        super().redraw()
        if self._distribution is None:
            self.marks.clear()
        else:
            heights = self.height_of(self.curves[0].counts)
            edges = self._distribution.edges
            self.marks.setData(
                edges[self._peaks] / 2 + edges[self._peaks + 1] / 2,
                heights[self._peaks // self._width] + 0.06 * heights.max(),
                brush=self._ink(),
            )
        self.draw_phases()

    def snapped(self, value: float) -> float:
        """The nearest edge of a bin, where the histogram tells the phases' areas exactly."""
        assert self._distribution is not None
        edges = self._distribution.edges
        return float(edges[np.argmin(np.abs(edges - value))])

    def _ink(self) -> str:
        return get_theme(self._viewer.theme).text.as_hex()

    def draw_phases(self) -> None:
        thresholds = self._phases.thresholds if self.curves else ()
        while len(self.lines) > len(thresholds):
            self.canvas.removeItem(self.lines.pop())
        while len(self.lines) < len(thresholds):
            line = pg.InfiniteLine()
            line.setCursor(Qt.CursorShape.SizeHorCursor)
            line.setZValue(10)
            self.canvas.addItem(line, ignoreBounds=True)
            self.lines.append(line)
        for line, value in zip(self.lines, thresholds, strict=True):
            line.setPen(self._ink(), width=2)
            line.setValue(value)
        while self._fills:
            self.canvas.removeItem(self._fills.pop())
        for curve in self.curves:
            self._fill(curve, thresholds)

    def _fill(self, curve: Curve, thresholds: tuple[float, ...]) -> None:
        cuts = np.searchsorted(curve.edges[:-1], thresholds).tolist()
        heights = self.height_of(curve.counts)
        colours = self._phases.colours if thresholds else [_GREY]
        for (start, stop), colour in zip(pairwise([0, *cuts, len(heights)]), colours, strict=True):
            if start < stop:
                bars = curve.edges[start : stop + 1], heights[start:stop]
                style = {"pen": colour, "brush": colour, "fillLevel": 0, "stepMode": "center"}
                self._fills.append(pg.PlotCurveItem(*bars, **style))
                self.canvas.addItem(self._fills[-1])

    def eventFilter(self, _watched: QObject, event: Any) -> bool:
        """Drag the line nearest to a press.

        Pyqtgraph would go by where the pointer last hovered, and it skips moves that come
        quickly, so a quick hand missed the line or left it short of where it stopped.
        """
        kind = event.type()
        if kind not in _MOUSE_EVENTS or self._distribution is None:
            return False
        if kind == QEvent.Type.MouseButtonPress and event.button() == Qt.MouseButton.LeftButton:
            x, held = event.position().x(), self._phases.thresholds
            low, at, high = (self._level_at(x + offset) for offset in (-_REACH, 0, _REACH))
            near = [(abs(value - at), i) for i, value in enumerate(held) if low <= value <= high]
            self._drag = (min(near)[1], object()) if near else None
            self._pressed_at = x
        elif self._drag is not None:
            index, merge = self._drag  # each drag is one step of undo
            if event.position().x() != self._pressed_at:  # a mere click moves nothing
                self._pressed_at = None
                with suppress(ValueError):  # it stops at its neighbour
                    level = self.snapped(self._level_at(event.position().x()))
                    self._phases.move(index, level, merge=merge)
            if kind == QEvent.Type.MouseButtonRelease:
                self._drag = None
            return True
        return self._drag is not None

    def _level_at(self, x: float) -> float:
        scene = self.canvas.mapToScene(round(x), 0)
        return float(self.canvas.getViewBox().mapSceneToView(scene).x())

    def _on_click(self, event: Any) -> None:
        if event.double() and self._distribution is not None:
            value = self.canvas.getViewBox().mapSceneToView(event.scenePos()).x()
            with suppress(ValueError):  # there is one already
                self._phases.split(self.snapped(value))
