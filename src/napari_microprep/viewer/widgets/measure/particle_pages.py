"""The pages of grain sizes, liberation and association. One pass over the image fills all three."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.table import Table
from napari_microprep.measure.basis import worded
from napari_microprep.measure.liberation.grades import ParticleGrades
from napari_microprep.measure.liberation.measurements import (
    Association,
    GrainSizes,
    Liberation,
    LiberationBySize,
    Particles,
    SizeDistribution,
)
from napari_microprep.measure.liberation.parameters import OfParticles
from napari_microprep.measure.liberation.tables import (
    GRADE_COLUMNS,
    GRAIN_SIZE_NUMBER,
    INTERCEPT,
    PERCENTILES,
)
from napari_microprep.measure.phases.labelling import LabelPhases
from napari_microprep.viewer.base.controls import combo_box, row, set_tooltip, text_label
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import Curve
from napari_microprep.viewer.layers.results import apply_steps
from napari_microprep.viewer.widgets.measure.page import MeasurePage, of_all_rois
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.plots import GrowingPlot, SizePlot
from napari_microprep.viewer.widgets.measure.results import Kind, MeasuredTables
from napari_microprep.viewer.widgets.measure.tables import TableView, records, where, with_known


class ParticlePage(MeasurePage):
    """A page of grains or particles."""

    hint: ClassVar[str] = "Press Measure."

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__(panel, phases, tables)
        self.view = TableView(8)

    def companions(self) -> tuple[Kind, ...]:
        """A solid without a medium has grains, but no particles to liberate."""
        of_particles = (Liberation, LiberationBySize) if self.phases.has_medium else ()
        return GrainSizes, SizeDistribution, Association, *of_particles


class SizesPage(ParticlePage):
    """D10 to D90 of each phase, and the cumulative curves."""

    title: ClassVar[str] = "Sizes"
    hint: ClassVar[str] = "Press Measure. Liberation has a tab once a mounting medium is chosen."
    kinds = GrainSizes, SizeDistribution

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__(panel, phases, tables)
        self.weight = combo_box(["area", "number", "intercept"])
        self.plot = SizePlot(panel)
        self.curve_button = self.export_button("Curves CSV…", SizeDistribution)
        set_tooltip(self.view, "That share is finer than each size. Cut grains are left out.")
        tip = (
            "Diameters, weighted by size or all alike; or the mean intercept, with the grain size "
            "number of ASTM E112."
        )
        self.add("Sizes by", row(self.weight, self.curve_button), tip)
        for part in (self.view, self.plot):
            self.add(None, part)
        self.weight.currentIndexChanged.connect(lambda _: self.refresh())

    def refresh(self) -> None:
        self.weight.setItemText(0, worded("area", self.phases.is_volume))
        table, choice = self.in_view(GrainSizes), self.weight.currentIndex()
        by = "number" if choice == 1 else "area"
        sizes = {f"{name} by {by}": name for name in PERCENTILES}
        if choice == 2:
            sizes = {
                "fraction at edge": "Cut %",
                INTERCEPT: "Intercept",
                GRAIN_SIZE_NUMBER: "ASTM G",
            }
        self.fill(self.view, table, {"name": "Phase", "count": "Count", **sizes})
        sized = [each["phase"] for each in records(of_all_rois(table)) if each["D50 by area"]]
        groups: dict[Any, list[dict[str, Any]]] = {}
        for each in records(of_all_rois(self.in_view(SizeDistribution))):
            if each["phase"] in sized:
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

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__(panel, phases, tables)
        self.phase = combo_box()
        self.plot = GrowingPlot(panel, "% of the phase at each grade", height=90)
        self.plot.log_scale.hide()
        self.by_size = TableView(5)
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

    def is_useful(self) -> bool:
        return self.phases.has_medium and len(self.phases.classes) > 2

    def refresh(self) -> None:
        self._list_phases()
        table, phase = self.in_view(Liberation), self.phase.currentData()
        shares = {"particles": "Particles", "liberated fraction": "Liberated %"}
        headings = {"name": "Phase", "area fraction": "Area %", **shares}
        self.fill(self.view, table, headings)
        rows = [r for r in records(of_all_rois(table)) if r["phase"] == phase and r["pixels"]]
        grades = [100 * np.array([each[name] for name in GRADE_COLUMNS]) for each in rows]
        limits = np.linspace(0, 100, len(GRADE_COLUMNS) + 1)
        self.plot.show_curves([Curve("", limits, each, self.colour_of(phase)) for each in grades])
        self.show_row(self.plot, bool(rows))
        sizes = where(of_all_rois(self.in_view(LiberationBySize)), "phase", phase)
        unit = sizes.column("size unit")[0] if sizes.rows else ""
        self.by_size.show_table(
            sizes, {"size from": f"From ({unit})", "size below": f"To ({unit})", **shares}
        )

    def _list_phases(self) -> None:
        """The brightest is chosen at first."""
        solid = [(p.name, p.id) for p in self.phases.classes[:255] if p.id and not p.medium]
        box, chosen = self.phase, self.phase.currentData()
        if solid != [(box.itemText(i), box.itemData(i)) for i in range(box.count())]:
            box.clear()
            for name, number in solid:
                box.addItem(name, number)
            box.setCurrentIndex(index if (index := box.findData(chosen)) >= 0 else len(solid) - 1)

    def _colour(self) -> None:
        settings, image = self.phases.declared(Liberation), self.panel.image()
        if self.phase.currentData() is None:
            raise ValueError("There are no phases yet: wait for the histogram.")
        shared = {name: getattr(settings, name) for name in OfParticles.model_fields}
        medium = (
            settings.medium_among(image.classes) if image.labels else None
        )  # else it comes with the labels
        steps: list[Step] = [] if image.labels else [self.phases.declared(LabelPhases)]
        steps.append(ParticleGrades.create(phase=self.phase.currentData(), medium=medium, **shared))
        layer, name = self.panel.layer, f"Grade of {self.phase.currentText()}"

        def finish(result: Any) -> None:
            result.name = name
            self.panel.viewer.layers.selection.active = layer
            self.panel.use_layer(layer)
            self.say(self.messages())

        apply_steps(self.panel, steps, then=finish, name="grade")


class AssociationPage(ParticlePage):
    """Which phase borders which."""

    title: ClassVar[str] = "Association"
    kinds = (Association,)

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__(panel, phases, tables)
        self.add(None, text_label("% of the boundary of the phase in each row"))
        self.add(None, self.view)

    def is_useful(self) -> bool:
        return len(self.phases.classes) > 2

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
