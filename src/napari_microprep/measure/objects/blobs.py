"""The centres of roughly round objects of a known size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.job import chose, counts_as_warnings, inform, warn
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.parameters import GREY_LEVELS, Files, parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Cell, Figure, LazyRows, Table
from napari_microprep.filters.colour.auto_channel import chosen_channel
from napari_microprep.filters.colour.channels import ChannelName, Polarity, channel_parameter
from napari_microprep.filters.segmentation.raster import centred_in, sampled
from napari_microprep.filters.segmentation.scoring import Typical, tally
from napari_microprep.filters.segmentation.search import Search
from napari_microprep.measure.objects.blob_peaks import RECORD, Scale, peaks
from napari_microprep.measure.objects.blob_threshold import strength_threshold
from napari_microprep.measure.objects.of_phase import centres
from napari_microprep.measure.objects.table import keyed_rows
from napari_microprep.measure.scope import Region, Scope

COLUMNS = ("plane", "region", "blob", "y (px)", "x (px)", "y (µm)", "x (µm)", "strength")
Blobs = dict[Plane, Array]
"""The `RECORD`s of each plane. The strength of a blob that was added by hand is NaN."""

TILE_SIDE = 2048
_LOWEST_SCORE = -1.0
_SHARE = 0.35
"""Of the strength of a typical object: the threshold for blobs that are judged by outline."""
_DEVIATIONS = 5.5
"""Noise alone seldom makes a blob that stands out so far."""
_SAME_PLACE = 0.5


def _as_points(value: Any) -> Any:
    if isinstance(value, str):
        return [point.split(",") for point in value.split(";") if point.strip()]
    return value.tolist() if isinstance(value, np.ndarray) else value


Points = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_as_points)]


class FindBlobs(Measurement):
    """Find roughly round objects of a given radius, such as nuclei or tree crowns.

    Uneven light does no harm. A blob's strength is about its contrast with its surroundings.
    Pixels without data and the data bar are left out; a ROI keeps the blobs whose centres it
    holds. Each plane of a stack is searched by itself, and each channel and time point gets its
    own automatic threshold.
    """

    name: ClassVar[str] = "find_blobs"

    radius: float = parameter(10.0, ge=1, le=500, unit="px", help="The radius of a typical object.")
    polarity: Polarity = parameter(
        "bright",
        label="Objects",
        help="Whether they are brighter or darker than their background. In a stain's channel, "
        "they are always what holds more of the stain.",
    )
    threshold: Annotated[float, Field(ge=0)] | Literal["auto"] = parameter(
        "auto",
        label="Strength",
        unit=GREY_LEVELS,
        help="Keep only blobs at least this strong. auto separates objects from noise and texture.",
    )
    channel: ChannelName = channel_parameter()
    added: Points = parameter(
        (),
        advanced=True,
        help="Blobs to add by hand, as y,x;y,x. In a stack the plane comes first.",
    )
    deleted: Points = parameter((), advanced=True, help="The centres of blobs to leave out.")

    def to_data(self, files: Files | None = None) -> dict[str, Any]:
        """Without empty edits, so that older releases can still read the recipe."""
        data = super().to_data(files)
        return {name: v for name, v in data.items() if v or name not in ("added", "deleted")}

    def measure(self, image: Image) -> Table:
        scope, found, _ = self.find(image)
        blobs = self.edited(scope, found)
        counts = [(scope.plane_name(p), len(within(r, scope.whole))) for p, r in blobs.items()]
        inform(f"Blobs found: {_listed([(name, f'{count:,}') for name, count in counts])}")
        return self.table(scope, blobs)

    def figures(self, table: Table) -> dict[str, Figure]:
        places: dict[str, set[Any]] = {}
        for key, row in keyed_rows(table):  # a blob in two ROIs has two rows
            places.setdefault(key, set()).add((row[0], row[3], row[4]))
        counts = {f"{key}blobs": Figure(len(each), "sum") for key, each in places.items()}
        return counts or {"blobs": Figure(0, "sum")}

    def find(self, image: Image) -> tuple[Scope, Blobs, list[float]]:
        """The blobs of each plane before any edits, row by row, and the thresholds they passed."""
        channel = chosen_channel(image, self.channel)
        scope = Scope(image, self.roi, channel)
        search = Search.of(
            image.without_data_bar(), channel, max(2 * self.radius, 4), self.polarity
        )
        blobs: Blobs = {}
        thresholds: dict[str | None, float] = {}
        by_outline, doubtful = False, []
        for planes in scope.volumes():
            name, volume = scope.volume_name(planes[0]), scope.only(planes)
            found, minimum = self._peaks(volume, search)
            if minimum is None:
                (found, typical), by_outline = _outlined(volume, search), True
                minimum = float(f"{_SHARE * 2**typical.strength:.3g}") if typical else np.inf
                doubtful += [name] if typical and typical.is_doubtful else []
            thresholds |= {name: minimum} if minimum < np.inf else {}
            for plane, records in found.items():
                records = within(records[records["strength"] >= minimum], scope.whole)
                blobs[plane] = records[np.lexsort((records["x"], records["y"]))]
        if self.threshold == "auto":
            _report(thresholds, by_outline, doubtful)
        return scope, {plane: blobs[plane] for plane in scope.planes}, list(thresholds.values())

    def _peaks(self, scope: Scope, search: Search) -> tuple[Blobs, float | None]:
        """The peaks of one volume, and the threshold for them if there is one."""
        scale = Scale.of(self.radius)
        side = round_up(max(TILE_SIDE, 2 * scale.margin), scale.cell)
        minimum = 0.0 if self.threshold == "auto" else self.threshold
        task = partial(_strong_peaks, scale, search, minimum)
        found, noise = _gathered(scope, task, side, "Finding blobs")
        if self.threshold != "auto":
            return found, minimum
        strengths = np.concatenate([records["strength"] for records in found.values()])
        gap = strength_threshold(strengths, noise, scale.noise_gain())
        return found, None if gap is None else max(gap, search.contrast)

    def edited(self, scope: Scope, found: Blobs) -> Blobs:
        """`found` without the blobs that were deleted, and then those that were added."""
        blobs, shape = dict(found), scope.raster.shape
        for point in (*self.added, *self.deleted):
            fits = len(point) == len(shape) and tuple(point[:-2]) in blobs
            if not (fits and all(-0.5 <= at < n - 0.5 for at, n in zip(point, shape, strict=True))):
                raise ValueError(f"the point {point} is not inside an image of shape {shape}")
        for *indices, y, x in self.deleted:
            records = blobs[plane := tuple(map(int, indices))]
            blobs[plane] = records[np.hypot(records["y"] - y, records["x"] - x) > _SAME_PLACE]
        for *indices, y, x in self.added:
            plane = tuple(map(int, indices))
            blobs[plane] = np.append(blobs[plane], np.array((y, x, np.nan), RECORD))
        return blobs

    def table(self, scope: Scope, blobs: Blobs) -> Table:
        """A row for each blob of each ROI. After any edit, a column says where each is from."""
        marks = bool(self.added or self.deleted)
        groups = [
            (partial(_rows, scope, plane, region, marks), [within(records, region)])
            for plane, records in blobs.items()
            for region in scope.parts
        ]
        columns = *COLUMNS, *scope.plane_columns, *["origin"] * marks
        return Table(columns, LazyRows.of_records(groups))


def _gathered(scope: Scope, task: Any, side: int, label: str) -> tuple[Blobs, Array]:
    """`task` gives the blobs of a tile, and something to add up over all tiles."""
    tiles, parts = scope.tiles((side, side)), {p: [np.empty(0, RECORD)] for p in scope.planes}
    total: Any = 0
    for (records, sums), (plane, _) in zip(scope.map(task, tiles, label), tiles, strict=True):
        parts[plane].append(records)
        total += sums
    return {plane: np.concatenate(some) for plane, some in parts.items()}, total


def _strong_peaks(
    scale: Scale, search: Search, minimum: float, _raster: Raster, plane: Plane, box: Box
) -> tuple[Array, Array]:
    records, noise = peaks(scale, search, plane, box)
    return records[records["strength"] >= minimum], noise


def _outlined(scope: Scope, search: Search) -> tuple[Blobs, Typical | None]:
    """Where strength alone cannot tell objects from their background, their outlines can."""
    found, sums = _gathered(scope, partial(_convincing, search), search.cell_side, "Outlining")
    if scope.whole.rois:  # or a ROI without objects would take its own debris for typical
        sums += tally(sampled(search, scope.planes), "height")
    return found, Typical.of(sums)


def _convincing(search: Search, _raster: Raster, plane: Plane, box: Box) -> tuple[Array, Array]:
    """The blobs of any strength whose centres are in `box`, and the tile's tally."""
    outlines = search.outlines((plane, box))
    convincing = outlines["score"] > _LOWEST_SCORE
    kept = outlines[convincing & (outlines["clearance"] >= _DEVIATIONS)]
    records = np.empty(len(kept), RECORD)
    (records["y"], records["x"]), records["strength"] = kept["centre"].T, 2 ** kept["height"]
    return records, tally(outlines, "height")


