"""What the page of phases knows about its image: histograms, exact or from a sample."""

from __future__ import annotations

from dataclasses import dataclass

from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.measure.phases.distribution import Distributions, count_levels
from napari_microprep.measure.phases.sampled_shares import Sample
from napari_microprep.measure.phases.thresholds import PlaneThresholds, plane_thresholds
from napari_microprep.measure.scope import Scope


@dataclass(frozen=True)
class Histograms:
    """With the thresholds that "auto" gives, and its `doubts`. An exact one has no `sample`."""

    scope: Scope
    distributions: Distributions
    sample: Sample | None
    suggested: PlaneThresholds
    doubts: list[str]

    @classmethod
    def of(cls, scope: Scope, *, exact: bool) -> Histograms:
        read = scope if exact else scope.sampled()
        distributions = count_levels(read)
        # The doubts do not concern a user who has set the thresholds.
        with (current_job() or Job()).child().active() as job:
            suggested = plane_thresholds("auto", read, distributions)
        sample = None if exact else Sample.of(scope)
        return cls(scope, distributions, sample, suggested, job.warnings)
