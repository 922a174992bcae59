"""The centres of roughly round objects of a known size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from napari_microprep.engine.execution.job import chose, counts_as_warnings, inform
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Cell, LazyRows, Table
from napari_microprep.filters.colour.auto_channel import chosen_channel
from napari_microprep.filters.colour.channels import ChannelName, channel_parameter
from napari_microprep.filters.objects.space import volume_parameter
from napari_microprep.filters.segmentation.choices import (
    AnyPolarity,
    SizedByTheImage,
    polarity_parameter,
)
from napari_microprep.filters.segmentation.search import Search, Searches, are_inside
from napari_microprep.measure.objects.blob_peaks import RECORD, strongest_across
from napari_microprep.measure.objects.blob_search import (
    Blobs,
    clear_threshold,
    outline_centres,
    peaks_above,
)
from napari_microprep.measure.objects.of_phase import centres
from napari_microprep.measure.objects.table import keyed_rows
from napari_microprep.measure.scope import Region, Scope

__all__ = ["Blobs", "FindBlobs", "FoundBlobs", "blob_counts", "find_blobs", "region_areas"]

COLUMNS = ("plane", "region", "blob", "y (px)", "x (px)", "y (µm)", "x (µm)", "strength")

_SAME_PLACE = 0.5
"""In radii: a deleted blob stays deleted if a change of an earlier step moves it so far."""


def _as_points(value: Any) -> Any:
    if isinstance(value, str):
        return [point.split(",") for point in value.split(";") if point.strip()]
    return value.tolist() if isinstance(value, np.ndarray) else value


Points = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_as_points)]


class FoundBlobs(NamedTuple):
    """The blobs of each plane before any edits, row by row, and what they were found with."""

    scope: Scope
    blobs: Blobs
    thresholds: list[float]
    radius: float


class FindBlobs(Measurement, SizedByTheImage):
    """Find roughly round objects of about one size, such as nuclei or tree crowns.

    Uneven light does no harm. A blob's strength is about its contrast with its surroundings.
    Pixels without data and the data bar are left out; a ROI keeps the blobs whose centres it
    holds. Each channel and time point gets its own automatic threshold.
    """

    name: ClassVar[str] = "find_blobs"

    radius: Annotated[float, Field(ge=1, le=500)] | Literal["auto"] = parameter(
        "auto",
        unit="px",
        help="The radius of a typical object. auto measures it on a sample of the image.",
    )
    polarity: AnyPolarity = polarity_parameter()
    threshold: Annotated[float, Field(ge=0)] | Literal["auto"] = parameter(
        "auto",
        label="Strength",
        unit=GREY_LEVELS,
        help="Keep only blobs at least this strong. auto separates objects from noise and texture.",
    )
    channel: ChannelName = channel_parameter()
    volume: bool | None = volume_parameter()
    added: Points = parameter(
        (),
        advanced=True,
        help="Blobs to add by hand, as y,x;y,x. In a stack the plane comes first.",
    )
    deleted: Points = parameter((), advanced=True, help="The centres of blobs to leave out.")

    def size_parameter(self) -> tuple[str, float]:
        return "radius", 2

    def measure(self, image: Image) -> Table:
        found = self.find(image)
        scope, blobs = found.scope, self.edited(found)
        counts = [(scope.plane_name(p), len(within(r, scope.whole, p))) for p, r in blobs.items()]
        inform(f"Blobs found: {_listed([(name, f'{count:,}') for name, count in counts])}")
        return self.table(scope, blobs)

    def figures(self, table: Table) -> dict[str, Figure]:
        places: dict[str, set[Any]] = {}
        for key, row in keyed_rows(table):  # a blob in two ROIs has two rows
            places.setdefault(key, set()).add((row[0], row[3], row[4]))
        counts = {f"{key}blobs": Figure(len(each), "sum") for key, each in places.items()}
        return counts or {"blobs": Figure(0, "sum")}

    def find(self, image: Image) -> FoundBlobs:
        """Search the whole image."""
        channel = chosen_channel(image, self.channel)
        scope = Scope(image, self.roi, channel)
        is_volume, content = image.is_volume(self.volume), image.without_data_bar()
        searches = Searches.of(content, channel, self.sizes_in(content, channel), volume=is_volume)
        blobs: Blobs = {}
        thresholds: dict[str | None, float] = {}
        for planes in scope.volumes():
            search = searches.at(planes[0])
            search.source.raster.prepare()
            found, threshold = self._found(scope.only(planes), search)
            if threshold is not None:
                thresholds[scope.volume_name(planes[0])] = threshold
            for plane, records in found.items():
                records = within(records, scope.whole, plane)
                blobs[plane] = records[np.lexsort((records["x"], records["y"]))]
        if self.threshold == "auto":
            _report(thresholds, by_outline=len(thresholds) < len(scope.volumes()))
        in_order = {plane: blobs[plane] for plane in scope.planes}
        radius = min(map(self._radius_of, searches.each))
        return FoundBlobs(scope, in_order, list(thresholds.values()), radius)

    def _radius_of(self, search: Search) -> float:
        """One that is given may be smaller than any that can be outlined."""
        return search.diameter / 2 if self.radius == "auto" else self.radius

    def _found(self, scope: Scope, search: Search) -> tuple[Blobs, float | None]:
        """The blobs of one channel and time point; and their threshold, if they have one."""
        radius = self._radius_of(search)
        if self.threshold != "auto":
            found, _ = peaks_above(scope, radius, search.polarity, self.threshold)
            if search.joins_slices:
                slices = strongest_across(list(found.values()), radius, scope.image.voxel)
                found = dict(zip(found, slices, strict=True))
            return found, self.threshold
        if search.source.z_axis is None:
            found, floor = peaks_above(scope, radius, search.polarity, 0)
            if (least := clear_threshold(found, floor, search)) is not None:
                return {plane: r[r["strength"] >= least] for plane, r in found.items()}, least
        return outline_centres(scope, search), None

    def edited(self, found: FoundBlobs) -> Blobs:
        """`found` without the blobs that were deleted, and then those that were added."""
        blobs, shape = dict(found.blobs), found.scope.raster.shape
        for point in (*self.added, *self.deleted):
            fits = len(point) == len(shape) and tuple(point[:-2]) in blobs
            if not (fits and all(-0.5 <= at < n - 0.5 for at, n in zip(point, shape, strict=True))):
                raise ValueError(f"the point {point} is not inside an image of shape {shape}")
        reach = _SAME_PLACE * found.radius
        for *indices, y, x in self.deleted:
            records = blobs[plane := tuple(map(int, indices))]
            blobs[plane] = records[np.hypot(records["y"] - y, records["x"] - x) > reach]
        for *indices, y, x in self.added:
            plane = tuple(map(int, indices))
            blobs[plane] = np.append(blobs[plane], np.array((y, x, np.nan), RECORD))
        return blobs

    def table(self, scope: Scope, blobs: Blobs) -> Table:
        """A row for each blob of each ROI. After any edit, a column says where each is from."""
        marks = bool(self.added or self.deleted)
        groups = [
            (partial(_rows, scope, plane, region, marks), [within(records, region, plane)])
            for plane, records in blobs.items()
            for region in scope.parts
        ]
        columns = *COLUMNS, *scope.plane_columns, *["origin"] * marks
        return Table(columns, LazyRows.of_records(groups))


def _report(thresholds: dict[Any, float], *, by_outline: bool) -> None:
    if thresholds:
        text = _listed([(name, f"{value:g}") for name, value in thresholds.items()])
        chose("threshold", thresholds.get(None, thresholds), f"Blob strength: {text}")
    if by_outline:
        inform("No strength parts the blobs from all else, so they were judged by their outlines")


def _listed(values: list[tuple[str | None, str]]) -> str:
    each = [f"{value} for {name}" if name else value for name, value in values]
    return "; ".join(each if len(each) <= 8 else [*each[:3], "...", each[-1]])


def within(records: Array, region: Region, plane: Plane) -> Array:
    """The blobs of `plane` whose centres `region` holds."""
    kept: Array = records[are_inside(np.c_[records["y"], records["x"]], region.rois, plane)]
    return kept


def _rows(
    scope: Scope, plane: Plane, region: Region, marks: bool, records: Array, first: int
) -> Iterator[Sequence[Cell]]:
    place, cells = (scope.plane_name(plane), region.name), scope.plane_cells(plane)
    size = scope.image.pixel_size
    for number, (y, x, strength) in enumerate(records.tolist(), start=first):
        physical = (None, None) if size is None else (y * size[0], x * size[1])
        shown = None if np.isnan(strength) else float(f"{strength:.6g}")
        origin = ["added" if shown is None else "found"] * marks
        yield (*place, number, y, x, *physical, shown, *cells, *origin)


def region_areas(scope: Scope) -> dict[tuple[Plane, Region], int]:
    """How many pixels count in each plane and region."""
    areas = {(plane, region): 0 for plane in scope.planes for region in scope.regions}
    for plane, region, count in scope.summarise(len, "Measuring the area"):
        areas[plane, region] += count
    return areas


def blob_counts(
    scope: Scope, found: Blobs, edited: Blobs, areas: dict[tuple[Plane, Region], int]
) -> Table:
    """A row for each plane and region, with the count after the edits, and the edits."""
    rows = []
    for (plane, region), area in areas.items():
        blobs = within(edited[plane], region, plane)
        added = int(np.isnan(blobs["strength"]).sum())
        deleted = len(within(found[plane], region, plane)) + added - len(blobs)
        mm2 = scope.pixel_area and area * scope.pixel_area / 1e6
        figures = len(blobs), added, deleted, area, mm2, len(blobs) / mm2 if mm2 else None
        rows.append((*scope.plane_cells(plane), region.name, *figures))
    names = "count", "added", "deleted", "region_area", "region_area_mm2", "count_per_mm2"
    return Table((*scope.plane_columns, "region", *names), rows)


def find_blobs(
    image: Any,
    radius: float | Literal["auto"] = "auto",
    *,
    polarity: AnyPolarity = "auto",
    threshold: float | Literal["auto"] = "auto",
    channel: str = "luminance",
    volume: bool | None = None,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> Array:
    """Find the centres of roughly round objects, without loading the whole image.

    Blobs are the round peaks of the Laplacian of Gaussian [1]_, with the image mirrored at its
    edge. Where "auto" finds no gap between their strengths and those of the background, and in a
    volume, they are the centres of the objects that `segment` finds.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. No data and the data bar are left out.
    radius
        The radius of a typical object, in pixels along X. "auto" measures it as `segment` does;
        give it for objects under 4 pixels wide.
    polarity
        Whether the objects are "bright" or "dark" against their background, or "auto" as for
        `segment`. It is not used for a stain or for excess green, where objects are always what
        holds more of it.
    threshold
        The minimum contrast of an object, in the units of the channel. "auto" chooses one for each
        channel and time point.
    channel
        A channel's name, "luminance", "red", "green", "blue", "haematoxylin", "eosin", "dab",
        "excess_green", or "auto" as for `segment`.
    volume
        Whether an object that is in several slices counts once. By default where Z is stated.
    roi
        Keep only the blobs whose centres are inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    ndarray of shape (n, 2)
        y and x. For a stack, the indices of the plane come first; in a volume, those of the
        slice that is nearest to the centre.

    See Also
    --------
    segment : The outlines of such objects.
    skimage.feature.blob_log : The peaks alone, above a threshold that must be given.

    References
    ----------
    .. [1] T. Lindeberg, "Feature detection with automatic scale selection", International
       Journal of Computer Vision 30, 79-116, 1998.

    Examples
    --------
    >>> y, x = np.mgrid[:60, :60]
    >>> find_blobs(np.hypot(y - 20, x - 35) < 6, radius=6).round()
    array([[20., 35.]])
    """
    settings = FindBlobs.create(
        radius=radius,
        polarity=polarity,
        threshold=threshold,
        channel=channel,
        volume=volume,
        roi=roi,
    )
    with counts_as_warnings():
        scope, blobs, *_ = settings.find(as_image(image, rgb))
    return centres({(plane, scope.whole): [records] for plane, records in blobs.items()})