def _report(thresholds: dict[Any, float], by_outline: bool, doubtful: list[str | None]) -> None:
    if thresholds:
        text = _listed([(name, f"{value:g}") for name, value in thresholds.items()])
        how = ". The blobs were also judged by their outlines"
        chose(
            "threshold",
            thresholds.get(None, thresholds),
            f"Blob strength: {text}{how * by_outline}",
        )
    if doubtful:
        where = f" for {', '.join(map(str, doubtful[:3]))}" if doubtful[0] else ""
        warn(
            f"No gap separates the blobs from the texture around them{where}: check the radius, "
            "the polarity and the channel, or set the strength by hand"
        )


def _listed(values: list[tuple[str | None, str]]) -> str:
    each = [f"{value} for {name}" if name else value for name, value in values]
    return "; ".join(each if len(each) <= 8 else [*each[:3], "...", each[-1]])


def within(records: Array, region: Region) -> Array:
    """The blobs whose centres `region` holds."""
    if not region.rois:
        return records
    places = np.empty(len(records), [("centre", "f8", 2), ("row", np.intp)])
    places["centre"], places["row"] = np.c_[records["y"], records["x"]], range(len(records))
    kept: Array = records[centred_in(places, region.rois)["row"]]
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
        blobs = within(edited[plane], region)
        added = int(np.isnan(blobs["strength"]).sum())
        deleted = len(within(found[plane], region)) + added - len(blobs)
        mm2 = scope.pixel_area and area * scope.pixel_area / 1e6
        figures = len(blobs), added, deleted, area, mm2, len(blobs) / mm2 if mm2 else None
        rows.append((*scope.plane_cells(plane), region.name, *figures))
    names = "count", "added", "deleted", "region_area", "region_area_mm2", "count_per_mm2"
    return Table((*scope.plane_columns, "region", *names), rows)


