"""The tables of a survey. Each row says whether it is of a section or of a volume."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.table import Columns, LazyRows, Table
from napari_microprep.engine.tally import Tally
from napari_microprep.filters.objects.seams import widened
from napari_microprep.measure.liberation.pieces import AREA, CUT, FIRST_PHASE, PLACE_SUMS
from napari_microprep.measure.liberation.sizes import Sizes
from napari_microprep.measure.liberation.survey import (
    CUT_SHORT,
    GRADE_CLASSES,
    LIBERATED,
    PARTICLES,
    PhaseSurvey,
    Tallies,
)
from napari_microprep.measure.pooling import FigureRow
from napari_microprep.measure.scope import Region

PERCENTILES = {"D10": 10, "D50": 50, "P80": 80, "D90": 90}
GRADES = tuple(f"{10 * step}-{10 * step + 10} %" for step in range(GRADE_CLASSES))
GRADE_COLUMNS = tuple(f"fraction at grade {grade}" for grade in GRADES)
ALL_PARTICLES = "All particles"
STEPS_PER_DOUBLING = 4
"""The classes of a size distribution are the same for every image, so that they can be added."""

INTERCEPT, GRAIN_SIZE_NUMBER = "mean intercept", "ASTM grain size number"

_MOST_AT_EDGE = 0.9
_LIBERATION = ("particles", "liberated fraction", "liberated from grade", *GRADE_COLUMNS)


def _table(
    survey: PhaseSurvey, columns: Sequence[str], rows_of: Callable[[Tallies], Iterable[FigureRow]]
) -> Table:
    return survey.scope.table(columns, ((*at, rows_of(own)) for at, own in survey.tallies.items()))


def _count(number: float) -> Figure:
    return Figure(int(number), "sum")


def _populations(survey: PhaseSurvey, tallies: Tallies) -> Iterator[tuple[FigureRow, Sizes]]:
    for phase in survey.phases:
        yield ("grains", phase.id, phase.name), tallies.grains.get(phase.id, Sizes())
    if survey.medium is not None:
        yield ("particles", None, ALL_PARTICLES), tallies.particles


def size_table(survey: PhaseSurvey) -> Table:
    """A row for the grains of each phase, and one for the particles."""
    scope, unit = survey.scope, survey.scope.amount(1) or 1

    def rows(tallies: Tallies) -> Iterator[FigureRow]:
        for who, sizes in _populations(survey, tallies):
            areas, counts, weights = tallies.population(sizes)
            diameters = tallies.diameters(areas)
            sizes_at = _sizes_at(diameters, areas * weights * unit) + _sizes_at(diameters, weights)
            count, pixels = int(counts.sum()), int(areas @ counts)
            counted = _count(count), _count(sizes.cut), *scope.area_cells(pixels)
            at_edge = scope.share(sizes.cut_pixels, pixels + sizes.cut_pixels)
            number = Figure(None)
            if is_network(at_edge.value):
                sizes_at = [each._replace(value=None) for each in sizes_at]
            elif who[1] is not None and not scope.is_volume:
                area = scope.amount(pixels + sizes.cut_pixels)
                number = Figure(grain_size_number(count, sizes.cut, area), "doublings", area or 0)
            intercept = _mean_intercept(survey, tallies, who[1])
            yield *who, *counted, *sizes_at, scope.unit, at_edge, intercept, number

    named = [f"{name} by {what}" for what in ("area", "number") for name in PERCENTILES]
    counted = ("count", "left out at edge", "pixels", "area (µm²)")
    further = ("size unit", "fraction at edge", INTERCEPT, GRAIN_SIZE_NUMBER)
    return _table(survey, ("of", "phase", "name", *counted, *named, *further), rows)


def is_network(at_edge: float | None) -> bool:
    """Whether the edge cuts so much of a phase that the crumbs left say nothing of its sizes."""
    return (at_edge or 0) > _MOST_AT_EDGE


def _sizes_at(diameters: Array, weights: Array) -> list[Figure]:
    """The `percentiles`, which pool to within half a percent."""
    tally = Tally.of(diameters, weights, digits=3)
    found = zip(percentiles(diameters, weights), PERCENTILES.values(), strict=True)
    return [Figure(size, "percentile", percent, tally) for size, percent in found]


def percentiles(diameters: Array, weights: Array) -> list[float | None]:
    """The smallest diameter at or below which each share of the weight lies."""
    if not weights.size:
        return [None] * len(PERCENTILES)
    wanted = np.array(list(PERCENTILES.values())) * weights.sum() * (1 - 1e-12)
    return list(diameters[np.searchsorted(100 * weights.cumsum(), wanted)].tolist())


def grain_size_number(whole: int, cut: int, area: float | None) -> float | None:
    """G of ASTM E112, for grains that take `area` µm². As Jeffries counts, a cut one is a half."""
    return 3.3219 * math.log10((whole + cut / 2) / (area / 1e6)) - 2.954 if area and whole else None


def _boundary(survey: PhaseSurvey, tallies: Tallies, phase: int, neighbour: int) -> float:
    """The length, or in a volume the surface, of the pixel sides that two phases share."""
    sides = (1.0, *(survey.scope.sides or (1.0, 1.0, 1.0)))[-3:]
    faces = (math.prod(sides) / side for side in sides)
    return sum(tallies.contacts[phase, neighbour, axis] * face for axis, face in enumerate(faces))


def _mean_intercept(survey: PhaseSurvey, tallies: Tallies, phase: Any) -> Figure:
    """The mean chord along the axes. Each has two ends, so one that the edge cuts is a half."""
    ids = [each.id for each in survey.phases]
    own, others = (ids, [0]) if phase is None else ([phase], [0, *ids])
    ends = sum(_boundary(survey, tallies, one, other) for one in own for other in others)
    pixels = sum(tallies.pixels[each] for each in own)
    axes = 3 if survey.scope.is_volume else 2
    return Figure.ratio(2 * axes * (survey.scope.amount(pixels) or pixels), ends)


def distribution_table(survey: PhaseSurvey) -> Table:
    """A row for each size class of each row of `size_table`, with the cumulative shares."""
    unit, each_pixel = survey.scope.unit, survey.scope.amount(1) or 1

    def rows(tallies: Tallies) -> Iterator[FigureRow]:
        for who, sizes in _populations(survey, tallies):
            areas, counts, weights = tallies.population(sizes)
            if not areas.size:
                continue
            steps = np.floor(STEPS_PER_DOUBLING * np.log2(tallies.diameters(areas))).astype(int)
            amounts = counts, areas * counts, areas * weights * each_pixel, weights
            number, pixels, *weighted = (np.bincount(steps - steps[0], w) for w in amounts)
            limits = 2 ** ((steps[0] + np.arange(len(number) + 1)) / STEPS_PER_DOUBLING)
            below = [each.cumsum() / each.cumsum()[-1] for each in weighted]
            for i in range(len(number)):
                own = [(float(b[i]), float(w[i])) for b, w in zip(below, weighted, strict=True)]
                shares = [Figure(share, "cumulative", amount) for share, amount in own]
                counted = _count(number[i]), *survey.scope.area_cells(int(pixels[i]))
                sums = (Figure(amount, "sum") for _, amount in own)
                yield *who, *limits[i : i + 2].tolist(), unit, *counted, *shares, *sums

    size_columns = ("size from", "size below", "size unit", "count", "pixels", "area (µm²)")
    cumulative = ("cumulative area fraction", "cumulative number fraction")
    weighted = ("weighted area", "weighted number")
    return _table(survey, ("of", "phase", "name", *size_columns, *cumulative, *weighted), rows)


def _liberation_cells(survey: PhaseSurvey, tally: Array) -> FigureRow:
    pixels, share = int(tally[:GRADE_CLASSES].sum()), survey.scope.share
    liberated = share(tally[LIBERATED], pixels), survey.rules.liberated
    by_grade = (share(part, pixels) for part in tally[:GRADE_CLASSES])
    return *survey.scope.area_cells(pixels), _count(tally[PARTICLES]), *liberated, *by_grade


def liberation_table(survey: PhaseSurvey, *, whole_only: bool = False) -> Table:
    """A row for each phase: how its area is spread over particles of each grade."""
    share = survey.scope.share

    def rows(tallies: Tallies) -> Iterator[FigureRow]:
        solid = sum(tallies.pixels[phase.id] for phase in survey.phases)
        for phase in survey.phases:
            own = {size: t for (i, size), t in tallies.liberation.items() if i == phase.id}
            nothing = np.zeros(PARTICLES + 1, np.int64)
            cut = own.pop(CUT_SHORT, nothing)
            whole = sum(own.values(), nothing)
            at_edge = share(cut[:GRADE_CLASSES].sum(), (cut + whole)[:GRADE_CLASSES].sum())
            cells = _liberation_cells(survey, whole if whole_only else whole + cut)
            yield phase.id, phase.name, share(tallies.pixels[phase.id], solid), *cells, at_edge

    columns = ("phase", "name", "area fraction", "pixels", "area (µm²)", *_LIBERATION)
    return _table(survey, (*columns, "fraction in particles at edge"), rows)


def liberation_by_size_table(survey: PhaseSurvey) -> Table:
    """A row for each phase and size class of the particles that hold it, and are whole."""
    limits = [0.0, *survey.rules.sieves, None]

    def rows(tallies: Tallies) -> Iterator[FigureRow]:
        names = {phase.id: phase.name for phase in survey.phases}
        for (phase, size), tally in sorted(tallies.liberation.items(), key=lambda item: item[0]):
            if size != CUT_SHORT:
                sizes = *limits[size : size + 2], survey.scope.unit
                yield phase, names[phase], *sizes, *_liberation_cells(survey, tally)

    columns = ("phase", "name", "size from", "size below", "size unit", "pixels", "area (µm²)")
    return _table(survey, (*columns, *_LIBERATION), rows)


def association_table(survey: PhaseSurvey) -> Table:
    """A row for each phase and each neighbour that it could have."""
    unit = survey.scope.unit + "²" * survey.scope.is_volume

    def rows(tallies: Tallies) -> Iterator[FigureRow]:
        for phase in survey.phases:
            others = [other for other in survey.phases if other != phase]
            others += [] if survey.medium is None else [survey.medium]
            neighbours = [0 if other.medium else other.id for other in others]
            lengths = [_boundary(survey, tallies, phase.id, each) for each in neighbours]
            for other, length in zip(others, lengths, strict=True):
                who = phase.id, phase.name, other.id, other.name, int(other.medium)
                yield *who, Figure(length, "sum"), unit, Figure.ratio(length, sum(lengths))

    who = ("phase", "name", "neighbour", "neighbour name", "is free surface")
    return _table(survey, (*who, "boundary length", "length unit", "boundary fraction"), rows)


def particle_table(survey: PhaseSurvey) -> Table:
    """A row for each particle, from the top down, with its grade in each phase."""
    names = [phase.name for phase in survey.phases]
    grades = [
        f"grade of {p.name}" + (f" ({p.id})" if names.count(p.name) > 1 else "")
        for p in survey.phases
    ]
    centre = ("z (px)", "y (px)", "x (px)")[not survey.scope.is_volume :]
    size = ("pixels", "area (µm²)", "diameter", "size unit", "touches edge")
    headings = survey.scope.table(("particle", *centre, *size), []).columns
    end = headings.index("touches edge") + 1  # the names of phases stay as they are
    parts = [
        (sum(map(len, tallies.records)), partial(_particles, survey, *at, tallies))
        for at, tallies in survey.tallies.items()
    ]
    return Table((*headings[:end], *grades, *headings[end:]), LazyRows.of_columns(parts))


def _particles(survey: PhaseSurvey, plane: Plane, region: Region, tallies: Tallies) -> Columns:
    scope = survey.scope
    ids = [*tallies.ids, *(p.id for p in survey.phases if p.id not in tallies.ids)]
    sums = np.concatenate([widened(block, FIRST_PHASE + len(ids)) for block in tallies.records])
    centres = sums[:, PLACE_SUMS].T / sums[:, AREA]
    order = np.lexsort([sums[:, AREA], *centres[::-1]])
    areas, each_pixel = sums[order, AREA], scope.amount(1)
    return [
        *(scope.plane_name(plane), region.name, np.arange(1, len(areas) + 1)),
        *centres[int(not scope.is_volume) :, order].round(4),
        *(areas, each_pixel and areas * each_pixel, tallies.diameters(areas), scope.unit),
        (sums[order, CUT] > 0).astype(np.int64),
        *(sums[order, FIRST_PHASE + ids.index(phase.id)] / areas for phase in survey.phases),
        *(scope.basis, *scope.plane_cells(plane)),
    ]
