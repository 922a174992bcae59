"""The page that counts the objects of one phase."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar

from qtpy.QtCore import QSignalBlocker
from qtpy.QtGui import QColor, QIcon, QPixmap

from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Table
from napari_microprep.measure.objects import Found, Objects, object_table
from napari_microprep.viewer.base.controls import combo_box
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.results import note_measurement
from napari_microprep.viewer.widgets.measure.page import ListingPage, count_summary, nearest_centres

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget


class ObjectsPage(ListingPage):
    """Takes its thresholds from the page of phases."""

    title: ClassVar[str] = "Objects"
    action: ClassVar[str] = "Count objects"
    hint: ClassVar[str] = "Set the thresholds under Phases, choose a phase here, and count."
    headings: ClassVar[Mapping[str, str]] = {
        "object": "No.",
        "pixels": "Pixels",
        "area (µm²)": "µm²",
        "diameter (µm)": "Ø µm",
        "diameter (px)": "Ø px",
        "y (px)": "y",
        "x (px)": "x",
    }

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.phase = combo_box()
        self.form = Form(Objects, exclude=("thresholds", "phase", "channel"))
        self.add("Phase", self.phase, "The phase whose connected pieces are counted.")
        for part in (self.form, self.summary, self.view):
            self.add(None, part)
        self._thresholds: tuple[float, ...] = ()
        self.phase.currentIndexChanged.connect(lambda _: self.reset())
        self.form.changed.connect(self.reset)
        panel.phases.changed.connect(self._list_phases)

    def _list_phases(self) -> None:
        phases, chosen = self.panel.phases, self.phase.currentIndex()
        same = self.phase.count() == len(phases.names)
        with QSignalBlocker(self.phase):
            self.phase.clear()
            for name, colour in zip(phases.names, phases.colours, strict=True):
                swatch = QPixmap(12, 12)
                swatch.fill(QColor(colour))
                self.phase.addItem(QIcon(swatch), name)
            self.phase.setCurrentIndex(chosen if same else self.phase.count() - 1)
        if phases.thresholds != self._thresholds:
            self._thresholds = phases.thresholds
            self.reset()

    def _settings(self) -> Objects:
        choice = {"thresholds": self.panel.thresholds(), "phase": self.phase.currentIndex() + 1}
        return Objects.create(**choice, **self.form.values(), **self.panel.common())

    def measure(self, then: Callable[[Table], str | None] | None = None) -> None:
        scope, middle, settings = self.panel.scope(), self.panel.middle(), self._settings()

        def count() -> tuple[Found, Array]:
            found = settings.find(scope, scope.parts)
            return found, nearest_centres(found, middle)

        def show(outcome: tuple[Found, Array]) -> str | None:
            if settings != self._settings():
                return "The settings changed meanwhile. Count again."
            found, centres = outcome
            table, layer = object_table(scope, found), self.panel.layer
            self.show_list(table, count_summary(f"Objects of {self.phase.currentText()}", found))
            note_measurement(layer, settings)
            style = {"face_color": "white", "border_color": "black", "canvas_size_limits": (7, 7)}
            said = self.show_points(layer, centres, len(table.rows), "objects", **style)
            return then(table) if then else said

        self.panel.run_on_scope(count, show)
