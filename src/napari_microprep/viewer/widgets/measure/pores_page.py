"""The page of porosity and of the sizes of pores."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from qtpy.QtWidgets import QCheckBox

from napari_microprep.engine.table import Table
from napari_microprep.measure.basis import worded
from napari_microprep.measure.liberation.pores import (
    Porosity,
    ThicknessDistribution,
    thickness_summary,
)
from napari_microprep.viewer.base.controls import row, set_tooltip
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import Curve
from napari_microprep.viewer.widgets.measure.page import MeasurePage, of_all_rois
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.plots import SizePlot
from napari_microprep.viewer.widgets.measure.results import Kind, MeasuredTables
from napari_microprep.viewer.widgets.measure.tables import TableView, records

_POROSITIES = {
    "total porosity": "Porosity %",
    "connected porosity": "Connected %",
    "closed porosity": "Closed %",
    "edge porosity": "At edge %",
}


class PoresPage(MeasurePage):
    """Connected and closed porosity, and the distribution of local thickness."""

    title: ClassVar[str] = "Pores"
    hint: ClassVar[str] = "Choose the phase of the pores, then press Measure."

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__(panel, phases, tables)
        self.view, self.sizes, self.plot = TableView(6), TableView(1), SizePlot(panel)
        self.with_sizes = QCheckBox("Pore sizes too")
        self.with_sizes.setChecked(True)
        self.curve_button = self.export_button("Pore sizes CSV…", ThicknessDistribution)
        set_tooltip(self.view, Porosity.help().replace("\n", " "))
        for part in (self.with_sizes, self.sizes):
            set_tooltip(part, ThicknessDistribution.help().replace("\n", " "))
        for part in (self.view, row(self.with_sizes, self.curve_button), self.sizes, self.plot):
            self.add(None, part)

    @property
    def kinds(self) -> tuple[Kind, ...]:  # type: ignore[override]
        """The sizes need a volume in memory, which the porosity does not."""
        return (Porosity, ThicknessDistribution)[: 1 + self.with_sizes.isChecked()]

    def is_useful(self) -> bool:
        return self.phases.is_volume or not self.phases.has_medium

    def refresh(self) -> None:
        self.fill(self.view, self.in_view(Porosity), _POROSITIES)
        rows = records(of_all_rois(self.in_view(ThicknessDistribution)))
        self.show_row(self.plot, bool(rows))
        if not rows:
            self.sizes.clear()
            return
        unit, summary = rows[0]["size unit"], thickness_summary(rows)
        headings = {name: name for name in summary} | {"mean": f"Mean size ({unit})"}
        self.sizes.show_table(Table(tuple(summary), [list(summary.values())]), headings)
        widths = np.array([each["thickness"] for each in rows])
        shares = np.array([100 * each["cumulative area fraction"] for each in rows])
        colour = self.colour_of(rows[0]["phase"])
        self.plot.show_curves([Curve(rows[0]["name"], np.r_[widths[0], widths], shares, colour)])
        caption = f"% of the area below each local thickness, in {unit}"
        self.plot.caption.setText(worded(caption, self.phases.is_volume))
