"""The histogram with its peaks, and thresholds that can be dragged."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSignalBlocker, Qt

from napari_microprep.engine.raster import Array
from napari_microprep.measure.distribution import Distribution
from napari_microprep.viewer.base.controls import set_tooltip
from napari_microprep.viewer.base.plots import Curve, HistogramPlot
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

_MAXIMUM_BARS = 512
_GREY = "#8b949e"


class PhasePlot(HistogramPlot):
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
        self._drag = object()
        self._fills: list[Any] = []
        self.lines: list[Any] = []
        self.marks = pg.ScatterPlotItem(symbol="t", size=8, pen=None)
        super().__init__(panel, "Histogram", height=150)
        self.marks.setZValue(5)
        self.canvas.addItem(self.marks)
        set_tooltip(
            self.canvas,
            "Drag a line to move a threshold, and double-click to add one. "
            "Triangles mark the peaks. The wheel zooms.",
        )
        self.canvas.scene().sigMouseClicked.connect(self._on_click)
        phases.changed.connect(self._draw_phases)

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
        self._draw_phases()

    def snapped(self, value: float) -> float:
        """The nearest edge of a bin, where the histogram tells the phases' areas exactly."""
        assert self._distribution is not None
        edges = self._distribution.edges
        return float(edges[np.argmin(np.abs(edges - value))])

    def _ink(self) -> str:
        return get_theme(self._viewer.theme).text.as_hex()

    def _draw_phases(self) -> None:
        thresholds = self._phases.thresholds if self.curves else ()
        while len(self.lines) > len(thresholds):
            self.canvas.removeItem(self.lines.pop())
        while len(self.lines) < len(thresholds):
            line = pg.InfiniteLine(movable=True, hoverPen=pg.mkPen("#ffd000", width=3))
            line.setCursor(Qt.CursorShape.SizeHorCursor)
            line.setZValue(10)
            line.sigDragged.connect(partial(self._on_drag, len(self.lines)))
            line.sigPositionChangeFinished.connect(self._on_drop)
            self.canvas.addItem(line, ignoreBounds=True)
            self.lines.append(line)
        for line, value in zip(self.lines, thresholds, strict=True):
            line.setPen(self._ink(), width=2)
            with QSignalBlocker(line):
                line.setValue(value)
        while self._fills:
            self.canvas.removeItem(self._fills.pop())
        for curve in self.curves:
            self._fill(curve, thresholds)

    def _fill(self, curve: Curve, thresholds: tuple[float, ...]) -> None:
        cuts = np.searchsorted(curve.edges[:-1], thresholds).tolist()
        heights = self.height_of(curve.counts)
        for (start, stop), colour in zip(
            pairwise([0, *cuts, len(heights)]), self._phases.colours, strict=True
        ):
            if start < stop:
                bars = curve.edges[start : stop + 1], heights[start:stop]
                style = {"pen": colour, "brush": colour, "fillLevel": 0, "stepMode": "center"}
                self._fills.append(pg.PlotCurveItem(*bars, **style))
                self.canvas.addItem(self._fills[-1])

    def _on_drag(self, index: int, line: Any) -> None:
        with suppress(ValueError):  # it stops at its neighbour
            self._phases.move(index, self.snapped(line.value()), merge=self._drag)
        line.setValue(self._phases.thresholds[index])

    def _on_drop(self) -> None:
        self._drag = object()  # each drag is one step of undo

    def _on_click(self, event: Any) -> None:
        if event.double() and self._distribution is not None:
            value = self.canvas.getViewBox().mapSceneToView(event.scenePos()).x()
            with suppress(ValueError):  # there is one already
                self._phases.split(self.snapped(value))
