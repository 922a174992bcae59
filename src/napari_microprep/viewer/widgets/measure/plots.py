"""The curves of the Measure widget: shares by slice, and cumulative sizes."""

from __future__ import annotations

import html

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QSizePolicy

from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import HistogramPlot

_UNLIMITED = (1 << 24) - 1


class GrowingPlot(HistogramPlot):
    """Takes the free space of the dock, but at least `height`."""

    def __init__(self, panel: Panel, caption: str = "", *, height: int) -> None:
        super().__init__(panel, caption, height=height)
        self.canvas.setMaximumHeight(_UNLIMITED)
        for part in (self, self.canvas):
            part.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)


class SlicePlot(GrowingPlot):
    """The `counts` of a curve are percentages, one for each of its edges."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel, "% of each slice", height=150)
        self.log_scale.hide()

    def redraw(self) -> None:
        while self._items:
            self.canvas.removeItem(self._items.pop())
        for curve in self.curves:
            style = {"pen": pg.mkPen(curve.colour, width=2), "name": html.escape(curve.name)}
            self._items.append(
                self.canvas.plot(curve.edges, curve.counts, connect="finite", **style)
            )
        highest = max((np.nanmax(curve.counts, initial=1) for curve in self.curves), default=100)
        self.canvas.setYRange(0, highest * (1.04 + 0.17 * -(-len(self.curves) // 3)), padding=0.01)


class SizePlot(GrowingPlot):
    """The `counts` of a curve are the percentages below each of its edges but the first.

    The axis of size is logarithmic.
    """

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel, height=150)
        self.log_scale.hide()
        self.canvas.setMouseEnabled(x=False, y=False)
        self.canvas.showGrid(x=True, y=True, alpha=0.15)
        self.canvas.getAxis("left").setTicks([[(y, str(y)) for y in range(0, 101, 20)]])

    def redraw(self) -> None:
        while self._items:
            self.canvas.removeItem(self._items.pop())
        if not self.curves:
            return
        for curve in self.curves:
            pen = pg.mkPen(curve.colour, width=2, dash=[3, 2] if curve.dashed else None)
            points = np.log10(curve.edges), np.r_[0, curve.counts]
            self._items.append(self.canvas.plot(*points, pen=pen, name=html.escape(curve.name)))
        legend_rows = -(-len(self.curves) // 3)
        self.canvas.setYRange(0, 104 + 16 * legend_rows, padding=0.01)
        low, high = np.log10(np.sort(np.concatenate([c.edges for c in self.curves]))[[0, -1]])
        self.canvas.setXRange(low, high)
        steps = (1,) if high - low > 3 else (1, 2, 5) if high - low > 0.8 else (1, 1.5, 2, 3, 5, 7)
        sizes = [
            step * 10.0**power for power in range(int(low) - 1, int(high) + 1) for step in steps
        ]
        self.canvas.getAxis("bottom").setTicks([[(np.log10(size), f"{size:g}") for size in sizes]])
