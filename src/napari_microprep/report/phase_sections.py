"""The tables and plots of phases, grains, particles and pores."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby, islice

from napari_microprep.measure.basis import worded
from napari_microprep.measure.liberation.pores import thickness_summary
from napari_microprep.measure.liberation.tables import (
    GRADE_COLUMNS,
    GRADES,
    GRAIN_SIZE_NUMBER,
    INTERCEPT,
    PERCENTILES,
)
from napari_microprep.measure.phases.areas import range_text
from napari_microprep.report.blocks import (
    Block,
    Column,
    Figures,
    Plot,
    PlotLine,
    Record,
    Section,
    Text,
    figures,
    number,
    percent,
    place_of,
    records,
    sheet,
    size,
)
from napari_microprep.report.maps import LONGEST_LEGEND
from napari_microprep.report.phase_study import PhaseStudy

OF_THE_SECTION = "All figures are of the 2-D section, with no stereological correction."
OF_THE_VOLUME = "All figures are of the 3-D volume."
_PARTICLES = "#333333"
_NAME: Column = "Phase", "name", str

Rows = Sequence[Record]


def phase_sections(study: PhaseStudy, suffix: str = "") -> list[Section]:
    """`suffix` follows each title, to separate one study from another."""
    sections = {"Phases": Section("Phases" + suffix, [Text(r, "remark") for r in study.remarks])}
    for kind, (title, blocks_of) in _KINDS.items():
        results = [result for result in study.results if result.kind == kind]
        for result in results:
            blocks = list(blocks_of(list(records(result.table)), study))
            if len(results) > 1:
                blocks.insert(0, Text(f"From step {result.step} of the recipe:"))
            _add(sections.setdefault(title, Section(title + suffix)).blocks, blocks)
    sections["Phases"].blocks += study.maps
    return [section for section in sections.values() if section.blocks]


def _add(blocks: list[Block], more: list[Block]) -> None:
    """Plots that follow each other stand side by side."""
    last, first = blocks[-1] if blocks else None, more[0] if more else None
    if isinstance(last, Figures) and isinstance(first, Figures):
        last.items, more = last.items + first.items, more[1:]
    blocks += more


def _basis(study: PhaseStudy) -> str:
    return OF_THE_VOLUME if study.is_volume else OF_THE_SECTION


def _shares(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    def limits(row: Record) -> str | None:
        return row.get("grey ranges") or range_text((row["from"], row["below"])) or None

    has_medium = any(row.get("is medium") for row in rows)
    cleaned = {
        (place_of(row), row["phase"]): row["area fraction"]
        for result in study.results
        if result.kind == "liberation"
        for row in records(result.table)
    }
    has_halos = any(
        abs((cleaned.get((place_of(row), row["phase"])) or share) - share) > 0.005
        for row in rows
        if (share := row["area fraction"]) is not None
    )
    if has_halos:
        rows = [{**row, "cleaned": cleaned.get((place_of(row), row["phase"]))} for row in rows]
    rows = [
        {**row, "name": f"{row['name']}{' (medium)' * row.get('is medium', 0)}", "in": limits(row)}
        for row in rows
    ]
    columns: list[Column] = [
        _NAME,
        ("Grey levels", "in", number),
        ("Volume share (%)" if study.is_volume else "Modal share (%)", "area fraction", percent),
        ("Without halos (%)", "cleaned", percent),
        ("Weight share (%)", "weight fraction", percent),
        ("Density (g/cm³)", "density (g/cm³)", lambda d: number(d) if d is None else f"{d:g}"),
        ("Share with medium (%)", "fraction with medium", percent),
        (worded("Area (µm²)", study.is_volume), "area (µm²)", number),
        (worded("Pixels", study.is_volume), "pixels", number),
    ]
    note = "A share is a phase's area over that of all phases"
    note += " but the mounting medium." if has_medium else "."
    if any(row.get("weight fraction") is not None for row in rows):
        note += " A weight share is of area times density."
    if has_halos:
        note += " The recipe counts halos as middle phases: give area_fractions remove_halos: true "
        note += "to remove them."
    note = f"{worded(note, study.is_volume)} {_basis(study)}"
    yield sheet("Shares of the phases", rows, columns, colours=study.colours, note=note)
    if study.by_slice is not None:
        yield from _shares_by_slice(list(records(study.by_slice)), study)


def _shares_by_slice(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    phases: dict[int, list[Record]] = {}
    for row in rows:
        volume = " ".join(part for part in row["plane"].split() if part[0] != "Z")
        is_shown = (volume, row["region"]) == (study.plane, rows[-1]["region"])
        if is_shown and row["area fraction"] is not None:
            phases.setdefault(row["phase"], []).append(row)
    curves = [
        _curve(own[0], study, [row["Z"] for row in own], [row["area fraction"] for row in own])
        for own in islice(phases.values(), LONGEST_LEGEND)
    ]
    yield from figures([Plot("Shares in each slice", "Slice", "Share of its area (%)", curves)])


def _sizes(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    if not any(row["count"] for row in rows):
        are_cut = any(row["left out at edge"] for row in rows)
        reason = "the edge cuts every grain" if are_cut else "there are no grains"
        yield Text(f"There are no sizes to give: {reason}.", "remark")
        return
    unit = rows[0]["size unit"]
    shape = "ball of the same volume" if study.is_volume else "circle of the same area"
    note = (
        f"A size is the diameter of the {shape}. A grain is a connected piece of one phase, and "
        "a particle one of all that is not the medium. P80 is the size below which 80 % lie. "
        "What the edge cuts is left out, and the rest is weighted to make up for it. Specks of "
        "noise weigh heavily in the sizes by number: a minimum area leaves them out. "
    )
    if study.is_pooled:
        note = "The sizes of all fields together are exact to half a percent. "
    note += _basis(study)
    counts: list[Column] = [("Count", "count", number), ("Cut by edge", "left out at edge", number)]
    whole: list[Column] = [
        ("Cut by edge (%)", "fraction at edge", percent),
        ("Mean intercept", INTERCEPT, size),
        ("ASTM E112 G", GRAIN_SIZE_NUMBER, lambda g: number(g) if g is None else f"{g:.1f}"),
    ]
    for by, before, after, text in (("area", [], whole, ""), ("number", counts, [], note)):
        sizes: list[Column] = [(name, f"{name} by {by}", size) for name in PERCENTILES]
        caption = f"Sizes by {worded(by, study.is_volume)} ({unit})"
        yield sheet(
            caption, rows, [_NAME, *before, *sizes, *after], colours=study.colours, note=text
        )


def _plotted(rows: Rows, study: PhaseStudy) -> tuple[list[list[Record]], str]:
    """The rows of each phase in the plane of the map and in all ROIs; and words to say so."""
    shares = study.results[0].table
    planes, regions = (dict.fromkeys(shares.column(name)) for name in ("plane", "region"))
    place = study.plane, list(regions)[-1]
    own = (row for row in rows if (row["plane"] or "", row["region"]) == place)
    parts = [f"the plane {study.plane}"] * (len(planes) > 1)
    parts += ["all ROIs together"] * (len(regions) > 1)
    note = f"The plots are of {' and '.join(parts)}." if parts else ""
    return [list(group) for _, group in groupby(own, lambda row: row["phase"])], note


def _curve(row: Record, study: PhaseStudy, x: Sequence[float], shares: Sequence[float]) -> PlotLine:
    colour = study.colours.get(row["phase"], _PARTICLES)
    return PlotLine(row["name"], colour, x, [100 * share for share in shares])


def _size_curves(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    sizes = (row for r in study.results if r.kind == "grain_sizes" for row in records(r.table))
    networks = {(place_of(row), row["phase"]) for row in sizes if not row["D50 by area"]}
    phases, note = _plotted([r for r in rows if (place_of(r), r["phase"]) not in networks], study)
    plots = []
    for by in ("area", "number") if phases else ():
        curves = [
            _curve(
                own[0],
                study,
                [own[0]["size from"], *(row["size below"] for row in own)],
                [0, *(row[f"cumulative {by} fraction"] for row in own)],
            )
            for own in phases
        ]
        word = worded(by, study.is_volume)
        labels = f"Equivalent diameter ({rows[0]['size unit']})", f"Finer, by {word} (%)"
        plots.append(Plot(f"Cumulative sizes by {word}", *labels, curves, log_x=True, top=100))
    yield from figures(plots, note)


def _liberation(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    if not any(row["pixels"] for row in rows):
        yield Text("There are no particles, so there is no liberation to give.", "remark")
        return
    grade = 100 * rows[0]["liberated from grade"]
    note = (
        f"A phase is liberated in a particle of which it makes up {grade:g} % or more. "
        f"{_basis(study)}"
    ) + " A section overstates the liberation in the volume." * (not study.is_volume)
    columns: list[Column] = [
        _NAME,
        ("Liberated (%)", "liberated fraction", percent),
        ("Particles that hold it", "particles", number),
        ("In particles that the edge cuts (%)", "fraction in particles at edge", percent),
    ]
    yield sheet("Liberated share of each phase", rows, columns, colours=study.colours, note=note)
    grades: list[Column] = [
        (grade.removesuffix(" %").replace("-", "–"), column, percent)
        for grade, column in zip(GRADES, GRADE_COLUMNS, strict=True)
    ]
    caption = "Share of each phase (%) by its grade in the particle (%)"
    yield sheet(caption, rows, [_NAME, *grades], colours=study.colours)
    phases, note = _plotted(rows, study)
    curves = [
        _curve(row, study, range(90, -1, -10), [*accumulate(row[c] for c in GRADE_COLUMNS[::-1])])
        for (row,) in phases
        if row["pixels"]
    ]
    labels = "Minimum grade of the particle (%)", "Share of the phase (%)"
    yield from figures(
        [Plot("Cumulative liberation", *labels, curves, "marked lines", top=100)], note
    )


def _liberation_by_size(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    if not rows:
        text = "No particle lies wholly inside the field, so there is no liberation by size."
        yield Text(text, "remark")
        return

    def limits(row: Record) -> str:
        low, high = (f"{row[end] or 0:,.6g}" for end in ("size from", "size below"))
        return f"from {low}" if row["size below"] is None else f"{low} to {high}"

    def middle(row: Record) -> float:
        low, high = row["size from"], row["size below"]
        return math.sqrt((low or high / 2) * (high or 2 * low))

    phases, note = _plotted(rows, study)
    unit = rows[0]["size unit"]
    curves = [
        _curve(own[0], study, list(map(middle, own)), [row["liberated fraction"] for row in own])
        for own in phases
    ]
    labels = f"Size class of the particle ({unit})", "Liberated (%)"
    plot = Plot("Liberation by size", *labels, curves, "marked lines", log_x=True, top=100)
    yield from figures([plot], note)
    names = {row["phase"]: row["name"] for row in sorted(rows, key=lambda row: row["phase"])}
    places = list(dict.fromkeys(map(place_of, rows)))
    classes: dict[tuple[int, float], dict[str, object]] = {}
    for row in rows:
        key = places.index(place_of(row)), row["size from"]
        cell = f"{percent(row['liberated fraction'])} ({row['particles']:,})"
        classes.setdefault(key, {**row, "size": limits(row)})[f"of {row['phase']}"] = cell
    columns: list[Column] = [(f"Size ({unit})", "size", str)]
    columns += [(name, f"of {phase}", number) for phase, name in names.items()]
    note = "In brackets is the number of particles that hold the phase. Particles that the edge "
    note += "cuts are left out."
    caption = "Liberated share (%) in each size class of the particles"
    yield sheet(caption, [classes[key] for key in sorted(classes)], columns, note=note)


def _association(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    if not any(row["boundary length"] for row in rows):
        yield Text("No phase borders another, so there is no association to give.", "remark")
        return
    matrix: dict[object, dict[str, object]] = {}
    headings = {}
    for row in sorted(rows, key=lambda row: (row["is free surface"], row["neighbour"])):
        name = "Free surface" if row["is free surface"] else row["neighbour name"]
        headings[f"with {row['neighbour']}"] = name
    for row in rows:
        cells = matrix.setdefault((place_of(row), row["phase"]), dict(row))
        cells[f"with {row['neighbour']}"] = row["boundary fraction"]
    columns = [_NAME, *((name, key, percent) for key, name in headings.items())]
    note = f"Each row adds up to 100 %. {_basis(study)}"
    caption = "Share of each phase's boundary (%) with each neighbour"
    yield sheet(caption, list(matrix.values()), columns, colours=study.colours, note=note)


def _porosity(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    kinds = {"In all": "total", "Connected": "connected", "Closed": "closed", "At edge": "edge"}
    columns: list[Column] = [(name, f"{kind} porosity", percent) for name, kind in kinds.items()]
    columns += [(f"Along {axis}", f"porosity connected along {axis}", percent) for axis in "ZYX"]
    note = "Connected pores join two opposite faces, and closed ones touch none. The rest are open "
    note += f"to the edge, but lead nowhere. {_basis(study)}"
    yield sheet("Porosity (%)", rows, [_NAME, *columns], colours=study.colours, note=note)


def _thickness(rows: Rows, study: PhaseStudy) -> Iterator[Block]:
    if not rows:
        yield Text("There are no pores, so there is no thickness to give.", "remark")
        return
    unit, groups = rows[0]["size unit"], (list(own) for _, own in groupby(rows, place_of))
    summaries = [{**own[0], **thickness_summary(own)} for own in groups]
    columns: list[Column] = [("Mean", "mean", size), *((name, name, size) for name in PERCENTILES)]
    note = "The local thickness at a point is the diameter of the largest ball or disc that lies "
    note += f"in the phase and holds the point. {_basis(study)}"
    caption = f"Local thickness ({unit})"
    yield sheet(caption, summaries, [_NAME, *columns], colours=study.colours, note=note)
    phases, note = _plotted(rows, study)
    curves = [
        _curve(own[0], study, *([row[name] for row in own] for name in _THICKNESS_CURVE))
        for own in phases
    ]
    labels = caption, worded("Thinner, by area (%)", study.is_volume)
    yield from figures([Plot("Cumulative thickness", *labels, curves, log_x=True, top=100)], note)


_THICKNESS_CURVE = "thickness", "cumulative area fraction"
_KINDS: dict[str, tuple[str, Callable[[Rows, PhaseStudy], Iterator[Block]]]] = {
    "area_fractions": ("Phases", _shares),
    "grain_sizes": ("Grain sizes", _sizes),
    "size_distribution": ("Grain sizes", _size_curves),
    "liberation": ("Liberation", _liberation),
    "liberation_by_size": ("Liberation", _liberation_by_size),
    "association": ("Association", _association),
    "porosity": ("Pores", _porosity),
    "thickness_distribution": ("Pores", _thickness),
}
