"""Set the classes of objects by dragging lines on the histogram of a measure, or by typing."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import ComboBox
from qtpy.QtWidgets import QSizePolicy

from napari_microprep.engine.raster import Array
from napari_microprep.measure.objects.classes import (
    GRADES,
    POSITIVE,
    Rules,
    as_rules,
    colour_of,
    rules_text,
)
from napari_microprep.measure.objects.conditions import Condition, measures_in, shown_measures
from napari_microprep.viewer.base.controls import Rows, combo_box, keep_narrow, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import Curve, HistogramPlot
from napari_microprep.viewer.editors.basic import TextEditor
from napari_microprep.viewer.widgets.objects.measured import MeasuredObjects

SCHEMES = {"None": (), "Positive and negative": (POSITIVE,), "1+, 2+ and 3+": GRADES}
TYPED = "As typed"
_DAB = "mean DAB"
_DAB_LIMITS = 0.2, 0.4, 0.6
"""Optical densities that are customary for weak, moderate and strong staining."""
_LINE = re.compile(r"([^<>=,]+?)\s*>=?\s*(-?\d*\.?\d+(?:e[-+]?\d+)?)")
_BINS = 60
_UNLIMITED = (1 << 24) - 1


class ClassPage(Rows):
    """It shows the rules of the objects that it is given, and hands new ones to `record`."""

    def __init__(self, panel: Panel, record: Callable[[Rules], None]) -> None:
        super().__init__()
        self._panel, self._record = panel, record
        self._measured: MeasuredObjects | None = None
        self._rules: Rules = ()
        self._values: Array = np.empty(0)
        self.scheme = ComboBox(choices=[*SCHEMES, TYPED], name="scheme")
        self.quantity, self.rules = combo_box(), TextEditor()
        self.rules.name = "classes"
        self.quantity.setEditable(True)
        self.quantity.setInsertPolicy(self.quantity.InsertPolicy.NoInsert)
        self.plot, self.lines = HistogramPlot(panel, "Objects", height=110), list[pg.InfiniteLine]()
        self.plot.canvas.setMaximumHeight(_UNLIMITED)
        for part in (self.plot.canvas, self.plot, self):
            part.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        keep_narrow(self.scheme.native)
        self.add(None, text_label("Choose the classes, then drag the lines on the histogram."))
        self.add("Classes", self.scheme)
        self.add("By", self.quantity, "A measure, or a ratio such as mean GFP / mean DAPI.")
        self.add(None, self.plot)
        self.add("Rules", self.rules, "Such as: large: area > 200 and circularity > 0.8; small: …")
        self.scheme.changed.connect(self._suggest)
        self.quantity.activated.connect(self._on_quantity)
        self.quantity.lineEdit().editingFinished.connect(self._on_quantity)
        self.rules.changed.connect(self._on_typed)
        self._plotted = ""

    def typed(self) -> Rules:
        return as_rules(self.rules.value)

    def show_objects(self, measured: MeasuredObjects) -> None:
        self._measured, self._rules = measured, getattr(measured.settings, "classes", ())
        names, (quantity, limits) = shown_measures(measured.survey.no_objects), _lines(self._rules)
        classes = tuple(name for name, _ in self._rules)
        scheme = next((text for text, own in SCHEMES.items() if own == classes), TYPED)
        with self.scheme.changed.blocked(), self.rules.changed.blocked():
            self.scheme.value = TYPED if classes and not limits else scheme
            self.rules.value = rules_text(self._rules)
        earlier = self._plotted if self._plotted in names else ""
        self.quantity.clear()
        self.quantity.addItems(names)
        self._plot(quantity or earlier or _likeliest(names))
        self._draw_lines(limits)

    def clear(self, *, with_rules: bool) -> None:
        self._measured = None
        self._draw_lines([])
        self.plot.show_curves([])
        if with_rules:
            with self.scheme.changed.blocked(), self.rules.changed.blocked():
                self.scheme.value, self.rules.value, self._rules = "None", "", ()

    def _plot(self, quantity: str) -> None:
        assert self._measured is not None
        measured = self._measured
        of = Condition(f"{quantity} > 0", measures_in(measured.survey.no_objects)).quantity
        values = of(measured.features)
        values = self._values = values[np.isfinite(values)]
        self._plotted = quantity
        self.quantity.setEditText(quantity)
        span = tuple(np.percentile(values, (0.1, 99.9))) if len(values) else (0, 1)
        counts, edges = np.histogram(values, _BINS, span)
        self.plot.show_curves([Curve(quantity, edges, counts, "#909090")])
        self.plot.canvas.enableAutoRange(x=True)

    def _draw_lines(self, limits: list[float]) -> None:
        while self.lines:
            self.plot.canvas.removeItem(self.lines.pop())
        names = [name for name, _ in self._rules]
        for name, limit in zip(names, limits, strict=False):
            pen = pg.mkPen(colour_of(name, names), width=3)
            line = pg.InfiniteLine(limit, pen=pen, hoverPen=pg.mkPen("w", width=3), movable=True)
            line.sigPositionChangeFinished.connect(self._on_dragged)
            self.plot.canvas.addItem(line)
            self.lines.append(line)

    def _on_quantity(self, _index: int = 0) -> None:
        quantity = self.quantity.currentText().strip()
        with self._panel.reporting():
            if self._measured is not None and quantity not in ("", self._plotted):
                self._plot(quantity)
                self._draw_lines([])
                self._suggest()

    def _suggest(self) -> None:
        if (names := SCHEMES.get(self.scheme.value)) is not None:
            with self._panel.reporting():
                if self._measured is None:
                    raise ValueError("Press Find objects first.")
                limits = _DAB_LIMITS if self._plotted == _DAB else _spread(self._values)
                self._set(names, limits)

    def _on_dragged(self) -> None:
        limits = [float(line.value()) for line in self.lines]
        names = [name for name, _ in self._rules]
        self._set(tuple(names), sorted(limits) if tuple(names) == GRADES else limits)

    def _set(self, names: tuple[str, ...], limits: list[float] | tuple[float, ...]) -> None:
        pairs = zip(names, limits, strict=False)
        self.rules.value = rules_text(tuple((n, f"{self._plotted} > {at:.4g}") for n, at in pairs))

    def _on_typed(self) -> None:
        with self._panel.reporting():
            rules = self.typed()
            if self._measured is not None and rules != self._rules:
                for _, text in rules:
                    Condition(text, measures_in(self._measured.survey.no_objects))
                self._record(rules)


def _lines(rules: Rules) -> tuple[str, list[float]]:
    """The one quantity that `rules` set lower limits on, and those limits; else nothing."""
    found = [_LINE.fullmatch(text) for _, text in rules]
    pairs = [(match[1], float(match[2])) for match in found if match]
    if len(pairs) < len(rules) or len({quantity for quantity, _ in pairs}) != 1:
        return "", []
    return pairs[0][0], [limit for _, limit in pairs]


def _likeliest(names: list[str]) -> str:
    """DAB, or else the last channel: the first is as a rule the one that shows all nuclei."""
    means = [name for name in names if name.startswith(("mean ", "intensity_mean"))]
    return _DAB if _DAB in names else means[-1] if means else names[0]


def _spread(values: Array) -> list[float]:
    """Three limits to start from: Otsu's threshold, and two more above it."""
    from skimage.filters import threshold_otsu

    if not len(values):
        return [0, 0, 0]
    low = float(threshold_otsu(values))
    above = values[values > low]
    low = (values[values <= low].max() + above.min()) / 2 if len(above) else low
    return [low, *(np.percentile(above, (33, 67)).tolist() if len(above) else [low, low])]
