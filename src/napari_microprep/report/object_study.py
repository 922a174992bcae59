"""Counts, distributions and outlines of the objects in an image, without a row for each."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, repeat
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi, union_mask
from napari_microprep.engine.table import Figure, Table
from napari_microprep.filters.colour.auto_channel import chosen_channel
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.of_phase import Objects
from napari_microprep.measure.objects.survey import Survey
from napari_microprep.measure.objects.table import (
    COUNT_COLUMNS,
    CountObjects,
    MeasureObjects,
    counts_of,
    survey_of,
)
from napari_microprep.measure.phases.areas import count_phases
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.scope import Scope
from napari_microprep.report.applied import Applied, Link
from napari_microprep.report.blocks import Figures, records
from napari_microprep.report.pictures import Detail, View, outlines, picture, where
from napari_microprep.report.pixels import box_around, cut_out, moved_box, plane_name, shown_plane
from napari_microprep.report.tally import Tally
from napari_microprep.workflow.stages import holds_objects

DIAMETER = "Equivalent diameter"
_LENGTHS = {"equivalent_diameter_area": DIAMETER, "feret_diameter_max": "Longest diameter"}
_SHAPES = ("circularity", "solidity", "eccentricity")
_MAXIMUM_CHANNELS = 8
_ROWS_AT_ONCE = 1 << 14
_CELL = 256
_BLOB_RADIUS = 4
_AREAS = {"px": "pixels", "µm": "area (µm²)"}


@dataclass
class ObjectStudy:
    """`counts` is as from count_objects. The `tallies`, by heading, are of the `plane` shown."""

    step: int
    counts: Table
    tallies: dict[str, Tally] = field(default_factory=dict)
    plane: str = ""
    pictures: list[Figures] = field(default_factory=list)

    def add(self, measures: Mapping[str, Array]) -> None:
        for heading, values in measures.items():
            self.tallies[heading] = self.tallies.get(heading, Tally()) + Tally.of(values)

    def figures(self) -> dict[str, Figure]:
        regions = set(self.counts.column("region"))
        is_total = len(regions) == 1 or "all ROIs" in regions
        counts = self.counts
        if not is_total:  # a list has the objects of each ROI, which are added up
            index = counts.columns.index("region")
            counts = Table(counts.columns, [(*r[:index], "", *r[index + 1 :]) for r in counts.rows])
        found = CountObjects.create().figures(counts)
        for heading, tally in self.tallies.items():
            if heading.startswith(DIAMETER) and tally.count:
                found[f"median {heading.lower()}"] = Figure(tally.quantile(0.5))
        return found


def object_studies(applied: Applied, detail: Detail) -> list[ObjectStudy]:
    """One for each set of objects that the recipe measures, or ends in."""
    surveys: dict[Any, Link] = {}
    for link in applied.links:
        if isinstance(link.declaration, MeasureObjects | CountObjects):
            rois = link.declaration.roi or applied.labelled_within(link.image)
            key = len(link.image.steps), rois
            if key not in surveys or isinstance(link.declaration, MeasureObjects):
                surveys[key] = link
    last = applied.result
    measured = {len(image.steps) for _, each, image in applied.links if _takes_labels(each)}
    if holds_objects(last) and not last.classes and len(last.steps) not in measured:
        number = applied.links[-1].number if applied.links else 0
        surveys[-1, applied.labelled_within(last)] = Link(number, MeasureObjects.create(), last)
    studies = [_of_labels(link, key[1], applied, detail) for key, link in surveys.items()]
    lists = [link for link in applied.links if isinstance(link.declaration, Objects | FindBlobs)]
    return studies + [_of_list(link, applied, detail) for link in lists]


def _takes_labels(entry: Any) -> bool:
    is_of_phases = isinstance(entry, AreaFractions) and entry.medium is not None
    return is_of_phases or isinstance(entry, MeasureObjects | CountObjects | Objects)


class _Crowding(Counter[tuple[int, int]]):
    """How many objects have their centres in each cell of a grid."""

    def add(self, ys: Array, xs: Array) -> None:
        cells = np.column_stack([ys, xs]).astype(np.int64) // _CELL
        for cell, count in zip(*np.unique(cells, axis=0, return_counts=True), strict=True):
            self[int(cell[0]), int(cell[1])] += int(count)

    def fullest(self, image: Image, detail: Detail) -> Box:
        """All of a small image; of a larger one, a part around the fullest cell."""
        if detail.is_full and max(image.content.shape) <= detail.side // 2:
            return image.content
        y, x = self.most_common(1)[0][0]
        return box_around(((y + 0.5) * _CELL, (x + 0.5) * _CELL), detail.crop, image.content)


def _of_labels(link: Link, rois: tuple[Roi, ...], applied: Applied, detail: Detail) -> ObjectStudy:
    labels, given = link.image, getattr(link.declaration, "intensity", None)
    intensity = labels.intensities if given is None else given.image
    survey = survey_of(labels, rois, intensity, with_whole=True)
    axes, planes = survey.pairing.metadata.axes, survey.pairing.planes
    plane = shown_plane(axes, tuple(index + 1 for index in planes[-1]))
    study, crowding = ObjectStudy(link.number, counts_of(survey)), _Crowding()
    study.plane = plane_name(axes, plane) if len(planes) > 1 else ""
    whole = [each for each in survey.fields if each.plane == plane][-1]
    for ids in whole.ranges():
        columns = survey.columns(whole, ids)
        crowding.add(columns["centroid-0"], columns["centroid-1"])
        uncut = ~columns["touches_edge"]
        study.add({name: values[uncut] for name, values in _measures(columns, survey)})
    if crowding and detail.side:
        box, own = crowding.fullest(labels, detail), survey.pairing.label_plane(plane)
        found = cut_out(labels, own, box)
        found = found * union_mask(rois, box) if rois else found
        backdrop = intensity or labels
        study.pictures = _outlined(backdrop, own, box, applied, detail, partial(outlines, found))
    return study


def _measures(columns: Mapping[str, Array], survey: Survey) -> Iterator[tuple[str, Array]]:
    suffix, unit = ("_um", "µm") if survey.pixel_size else ("", "px")
    for name, heading in _LENGTHS.items():
        yield f"{heading} ({unit})", columns[name + suffix]
    yield ("Area (µm²)", columns["area_um2"]) if suffix else ("Area (px)", columns["area"])
    for name in _SHAPES:  # they have twins where pixels are not square
        yield name.capitalize(), columns.get(name + suffix, columns[name])
    means = [values for name, values in columns.items() if name.startswith("intensity_mean")]
    for index, values in enumerate(means[:_MAXIMUM_CHANNELS]):
        name = survey.pairing.names[index] or (f"channel {index}" if len(means) > 1 else "")
        yield f"Mean intensity, {name}".removesuffix(", "), values


def _of_list(link: Link, applied: Applied, detail: Detail) -> ObjectStudy:
    """Of find_objects or find_blobs, whose tables have the centres."""
    settings: Any = link.declaration
    table = settings.measure(link.image)
    scope = Scope(link.image, settings.roi, chosen_channel(link.image, settings.channel))
    plane = shown_plane(scope.image.axes, scope.raster.planes)
    shown = scope.plane_name(plane)
    study, crowding = ObjectStudy(link.number, Table((), [])), _Crowding()
    study.plane = (shown or "") if len(scope.planes) > 1 else ""
    counts, unit = Counter[Any](), "px" if scope.pixel_area is None else "µm"
    for block in _blocks(table):
        cut = block.get("touches edge", repeat(0))
        counts.update(zip(block["plane"], block["region"], cut, strict=False))
        here = np.array([name == shown for name in block["plane"]])
        crowding.add(np.array(block["y (px)"])[here], np.array(block["x (px)"])[here])
        if "touches edge" in block:
            uncut = here & ~np.array(block["touches edge"], bool)
            area = "Area (px)" if unit == "px" else "Area (µm²)"
            names = {f"{DIAMETER} ({unit})": f"diameter ({unit})", area: _AREAS[unit]}
            study.add({heading: np.array(block[name])[uncut] for heading, name in names.items()})
    study.counts = _counts_table(scope, counts, has_edges="touches edge" in table.columns)
    if crowding and detail.side:
        box = crowding.fullest(link.image, detail)
        circles = [
            (y - box.y0, x - box.x0, row.get("diameter (px)", 2 * _BLOB_RADIUS) / 2)
            for row in records(table)
            if row["plane"] == shown
            if box.y0 <= (y := row["y (px)"]) < box.y1 and box.x0 <= (x := row["x (px)"]) < box.x1
        ]
        drawn = partial(_circles, circles, box)
        study.pictures = _outlined(scope.image, plane, box, applied, detail, drawn, "Circles mark")
    return study


def _blocks(table: Table) -> Iterator[dict[str, Any]]:
    rows = iter(table.rows)
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        yield dict(zip(table.columns, zip(*block, strict=True), strict=True))


def _counts_table(scope: Scope, counts: Counter[Any], *, has_edges: bool) -> Table:
    """ROIs may overlap, and each lists its own objects, so all together get no row."""
    rows = []
    for (plane, region), pixels in count_phases(scope, ()).items():
        if region in scope.parts:
            place, area = (scope.plane_name(plane), region.name), int(pixels.sum())
            mm2 = scope.pixel_area and area * scope.pixel_area / 1e6
            count = counts[*place, 0] + counts[*place, 1]
            cut = counts[*place, 1] if has_edges else None
            cells = count, cut, None, area, mm2, count / mm2 if mm2 else None
            rows.append((*scope.plane_cells(plane), region.name, *cells))
    return Table((*scope.plane_columns, "region", *COUNT_COLUMNS), rows)


def _circles(circles: list[tuple[float, float, float]], box: Box, zoom: int) -> Array:
    from skimage.draw import circle_perimeter

    drawn = np.zeros(np.multiply(box.shape, zoom), bool)
    for y, x, radius in circles:
        centre = int((y + 0.5) * zoom), int((x + 0.5) * zoom)
        drawn[circle_perimeter(*centre, math.ceil(radius * zoom), shape=drawn.shape)] = True
    return drawn


def _outlined(
    backdrop: Image,
    plane: Plane,
    box: Box,
    applied: Applied,
    detail: Detail,
    drawn: Callable[[int], Array],
    how: str = "Lines outline",
) -> list[Figures]:
    """A stained section is easier to judge in its own colours than in one of its stains."""
    source, place = applied.before, box
    if source.raster.samples and not source.raster.planes:
        place = moved_box(box, backdrop, source)
        backdrop = source
    view = View(backdrop, plane if len(plane) == len(backdrop.raster.planes) else None)
    rgb, is_all = view.rgb(view.part(place)), box == backdrop.content
    caption = f"{how} the objects"
    caption += "" if is_all else f" where they are most crowded, at full resolution: {where(place)}"
    shown = picture(rgb, backdrop, caption, detail.side, box=place, outlined=drawn)
    return [Figures([shown], view.legend(), view.note(), columns=1)]
