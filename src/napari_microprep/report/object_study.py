"""Counts, distributions and outlines of the objects in an image, without a row for each."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import laid_over, union_mask
from napari_microprep.engine.table import Table
from napari_microprep.engine.tally import Tally
from napari_microprep.filters.colour.auto_channel import chosen_channel
from napari_microprep.filters.objects.space import Space
from napari_microprep.measure.objects.blobs import FindBlobs
from napari_microprep.measure.objects.figures import of_counts
from napari_microprep.measure.objects.intensities import Pairing
from napari_microprep.measure.objects.measurements import (
    CountObjects,
    MeasureObjects,
    ObjectMeasurement,
)
from napari_microprep.measure.objects.of_phase import Objects
from napari_microprep.measure.objects.survey import ObjectSurvey
from napari_microprep.measure.objects.table import count_cells, counts_of
from napari_microprep.measure.phases.areas import count_phases
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.scope import Scope
from napari_microprep.report.applied import Applied, Link
from napari_microprep.report.blocks import Figures
from napari_microprep.report.pictures import Detail, View, outlines, picture, where
from napari_microprep.report.pixels import box_around, cut_out, moved_box, shown_plane
from napari_microprep.workflow.stages import holds_objects

DIAMETER = "Equivalent diameter"
_SIZES = {
    "equivalent_diameter_area": (DIAMETER, ""),
    "feret_diameter_max": ("Longest diameter", ""),
    "area": ("Area", "2"),
    "volume": ("Volume", "3"),
    "surface_area": ("Surface area", "2"),
}
"""By column: its heading, and the power of its unit."""
_SHAPES = ("circularity", "solidity", "eccentricity", "sphericity")
_MAXIMUM_CHANNELS = 8
_ROWS_AT_ONCE = 1 << 14
_CELL = 256
_BLOB_RADIUS = 4
_LISTED = {
    "px": {"diameter (px)": DIAMETER, "pixels": "Area", "voxels": "Volume"},
    "µm": {"diameter (µm)": DIAMETER, "area (µm²)": "Area", "volume (µm³)": "Volume"},
}
_POWERS = {"Area": "²", "Volume": "³"}


@dataclass
class ObjectStudy:
    """`counts` is as from count_objects. The `tallies`, by heading, are of the `plane` shown."""

    step: int
    counts: Table
    tallies: dict[str, Tally] = field(default_factory=dict)
    plane: str = ""
    pictures: list[Figures] = field(default_factory=list)

    @property
    def is_volume(self) -> bool:
        return "region_volume" in self.counts.columns

    def add(self, measures: Mapping[str, Array]) -> None:
        for heading, values in measures.items():
            self.tallies[heading] = Tally.of_all(
                [self.tallies.get(heading, Tally()), Tally.of(values)]
            )

    def figures(self) -> dict[str, Figure]:
        regions = set(self.counts.column("region"))
        is_total = len(regions) == 1 or "all ROIs" in regions
        counts = self.counts
        if not is_total:  # a list has the objects of each ROI, which are added up
            index = counts.columns.index("region")
            counts = Table(counts.columns, [(*r[:index], "", *r[index + 1 :]) for r in counts.rows])
        found = of_counts(counts)
        for heading, tally in self.tallies.items():
            if heading.startswith(DIAMETER) and tally.count:
                found[f"median {heading.lower()}"] = Figure(
                    tally.quantile(0.5), "median", tally=tally
                )
        return found


def object_studies(applied: Applied, detail: Detail) -> list[ObjectStudy]:
    """One for each set of objects that the recipe measures, or ends in."""
    surveys: dict[Any, Link] = {}
    for link in applied.links:
        if isinstance(link.declaration, ObjectMeasurement):
            key = link.image.raster, link.declaration.roi
            if key not in surveys or isinstance(link.declaration, MeasureObjects):
                surveys[key] = link
    last = applied.result
    measured = {len(image.steps) for _, each, image in applied.links if _takes_labels(each)}
    if holds_objects(last) and not last.classes and len(last.steps) not in measured:
        number = applied.links[-1].number if applied.links else 0
        surveys[None] = Link(number, MeasureObjects.create(), last)
    studies = [_of_labels(link, applied, detail) for link in surveys.values()]
    lists = [link for link in applied.links if isinstance(link.declaration, Objects | FindBlobs)]
    return studies + [_of_list(link, applied, detail) for link in lists]


def _takes_labels(entry: Any) -> bool:
    is_of_phases = isinstance(entry, AreaFractions) and entry.medium is not None
    return is_of_phases or isinstance(entry, ObjectMeasurement | Objects)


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


def _of_labels(link: Link, applied: Applied, detail: Detail) -> ObjectStudy:
    settings: Any = link.declaration
    if isinstance(settings, CountObjects) and not settings.classes:  # intensities are shown too
        settings = MeasureObjects.create(volume=settings.volume, roi=settings.roi or None)
    survey, rois = settings.survey(link.image), settings.roi
    labels, intensity, pairing = survey.labels, settings.intensities(link.image), survey.pairing
    shown = shown_plane(labels.axes, labels.raster.planes)
    plane = next(p for p in pairing.planes if pairing.label_plane(p) == survey.space.first(shown))
    study, crowding = ObjectStudy(link.number, counts_of(survey)), _Crowding()
    place = (f"{axis}={index}" for axis, index in pairing.place(plane).items() if axis != "channel")
    study.plane = " ".join(place) if len(pairing.planes) > 1 else ""
    y = int(survey.space.is_volume)
    for columns in survey.blocks([each for each in survey.fields if each.plane == plane][-1]):
        crowding.add(columns[f"centroid-{y}"], columns[f"centroid-{y + 1}"])
        uncut = ~columns["touches_edge"]
        study.add({name: values[uncut] for name, values in _measures(columns, survey)})
    if crowding and detail.side:
        box, own = crowding.fullest(labels, detail), shown
        found = cut_out(labels, own, box)
        found = found * union_mask(laid_over(rois, labels), box, own) if rois else found
        backdrop = intensity or labels
        study.pictures = _outlined(backdrop, own, box, applied, detail, partial(outlines, found))
    return study


def _measures(columns: Mapping[str, Array], survey: ObjectSurvey) -> Iterator[tuple[str, Array]]:
    for name, (heading, power) in _SIZES.items():
        if name in columns and survey.sides:
            unit = {"2": "µm²", "3": "µm³"}.get(power, "µm")
            yield f"{heading} ({unit})", columns[f"{name}_um{power}"]
        elif name in columns:
            yield f"{heading} (px)", columns[name]
    for name in _SHAPES:  # they have twins where pixels are not square
        if name in columns:
            yield name.capitalize(), columns.get(f"{name}_um", columns[name])
    channels = survey.pairing.channels[:_MAXIMUM_CHANNELS]
    for statistic, heading in ("mean", "Mean intensity"), ("ratio", "Ratio of object to ring"):
        for index, channel in enumerate(channels):
            name = channel.name or (f"channel {index}" if len(channels) > 1 else "")
            if (column := channel.columns(statistic)[-1]) in columns:
                yield f"{heading}, {name}".removesuffix(", "), columns[column]
    if "spots" in columns:
        yield "Spots in each object", columns["spots"]


def _of_list(link: Link, applied: Applied, detail: Detail) -> ObjectStudy:
    """Of find_objects or find_blobs, whose tables have the centres."""
    settings: Any = link.declaration
    table = settings.measure(link.image)
    scope = Scope(link.image, settings.roi, chosen_channel(link.image, settings.channel))
    scope = scope.specimen() if isinstance(settings, Objects) else scope
    space = Space.of(scope.image, "z (px)" in table.columns)
    plane, pairing = (
        shown_plane(scope.image.axes, scope.raster.planes),
        Pairing(scope.image, None, space),
    )
    shown = {axis: i for axis, i in pairing.place(plane).items() if axis in table.columns}
    study, crowding = ObjectStudy(link.number, Table((), [])), _Crowding()
    if len(pairing.planes) > 1:
        study.plane = " ".join(f"{axis}={i}" for axis, i in shown.items() if axis != "channel")
    depth = scope.image.spacing.get("Z", 0) if space.is_volume else 1
    pixel, counts, circles = (scope.pixel_area or 0) * depth, Counter[Any](), [np.empty((0, 3))]
    for block in table.blocks():
        ys, xs = block["y (px)"], block["x (px)"]
        cut = block.get("touches edge", np.zeros(len(ys), bool))
        counts.update(
            zip(*(block[name].tolist() for name in (*shown, "region")), cut.tolist(), strict=True)
        )
        here = np.logical_and.reduce([ys == ys, *(block[axis] == i for axis, i in shown.items())])
        crowding.add(ys[here], xs[here])
        unit = "µm" if pixel else "px"
        for name, heading in _LISTED[unit].items() if "touches edge" in block else ():
            if name in block:
                power = _POWERS.get(heading, "") * bool(pixel)
                study.add({f"{heading} ({unit}{power})": block[name][here & ~cut]})
        radii = np.broadcast_to(block.get("diameter (px)", 2 * _BLOB_RADIUS) / 2, len(ys))
        if space.is_volume:
            here &= np.abs(block["z (px)"] - space.slice_of(plane)) * space.voxel[0] <= radii
        circles.append(np.column_stack([ys, xs, radii])[here])
    areas = Counter[Any]()
    for (own, region), pixels in count_phases(scope, ()).items():
        if region in scope.parts:  # ROIs may overlap, so all together get no row
            areas[space.first(own), region.name] += int(pixels.sum())
    rows = []
    for (own, region_name), area in areas.items():
        place = pairing.place(own) | {"region": region_name}
        whole, cut = (counts[(*(place[n] for n in (*shown, "region")), edge)] for edge in (0, 1))
        at_edge = cut if "touches edge" in table.columns else None
        rows.append(place | count_cells(whole + cut, at_edge, None, area, pixel, space.is_volume))
    study.counts = Table(tuple(rows[0]), [tuple(row.values()) for row in rows])
    if crowding and detail.side:
        box = crowding.fullest(link.image, detail)
        near = np.concatenate(circles) - (box.y0, box.x0, 0)
        near = near[((near[:, :2] >= 0) & (near[:, :2] < box.shape)).all(axis=1)]
        drawn = partial(_circles, near.tolist(), box)
        study.pictures = _outlined(scope.image, plane, box, applied, detail, drawn, "Circles mark")
    return study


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
