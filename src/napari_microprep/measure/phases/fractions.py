"""The share of the area that each phase takes."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table
from napari_microprep.measure.phases.areas import (
    PhaseAreas,
    count_ids,
    count_phases,
    counts_zero,
    phases_of,
)
from napari_microprep.measure.phases.distribution import count_levels
from napari_microprep.measure.phases.figures import lower_thresholds, modal_shares
from napari_microprep.measure.phases.halos import find_blur
from napari_microprep.measure.phases.labelling import (
    Labelling,
    as_ranges,
    map_without_halos,
)
from napari_microprep.measure.phases.phase_list import PhaseList
from napari_microprep.measure.phases.thresholds import MOST_PHASES
from napari_microprep.measure.scope import Scope

_MOST_HISTOGRAMS = 256


class AreaFractions(PhaseList, Measurement):
    """Measure each phase: its pixels, its share of the area, and its area in µm².

    Phase 1 is the darkest, and a pixel that equals a threshold belongs to the brighter phase.
    With automatic thresholds, halos are removed first. Of a label image, each id is a phase. With
    a mounting medium, fractions are of the other phases; with densities, there are weight
    fractions too. No data, padding and the data bar are left out. Each ROI has rows of its own,
    and so has each plane or volume.
    """

    name: ClassVar[str] = "area_fractions"

    def measure(self, image: Image) -> Table:
        return self.count(Scope(image, self.roi, self.channel, self.volume)).table()

    def figures(self, table: Table) -> dict[str, Figure]:
        if len(set(table.column("phase"))) > MOST_PHASES:  # these are objects
            return {}
        return modal_shares(table) | (lower_thresholds(table) if self.thresholds == "auto" else {})

    def count(self, scope: Scope) -> PhaseAreas:
        """The pixels of each phase."""
        if scope.image.labels and self.thresholds == "auto":
            found = self.count_labels(scope)
            areas = replace(found, ranges=self.named(found.ranges))
        else:
            areas = self._between_thresholds(self.within(scope))
        areas.note_missing_densities()
        return areas

    def count_labels(self, scope: Scope) -> PhaseAreas:
        """A map is counted as it is, unless its halos are to be removed."""
        scope, medium = self.within(scope), self.medium_among(scope.image.classes)
        areas = count_ids(scope, medium)
        if not self.remove_halos:
            return areas
        cleaned = map_without_halos(scope, zero_is_phase=counts_zero(scope.image), is_asked=True)
        scope = scope.reading(cleaned.without_data_bar().raster, scope.coverage)
        return count_ids(scope, medium, also=[phase.id for phase in areas.ranges])

    def _between_thresholds(self, scope: Scope) -> PhaseAreas:
        if scope.image.labels:
            warn(
                "this image holds labels, so the thresholds group their numbers and not grey "
                "levels: use auto to measure each label"
            )
        in_one_pass = self.thresholds == "auto" and len(scope.stacks()) <= _MOST_HISTOGRAMS
        distributions = count_levels(scope) if in_one_pass else None
        thresholds = self.thresholds_in(scope, distributions)
        most = max(map(len, thresholds.values())) + 1
        if self.medium_among() not in (None, *range(1, most + 1)):
            raise ValueError(f"medium cannot be phase {self.medium}: auto found phases 1 to {most}")
        if self.removes_halos() and (blur := find_blur(scope, thresholds)):
            counts = count_phases(*as_ranges(scope, Labelling(thresholds, blur)))
        else:
            known = distributions and phases_of(distributions, thresholds)
            counts = known or count_phases(scope, thresholds)
        return PhaseAreas(scope, self.ranges(most), counts, thresholds)
