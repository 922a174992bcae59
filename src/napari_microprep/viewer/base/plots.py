"""A histogram plot in napari's colours."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QBuffer, QSize
from qtpy.QtWidgets import QCheckBox, QSizePolicy

from napari_microprep.engine.raster import Array
from napari_microprep.io.storage.atomic import atomic
from napari_microprep.viewer.base.controls import Rows, ask_to_save, row, set_tooltip, text_label

if TYPE_CHECKING:
    from napari_microprep.viewer.base.panel import Panel

COLOURS = ("#e8833a", "#2f9be0", "#3fae6a", "#c75fc0", "#b8a211", "#e5484d", "#8a7be8", "#20b2aa")
"""Distinct on both themes. The first two are before and after."""


@dataclass(frozen=True)
class Curve:
    """A histogram: `counts` between `edges`, of which there is one more."""

    name: str
    edges: Array
    counts: Array
    colour: str | None = None
    dashed: bool = False


class _Canvas(pg.PlotWidget):
    def sizeHint(self) -> QSize:
        return QSize(200, self.minimumHeight())

    def mouseMoveEvent(self, event: Any) -> None:
        """Pyqtgraph drops a move that soon follows another, so a quick drag would stop short."""
        limit = pg.getConfigOption("mouseRateLimit")
        pg.setConfigOption("mouseRateLimit", 0 if event.buttons().value else limit)
        try:
            super().mouseMoveEvent(event)
        finally:
            pg.setConfigOption("mouseRateLimit", limit)


class HistogramPlot(Rows):
    """Curves on a linear or a log scale. `canvas` is the pyqtgraph widget."""

    def __init__(self, panel: Panel, caption: str = "", *, height: int = 170) -> None:
        super().__init__()
        self._panel = panel
        self.curves: Sequence[Curve] = ()
        self._items: list[Any] = []
        self.caption = text_label(caption)
        self.canvas = _Canvas(enableMenu=False)
        self.canvas.setFixedHeight(height)
        self.canvas.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.canvas.setMouseEnabled(x=True, y=False)
        self.canvas.getAxis("left").setWidth(38)
        self._legend = self.canvas.addLegend(offset=(0, -1), colCount=3, verSpacing=-8)
        self._legend.anchor((0, 0), (0, 0), offset=(0, -8))
        self.log_scale = QCheckBox("Log")
        set_tooltip(self.log_scale, "A logarithmic scale shows the rare grey levels.")
        self.log_scale.toggled.connect(lambda _: self.redraw())
        self.save = panel.button("Save…", self._save, "Save the plot as a picture.")
        heading = row(self.caption, self.log_scale, self.save)
        heading.layout().setStretch(0, 1)
        self.add(None, heading)
        self.add(None, self.canvas)
        panel.listen(panel.viewer.events.theme, self._use_theme)
        self._use_theme()

    def show_curves(self, curves: Sequence[Curve]) -> None:
        self.curves = curves
        self.redraw()

    def height_of(self, counts: Array) -> Array:
        """Where `counts` lie on the plot's vertical axis."""
        return np.log10(1 + 9 * np.asarray(counts, float)) if self.log_scale.isChecked() else counts

    def redraw(self) -> None:
        while self._items:
            self.canvas.removeItem(self._items.pop())
        for index, curve in enumerate(self.curves):
            colour = pg.mkColor(curve.colour or COLOURS[index % len(COLOURS)])
            pen = pg.mkPen(colour, dash=[3, 2] if curve.dashed else None)
            colour.setAlpha(0 if curve.dashed else 50)
            name = html.escape(curve.name) if len(self.curves) > 1 else None
            style = {"pen": pen, "brush": colour, "fillLevel": 0, "stepMode": "center"}
            heights = self.height_of(curve.counts)
            self._items.append(self.canvas.plot(curve.edges, heights, name=name, **style))
        highest = max((float(curve.counts.max()) for curve in self.curves), default=0)
        legend_rows = -(-len(self.curves) // 3) if len(self.curves) > 1 else 0
        top = float(self.height_of(np.array(highest))) * (1.04 + 0.17 * legend_rows)
        self.canvas.setYRange(0, top or 1, padding=0.01)
        self.canvas.getAxis("bottom").setStyle(showValues=bool(self.curves))
        self._label_counts(highest)

    def _label_counts(self, highest: float) -> None:
        """Ticks such as 20k, which keep the axis narrow."""
        if highest <= 0:
            counts: Array = np.empty(0)
        elif self.log_scale.isChecked():
            decades = max(int(np.log10(highest)), 0) + 1
            counts = 10.0 ** np.arange(0, decades, 1 + decades // 7)
        else:
            unit = 10 ** np.floor(np.log10(highest / 2))
            step = unit * next(n for n in (1, 2, 5) if highest / (unit * n) < 5)
            counts = np.arange(0, highest * 1.001, step)
        ticks = [
            (y, _short(count)) for y, count in zip(self.height_of(counts), counts, strict=True)
        ]
        self.canvas.getAxis("left").setTicks([ticks])

    def _use_theme(self, _event: Any = None) -> None:
        theme = get_theme(self._panel.viewer.theme)
        self.canvas.setBackground(theme.background.as_hex())
        self._legend.setLabelTextColor(theme.text.as_hex())
        for side in ("left", "bottom"):
            self.canvas.getAxis(side).setPen(theme.secondary.as_hex())
            self.canvas.getAxis(side).setTextPen(theme.text.as_hex())
        self.redraw()

    def _save(self) -> None:
        from pyqtgraph.exporters import ImageExporter

        if not self.curves:
            raise ValueError("There is no plot to save yet.")
        if path := ask_to_save(self, "Save the plot", "histogram.png", "PNG (*.png)"):
            exporter = ImageExporter(self.canvas.plotItem)
            exporter.parameters()["width"] = 3 * self.canvas.width()
            buffer = QBuffer()
            exporter.export(toBytes=True).save(buffer, "PNG")
            with atomic(path, overwrite=True) as temporary:
                temporary.write_bytes(bytes(buffer.data().data()))
            self._panel.status.say(f"Saved {path.name}.")


def _short(count: float) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if count >= size:
            return f"{count / size:g}{letter}"
    return f"{count:g}"
