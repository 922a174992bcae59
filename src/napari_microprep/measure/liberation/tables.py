"""The tables of a survey. Each row says that it is of the section, and not of the volume."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Cell, LazyRows, Row, Table
from napari_microprep.measure.liberation.pieces import AREA, CUT, FIRST_PHASE, X_SUM, Y_SUM, widened
from napari_microprep.measure.liberation.section import (
    CUT_SHORT,
    GRADE_CLASSES,
    LIBERATED,
    PARTICLES,
    Section,
    Sizes,
    Survey,
)

BASIS = "2-D section"
PERCENTILES = {"D10": 10, "D50": 50, "P80": 80, "D90": 90}
GRADES = tuple(f"{10 * step}-{10 * step + 10} %" for step in range(GRADE_CLASSES))
GRADE_COLUMNS = tuple(f"fraction at grade {grade}" for grade in GRADES)
ALL_PARTICLES = "All particles"
STEPS_PER_DOUBLING = 4
"""The classes of a size distribution are the same for every image, so that they can be added."""

_LIBERATION = ("particles", "liberated fraction", "liberated from grade", *GRADE_COLUMNS)


def _table(
    survey: Survey, columns: Sequence[str], rows_of: Callable[[Section], Iterable[Row]]
) -> Table:
    scope = survey.scope
    rows = [
        (scope.plane_name(plane), region.name, *row, BASIS, *scope.plane_cells(plane))
        for (plane, region), section in survey.sections.items()
        for row in rows_of(section)
    ]
    return Table(("plane", "region", *columns, "measured on", *scope.plane_columns), rows)


def _unit(survey: Survey) -> str:
    return "px" if survey.scope.pixel_area is None else "µm"


def _area(survey: Survey, pixels: int) -> tuple[Cell, Cell]:
    pixel_area = survey.scope.pixel_area
    return pixels, None if pixel_area is None else pixels * pixel_area


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _populations(survey: Survey, section: Section) -> Iterator[tuple[Row, Sizes]]:
    for phase in survey.phases:
        yield ("grains", phase.id, phase.name), section.grains.get(phase.id, Sizes())
    if survey.medium is not None:
        yield ("particles", None, ALL_PARTICLES), section.particles


def size_table(survey: Survey) -> Table:
    """A row for the grains of each phase, and one for the particles."""

    def rows(section: Section) -> Iterator[Row]:
        for who, sizes in _populations(survey, section):
            areas, counts = sizes.areas_and_counts()
            diameters = section.diameters(areas)
            sizes_at = [*_percentiles(diameters, areas * counts), *_percentiles(diameters, counts)]
            area = _area(survey, int(areas @ counts))
            yield *who, int(counts.sum()), sizes.cut, *area, *sizes_at, _unit(survey)

    named = [f"{name} by {what}" for what in ("area", "number") for name in PERCENTILES]
    counted = ("count", "left out at edge", "pixels", "area (µm²)")
    return _table(survey, ("of", "phase", "name", *counted, *named, "size unit"), rows)


def _percentiles(diameters: Array, weights: Array) -> list[Cell]:
    """The smallest diameter at or below which each share of the weight lies."""
    if not weights.size:
        return [None] * len(PERCENTILES)
    wanted = np.array(list(PERCENTILES.values())) * weights.sum()
    return list(diameters[np.searchsorted(100 * weights.cumsum(), wanted)].tolist())


def distribution_table(survey: Survey) -> Table:
    """A row for each size class of each row of `size_table`, with the cumulative shares."""

    def rows(section: Section) -> Iterator[Row]:
        for who, sizes in _populations(survey, section):
            areas, counts = sizes.areas_and_counts()
            if not areas.size:
                continue
            steps = np.floor(STEPS_PER_DOUBLING * np.log2(section.diameters(areas))).astype(int)
            number, pixels = (np.bincount(steps - steps[0], w) for w in (counts, areas * counts))
            limits = 2 ** ((steps[0] + np.arange(len(number) + 1)) / STEPS_PER_DOUBLING)
            below = np.stack([each.cumsum() / each.sum() for each in (pixels, number)], axis=1)
            for i, shares in enumerate(below.tolist()):
                size = *limits[i : i + 2].tolist(), _unit(survey)
                yield *who, *size, int(number[i]), *_area(survey, int(pixels[i])), *shares

    size_columns = ("size from", "size below", "size unit", "count", "pixels", "area (µm²)")
    cumulative = ("cumulative area fraction", "cumulative number fraction")
    return _table(survey, ("of", "phase", "name", *size_columns, *cumulative), rows)


def _liberation_cells(survey: Survey, tally: Array) -> Row:
    pixels = int(tally[:GRADE_CLASSES].sum())
    liberated = _share(tally[LIBERATED], pixels), survey.rules.liberated
    by_grade = (_share(part, pixels) for part in tally[:GRADE_CLASSES])
    return *_area(survey, pixels), int(tally[PARTICLES]), *liberated, *by_grade


def liberation_table(survey: Survey, *, whole_only: bool = False) -> Table:
    """A row for each phase: how its area is spread over particles of each grade."""

    def rows(section: Section) -> Iterator[Row]:
        solid = sum(section.pixels[phase.id] for phase in survey.phases)
        for phase in survey.phases:
            tallies = {size: t for (i, size), t in section.liberation.items() if i == phase.id}
            nothing = np.zeros(PARTICLES + 1, np.int64)
            cut = tallies.pop(CUT_SHORT, nothing)
            whole = sum(tallies.values(), nothing)
            at_edge = _share(cut[:GRADE_CLASSES].sum(), (cut + whole)[:GRADE_CLASSES].sum())
            cells = _liberation_cells(survey, whole if whole_only else whole + cut)
            yield phase.id, phase.name, _share(section.pixels[phase.id], solid), *cells, at_edge

    columns = ("phase", "name", "area fraction", "pixels", "area (µm²)", *_LIBERATION)
    return _table(survey, (*columns, "fraction in particles at edge"), rows)


def liberation_by_size_table(survey: Survey) -> Table:
    """A row for each phase and size class of the particles that hold it, and are whole."""
    limits = [0.0, *survey.rules.sieves, None]

    def rows(section: Section) -> Iterator[Row]:
        names = {phase.id: phase.name for phase in survey.phases}
        for (phase, size), tally in sorted(section.liberation.items(), key=lambda item: item[0]):
            if size != CUT_SHORT:
                sizes = *limits[size : size + 2], _unit(survey)
                yield phase, names[phase], *sizes, *_liberation_cells(survey, tally)

    columns = ("phase", "name", "size from", "size below", "size unit", "pixels", "area (µm²)")
    return _table(survey, (*columns, *_LIBERATION), rows)


def association_table(survey: Survey) -> Table:
    """A row for each phase and each neighbour that it could have."""
    height, width = survey.scope.image.pixel_size or (1.0, 1.0)

    def rows(section: Section) -> Iterator[Row]:
        for phase in survey.phases:
            others = [other for other in survey.phases if other != phase]
            others += [] if survey.medium is None else [survey.medium]
            keys = [(phase.id, 0 if other.medium else other.id) for other in others]
            lengths = [
                section.contacts[*key, 0] * width + section.contacts[*key, 1] * height
                for key in keys
            ]
            for other, length in zip(others, lengths, strict=True):
                who = phase.id, phase.name, other.id, other.name, int(other.medium)
                yield *who, length, _unit(survey), _share(length, sum(lengths))

    who = ("phase", "name", "neighbour", "neighbour name", "is free surface")
    return _table(survey, (*who, "boundary length", "length unit", "boundary fraction"), rows)


def particle_table(survey: Survey) -> Table:
    """A row for each particle, from the top down, with its grade in each phase."""
    scope, groups = survey.scope, []
    for (plane, region), section in survey.sections.items():
        ids = [*section.ids, *(p.id for p in survey.phases if p.id not in section.ids)]
        columns = FIRST_PHASE + len(ids)
        blocks = [np.zeros((0, columns), np.int64), *(widened(b, columns) for b in section.records)]
        sums = np.concatenate(blocks)
        order = np.lexsort([sums[:, AREA], *(sums[:, c] / sums[:, AREA] for c in (X_SUM, Y_SUM))])
        listed = [*range(FIRST_PHASE), *(FIRST_PHASE + ids.index(p.id) for p in survey.phases)]
        ends = (scope.plane_name(plane), region.name), (BASIS, *scope.plane_cells(plane))
        groups.append(
            (partial(_particles, survey, section, ends), [sums[order[:, np.newaxis], listed]])
        )
    names = [phase.name for phase in survey.phases]
    grades = [
        f"grade of {p.name}" + (f" ({p.id})" if names.count(p.name) > 1 else "")
        for p in survey.phases
    ]
    where = ("plane", "region", "particle", "y (px)", "x (px)", "pixels", "area (µm²)")
    size = ("diameter", "size unit", "touches edge")
    headings = (*where, *size, *grades, "measured on", *scope.plane_columns)
    return Table(headings, LazyRows.of_records(groups))


def _particles(
    survey: Survey, section: Section, ends: tuple[Row, Row], sums: Array, first: int
) -> Iterator[Row]:
    diameters = section.diameters(sums[:, AREA]).tolist()
    for number, (row, diameter) in enumerate(zip(sums.tolist(), diameters, strict=True), first):
        area = row[AREA]
        centre = round(row[Y_SUM] / area, 4), round(row[X_SUM] / area, 4)
        size = *_area(survey, area), diameter, _unit(survey), int(row[CUT] > 0)
        grades = (pixels / area for pixels in row[FIRST_PHASE:])
        yield *ends[0], number, *centre, *size, *grades, *ends[1]