def find_blobs(
    image: Any,
    radius: float = 10,
    *,
    polarity: Polarity = "bright",
    threshold: float | Literal["auto"] = "auto",
    channel: str = "luminance",
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> Array:
    """Find the centres of roughly round objects, without loading the whole image.

    Blobs are the round peaks of the Laplacian of Gaussian [1]_, with the image mirrored at its
    edge. Where "auto" finds no gap between their strengths and those of the background, they are
    the centres of the convincing outlines, as `segment` traces them.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. No data and the data bar are left out.
    radius
        The radius of a typical object in pixels.
    polarity
        Whether the objects are "bright" or "dark" against their background. It is not used for a
        stain or for excess green, where objects are always what holds more of it.
    threshold
        The minimum contrast of an object, in the units of the channel. "auto" chooses one for each
        channel and time point, and warns if the objects cannot be told from a texture.
    channel
        A channel's name, "luminance", "red", "green", "blue", "haematoxylin", "eosin", "dab",
        "excess_green", or "auto" as for `segment`.
    roi
        Keep only the blobs whose centres are inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    ndarray of shape (n, 2)
        y and x. For a stack, the indices of the plane come first.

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
        radius=radius, polarity=polarity, threshold=threshold, channel=channel, roi=roi
    )
    with counts_as_warnings():
        scope, blobs, _ = settings.find(as_image(image, rgb))
    return centres({(plane, scope.whole): [records] for plane, records in blobs.items()})
