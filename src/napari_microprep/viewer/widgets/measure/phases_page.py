"""The page with the histogram and the phases."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog

from napari_microprep.engine.execution.job import Cancelled, warn
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.table import Table
from napari_microprep.measure.phases.areas import (
    PhaseAreas,
    classes_of,
    count_ids,
    count_phases,
    phases_of,
)
from napari_microprep.measure.phases.auto_thresholds import suggest
from napari_microprep.measure.phases.distribution import Distribution, count_levels, pooled
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.histograms import histogram_table
from napari_microprep.measure.phases.peaks import find_peaks
from napari_microprep.measure.phases.phase_list import read_phase_list, write_phase_list
from napari_microprep.measure.phases.sampled_shares import CONFIDENCE
from napari_microprep.measure.phases.thresholds import listed
from napari_microprep.measure.scope import Region, Scope
from napari_microprep.viewer.base.controls import (
    Fold,
    ask_to_open,
    ask_to_save,
    combo_box,
    proposed_path,
    row,
    set_tooltip,
)
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.widgets.measure.histograms import Histograms
from napari_microprep.viewer.widgets.measure.page import Page, Then
from napari_microprep.viewer.widgets.measure.phase_plot import PhasePlot
from napari_microprep.viewer.widgets.measure.tables import PhaseTable

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget

MOST_COUNTED_UNASKED = 100_000_000
"""More pixels than this are sampled until the user asks for the exact count."""
_MILLISECONDS_TO_SETTLE = 120
_LISTS = "Phase lists (*.json)"
_SAMPLED = (
    f"These are {100 * CONFIDENCE:.0f} % confidence intervals from a sample. "
    "Press Measure to count every pixel."
)


class PhasesPage(Page):
    """The table follows the thresholds as they are dragged, since it comes from the histogram."""

    title: ClassVar[str] = "Phases"
    hint: ClassVar[str] = "Drag the lines in the histogram. Double-click a cell to type in it."

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.phases = panel.phases
        self._histograms: Histograms | None = None
        self._counted: PhaseAreas | None = None
        self._doubts_shown = ""
        self._plotted: Distribution | None = None
        self._counter = Worker(self)
        self._counter.failed.connect(self._on_failure)
        self._soon = Debouncer(self, self._count_unasked)
        self.plot = PhasePlot(panel, self.phases)
        self.region = combo_box()
        self.table = PhaseTable(panel, self.phases)
        set_tooltip(self.table, "Double-click a name, a threshold or a density to type it.")
        button = panel.button
        self.suggest_button = button("Suggest", self._suggest, "Find thresholds for this image.")
        self.add_button = button("Add", self._add, "Split the selected or largest phase.")
        self.remove_button = button(
            "Remove", lambda: self.phases.remove(self.table.phase), "Merge the selected phase."
        )
        self.colour_button = button("Colour…", self._recolour, "Colour the selected phase.")
        self.open_button = button("Open list…", self._open, "Use a saved list of phases.")
        self.save_button = button(
            "Save list…", self._save, "Save the thresholds, names, colours and densities."
        )
        self.labels_button = button("Add labels", panel.add_labels, "Keep the phases as a layer.")
        self.map_button = button(
            "Save map…", panel.save_map, "Save the phases as labels. A PNG shows their colours."
        )
        self.picture_button = button(
            "Save picture…", panel.save_picture, "Save the map with a legend and a scale bar."
        )
        self.histogram_button = button(
            "Histogram CSV…", self._export_histogram, "Save the count of every grey level."
        )
        self.wanted = combo_box(["As many as are found", *map(str, range(2, 13))])
        self.more = Fold()
        self._lay_out()
        self.region.activated.connect(lambda _: self.refresh())
        self.wanted.activated.connect(lambda _: self.suggest_button.click())

    def _lay_out(self) -> None:
        editing = row(self.suggest_button, self.add_button, self.remove_button, self.colour_button)
        files = row(self.open_button, self.save_button, self.labels_button)
        self._of_greys = self.plot, self.wanted, editing, files, self.more
        self.add("Plot of", self.region)
        self.show_row(self.region, False)
        self.add(None, self.plot)
        self.add("Phases", self.wanted, "How many phases Suggest makes.")
        for part in (editing, self.table, files, self.more):
            self.add(None, part)
        self.more.rows.add(None, row(self.map_button, self.picture_button))
        self.more.rows.add(None, self.histogram_button)

    def reset(self) -> None:
        """Forget the counts: the image, the ROIs or the channel have changed."""
        self._counter.cancel()
        self._histograms = self._counted = None
        self._soon.start(_MILLISECONDS_TO_SETTLE)

    def suggested(self) -> tuple[float, ...]:
        """The thresholds that "auto" gives the plane in view; none until it is counted."""
        return self._histograms.suggested[self.panel.plane()] if self._histograms else ()

    def label_classes(self) -> list[LabelClass]:
        """The phases of a label image, as far as they are known."""
        known = self._counted.classes if self._counted else self.panel.image().classes
        recorded = self.phases.recorded()
        return classes_of(
            known, [phase.id for phase in known], recorded.medium if recorded else None
        )

    def measure(self, then: Then | None = None) -> None:
        scope, known, counted = self.panel.scope(), self._histograms, self._counted
        settings = self.phases.recorded() or AreaFractions.create()
        self._soon.stop()
        self._counter.cancel()

        def count() -> tuple[Histograms | None, PhaseAreas]:
            if scope.image.labels:
                return None, counted or count_ids(scope)
            found = known if known and not known.sample else Histograms.of(scope, exact=True)
            thresholds = found.suggested
            if settings.thresholds != "auto":
                thresholds = dict.fromkeys(scope.planes, settings.thresholds)
            for doubt in found.doubts if settings.thresholds == "auto" else ():
                warn(doubt)
            counts = phases_of(found.distributions, thresholds) or count_phases(scope, thresholds)
            classes = settings.classes(max(map(len, counts.values())))
            areas = PhaseAreas(scope, classes, counts, thresholds)
            areas.warn_of_missing_densities()
            return found, areas

        def show(outcome: tuple[Histograms | None, PhaseAreas]) -> str | None:
            self._histograms, areas = outcome
            self._counted = areas
            if scope.image.labels:
                areas = PhaseAreas(scope, self.label_classes(), areas.counts)
            elif settings.listed() != (self.phases.recorded() or AreaFractions.create()).listed():
                return "The phases changed meanwhile. Press Measure again."
            self.panel.record(self.phases.declared(AreaFractions))
            self.panel.refresh()
            self.panel.result = table = areas.table()
            pixels = sum(int(n.sum()) for (_, at), n in areas.counts.items() if at == scope.whole)
            return then(table) if then else f"Measured {pixels:,} pixels."

        self.panel.run_on_scope(count, show)

    def _count_unasked(self) -> None:
        if self.panel.layer is None:
            return
        try:
            scope = self.panel.scope()
        except ValueError as error:  # such as a ROI not yet drawn: a hint, since nobody asked
            self.panel.status.say(str(error))
            return
        exact = scope.size <= MOST_COUNTED_UNASKED
        if not scope.image.labels:
            self._counter.start(lambda: Histograms.of(scope, exact=exact), self._on_counted)
        elif exact:
            self._counter.start(lambda: count_ids(scope), self._on_counted)

    def _on_counted(self, found: Histograms | PhaseAreas) -> None:
        lines, doubts = ["These are labels: each id is a phase."], []
        if isinstance(found, PhaseAreas):
            self._counted = found
        else:
            self._histograms = found
            doubts = found.doubts if self.phases.is_automatic else []
            lines = [_SAMPLED if found.sample else self.hint, *doubts]
        self.panel.refresh()
        if self.panel.page is self and not self.panel.worker.busy:
            self.panel.status.say("\n".join(lines), "warning" if doubts else "info")
            self._doubts_shown = self.panel.status.text() if doubts else ""

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self.panel.show_error(error)

    def _regions(self) -> list[Region]:
        known = self._histograms or self._counted
        return list(dict.fromkeys([known.scope.whole, *known.scope.parts])) if known else []

    def _shown(self) -> Distribution:
        if self._histograms is None:
            self.panel.scope()
            raise ValueError("The histogram is not ready yet.")
        region = self._regions()[self.region.currentIndex()]
        return self._histograms.distributions[self.panel.plane(), region]

    def refresh(self) -> None:
        is_grey = self.panel.layer is None or not self.panel.image().labels
        for part in self._of_greys:
            self.show_row(part, is_grey)
        names = [region.name for region in self._regions()]
        if names and names != [self.region.itemText(i) for i in range(self.region.count())]:
            self.region.clear()
            self.region.addItems(names)
        self.show_row(self.region, is_grey and len(names) > 1)
        self._show_histogram()
        self._show_table()
        if self._doubts_shown and not self.phases.is_automatic:  # the user has answered them
            if self.panel.status.text() == self._doubts_shown:
                self.panel.status.say(self.hint)
            self._doubts_shown = ""

    def _show_histogram(self) -> None:
        shown = self._shown() if self._histograms else None
        if shown is self._plotted:
            return
        self._plotted, caption = shown, "Histogram"
        peaks = np.empty(0, int) if shown is None else find_peaks(shown)
        self.plot.show_distribution(shown, peaks)
        if shown is not None and self._histograms is not None:
            levels = ", ".join(f"{level:.5g}" for level in shown.levels[peaks[:6]])
            caption = f"Peaks: {levels}{'…' if len(peaks) > 6 else ''}" if levels else "No pixels"
            caption = f"Sample. {caption}" if self._histograms.sample else caption
        self.plot.caption.setText(caption)

    def _show_table(self) -> None:
        found, counted = self._histograms, self._counted
        if (known := found or counted) is None:
            self.table.clear()
            return
        plane, classes, thresholds = self.panel.plane(), self.phases.classes, self.phases.thresholds
        keys = [(plane, region) for region in self._regions()]
        limits, intervals, counts = None if found is None else {plane: thresholds}, None, None
        if counted and (counted.thresholds is None or counted.thresholds[plane] == thresholds):
            counts = {key: counted.counts[key] for key in keys}
        elif found and not found.sample:
            counts = phases_of({key: found.distributions[key] for key in keys}, thresholds)
        exact = counts is not None
        if counts is None:
            assert found is not None
            counts = {key: found.distributions[key].about(thresholds) for key in keys}
            if found.sample:
                medium = next((phase.id for phase in classes if phase.medium), None)
                each = [found.sample.intervals(*key, thresholds, medium) for key in keys]
                intervals = np.concatenate(each)
        table = PhaseAreas(known.scope, classes, counts, limits).table()
        self.table.show_phases(table, classes, exact=exact, intervals=intervals)

    def _suggest(self) -> None:
        self._shown()
        found, plane = self._histograms, self.panel.plane()
        assert found is not None
        wanted = self.wanted.currentIndex() + 1 if self.wanted.currentIndex() else None
        region = self._regions()[self.region.currentIndex()]
        planes = next(planes for planes in found.scope.volumes() if plane in planes)
        scope = Scope(found.scope.image, region.rois, "luminance").only(planes)
        scope = scope.sampled() if found.sample else scope
        distribution = pooled(found.distributions, region, planes)

        def use(thresholds: tuple[float, ...]) -> str:
            self.phases.replace(thresholds)
            self.panel.show_overlay()
            return f"Suggested thresholds: {listed(thresholds)}."

        self.panel.run_on_scope(lambda: suggest(scope, distribution, wanted).reported(), use)

    def _add(self) -> None:
        shown, thresholds = self._shown(), self.phases.thresholds
        selected = self.table.currentIndex().isValid()
        phase = self.table.phase if selected else int(np.argmax(shown.about(thresholds)))
        low, high = list(pairwise([shown.edges[0], *thresholds, shown.edges[-1]]))[phase]
        if not low < (middle := self.plot.snapped(low / 2 + high / 2)) < high:
            raise ValueError(f"{self.phases.classes[phase].name} is too narrow to split.")
        self.phases.split(middle)

    def _recolour(self) -> None:
        phase = self.table.phase
        colour = QColorDialog.getColor(QColor(self.phases.colours[phase]), self, "Phase colour")
        if colour.isValid():
            self.phases.change(phase, colour=colour.name())

    def _open(self) -> None:
        self.panel.image()
        if path := ask_to_open(self, "Open a list of phases", _LISTS):
            self.phases.edit(**read_phase_list(path))
            self.panel.show_overlay()
            self.panel.status.say(f"Opened {path.name}.")

    def _save(self) -> None:
        self._shown()
        settings = self.phases.declared(AreaFractions, thresholds=self.phases.thresholds)
        start = proposed_path(self.panel.image().path, "phases.json")
        if path := ask_to_save(self, "Save the list of phases", start, _LISTS):
            write_phase_list(path, **settings.listed(), overwrite=True)
            self.panel.status.say(f"Saved {path.name}.")

    def _export_histogram(self) -> None:
        scope, known = self.panel.scope(), self._histograms

        def table() -> Table:
            exact = known.distributions if known and not known.sample else count_levels(scope)
            return histogram_table(scope, exact)

        if path := self.panel.ask_where("histogram"):
            self.panel.save_table(table, path)
