"""Measure, classify and count labelled objects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import counts_as_warnings
from napari_microprep.engine.image import as_image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import RoiLike
from napari_microprep.measure.objects.intensities import intensity_image
from napari_microprep.measure.objects.measurements import (
    ClassifyObjects,
    CountObjects,
    MeasureObjects,
    ObjectMeasurement,
)
from napari_microprep.measure.objects.table import columns_of


def _measured(
    kind: type[ObjectMeasurement], labels: Any, intensity: Any, **values: Any
) -> dict[str, Array]:
    image = as_image(labels)
    given = None if intensity is None else intensity_image(intensity, image)
    if isinstance(values["spots"], str):
        values |= {"spots": None, "spot_channel": values["spots"]}
    elif values["spots"] is not None:
        values["spots"] = as_image(values["spots"])
    settings = kind.create(intensity=given, **values)
    with counts_as_warnings():
        if kind is CountObjects:
            table = settings.measure(image)
            cells = {name: table.column(name) for name in table.columns}
            columns = {
                name: np.array([np.nan if cell is None else cell for cell in column])
                for name, column in cells.items()
            }
        else:
            columns = columns_of(settings.survey(image))
    if not settings.roi:
        del columns["region"]
    return columns


def measure_objects(
    labels: Any,
    intensity: Any = None,
    *,
    ring: float = 0,
    spots: Any = None,
    spot_radius: float = 2,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """Measure the size, shape and intensity of each object, without loading the whole image.

    An object is all the pixels of one id in one plane or volume, whether or not they are
    connected. It ends at the edge of the image and where there is no data.

    Parameters
    ----------
    labels
        Whole numbers of any size, with 0 or less for no object; or a mask of any two values, whose
        connected pieces are the objects. A NumPy array, a dask array or an `Image`.
    intensity
        An image of the same size, perhaps with channels. Its pixels without data are left out of
        the intensities. For an `Image` of labels that a step made, it is by default the image
        that they were made from.
    ring
        Also measure a ring of this width in pixels round each object, and the cell that both make.
        Cells grow as by `expand_labels`.
    spots, spot_radius
        Count smaller objects in each object, by their centres: labels or a mask; or the name of a
        channel of `intensity`, in which `find_blobs` finds spots of this radius.
    volume
        Whether objects go on across the slices. By default, if Z is stated.
    roi
        Measure the pixels inside each of these regions by themselves.

    Returns
    -------
    dict of 1-D arrays, which ``pandas.DataFrame`` takes
        In pixels: ``label``, ``area``, ``centroid-0`` and ``-1``, ``bbox-0`` to ``-3``,
        ``perimeter``, ``perimeter_crofton``, ``equivalent_diameter_area``, ``feret_diameter_max``
        and ``_min``, ``axis_major_length``, ``axis_minor_length``, ``eccentricity``,
        ``orientation``, ``circularity``, ``solidity`` and ``touches_edge``. In a volume there are
        ``volume``, ``surface_area``, ``sphericity``, ``euler_number`` and a third axis in place of
        the measures of a plane. Then ``intensity_mean``, ``_min``, ``_max``, ``_sum``, ``_median``
        and ``_std``, with ``-0``, ``-1`` and so on for several channels; and the same as
        ``"mean DAPI"`` for each channel or stain that has a name. A ring adds ``"ring mean DAPI"``,
        ``"cell mean DAPI"`` and the like, and ``"ratio DAPI"`` of the object to its ring. If the
        pixel size is known, sizes have twins that end in ``_um``, ``_um2`` and ``_um3``. A stack
        adds a column for each axis, and `roi` adds ``region``.

    See Also
    --------
    keep_objects, classify_objects : Select and classify objects by these measures.
    skimage.measure.regionprops_table : Gives the same values under the same names.

    Examples
    --------
    >>> found = measure_objects(np.array([[7, 7, 0, 2]]), np.array([[10, 20, 0, 5]]))
    >>> found["label"], found["area"], found["intensity_mean"]
    (array([2, 7]), array([1, 2]), array([ 5., 15.]))
    """
    values = {"ring": ring, "spots": spots, "spot_radius": spot_radius, "volume": volume}
    return _measured(MeasureObjects, labels, intensity, **values, roi=roi)


def classify_objects(
    labels: Any,
    classes: Mapping[str, str],
    intensity: Any = None,
    *,
    ring: float = 0,
    spots: Any = None,
    spot_radius: float = 2,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """Measure each object, and give it a class by conditions on its measures.

    Parameters
    ----------
    labels
        Labels or a mask, as for `measure_objects`.
    classes
        A condition for each name, such as ``{"positive": "mean DAB > 0.2"}``. A condition compares
        columns of `measure_objects`, their ratios or sums, and may hold ``and``, ``or``, ``not``
        and brackets. An object gets the first class whose condition it meets, unless it also meets
        a later one with stricter limits on the same measures.
    intensity, ring, spots, spot_radius, volume, roi
        As for `measure_objects`.

    Returns
    -------
    dict of 1-D arrays
        Those of `measure_objects`, and ``class``. An object that meets no condition is "negative"
        beside "positive" or "1+" to "3+", and else "other". One that lacks a measure is
        "unclassified".

    See Also
    --------
    count_objects : Gives the share of each class, and the H-score.

    Examples
    --------
    >>> labels, stain = np.array([[1, 0, 2, 0, 3]]), np.array([[0.1, 0, 0.3, 0, 0.7]])
    >>> grades = {"1+": "intensity_mean > 0.2", "2+": "intensity_mean > 0.4"}
    >>> classify_objects(labels, grades, stain)["class"].tolist()
    ['negative', '1+', '2+']
    """
    values = {"ring": ring, "spots": spots, "spot_radius": spot_radius, "volume": volume}
    return _measured(ClassifyObjects, labels, intensity, classes=classes, **values, roi=roi)


def count_objects(
    labels: Any,
    *,
    classes: Mapping[str, str] | None = None,
    intensity: Any = None,
    ring: float = 0,
    spots: Any = None,
    spot_radius: float = 2,
    volume: bool | None = None,
    roi: RoiLike = None,
) -> dict[str, Array]:
    """Count the objects in each ROI and plane or volume, and give their density.

    The density is per area that was searched: if a step looked for the objects inside a ROI, such
    as the tissue of a slide, only that counts.

    Parameters
    ----------
    labels
        Labels or a mask, as for `measure_objects`.
    classes
        Also count the objects of these classes, as for `classify_objects`.
    intensity, ring, spots, spot_radius
        What the conditions of `classes` may name, as for `measure_objects`.
    volume
        Whether objects go on across the slices. By default, if Z is stated.
    roi
        Count inside each of these regions, and then inside all of them together.

    Returns
    -------
    dict of 1-D arrays, with an entry for each region and plane
        ``count``, ``count_at_edge``, ``area_fraction``, ``region_area``, ``region_area_mm2`` and
        ``count_per_mm2``; in a volume, with ``volume`` and ``mm3``. What needs an unknown pixel
        size is NaN. Classes add ``"count positive"``, ``"share positive"`` from 0 to 1, the same
        for each other class and, for the classes "1+" to "3+", ``"H-score"``.

    See Also
    --------
    measure_objects, classify_objects

    Examples
    --------
    >>> count_objects(np.array([[255, 0, 255, 255, 0, 255]], np.uint8))["count"]
    array([3])
    """
    values = {"ring": ring, "spots": spots, "spot_radius": spot_radius, "volume": volume}
    return _measured(CountObjects, labels, intensity, classes=classes, **values, roi=roi)
