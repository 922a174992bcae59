"""Count the pixels of each phase, and turn the counts into shares by area and by weight."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.metadata import LabelClass
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Cell, Table
from napari_microprep.measure.phases.distribution import Distributions, count_levels
from napari_microprep.measure.phases.phase_list import completed
from napari_microprep.measure.phases.thresholds import PlaneThresholds, at_least
from napari_microprep.measure.pooling import FigureRow
from napari_microprep.measure.scope import Region, Scope

COLUMNS = ("phase", "name", "from", "below", "pixels", "area fraction", "area (µm²)")
MEDIUM_COLUMNS = ("is medium", "fraction with medium")
WEIGHT_COLUMNS = ("density (g/cm³)", "weight fraction")

_CACHED_BYTES = 1 << 19

PhaseCounts = dict[tuple[Plane, Region], Array]


@dataclass(frozen=True)
class PhaseAreas:
    """The pixels in each range of grey, or of each id. A plane with fewer has the first of them.

    Attributes
    ----------
    ranges
        The phase of each. Several may be the same phase.
    thresholds
        None if the phases are the ids of a label image.
    """

    scope: Scope
    ranges: Sequence[LabelClass]
    counts: PhaseCounts
    thresholds: PlaneThresholds | None = None

    @property
    def classes(self) -> list[LabelClass]:
        return list(dict.fromkeys(self.ranges))

    def pixels(self, planes: Sequence[Plane], region: Region) -> Array:
        """Of each of `classes`, in these planes together."""
        counts = np.zeros(len(self.ranges), np.int64)
        for plane in planes:
            own = self.counts[plane, region]
            counts[: len(own)] += own
        phases = np.unique([phase.id for phase in self.ranges], return_inverse=True)[1]
        return np.bincount(phases, counts).astype(np.int64)

    def table(self) -> Table:
        """A row for each phase of each region, in each plane or volume."""
        scope, classes = self.scope, self.classes
        has_medium = any(phase.medium for phase in classes)
        has_weights = any(phase.density for phase in classes)
        is_merged = len(classes) < len(self.ranges)

        def rows(planes: Sequence[Plane], region: Region) -> Iterator[FigureRow]:
            counts, limits = self.pixels(planes, region), self._limits(planes[0])
            areas, weights = area_shares(classes, counts), weight_shares(classes, counts)
            total, parts = int(counts.sum()), list(zip(counts.tolist(), classes, strict=True))
            solid = sum(count for count, phase in parts if not phase.medium)
            mass = sum(count * (phase.density or 0) for count, phase in parts if not phase.medium)
            by_area, by_weight = scope.share(0, solid), scope.share(0, mass)
            for phase, pixels, *shares in zip(
                classes, counts.tolist(), areas, weights, strict=True
            ):
                if own := limits.get(phase.id):
                    row: list[Any] = [phase.id, phase.name]
                    row += own[0] if len(own) == 1 else (None, None)
                    counted, area = scope.area_cells(pixels)
                    row += [counted, by_area._replace(value=shares[0]), area]
                    row += [int(phase.medium), scope.share(pixels, total)] * has_medium
                    row += [phase.density, by_weight._replace(value=shares[1])] * has_weights
                    yield *row, *["; ".join(map(range_text, own))] * is_merged

        further = MEDIUM_COLUMNS * has_medium + WEIGHT_COLUMNS * has_weights
        groups = ((p[0], r, rows(p, r)) for p in scope.stacks() for r in scope.regions)
        columns = (*COLUMNS, *further, *["grey ranges"] * is_merged)
        return scope.table(columns, groups, with_basis=scope.is_volume or scope.image.is_volume())

    def _limits(self, plane: Plane) -> dict[int, list[tuple[Cell, Cell]]]:
        """By phase: where each of its ranges starts and ends. Neighbours are joined."""
        if self.thresholds is None:
            return {phase.id: [(None, None)] for phase in self.ranges}
        cuts = [None, *(int(t) if t == int(t) else t for t in self.thresholds[plane]), None]
        limits: dict[int, list[tuple[Cell, Cell]]] = {}
        for phase, (low, high) in zip(self.ranges, pairwise(cuts), strict=False):
            own = limits.setdefault(phase.id, [])
            own.append((own.pop()[0] if own and own[-1][1] == low else low, high))
        return limits

    def note_missing_densities(self) -> None:
        missing = [str(c.name) for c in self.classes if not (c.density or c.medium)]
        if missing and any(phase.density for phase in self.classes):
            inform(f"Weight fractions need the density of every phase: give that of {missing[0]}.")


def range_text(limits: Sequence[Cell]) -> str:
    """Such as "from 40, below 78"."""
    ends = zip(("from", "below"), limits, strict=True)
    return ", ".join(f"{word} {limit:.10g}" for word, limit in ends if limit is not None)


def area_shares(classes: Sequence[LabelClass], pixels: Array) -> list[float | None]:
    """Each phase's share of all but the medium; None for the medium, or if nothing is left."""
    return _shares(classes, pixels.tolist())


def weight_shares(classes: Sequence[LabelClass], pixels: Array) -> list[float | None]:
    """As `area_shares`, by area times density; all None if a density that matters is missing."""
    pairs = list(zip(classes, pixels.tolist(), strict=True))
    if any(count and not (phase.density or phase.medium) for phase, count in pairs):
        return [None] * len(pairs)
    return _shares(classes, [count * (phase.density or 0) for phase, count in pairs])


