"""What is known of the widget's input: its histograms, or the pixels of its labels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_microprep.engine.execution.job import Cancelled, Job, Messages, current_job
from napari_microprep.engine.raster import Plane
from napari_microprep.measure.phases.areas import PhaseAreas, count_ids
from napari_microprep.measure.phases.distribution import (
    Distribution,
    Distributions,
    count_levels,
    pooled,
)
from napari_microprep.measure.phases.phase_list import MOST_PIXELS_SURVEYED, PhaseList
from napari_microprep.measure.phases.sampled_shares import Sample
from napari_microprep.measure.phases.thresholds import PlaneThresholds
from napari_microprep.measure.scope import Region, Scope
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer, Worker

_MILLISECONDS_TO_SETTLE = 120


@dataclass(frozen=True)
class Histograms:
    """Exact ones have no `sample`. `scope` is without padding, as `left_out` says.

    Attributes
    ----------
    suggested, doubts
        The thresholds that "auto" gives for the list that was `asked` for, and what it said.
    """

    scope: Scope
    left_out: Messages
    distributions: Distributions
    sample: Sample | None
    asked: Any = None
    suggested: PlaneThresholds = field(default_factory=dict)
    doubts: Messages = field(default_factory=Messages)
    _pooled: dict[Any, Distribution] = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope, settings: PhaseList, *, exact: bool) -> Histograms:
        with (current_job() or Job()).child().active() as job:
            scope = settings.within(scope)
            distributions = count_levels(scope if exact else scope.sampled())
        sample = None if exact else Sample.of(scope)
        return cls(scope, job.said(), distributions, sample).suited_to(settings)

    def suits(self, settings: PhaseList) -> bool:
        asked = settings.range_count, settings.levels
        return settings.thresholds != "auto" or self.asked == asked

    def suited_to(self, settings: PhaseList) -> Histograms:
        """The same, with the thresholds that `settings` need."""
        if self.suits(settings):
            return self
        with (current_job() or Job()).child().active() as job:
            suggested = settings.thresholds_in(self.as_read(), self.distributions)
        asked = settings.range_count, settings.levels
        return replace(self, asked=asked, suggested=suggested, doubts=job.said())

    def as_read(self) -> Scope:
        return self.scope.sampled() if self.sample else self.scope

    def of_planes(self, planes: list[Plane], region: Region) -> Distribution:
        """The same object each time."""
        if (key := (planes[0], len(planes), region)) not in self._pooled:
            self._pooled[key] = pooled(self.distributions, region, planes)
        return self._pooled[key]


class Counts(QObject):
    """Counts in the background, unasked: a small image whole, and a large one from a sample.

    Attributes
    ----------
    areas
        The pixels of each label, or those that Measure last counted between thresholds.
    """

    arrived = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.native)
        self._panel = panel
        self.histograms: Histograms | None = None
        self.areas: PhaseAreas | None = None
        self._wanted: tuple[Scope, PhaseList] | None = None
        self._worker = Worker(self)
        self._worker.failed.connect(self._on_failure)
        self._soon = Debouncer(self, self._count)

    def follow(self, scope: Scope | None, settings: PhaseList) -> None:
        """Forget what was counted of another scope, and count what is missing."""
        earlier, self._wanted = self._wanted, None if scope is None else (scope, settings)
        if scope is None or earlier is None or scope is not earlier[0]:
            self.stop()
            self.histograms = self.areas = None
            self._soon.start(_MILLISECONDS_TO_SETTLE)
        elif settings != earlier[1] and not (self.histograms and self.histograms.suits(settings)):
            self._soon.start(0)

    def stop(self) -> None:
        self._soon.stop()
        self._worker.cancel()

    def _count(self) -> None:
        if self._wanted is None:
            return
        (scope, settings), known = self._wanted, self.histograms
        exact = scope.size <= MOST_PIXELS_SURVEYED
        if known is not None:
            self._worker.start(lambda: known.suited_to(settings), self._on_counted)
        elif not scope.image.labels:
            self._worker.start(
                lambda: Histograms.of(scope, settings, exact=exact), self._on_counted
            )
        elif exact and self.areas is None:
            self._worker.start(lambda: count_ids(scope), self._on_counted)

    def _on_counted(self, found: Histograms | PhaseAreas) -> None:
        if isinstance(found, PhaseAreas):
            self.areas = found
        else:
            self.histograms = found
        self.arrived.emit()

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self._panel.show_error(error)
