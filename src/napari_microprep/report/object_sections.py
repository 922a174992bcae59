"""The tables and plots of objects, and of measurements that have no section of their own."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table
from napari_microprep.engine.tally import Tally
from napari_microprep.measure.objects.classes import H_SCORE
from napari_microprep.measure.phases.histograms import Histogram
from napari_microprep.report.blocks import (
    MAXIMUM_ROWS,
    Block,
    Column,
    Plot,
    PlotLine,
    Section,
    Sheet,
    Text,
    figures,
    number,
    percent,
    place_of,
    records,
    sheet,
    size,
)
from napari_microprep.report.object_study import DIAMETER, ObjectStudy

_BARS = "#3b76af"
_PLOTTED = (DIAMETER, "Area", "Volume", "Circularity", "Sphericity", "Mean intensity", "Ratio")
_MAXIMUM_PLOTS = 6
_QUANTILES = {"Minimum": 0, "10 %": 0.1, "Median": 0.5, "90 %": 0.9, "Maximum": 1}
_COUNTS: list[Column] = [
    ("Objects", "count", number),
    ("Cut by the edge", "count_at_edge", number),
    ("Objects per mm²", "count_per_mm2", number),
    ("Area covered (%)", "area_fraction", percent),
    ("Area measured (mm²)", "region_area_mm2", number),
    ("Pixels measured", "region_area", number),
    ("Objects per mm³", "count_per_mm3", number),
    ("Volume filled (%)", "volume_fraction", percent),
    ("Volume measured (mm³)", "region_volume_mm3", number),
    ("Voxels measured", "region_volume", number),
]


def object_section(study: ObjectStudy, suffix: str = "") -> Section:
    """Counts, outlines and distributions."""
    rows = list(records(study.counts))
    note = "The count includes the objects that the edge of the image or of a ROI cuts."
    if rows[0].get("region_area_mm2", rows[0].get("region_volume_mm3")) is None:
        note += " Without a pixel size there is no density."
    title = "Counts of the volume" if study.is_volume else "Counts of a section"
    columns = [column for column in _COUNTS if column[1] in study.counts.columns]
    blocks: list[Block] = [sheet(title, rows, columns, labels=0, note=note)]
    if classes := _class_columns(study.counts):
        blocks.append(sheet("Classes", rows, classes, labels=0))
    blocks += study.pictures
    if not any(row["count"] for row in rows):
        blocks.insert(0, Text("No objects were found.", "remark"))
    else:
        blocks += distributions(study.tallies, study.plane)
    return Section("Objects" + suffix, blocks)


def _class_columns(counts: Table) -> list[Column]:
    columns: list[Column] = []
    for name in counts.columns:
        kind, _, of = name.partition(" ")
        if kind == "share":
            columns.append((f"{of} (%)", name, percent))
        elif name == H_SCORE or (kind == "count" and of and any(counts.column(name))):
            columns.append((of or name, name, number))
    return columns


def pooled_objects(studies: Sequence[ObjectStudy], suffix: str = "") -> Section:
    """The distributions of the objects of all images together."""
    tallies = {
        heading: Tally.of_all([study.tallies.get(heading, Tally()) for study in studies])
        for heading in dict.fromkeys(heading for study in studies for heading in study.tallies)
    }
    return Section("Objects" + suffix, distributions(tallies, studies[0].plane))


def distributions(tallies: dict[str, Tally], plane: str) -> list[Block]:
    """A table of all measures, and a histogram of the main ones."""
    where = f" in the plane {plane}" if plane else ""
    filled = {heading: tally for heading, tally in tallies.items() if tally.count}
    if not filled:
        text = f"There are no whole objects{where}, so there are no sizes to give."
        return [Text(text, "remark")] if tallies else []
    rows = [
        [
            heading,
            number(int(tally.count)),
            *map(size, (tally.mean, tally.deviation, *map(tally.quantile, _QUANTILES.values()))),
        ]
        for heading, tally in filled.items()
    ]
    headings = ["Measure", "Objects", "Mean", "Standard deviation", *_QUANTILES]
    note = "Objects that an edge cuts are left out. For a row per object, use microprep run."
    plots = []
    for heading in [name for name in filled if name.startswith(_PLOTTED)][:_MAXIMUM_PLOTS]:
        counts, edges, is_wide = filled[heading].histogram()
        bars = [PlotLine("", _BARS, edges.tolist(), counts.tolist())]
        plots.append(Plot(heading, heading, "Objects", bars, "bars", log_x=is_wide))
    return [Sheet(f"Sizes and shapes{where}", headings, rows, note=note), *figures(plots)]


def other_section(step: int, measurement: Measurement, table: Table) -> Section:
    """The plot of a histogram, or the first rows of any other table."""
    section = Section(f"{measurement.title} (step {step})")
    if isinstance(measurement, Histogram) and table.rows:
        last = dict(zip(table.columns, table.rows[-1], strict=True))
        rows = [row for row in records(table) if place_of(row) == place_of(last)]
        if any(row["pixels"] for row in rows):
            edges = [*(row["from"] for row in rows), rows[-1]["below"]]
            bars = [PlotLine("", _BARS, edges, [row["pixels"] for row in rows])]
            caption = ", ".join(filter(None, ("Histogram", *place_of(last))))
            section.blocks = figures([Plot(caption, "Grey level", "Pixels", bars, "bars")])
    elif table.rows:
        cells = [list(map(number, row)) for row in islice(table.rows, MAXIMUM_ROWS)]
        more = f"These are the first of {len(table.rows):,} rows: microprep run saves all."
        note = more if len(table.rows) > len(cells) else ""
        section.blocks = [Sheet(measurement.summary(), table.columns, cells, note=note)]
    section.blocks = section.blocks or [Text("There was nothing to measure.", "remark")]
    return section
