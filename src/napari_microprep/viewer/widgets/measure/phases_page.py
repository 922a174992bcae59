"""The page with the histogram and the phases."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog

from napari_microprep.engine.execution.job import Cancelled
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Table
from napari_microprep.measure.auto_thresholds import suggest
from napari_microprep.measure.distribution import Distribution, Distributions, count_levels, pooled
from napari_microprep.measure.histograms import histogram_table
from napari_microprep.measure.peaks import find_peaks
from napari_microprep.measure.phases import (
    AreaFractions,
    PhaseCounts,
    count_phases,
    listed,
    phase_table,
    phases_of,
)
from napari_microprep.measure.scope import Region, Scope
from napari_microprep.viewer.base.controls import Fold, combo_box, row, set_tooltip
from napari_microprep.viewer.base.worker import Debouncer, Worker
from napari_microprep.viewer.layers.geometry import current_plane
from napari_microprep.viewer.widgets.measure.page import Page
from napari_microprep.viewer.widgets.measure.phase_plot import PhasePlot
from napari_microprep.viewer.widgets.measure.tables import PhaseTable

if TYPE_CHECKING:
    from napari_microprep.viewer.widgets.measure.widget import MeasureWidget

MOST_COUNTED_UNASKED = 100_000_000
"""More pixels than this are sampled until the user asks for the exact count."""
_MILLISECONDS_TO_SETTLE = 120


@dataclass(frozen=True)
class _Histograms:
    scope: Scope
    distributions: Distributions
    exact: bool
    suggestion: tuple[float, ...]

    @classmethod
    def of(cls, scope: Scope, *, exact: bool) -> _Histograms:
        distributions = count_levels(scope if exact else scope.sampled())
        suggestion = suggest(
            scope if exact else scope.sampled(), pooled(distributions, scope.whole)
        ).reported()
        return cls(scope, distributions, exact, suggestion)


class PhasesPage(Page):
    """The table follows the thresholds as they are dragged, since it comes from the histogram."""

    title: ClassVar[str] = "Phases"
    action: ClassVar[str] = "Measure"
    hint: ClassVar[str] = "Drag the lines in the histogram. Double-click a name to change it."

    def __init__(self, panel: MeasureWidget) -> None:
        super().__init__(panel)
        self.phases = panel.phases
        self._histograms: _Histograms | None = None
        self._recounted: tuple[tuple[float, ...], PhaseCounts] | None = None
        self._plane: Plane = ()
        self._counter = Worker(self)
        self._counter.failed.connect(self._on_failure)
        self._soon = Debouncer(self, self._count_unasked)
        self.plot = PhasePlot(panel, self.phases)
        self.region = combo_box()
        self.table = PhaseTable(panel, self.phases)
        set_tooltip(self.table, "Double-click a name or a threshold to type another.")
        self.suggest_button = panel.button(
            "Suggest", self._suggest, "Put thresholds in the valleys of the histogram."
        )
        self.add_button = panel.button("Add", self._add, "Split the selected or largest phase.")
        self.remove_button = panel.button(
            "Remove", lambda: self.phases.remove(self.table.phase), "Merge the selected phase."
        )
        self.colour_button = panel.button("Colour…", self._recolour, "Of the selected phase.")
        self.labels_button = panel.button(
            "Add labels", panel.add_labels, "Keep the phases as a Labels layer."
        )
        self.histogram_button = panel.button(
            "Histogram CSV…", self._export_histogram, "Save the count of every grey level."
        )
        self.wanted = combo_box(["As many as there are peaks", *map(str, range(2, 9))])
        self.more = Fold()
        self._lay_out()
        self.region.activated.connect(lambda _: self._show_histogram())
        self.wanted.activated.connect(lambda _: self.suggest_button.click())
        self.phases.changed.connect(self._show_table)
        panel.listen(panel.viewer.dims.events.point, self._on_slider)

    def _lay_out(self) -> None:
        self.add("Plot of", self.region)
        self.show_row(self.region, False)
        self.add(None, self.plot)
        buttons = self.suggest_button, self.add_button, self.remove_button, self.colour_button
        self.add(None, row(*buttons))
        self.add(None, self.table)
        self.more.rows.add("Phases", self.wanted, "How many phases Suggest makes.")
        self.more.rows.add(None, row(self.labels_button, self.histogram_button))
        self.add(None, self.more)

    def reset(self) -> None:
        self._counter.cancel()
        self._histograms = self._recounted = None
        self._show_histogram()
        self._soon.start(_MILLISECONDS_TO_SETTLE)

    def current_table(self) -> Table | None:
        counts = self._exact_counts()
        if self._histograms is None or counts is None:
            return None
        return phase_table(
            self._histograms.scope, self.phases.thresholds, counts, self.phases.names
        )

    def measure(self, then: Callable[[Table], str | None] | None = None) -> None:
        scope, known = self.panel.scope(), self._histograms
        chosen = self.phases.thresholds if known or self.phases.edited else ()
        self._soon.stop()
        self._counter.cancel()

        def count() -> tuple[_Histograms, tuple[float, ...], PhaseCounts]:
            found = known if known and known.exact else _Histograms.of(scope, exact=True)
            thresholds = chosen or found.suggestion
            counts = phases_of(found.distributions, thresholds)
            return found, thresholds, counts or count_phases(scope, thresholds)

        def show(outcome: tuple[_Histograms, tuple[float, ...], PhaseCounts]) -> str | None:
            found, thresholds, counts = outcome
            self._recounted = thresholds, counts
            self._take(found, suggest=not chosen)
            if (table := self.current_table()) is None:
                return "The thresholds changed meanwhile. Press Measure again."
            self._note()
            pixels = sum(int(n.sum()) for (_, at), n in counts.items() if at == scope.whole)
            return then(table) if then else f"Measured {pixels:,} pixels."

        self.panel.run_on_scope(count, show)

    def _note(self) -> None:
        settings = {"thresholds": self.phases.thresholds, "names": self.phases.names}
        self.panel.record(AreaFractions.create(**settings, **self.panel.common()))

    def _count_unasked(self) -> None:
        if self.panel.layer is None:
            return
        try:
            scope = self.panel.scope()
        except ValueError as error:  # such as a ROI not yet drawn: a hint, since nobody asked
            self.panel.status.say(str(error))
            return
        exact = scope.size <= MOST_COUNTED_UNASKED
        self._counter.start(lambda: _Histograms.of(scope, exact=exact), self._on_counted)

    def _on_counted(self, found: _Histograms) -> None:
        self._take(found, suggest=not self.phases.edited)
        if self.panel.page is self and not self.panel.worker.busy:
            large = "These are estimates from a sample. Press Measure to count every pixel."
            self.panel.status.say(self.hint if found.exact else large)

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self.panel.show_error(error)

    def _take(self, found: _Histograms, *, suggest: bool) -> None:
        self._histograms = found
        self._plane = current_plane(self.panel.viewer, self.panel.layer)
        names = [region.name for region in self._regions()]
        if names != [self.region.itemText(i) for i in range(self.region.count())]:
            self.region.clear()
            self.region.addItems(names)
        self.show_row(self.region, len(names) > 1)
        if suggest:
            self.phases.replace(found.suggestion)
        self._show_histogram()

    def _regions(self) -> list[Region]:
        assert self._histograms is not None
        scope = self._histograms.scope
        return list(dict.fromkeys([scope.whole, *scope.parts]))

    def _shown(self) -> Distribution:
        if self._histograms is None:
            self.panel.scope()
            raise ValueError("The histogram is not ready yet.")
        region = self._regions()[self.region.currentIndex()]
        return self._histograms.distributions[self._plane, region]

    def _on_slider(self, _event: object = None) -> None:
        layer = self.panel.layer
        if self._histograms is None or layer is None or layer not in self.panel.viewer.layers:
            return
        if (plane := current_plane(self.panel.viewer, layer)) != self._plane:
            self._plane = plane
            self._show_histogram()

    def _show_histogram(self) -> None:
        if self._histograms is None:
            self.plot.show_distribution(None, np.empty(0, int))
            self.plot.caption.setText("Histogram")
        else:
            shown = self._shown()
            peaks = find_peaks(shown)
            self.plot.show_distribution(shown, peaks)
            levels = ", ".join(f"{level:.5g}" for level in shown.levels[peaks[:6]])
            caption = f"Peaks: {levels}{'…' if len(peaks) > 6 else ''}" if levels else "No pixels"
            self.plot.caption.setText(caption if self._histograms.exact else f"Sample. {caption}")
        self._show_table()

    def _exact_counts(self, plane: Plane | None = None) -> PhaseCounts | None:
        """Of one plane, or of all."""
        if self._histograms is None or not self._histograms.exact:
            return None
        counts = self._recounted[1] if self._recounted else {}
        if self._recounted and self._recounted[0] == self.phases.thresholds:
            return {key: part for key, part in counts.items() if plane in (None, key[0])}
        parts = {k: d for k, d in self._histograms.distributions.items() if plane in (None, k[0])}
        return phases_of(parts, self.phases.thresholds)

    def _show_table(self) -> None:
        found, thresholds = self._histograms, self.phases.thresholds
        if found is None:
            self.table.clear()
            return
        exact = self._exact_counts(self._plane)
        keys = [(self._plane, region) for region in self._regions()]
        counts = {k: exact[k] if exact else found.distributions[k].about(thresholds) for k in keys}
        table = phase_table(found.scope, thresholds, counts, self.phases.names)
        self.table.show_phases(table, exact=exact is not None)

    def _suggest(self) -> None:
        shown = self._shown()
        wanted = self.wanted.currentIndex() + 1 if self.wanted.currentIndex() else None

        def use(thresholds: tuple[float, ...]) -> str:
            self.phases.edited = True
            self.phases.replace(thresholds)
            self.panel.show_overlay()
            return f"Suggested thresholds: {listed(thresholds)}."

        self.panel.run(lambda: suggest(self.panel.scope(), shown, wanted).reported(), use)

    def _add(self) -> None:
        shown = self._shown()
        selected = self.table.currentIndex().isValid()
        areas: Array = shown.about(self.phases.thresholds)
        phase = self.table.phase if selected else int(np.argmax(areas))
        low, high = list(pairwise([shown.edges[0], *self.phases.thresholds, shown.edges[-1]]))[
            phase
        ]
        if not low < (middle := self.plot.snapped(low / 2 + high / 2)) < high:
            raise ValueError(f"{self.phases.names[phase]} is too narrow to split.")
        self.phases.split(middle)

    def _recolour(self) -> None:
        phase = self.table.phase
        colour = QColorDialog.getColor(QColor(self.phases.colours[phase]), self, "Phase colour")
        if colour.isValid():
            self.phases.recolour(phase, colour.name())

    def _export_histogram(self) -> None:
        scope, known = self.panel.scope(), self._histograms

        def table() -> Table:
            exact = known.distributions if known and known.exact else count_levels(scope)
            return histogram_table(scope, exact)

        if path := self.panel.ask_where("histogram"):
            self.panel.save_table(table, path)