def _shares(classes: Sequence[LabelClass], amounts: Sequence[float]) -> list[float | None]:
    pairs = list(zip(classes, amounts, strict=True))
    total = sum(amount for phase, amount in pairs if not phase.medium)
    return [None if phase.medium or not total else amount / total for phase, amount in pairs]


def phases_of(
    distributions: Distributions, thresholds: Sequence[float] | PlaneThresholds
) -> PhaseCounts | None:
    """The pixels of each phase, if the histograms tell them exactly."""
    counts = {}
    for key, distribution in distributions.items():
        own = thresholds[key[0]] if isinstance(thresholds, Mapping) else thresholds
        if (between := distribution.between(own)) is None:
            return None
        counts[key] = between
    return counts


def count_phases(scope: Scope, thresholds: Sequence[float] | PlaneThresholds) -> PhaseCounts:
    """The pixels of each phase in each plane and region, in one pass."""
    if not isinstance(thresholds, Mapping):
        thresholds = dict.fromkeys(scope.planes, tuple(thresholds))
    counts = {
        (plane, region): np.zeros(len(thresholds[plane]) + 1, np.int64)
        for plane in scope.planes
        for region in scope.regions
    }
    for own in dict.fromkeys(thresholds[plane] for plane in scope.planes):
        alike = scope.only([plane for plane in scope.planes if thresholds[plane] == own])
        for plane, region, part in alike.summarise(partial(_count, own), "Measuring phases"):
            counts[plane, region] += part
    return counts


def _count(thresholds: Sequence[float], values: Array) -> Array:
    if values.dtype.kind in "iu" and values.dtype.isnative:
        from napari_microprep.kernels.histogram import count_reaching

        reaching = count_reaching(np.ascontiguousarray(values), [math.ceil(t) for t in thresholds])
    else:
        parts = np.array_split(values, values.nbytes // _CACHED_BYTES + 1)
        each = [[np.count_nonzero(at_least(part, t)) for t in thresholds] for part in parts]
        reaching = np.sum(each, axis=0)
    return -np.diff([values.size, *reaching, 0])


def counts_zero(labels: Image) -> bool:
    """In a map of classes, 0 is what was not measured. Elsewhere it is the ground."""
    return not labels.classes or any(phase.id == 0 for phase in labels.classes)


def count_ids(scope: Scope, medium: int | None = None, also: Sequence[int] = ()) -> PhaseAreas:
    """The pixels of each id that a label image holds or has a class for, and of the ids `also`."""
    found = _ids_and_counts(scope)
    known = {phase.id: phase for phase in scope.image.classes}
    everywhere = [np.array([*known, *also], np.int64), *(ids for ids, _ in found.values())]
    ids = np.unique(np.concatenate(everywhere))
    counts = {key: np.zeros(len(ids), np.int64) for key in found}
    for key, (own, pixels) in found.items():
        counts[key][np.searchsorted(ids, own)] = pixels
    if 0 in ids and not counts_zero(scope.image):
        inform("Pixels with label 0 belong to no phase, and are left out.")
        counts, ids = {key: each[ids != 0] for key, each in counts.items()}, ids[ids != 0]
    if medium is not None and medium not in ids:
        raise ValueError(f"medium cannot be {medium}: the image has no such label")
    return PhaseAreas(scope, classes_of(scope.image.classes, ids.tolist(), medium), counts)


def classes_of(
    known: Sequence[LabelClass], ids: Sequence[int], medium: int | None = None
) -> list[LabelClass]:
    """A complete class for each of `ids`. A `medium` takes the place of the one that is marked."""
    by_id = {0: LabelClass(0, "No label")} | {phase.id: phase for phase in known}
    noun = "Phase" if known else "Label"
    classes = [completed(by_id.get(number, LabelClass(number)), noun) for number in ids]
    if medium is None:
        return classes
    return [LabelClass(c.id, c.name, c.colour, c.density, c.id == medium) for c in classes]


def _ids_and_counts(scope: Scope) -> dict[tuple[Plane, Region], tuple[Array, Array]]:
    if scope.raster.dtype.itemsize <= 2:
        return {
            key: (part.levels[part.counts > 0], part.counts[part.counts > 0])
            for key, part in count_levels(scope).items()
        }
    nothing = np.zeros((2, 0), np.int64)
    parts = {(plane, region): [nothing] for plane in scope.planes for region in scope.regions}
    for plane, region, part in scope.summarise(_runs_added, "Counting labels"):
        parts[plane, region].append(part)
    added = {key: _added(*np.hstack(each)) for key, each in parts.items()}
    return {key: (each[0], each[1]) for key, each in added.items()}


def _runs_added(values: Array) -> Array:
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: values.size])
    return _added(values[starts].astype(np.int64), np.diff(starts, append=values.size))


def _added(ids: Array, counts: Array) -> Array:
    """Two rows: each id once, and the sum of its counts."""
    distinct, index = np.unique(ids, return_inverse=True)
    return np.stack([distinct, np.bincount(index, counts, len(distinct)).astype(np.int64)])
