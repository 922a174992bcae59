"""Tables of labelled objects: a row for each, or a count for each region."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from napari_microprep.engine.execution.job import counts_as_warnings, inform, warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi, RoiLike
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import (
    Cell,
    Figure,
    LazyRows,
    Row,
    Table,
    plane_cells,
    plane_columns,
)
from napari_microprep.filters.image_parameter import OptionalImage
from napari_microprep.measure.objects.columns import Columns
from napari_microprep.measure.objects.intensities import intensity_image
from napari_microprep.measure.objects.survey import Field, Survey
from napari_microprep.measure.objects.tiles import as_labels
from napari_microprep.measure.scope import Scope

COUNT_COLUMNS = (
    *("count", "count_at_edge", "area_fraction"),
    *("region_area", "region_area_mm2", "count_per_mm2"),
)
_ROWS_AT_ONCE = 2048


def survey_of(
    image: Image, rois: tuple[Roi, ...], intensity: Image | None, *, with_whole: bool = False
) -> Survey:
    """Read the objects in each ROI and, `with_whole`, in all together."""
    labels = as_labels(image, rois)
    scope = Scope(labels, rois, "luminance")
    if len(image.classes) > 0:
        warn("These labels are phases, so each phase is one object: add the step label first")
    survey = Survey(labels, intensity, scope.regions if with_whole else scope.parts)
    if not labels.labels:
        _check_ids(survey, labels)
    return survey


def _check_ids(survey: Survey, image: Image) -> None:
    """Warn if an image that is not known to hold labels looks like something else."""
    from napari_microprep.kernels.regions import AREA, CROSS_X

    field = survey.fields[0]
    if len(ranges := field.ranges()) != 1:
        return
    ids, _, sums = field.sums.between(*ranges[0])
    area, runs = sums[:, AREA].sum(), sums[:, CROSS_X].sum() / 2
    if ids.tolist() == [255] and image.dtype == np.uint8:
        warn("All pixels of 255 are measured as one object. If this is a mask, label it first")
    elif area >= 4096 and runs > 0.7 * area and area > 0.9 * field.pixels:
        warn("Each grey level is measured as one object. If these are no labels, segment first")


class MeasureObjects(Measurement):
    """Measure the size, shape and intensity of each labelled object.

    Columns are in pixels and named as in scikit-image, with twins in µm if the pixel size is
    known. Each ROI, and each plane of a stack, is measured by itself. An object that the edge of
    the image, of the ROI or of the data cuts short is marked. The objects of a mask are its
    connected pieces.
    """

    name: ClassVar[str] = "measure_objects"

    intensity: OptionalImage = parameter(
        None,
        help="The image whose channels are measured in each object. In a recipe it is, by default, "
        "the image that the labels were made from.",
    )

    def survey(self, image: Image) -> Survey:
        """One pass, from which `table_of` and `counts_of` can both be had."""
        intensity = image.intensities if self.intensity is None else self.intensity.image
        return survey_of(image, self.roi, intensity)

    def measure(self, image: Image) -> Table:
        table = table_of(self.survey(image))
        inform(f"Objects measured: {len(table.rows):,}")
        return table

    def figures(self, table: Table) -> dict[str, Figure]:
        names = [name for name in ("area_um2", "area") if name in table.columns]
        index, counts, areas = table.columns.index(names[0]), Counter[str](), Counter[str]()
        for key, row in keyed_rows(table):
            counts[key] += 1
            areas[key] += row[index]  # type: ignore[assignment,operator]
        figures = {f"{key}objects": Figure(count, "sum") for key, count in counts.items()}
        for key, count in counts.items():
            figures[f"{key}mean {names[0]}"] = Figure(areas[key] / count, "weighted", count)
        return figures or {"objects": Figure(0, "sum")}


class CountObjects(Measurement):
    """Count the labelled objects in each ROI and plane, and give their density per mm².

    Objects that an edge cuts short are included, and also counted by themselves. The area leaves
    out the data bar and pixels without data.
    """

    name: ClassVar[str] = "count_objects"

    def measure(self, image: Image) -> Table:
        if not self.roi and any(step.roi and step.gives_labels() for step in image.steps):
            warn(
                "The objects were found inside a ROI, but their density is that of the whole "
                "image: give count_objects the same ROI"
            )
        return counts_of(survey_of(image, self.roi, None, with_whole=True))

    def figures(self, table: Table) -> dict[str, Figure]:
        whole = table.column("region")[-1]
        totals: dict[str, Array] = {}
        for key, row in keyed_rows(table):
            cells = dict(zip(table.columns, row, strict=True))
            if cells["region"] == whole:
                amounts = np.array([cells["count"], cells["region_area_mm2"] or 0])
                totals[key] = totals.get(key, 0) + amounts
        figures = {}
        for key, (count, mm2) in totals.items():
            figures[f"{key}count"] = Figure(int(count), "sum")
            if mm2:
                figures[f"{key}count per mm²"] = Figure(float(count / mm2), "weighted", float(mm2))
        return figures


def keyed_rows(table: Table) -> Iterator[tuple[str, Row]]:
    """Each row, after words for its time and channel, which a summary must never add together."""
    names = "T", "channel" if "channel" in table.columns and "C" in table.columns else "C"
    places = [(name, table.columns.index(name)) for name in names if name in table.columns]
    for row in table.rows:
        words = [str(row[i]) if name == "channel" else f"{name}={row[i]}" for name, i in places]
        yield " ".join(words) + ": " * bool(words), row


def _place_columns(survey: Survey) -> tuple[str, ...]:
    return *plane_columns(survey.pairing.metadata), "region"


def _place(survey: Survey, field: Field) -> tuple[Cell, ...]:
    return *plane_cells(survey.pairing.metadata, field.plane), field.region.name


def table_of(survey: Survey) -> Table:
    """A row for each object. Rows are made when they are asked for."""

    @lru_cache(1)
    def block(index: int, ids: tuple[int, int]) -> list[Array]:
        columns = survey.columns(survey.fields[index], ids).values()
        return [column.view(np.uint8) if column.dtype == bool else column for column in columns]

    def rows(index: int, ids: tuple[int, int], offset: int) -> Iterator[Row]:
        columns, place, size = block(index, ids), _place(survey, survey.fields[index]), 1
        while offset < len(columns[0]):  # a table view asks for single rows, and a file for all
            cells = (column[offset : offset + size].tolist() for column in columns)
            yield from (place + row for row in zip(*cells, strict=True))
            offset, size = offset + size, min(8 * size, _ROWS_AT_ONCE)

    parts = [
        (len(field.sums.between(*ids)[0]), partial(rows, index, ids))
        for index, field in enumerate(survey.fields)
        for ids in field.ranges()
    ]
    return Table((*_place_columns(survey), *survey.no_objects()), LazyRows(parts))


def counts_of(survey: Survey) -> Table:
    """A row for each region and plane."""
    from napari_microprep.kernels.regions import AREA, ON_EDGE

    rows = []
    for field in survey.fields:
        count = cut = area = 0
        for ids in field.ranges():
            found, starts, sums = field.sums.between(*ids)
            cut += int(np.count_nonzero(np.add.reduceat(sums[:, ON_EDGE], starts[:-1])))
            count, area = count + len(found), area + int(sums[:, AREA].sum())
        size = survey.pixel_size
        mm2 = None if size is None else field.pixels * size[0] * size[1] / 1e6
        share, density = area / field.pixels if field.pixels else None, count / mm2 if mm2 else None
        rows.append((*_place(survey, field), count, cut, share, field.pixels, mm2, density))
    return Table((*_place_columns(survey), *COUNT_COLUMNS), rows)


def columns_of(survey: Survey) -> Columns:
    """All of `table_of` as arrays."""
    names, blocks = _place_columns(survey), []
    for field in survey.fields:
        for ids in field.ranges():
            blocks.append((_place(survey, field), survey.columns(field, ids)))
    blocks = blocks or [(_place(survey, survey.fields[0]), survey.no_objects())]
    places = zip(*(place for place, _ in blocks), strict=True)
    counts = [len(block["label"]) for _, block in blocks]
    return {
        **{name: np.repeat(cells, counts) for name, cells in zip(names, places, strict=True)},
        **{name: np.concatenate([block[name] for _, block in blocks]) for name in blocks[0][1]},
    }


def measure_objects(labels: Any, intensity: Any = None, *, roi: RoiLike = None) -> dict[str, Array]:
    """Measure the size, shape and intensity of each object, without loading the whole image.

    An object is all the pixels of one id in one plane, whether or not they are connected. It ends
    at the edge of the image and where there is no data.

    Parameters
    ----------
    labels
        Whole numbers of any size, with 0 or less for no object; or a mask, whose connected pieces
        are the objects. A NumPy array, a dask array or an `Image`.
    intensity
        An image of the same size, perhaps with channels. Its pixels without data are left out of
        the intensities. For an `Image` of labels that a step made, it is by default the image
        that they were made from.
    roi
        Measure the pixels inside each of these regions by themselves.

    Returns
    -------
    dict of 1-D arrays, which ``pandas.DataFrame`` takes
        In pixels: ``label``, ``area``, ``centroid-0`` and ``-1``, ``bbox-0`` to ``-3``,
        ``perimeter``, ``perimeter_crofton``, ``equivalent_diameter_area``, ``feret_diameter_max``
        and ``_min``, ``axis_major_length``, ``axis_minor_length``, ``eccentricity``,
        ``orientation``, ``circularity``, ``solidity`` and ``touches_edge``. Then
        ``intensity_mean``, ``_min``, ``_max`` and ``_sum``, with ``-0``, ``-1`` and so on for
        several channels. If the pixel size is known, lengths and areas have twins that end in
        ``_um`` and ``_um2``. A stack adds a column for each axis, and `roi` adds ``region``.

    See Also
    --------
    keep_objects : Selects objects by these measures.
    skimage.measure.regionprops_table : Gives the same values under the same names.

    Examples
    --------
    >>> found = measure_objects(np.array([[7, 7, 0, 2]]), np.array([[10, 20, 0, 5]]))
    >>> found["label"], found["area"], found["intensity_mean"]
    (array([2, 7]), array([1, 2]), array([ 5., 15.]))
    """
    image = as_image(labels, rgb=False)
    given = None if intensity is None else intensity_image(intensity, image)
    settings = MeasureObjects.create(intensity=given, roi=roi)
    with counts_as_warnings():
        columns = columns_of(settings.survey(image))
    if not settings.roi:
        del columns["region"]
    return columns
