"""What is known of the widget's input: its histograms, or the pixels of its labels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_microprep.engine.execution.job import Cancelled, Job, Messages, current_job
from napari_microprep.engine.raster import Plane
from napari_microprep.measure.phases.areas import PhaseAreas, PhaseCounts, count_phases, phases_of
from napari_microprep.measure.phases.distribution import (
    Distribution,
    Distributions,
    count_levels,
    pooled,
)
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.halos import find_blur
from napari_microprep.measure.phases.labelling import Labelling, as_ranges
from napari_microprep.measure.phases.phase_list import MOST_PIXELS_SURVEYED, PhaseList
from napari_microprep.measure.phases.sampled_shares import Sample
from napari_microprep.measure.phases.thresholds import PlaneThresholds
from napari_microprep.measure.scope import Region, Scope
from napari_microprep.viewer.base.panel import Panel
from napari_microprep.viewer.base.worker import Debouncer, Worker

_MILLISECONDS_TO_SETTLE = 120


@dataclass(frozen=True)
class Recount:
    """The ranges without their halos, which no histogram can tell. If there are none, no `counts`.

    Attributes
    ----------
    sample, between
        Of a large image: patches of the numbers of the ranges, and the thresholds between those.
    """

    known: Labelling
    is_volume: bool
    said: Messages
    counts: PhaseCounts | None = None
    sample: Sample | None = None
    between: PlaneThresholds = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope, thresholds: PlaneThresholds, *, exact: bool) -> Recount:
        with (current_job() or Job()).child().active() as job:
            known = Labelling(thresholds, find_blur(scope, thresholds))
        if not known.blur:
            return cls(known, scope.is_volume, job.said())
        ranges, between = as_ranges(scope, known)
        counts = count_phases(ranges if exact else ranges.sampled(), between)
        sample = None if exact else Sample.of(ranges)
        return cls(known, scope.is_volume, job.said(), counts, sample, between)


@dataclass(frozen=True)
class Histograms:
    """Exact ones have no `sample`. `scope` is without padding, as `left_out` says.

    Attributes
    ----------
    suggested, doubts
        The thresholds that "auto" gives for the list that was `asked` for, and what it said.
    recount
        The last that was needed. It may be of other thresholds.
    """

    scope: Scope
    left_out: Messages
    distributions: Distributions
    sample: Sample | None
    asked: Any = None
    suggested: PlaneThresholds = field(default_factory=dict)
    doubts: Messages = field(default_factory=Messages)
    recount: Recount | None = None
    _pooled: dict[Any, Distribution] = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope, settings: PhaseList, *, exact: bool) -> Histograms:
        with (current_job() or Job()).child().active() as job:
            scope = settings.within(scope)
            distributions = count_levels(scope if exact else scope.sampled())
        sample = None if exact else Sample.of(scope)
        return cls(scope, job.said(), distributions, sample).suited_to(settings)

    def suits(self, settings: PhaseList) -> bool:
        return self.has_thresholds_for(settings) and self._has_counts_for(settings)

    def has_thresholds_for(self, settings: PhaseList) -> bool:
        asked = settings.range_count, settings.levels
        return settings.thresholds != "auto" or self.asked == asked

    def _has_counts_for(self, settings: PhaseList) -> bool:
        return not self._may_have_halos(settings) or self._recount_for(settings) is not None

    def _may_have_halos(self, settings: PhaseList) -> bool:
        return (
            settings.removes_halos() and max(map(len, self.thresholds_for(settings).values())) > 1
        )

    def _recount_for(self, settings: PhaseList) -> Recount | None:
        recount = self.recount if self._may_have_halos(settings) else None
        wanted = self.thresholds_for(settings), self.scope.image.is_volume(settings.volume)
        return (
            recount if recount and (recount.known.thresholds, recount.is_volume) == wanted else None
        )

    def thresholds_for(self, settings: PhaseList) -> PlaneThresholds:
        if settings.thresholds == "auto":
            return self.suggested
        return dict.fromkeys(self.scope.planes, settings.thresholds)

    def suited_to(self, settings: PhaseList) -> Histograms:
        """The same, with the thresholds and the recount that `settings` need."""
        found = self if self.has_thresholds_for(settings) else self._with_thresholds_for(settings)
        if found.suits(settings):
            return found
        scope, thresholds = self.scope.as_volume(settings.volume), found.thresholds_for(settings)
        return replace(found, recount=Recount.of(scope, thresholds, exact=not self.sample))

    def _with_thresholds_for(self, settings: PhaseList) -> Histograms:
        with (current_job() or Job()).child().active() as job:
            suggested = settings.thresholds_in(self.as_read(), self.distributions)
        asked = settings.range_count, settings.levels
        return replace(self, asked=asked, suggested=suggested, doubts=job.said())

    def areas(self, settings: PhaseList) -> PhaseAreas:
        """Exactly, if these histograms are exact and suit the `settings`."""
        thresholds, recount = self.thresholds_for(settings), self._recount_for(settings)
        counts = (recount and recount.counts) or phases_of(self.distributions, thresholds)
        counts = counts or count_phases(self.scope, thresholds)
        ranges = settings.ranges(max(map(len, counts.values())))
        return PhaseAreas(self.scope, ranges, counts, thresholds)

    def as_read(self) -> Scope:
        return self.scope.sampled() if self.sample else self.scope

    def of_planes(self, planes: list[Plane], region: Region) -> Distribution:
        """The same object each time."""
        if (key := (planes[0], len(planes), region)) not in self._pooled:
            self._pooled[key] = pooled(self.distributions, region, planes)
        return self._pooled[key]


def count_labels(scope: Scope, settings: PhaseList) -> tuple[PhaseAreas, Messages]:
    """Under the names that the labels have, slice by slice, and what there is to say of them."""
    plain = AreaFractions.create(**_way_of_counting(settings))
    with (current_job() or Job()).child().active() as job:
        areas = plain.count_labels(scope.as_volume(bool(plain.volume and plain.remove_halos)))
    return areas, job.said()


def _way_of_counting(settings: PhaseList) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in ("whole_frame", "remove_halos", "volume")}


class Counts(QObject):
    """Counts in the background, unasked: a small image whole, and a large one from a sample.

    Attributes
    ----------
    areas
        The pixels of each label, or those that Measure last counted between thresholds.
    said
        What was noted when the labels were counted.
    """

    arrived = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.native)
        self._panel = panel
        self.histograms: Histograms | None = None
        self.areas: PhaseAreas | None = None
        self.said = Messages()
        self._wanted: tuple[Scope, PhaseList] | None = None
        self._worker = Worker(self)
        self._worker.failed.connect(self._on_failure)
        self._soon = Debouncer(self, self._count)

    def follow(self, scope: Scope | None, settings: PhaseList) -> None:
        """Forget what was counted of another scope, and count what is missing."""
        earlier, self._wanted = self._wanted, None if scope is None else (scope, settings)
        if scope is None or earlier is None or scope is not earlier[0]:
            self.stop()
            self.histograms, self.areas, self.said = None, None, Messages()
            self._soon.start(_MILLISECONDS_TO_SETTLE)
        elif settings != earlier[1]:
            if _way_of_counting(settings) != _way_of_counting(earlier[1]):
                self.stop()
                self.areas = None
            if (known := self.histograms) is None or not known.has_thresholds_for(settings):
                self._soon.start(0)
            elif not known.suits(settings):  # a threshold may be on its way
                self._soon.start(_MILLISECONDS_TO_SETTLE)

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
            self._worker.start(lambda: count_labels(scope, settings), self._on_counted)

    def _on_counted(self, found: Histograms | tuple[PhaseAreas, Messages]) -> None:
        if isinstance(found, Histograms):
            self.histograms = found
        else:
            self.areas, self.said = found
        self.arrived.emit()

    def _on_failure(self, error: BaseException) -> None:
        if not isinstance(error, Cancelled):
            self._panel.show_error(error)
