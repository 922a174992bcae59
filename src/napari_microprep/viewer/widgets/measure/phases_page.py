"""The page with the histogram and the phases."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QCheckBox, QColorDialog

from napari_microprep.engine.execution.job import Job, Messages
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Table
from napari_microprep.measure.basis import worded
from napari_microprep.measure.phases.areas import PhaseAreas
from napari_microprep.measure.phases.auto_thresholds import Suggestion
from napari_microprep.measure.phases.distribution import Distribution, count_levels
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.histograms import histogram_table
from napari_microprep.measure.phases.levels import suggest_for
from napari_microprep.measure.phases.peaks import find_peaks
from napari_microprep.measure.phases.phase_list import read_phase_list, write_phase_list
from napari_microprep.measure.phases.sampled_shares import CONFIDENCE
from napari_microprep.measure.phases.thresholds import listed
from napari_microprep.measure.scope import Region
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_to_open,
    ask_to_save,
    combo_box,
    proposed_path,
    row,
    set_tooltip,
)
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.plots import Curve
from napari_microprep.viewer.widgets.measure.counts import Histograms, count_labels
from napari_microprep.viewer.widgets.measure.page import MeasurePage
from napari_microprep.viewer.widgets.measure.phase_plot import PhasePlot
from napari_microprep.viewer.widgets.measure.phase_set import PhaseSet
from napari_microprep.viewer.widgets.measure.plots import SlicePlot
from napari_microprep.viewer.widgets.measure.results import Kind, MeasuredTables, Then
from napari_microprep.viewer.widgets.measure.tables import PhaseTable

_MOST_SUGGESTED, _MOST_CURVES = 12, 12
_LISTS = "Phase lists (*.json)"
_SAMPLED = (
    f"These are {100 * CONFIDENCE:.0f} % confidence intervals from a sample. "
    "Press Measure to count every pixel."
)


class PhasesPage(MeasurePage):
    """The table follows the thresholds as they are dragged, since it comes from the histogram."""

    title: ClassVar[str] = "Phases"
    hint: ClassVar[str] = "Drag the lines in the histogram. Double-click a cell to type in it."
    kinds = (AreaFractions,)

    def __init__(self, panel: Panel, phases: PhaseSet, tables: MeasuredTables) -> None:
        super().__init__(panel, phases, tables)
        self._counts = phases.counts
        self._plotted: Distribution | None = None
        self.plot, self.slice_plot = PhasePlot(panel, phases), SlicePlot(panel)
        self.region = combo_box()
        self.by_slice, self.weighs = QCheckBox("Plot by slice"), QCheckBox("Shares by weight")
        self.table = PhaseTable(panel, phases)
        set_tooltip(self.table, "Double-click a cell to type. Rows of one name are one phase.")
        set_tooltip(self.by_slice, "Show the share of each phase from slice to slice.")
        set_tooltip(self.weighs, "Add a column for the densities. A mounting medium adds it too.")
        button = panel.button
        self.suggest_button = button(
            "Suggest", self._suggest, "Find thresholds that follow each image's brightness."
        )
        self.add_button = button("Add", self._add, "Split the selected or largest phase.")
        self.remove_button = button(
            "Remove", lambda: self.phases.remove(self.table.phase), "Merge the selected phase."
        )
        self.colour_button = button("Colour…", self._recolour, "Colour the selected phase.")
        self.open_button = button("Open list…", self._open, "Use a saved list of phases.")
        self.save_button = button(
            "Save list…", self._save, "Save the thresholds, names, colours and densities."
        )
        self.histogram_button = button(
            "Histogram CSV…", self._export_histogram, "Save the count of every grey level."
        )
        self.slices_button = button(
            "By slice CSV…", self._export_slices, "Save each slice's shares."
        )
        self.wanted = combo_box(
            ["Phases as found", *(f"{n} phases" for n in range(2, _MOST_SUGGESTED + 1))]
        )
        set_tooltip(self.wanted, "How many phases Suggest makes.")
        self.more = Fold()
        self._lay_out()
        for changed in (self.region.activated, self.by_slice.toggled, self.weighs.toggled):
            changed.connect(lambda _: self.refresh())
        self.wanted.activated.connect(lambda _: self.suggest_button.click())

    def _lay_out(self) -> None:
        self._editing = row(self.wanted, self.suggest_button, self.add_button, self.remove_button)
        self._slices = row(self.by_slice, self.slices_button)
        self._files = row(self.open_button, self.save_button, self.histogram_button)
        self.add("Plot of", self.region)
        for part in (
            self.plot,
            self.slice_plot,
            self._editing,
            self.table,
            self._slices,
            self.more,
        ):
            self.add(None, part)
        self.more.rows.add(None, row(self.weighs, self.colour_button))
        self.more.rows.add(None, self._files)

    def outcome(self) -> str:
        if self.phases.are_labels:
            return "Each label is a phase. Press Measure to put their shares in the recipe."
        found = self._counts.histograms
        return _SAMPLED if found and found.sample else self.hint

    def messages(self) -> Messages:
        if (found := self._counts.histograms) is None:
            return self._counts.said
        said = found.left_out + (found.doubts if self.phases.is_automatic else Messages())
        return said + recount.said if (recount := self.phases.recount()) else said

    def measure(self, then: Then | None = None, kind: Kind = None) -> None:
        scope, known, counted = self.phases.scope(), self._counts.histograms, self._counts.areas
        settings, way = self.phases.declared(AreaFractions), self.phases.counted()
        said = self._counts.said
        self._counts.stop()

        def count() -> tuple[Histograms | None, PhaseAreas, Messages]:
            if scope.image.labels:
                return None, *((counted, said) if counted else count_labels(scope, way))
            if known is None or known.sample:
                found = Histograms.of(scope, way, exact=True)
            else:
                found = known.suited_to(way)
            return found, found.areas(way), said

        def show(outcome: tuple[Histograms | None, PhaseAreas, Messages]) -> str | None:
            self._counts.histograms, self._counts.areas, self._counts.said = outcome
            if settings != self.phases.declared(AreaFractions):
                self._counts.areas = None
            self._counts.arrived.emit()
            if self._counts.areas is None:
                return "The phases changed meanwhile. Press Measure again."
            self.panel.record(settings)
            areas = self._measured(outcome[1], self.phases.is_volume)
            self.panel.result = table = self._table_of(areas)
            if then is not None:
                return then(table)
            self.say(table.messages)
            pixels = int(areas.pixels(scope.planes, scope.whole).sum())
            return worded(f"Measured {pixels:,} pixels.", self.phases.is_volume)

        self.tables.run(count, show)

    def _measured(self, areas: PhaseAreas, is_volume: bool) -> PhaseAreas:
        ranges = self.phases.ranges if self.phases.are_labels else areas.ranges
        return replace(areas, scope=areas.scope.as_volume(is_volume), ranges=ranges)

    def _table_of(self, areas: PhaseAreas) -> Table:
        with Job().active() as job:
            areas.note_missing_densities()
        return replace(areas.table(), messages=self.messages() + job.said())

    def _regions(self) -> list[Region]:
        known = self._counts.histograms or self._counts.areas
        return list(dict.fromkeys([known.scope.whole, *known.scope.parts])) if known else []

    def _region(self) -> Region:
        return self._regions()[self.region.currentIndex()]

    def _shown(self) -> Distribution:
        if (found := self._counts.histograms) is None:
            self.phases.scope()
            raise ValueError("The histogram is not ready yet.")
        return found.of_planes(self.phases.in_view(), self._region())

    def refresh(self) -> None:
        is_grey, names = not self.phases.are_labels, [region.name for region in self._regions()]
        if names and names != [self.region.itemText(i) for i in range(self.region.count())]:
            self.region.clear()
            self.region.addItems(names)
        has_slices = bool(names) and len(self.phases.slices()) > 1
        by_slice = has_slices and (self.by_slice.isChecked() or not is_grey)
        self.by_slice.setVisible(is_grey)
        for part, is_shown in (
            (self.region, len(names) > 1 and (is_grey or by_slice)),
            (self.plot, is_grey and not by_slice),
            (self.slice_plot, by_slice),
            (self._editing, is_grey),
            (self._slices, has_slices),
        ):
            self.show_row(part, is_shown)
        self.more.rows.show_row(self._files, is_grey)
        count = self.phases.settings().range_count or 1
        self.wanted.setCurrentIndex(count - 1 if count <= _MOST_SUGGESTED else 0)
        self._show_histogram()
        self._show_table()
        if by_slice:
            self._show_slices()

    def _show_histogram(self) -> None:
        shown = self._shown() if self._counts.histograms else None
        if shown is not self._plotted:
            self._plotted = shown
            self.plot.show_distribution(
                shown, np.empty(0, int) if shown is None else find_peaks(shown)
            )
        self.plot.draw_phases()
        kind = "Automatic" if self.phases.is_automatic else "Fixed"
        self.plot.caption.setText(f"{kind} thresholds" if shown else "Histogram")

    def _counted(self, planes: list[Plane], region: Region) -> tuple[Array, bool] | None:
        """The pixels of each range, and whether that is exact; None if they are not known yet."""
        found, areas, thresholds = (
            self._counts.histograms,
            self._counts.areas,
            self.phases.thresholds,
        )
        if areas and (areas.thresholds is None or areas.thresholds[planes[0]] == thresholds):
            return np.sum([areas.counts[plane, region] for plane in planes], axis=0), True
        if found is None or not thresholds:
            return None
        shown = found.of_planes(planes, region)
        if (recount := self.phases.recount()) and recount.counts:
            # Until the next recount, only what has crossed a threshold since is moved.
            moved = shown.about(thresholds) - shown.about(recount.known.thresholds[planes[0]])
            counts = np.sum([recount.counts[plane, region] for plane in planes], axis=0)
            return np.maximum(counts + moved, 0), not found.sample
        exact = None if found.sample else shown.between(thresholds)
        return (shown.about(thresholds), False) if exact is None else (exact, True)

    def _show_table(self) -> None:
        found, ranges = self._counts.histograms, self.phases.ranges
        known = found or self._counts.areas
        planes = self.phases.in_view() if known else []
        each = {r: self._counted(planes, r) for r in known.scope.regions} if known else {}
        counted = {region: pair for region, pair in each.items() if pair is not None}
        if known is None or not counted:
            self.table.clear()
            return
        thresholds, intervals = self.phases.thresholds, None
        if found and found.sample:
            sample, cuts, recount = found.sample, thresholds, self.phases.recount()
            if recount and recount.sample:
                sample, cuts = recount.sample, recount.between[planes[0]]
            parts = [sample.intervals(planes, region, cuts, ranges) for region in counted]
            intervals = np.concatenate(parts)
        is_current = found is None or found.suits(self.phases.counted())
        scope = known.scope.as_volume(self.phases.is_volume).only(planes[:1])
        counts = {(planes[0], region): pixels for region, (pixels, _) in counted.items()}
        self.table.show_phases(
            PhaseAreas(scope, ranges, counts, {planes[0]: thresholds} if found else None),
            exact=is_current and all(is_exact for _, is_exact in counted.values()),
            intervals=intervals,
            weighs=self.weighs.isChecked() or any(each.medium or each.density for each in ranges),
        )

    def _show_slices(self) -> None:
        each = [self._counted([plane], self._region()) for plane in self.phases.slices()]
        counts = np.array([pair[0] for pair in each if pair is not None])
        solid = [phase for phase in self.phases.classes if not phase.medium] if len(counts) else []
        pixels = [counts @ [own == phase for own in self.phases.ranges] for phase in solid]
        with np.errstate(invalid="ignore"):
            shares = 100 * np.divide(pixels, np.sum(pixels, axis=0))
        self.slice_plot.show_curves(
            [
                Curve(str(phase.name), np.arange(len(own)), own, phase.colour)
                for phase, own in zip(solid[:_MOST_CURVES], shares, strict=False)
            ]
        )

    def _suggest(self) -> None:
        self._shown()
        found, planes, region = self._counts.histograms, self.phases.slices(), self._region()
        assert found is not None
        count = self.wanted.currentIndex() + 1 if self.wanted.currentIndex() else None
        scope, shown = found.as_read().only(planes).within(region), found.of_planes(planes, region)

        def use(suggestion: Suggestion) -> str:
            if region == found.scope.whole:
                self.phases.replace("auto", suggestion.levels)
            else:  # only as numbers can those of one ROI serve for the others
                self.phases.replace(suggestion.thresholds)
            self.say(suggestion.said)
            return f"Suggested thresholds: {listed(suggestion.thresholds)}."

        self.tables.run(lambda: suggest_for(scope, shown, count), use)

    def _add(self) -> None:
        shown, thresholds = self._shown(), self.phases.thresholds
        selected = self.table.currentIndex().isValid()
        phase = self.table.phase if selected else int(np.argmax(shown.about(thresholds)))
        low, high = list(pairwise([shown.edges[0], *thresholds, shown.edges[-1]]))[phase]
        if not low < (middle := self.plot.snapped(low / 2 + high / 2)) < high:
            raise ValueError(f"{self.phases.ranges[phase].name} is too narrow to split.")
        self.phases.split(middle)

    def _recolour(self) -> None:
        phase = self.table.phase
        colour = QColorDialog.getColor(QColor(self.phases.colours[phase]), self, "Phase colour")
        if colour.isValid():
            self.phases.change(phase, colour=colour.name())

    def _open(self) -> None:
        self.panel.image()
        if path := ask_to_open(self, "Open a list of phases", _LISTS):
            self.phases.edit(**{"levels": (), **read_phase_list(path)})
            self.panel.status.say(f"Opened {path.name}.")

    def _save(self) -> None:
        self._shown()
        settings = self.phases.declared(AreaFractions, **self.phases.as_they_are())
        start = proposed_path(self.panel.image().path, "phases.json")
        if path := ask_to_save(self, "Save the list of phases", start, _LISTS):
            write_phase_list(path, **settings.listed(), overwrite=True)
            self.panel.status.say(f"Saved {path.name}.")

    def _export_histogram(self) -> None:
        scope, known, settings = (
            self.phases.scope(),
            self._counts.histograms,
            self.phases.settings(),
        )

        def table() -> Table:
            if known and not known.sample:
                return histogram_table(scope, known.distributions)
            return histogram_table(scope, count_levels(settings.within(scope)))

        if path := self.tables.ask_where("histogram"):
            self.tables.save(table, path)

    def _export_slices(self) -> None:
        def save(_whole: Table) -> None:
            assert self._counts.areas is not None
            assert path is not None
            table = self._table_of(self._measured(self._counts.areas, is_volume=False))
            self.tables.save(lambda: table, path)

        if (path := self.tables.ask_where("shares by slice")) is not None:
            self.measure(save)
