"""The pages of grain sizes, liberation and association. One pass over the image fills all three."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from qtpy.QtWidgets import QPushButton

from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.table import Table
from napari_microprep.measure.liberation.grades import ParticleGrades
from napari_microprep.measure.liberation.measurements import (
    Association,
    GrainSizes,
    Liberation,
    LiberationBySize,
    ParticleMeasurement,
    Particles,
    SizeDistribution,
    measure_together,
)
from napari_microprep.measure.liberation.parameters import OfParticles
from napari_microprep.measure.liberation.tables import GRADE_COLUMNS, PERCENTILES
from napari_microprep.measure.phases.fractions import LabelPhases
from napari_microprep.viewer.base.controls import combo_box, row, set_tooltip, text_label
from napari_microprep.viewer.base.plots import Curve, HistogramPlot
from napari_microprep.viewer.layers.results import apply_beside
from napari_microprep.viewer.widgets.measure.page import Page, Then
from napari_microprep.viewer.widgets.measure.size_plot import SizePlot
from napari_microprep.viewer.widgets.measure.tables import TableView, records, where, with_known

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget

Kind = type[ParticleMeasurement]
KINDS: tuple[Kind, ...] = GrainSizes, SizeDistribution, Liberation, LiberationBySize, Association

_NEUTRAL = "#8b949e"
_OF_THE_SECTION = "All figures are of the section, with no stereological correction."


class ParticlePage(Page):
    """It shows the tables of `kinds`. The first is the one that is exported."""

    kinds: ClassVar[tuple[Kind, ...]]
    hint: ClassVar[str] = "Set the phases and the mounting medium, then press Measure."

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.view = TableView(8)

    def measure(self, then: Then | None = None, kind: Kind | None = None) -> None:
        """`then` gets the table of `kind`, by default the first."""
        panel, image, kind = self.panel, self.panel.image(), kind or self.kinds[0]
        wanted = {each: panel.settings_of(each) for each in (*KINDS, kind)}
        own = [wanted[each] for each in self.kinds]
        is_known = all(panel.table_of(each) for each in (*own, wanted[kind]))
        missing = [] if is_known else list(wanted.values())

        def show(tables: list[Table]) -> str | None:
            if missing:
                panel.tables = list(zip(missing, tables, strict=True))
            if any(panel.settings_of(each) != asked for each, asked in wanted.items()):
                return "The settings changed meanwhile. Press Measure again."
            edit = object()
            for measurement in own:
                panel.record(measurement, merge=edit)
            panel.refresh()
            panel.result = table = panel.table_of(wanted[kind])
            return then(table) if then and table else _OF_THE_SECTION

        panel.run_on_scope(lambda: measure_together(image, missing), show)

    def in_view(self, kind: Kind) -> Table:
        """The rows of the plane in view; none unless they were measured with these settings."""
        try:
            table = self.panel.tables and self.panel.table_of(self.panel.settings_of(kind))
        except ValueError:  # such as a ROI that is not yet drawn
            table = None
        if not table:
            return Table((), [])
        return where(table, "plane", self.panel.scope().plane_name(self.panel.plane()))

    def export_button(self, text: str, kind: Kind) -> QPushButton:
        def export() -> None:
            if path := self.panel.ask_where(kind.title.lower()):
                self.measure(lambda table: self.panel.save_table(lambda: table, path), kind)

        return self.panel.button(text, export, kind.summary())

    def colour_of(self, phase: Any) -> str:
        colours = {each.id: each.colour for each in self.panel.phases.classes}
        return colours.get(phase) or _NEUTRAL


def _of_all_rois(table: Table) -> Table:
    return where(table, "region", table.column("region")[-1]) if table.rows else table


class SizesPage(ParticlePage):
    """D10 to D90 of each phase, and the cumulative curves."""

    title: ClassVar[str] = "Sizes"
    kinds = GrainSizes, SizeDistribution

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.weight = combo_box(["area", "number"])
        self.plot = SizePlot(panel)
        self.curve_button = self.export_button("Curves CSV…", SizeDistribution)
        set_tooltip(self.view, "That share of the area, or of the number, is finer than each size.")
        self.add("Sizes by", self.weight, "Weigh each grain by its area, or count all alike.")
        for part in (self.plot, self.view, self.curve_button):
            self.add(None, part)
        self.weight.currentIndexChanged.connect(lambda _: self.refresh())

    def refresh(self) -> None:
        table, by = self.in_view(GrainSizes), self.weight.currentText()
        sizes = {f"{name} by {by}": name for name in PERCENTILES}
        self.view.show_table(table, with_known(table, {"name": "Phase", "count": "Count", **sizes}))
        groups: dict[Any, list[dict[str, Any]]] = {}
        for each in records(_of_all_rois(self.in_view(SizeDistribution))):
            groups.setdefault(each["phase"], []).append(each)
        curves = [
            Curve(
                rows[0]["name"],
                np.array([rows[0]["size from"], *(each["size below"] for each in rows)]),
                np.array([100 * each[f"cumulative {by} fraction"] for each in rows]),
                self.colour_of(phase),
                dashed=phase is None,
            )
            for phase, rows in groups.items()
        ]
        self.plot.show_curves(curves)
        self.show_row(self.plot, bool(curves))
        if curves:
            self.plot.caption.setText(
                f"% finer than each diameter, in {table.column('size unit')[0]}"
            )


class LiberationPage(ParticlePage):
    """The liberated share of each phase and, for one of them, its grades and size classes."""

    title: ClassVar[str] = "Liberation"
    kinds = Liberation, LiberationBySize

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.phase = combo_box()
        self.plot = HistogramPlot(panel, "% of the phase in particles of each grade", height=110)
        self.plot.log_scale.hide()
        self.by_size = TableView(6)
        self.grade_button = panel.button(
            "Colour by grade",
            self._colour,
            "Add a layer of the particles' grades in this phase: from purple, below 10 %, "
            "to yellow, 90 % or more.",
        )
        self.size_button = self.export_button("By size CSV…", LiberationBySize)
        self.particles_button = self.export_button("Particles CSV…", Particles)
        self.add(None, self.view)
        self.add("Phase", row(self.phase, self.grade_button), "The phase of interest.")
        for part in (self.plot, self.by_size, row(self.size_button, self.particles_button)):
            self.add(None, part)
        self.phase.activated.connect(lambda _: self.refresh())

    def refresh(self) -> None:
        self._list_phases()
        table, phase = self.in_view(Liberation), self.phase.currentData()
        shares = {"particles": "Particles", "liberated fraction": "Liberated %"}
        headings = {"name": "Phase", "area fraction": "Area %", **shares}
        self.view.show_table(table, with_known(table, headings))
        rows = [r for r in records(_of_all_rois(table)) if r["phase"] == phase and r["pixels"]]
        grades = [100 * np.array([each[name] for name in GRADE_COLUMNS]) for each in rows]
        limits = np.linspace(0, 100, len(GRADE_COLUMNS) + 1)
        self.plot.show_curves([Curve("", limits, each, self.colour_of(phase)) for each in grades])
        self.show_row(self.plot, bool(rows))
        sizes = where(_of_all_rois(self.in_view(LiberationBySize)), "phase", phase)
        unit = sizes.column("size unit")[0] if sizes.rows else ""
        self.by_size.show_table(
            sizes, {"size from": f"From ({unit})", "size below": f"To ({unit})", **shares}
        )

    def _list_phases(self) -> None:
        """The brightest is chosen at first."""
        solid = [(p.name, p.id) for p in self.panel.phases.classes[:255] if p.id and not p.medium]
        box, chosen = self.phase, self.phase.currentData()
        if solid != [(box.itemText(i), box.itemData(i)) for i in range(box.count())]:
            box.clear()
            for name, number in solid:
                box.addItem(name, number)
            box.setCurrentIndex(index if (index := box.findData(chosen)) >= 0 else len(solid) - 1)

    def _colour(self) -> None:
        settings, image = self.panel.settings_of(Liberation), self.panel.image()
        if self.phase.currentData() is None:
            raise ValueError("There are no phases yet: wait for the histogram.")
        shared = {name: getattr(settings, name) for name in (*OfParticles.model_fields, "medium")}
        steps: list[Step] = [] if image.labels else [self.panel.phases.declared(LabelPhases)]
        steps.append(ParticleGrades.create(phase=self.phase.currentData(), **shared))
        layer, name = self.panel.layer, f"Grade of {self.phase.currentText()}"

        def finish(result: Any) -> None:
            result.name = name
            self.panel.viewer.layers.selection.active = layer
            self.panel.use_layer(layer)

        self.panel.overlay.stop()
        apply_beside(self.panel, steps, then=finish)


class AssociationPage(ParticlePage):
    """Which phase borders which."""

    title: ClassVar[str] = "Association"
    kinds = (Association,)

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.add(None, text_label("% of the boundary of the phase in each row"))
        self.add(None, self.view)

    def refresh(self) -> None:
        rows: dict[tuple[Any, ...], dict[str, Any]] = {}
        neighbours = {}
        for each in records(self.in_view(Association)):
            column, share = f"with {each['neighbour']}", each["boundary fraction"]
            is_free = each["is free surface"]
            neighbours[is_free, each["neighbour"]] = (
                column,
                "Free" if is_free else each["neighbour name"],
            )
            cells = rows.setdefault((each["region"], each["phase"]), each)
            cells[column] = None if share is None else f"{100 * share:.1f}"
        headings = {"name": "Phase", **dict(neighbours[key] for key in sorted(neighbours))}
        columns = ("plane", "region", *headings)
        table = Table(columns, [[cells.get(name) for name in columns] for cells in rows.values()])
        self.view.show_table(table, with_known(table, headings))
