"""Roughly round objects of a known size, from the extrema of complex diffusion."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, union_mask
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Cell, LazyRows, Table
from napari_microprep.filters.diffusion.base import (
    DEFAULT_DT,
    DEFAULT_THETA,
    blocks,
    complex_scheme,
    diffuse,
    working_dtype,
)
from napari_microprep.measure.blob_threshold import noise_counts, strength_threshold
from napari_microprep.measure.objects import Found, centres
from napari_microprep.measure.scope import Channel, Region, Scope, channel_parameter

COLUMNS = ("plane", "region", "blob", "y (px)", "x (px)", "y (µm)", "x (µm)", "strength")
RECORD = np.dtype([("y", "f8"), ("x", "f8"), ("strength", "f8")])
Polarity = Literal["bright", "dark"]

TILE_SIDE = 2048
_WORKING_RADIUS = 4
"""Pixels are binned until a blob's radius is 1 to 2 times this, so any radius is as quick."""


@dataclass(frozen=True)
class _Scale:
    """How to look for blobs of one radius: lengths but `cell` are in binned pixels."""

    cell: int
    radius: float
    steps: int
    dt: float

    @classmethod
    def of(cls, radius: float) -> _Scale:
        cell = max(int(radius / _WORKING_RADIUS), 1)
        # A disc answers most when sigma² = 2 x time = radius² / 2.
        time = (radius / cell) ** 2 / 4
        steps = max(math.ceil(time / DEFAULT_DT), 3)
        return cls(cell, radius / cell, steps, time / steps)

    @property
    def look_round(self) -> int:
        return int(self.radius) + 2

    @property
    def margin(self) -> int:
        """In full-resolution pixels."""
        return (self.steps + self.look_round) * self.cell

    def response(self, binned: Array, window: Box) -> Array:
        """-Im / theta, scaled so that at the centre of a bright disc it is the disc's contrast."""
        scheme = complex_scheme(DEFAULT_THETA, self.dt)
        return diffuse(binned, window, self.steps, scheme)[1] * -math.e

    def noise_gain(self) -> float:
        """The deviation of the response to white noise of deviation 1."""
        impulse = np.pad(np.ones((1, 1), np.float32), self.steps)
        return float(np.linalg.norm(self.response(impulse, Box(0, 0, *impulse.shape))))


class FindBlobs(Measurement):
    """Find roughly round objects of a given radius, such as nuclei or tree crowns.

    They are the extrema of the imaginary part of complex diffusion, which uneven light hardly
    moves. A blob's strength is about its contrast with its surroundings. NaN and the data bar
    are left out; a ROI keeps the blobs whose centres it holds. Each plane of a stack is searched
    by itself. Of a colour image, one channel or the luminance is used.
    """

    name: ClassVar[str] = "find_blobs"

    radius: float = parameter(
        10.0,
        ge=1,
        le=500,
        unit="px",
        help="The radius of a typical object. If in doubt, take more.",
    )
    polarity: Polarity = parameter(
        "bright", label="Objects", help="Whether they are brighter or darker than their ground."
    )
    threshold: Annotated[float, Field(ge=0)] | Literal["auto"] = parameter(
        "auto",
        label="Strength",
        unit=GREY_LEVELS,
        help="Keep only blobs at least this strong. auto parts the objects from noise and texture.",
    )
    channel: Channel = channel_parameter()

    def measure(self, image: Image) -> Table:
        scope = Scope(image, self.roi, self.channel)
        found, _ = self.find(scope)
        table = blob_table(scope, found)
        inform(f"Blobs found: {len(table.rows):,}")
        return table

    def find(self, scope: Scope) -> tuple[Found, float]:
        """The blobs of each plane and region, row by row, and the threshold that they passed."""
        scale, regions = _Scale.of(self.radius), scope.regions
        least = 0.0 if self.threshold == "auto" else self.threshold
        task = partial(_candidates, scale, self.polarity, least, regions)
        side = round_up(max(TILE_SIDE, 2 * scale.margin), scale.cell)
        tiles = scope.tiles((side, side))
        found: Found = {
            (plane, region): [np.empty(0, RECORD)]
            for plane in scope.raster.all_planes()
            for region in regions
        }
        noise: Any = 0
        results = scope.map(task, tiles, "Finding blobs")
        for (candidates, differences), (plane, _) in zip(results, tiles, strict=True):
            noise += differences
            for index, records in candidates.items():
                found[plane, regions[index]].append(records)
        if self.threshold == "auto":
            pool = (b for (_, at), parts in found.items() if at == scope.whole for b in parts)
            strengths = np.concatenate([block["strength"] for block in pool])
            least = strength_threshold(strengths, noise, scale.noise_gain())
            if scope.raster.dtype.kind != "f":  # rounding turns a smooth slope into terraces
                least = max(least, 0.75)
            inform(f"Blob strength: {least:g}")
        return {key: [_strong(parts, least)] for key, parts in found.items()}, least


def _strong(parts: list[Array], least: float) -> Array:
    records = np.concatenate([part[part["strength"] >= least] for part in parts])
    return records[np.lexsort((records["x"], records["y"]))]


def _candidates(
    scale: _Scale,
    polarity: Polarity,
    least: float,
    regions: list[Region],
    raster: Raster,
    plane: Plane,
    box: Box,
) -> tuple[dict[int, Array], Array]:
    """The extrema whose nearest pixel is in `box`, by region, and a histogram of the noise."""
    from napari_microprep.kernels.edges_blobs import round_peaks

    cell = scale.cell
    cells = box.snapped(cell, cell)
    # One cell more, since refining a position may carry it over the border.
    read = cells.grown(scale.margin + cell, scale.margin + cell) & raster.bounds
    binned = _binned(raster.read(plane, read), cell)
    bounds = Box(0, 0, *binned.shape)
    window = Box(*(edge // cell for edge in cells.within(read)))
    around = window.grown(scale.look_round + 1, scale.look_round + 1) & bounds
    response = np.empty(around.shape, binned.dtype)
    for block, place in blocks(around, scale.steps):
        response[place] = scale.response(binned, block)
    y, x, strength = round_peaks(response if polarity == "bright" else -response, scale.radius).T
    records = np.empty(len(y), RECORD)
    for axis, at, start, length in (
        ("y", y + around.y0, read.y0, raster.height),
        ("x", x + around.x0, read.x0, raster.width),
    ):
        records[axis] = np.round((at + 0.5) * cell - 0.5 + start, 3).clip(0, length - 1)
    records["strength"] = strength
    records = records[strength >= least]
    by_region = {
        index: _inside(records, region, part)
        for index, region in enumerate(regions)
        if (part := region.bounds(box)).area
    }
    return by_region, noise_counts(binned[(window.grown(1, 1) & bounds).slices])


def _inside(records: Array, region: Region, box: Box) -> Array:
    y, x = (np.floor(records[axis] + 0.5).astype(int) for axis in "yx")
    kept = (box.y0 <= y) & (y < box.y1) & (box.x0 <= x) & (x < box.x1)
    if region.rois:
        kept[kept] = union_mask(region.rois, box)[y[kept] - box.y0, x[kept] - box.x0]
    return records[kept]


def _binned(pixels: Array, cell: int) -> Array:
    """The mean of each `cell` by `cell` pixels, leaving out those that are not finite."""
    dtype = working_dtype(pixels.dtype)
    if cell == 1:
        return pixels.astype(dtype)
    if pixels.dtype.kind == "f" and not (known := np.isfinite(pixels)).all():
        with np.errstate(invalid="ignore"):
            return _binned(np.where(known, pixels, 0), cell) / _binned(known, cell)
    # By rows and then, transposed, by columns; the last cell may be short.
    for _ in range(2):
        means = pixels[::cell].astype(dtype, order="K")
        for offset in range(1, cell):
            part = pixels[offset::cell]
            means[: len(part)] += part
        means[:-1] /= cell
        means[-1] /= len(pixels) - (len(means) - 1) * cell
        pixels = means.T
    return pixels


def like_example(image: Image, plane: Plane, outline: Roi, channel: Channel) -> FindBlobs:
    """The radius and polarity of the object that `outline` is drawn round."""
    raster = Scope(image, (outline,), channel).raster
    height, width = outline.bounds.shape
    settings = FindBlobs.create(radius=(height + width) / 4, channel=channel)
    box = outline.bounds.grown(height // 2 + 1, width // 2 + 1) & raster.bounds
    pixels, inside = raster.read(plane, box), outline.mask(box)
    if inside.all():
        raise ValueError("draw round one object, with some of its ground outside")
    dark = np.nanmean(pixels[inside]) < np.nanmean(pixels[~inside])
    return settings.changed(polarity="dark" if dark else "bright")


def blob_table(scope: Scope, found: Found) -> Table:
    """A row for each blob of each ROI."""
    groups = [
        (partial(_rows, (scope.plane_name(plane), region.name), scope.image.pixel_size), parts)
        for (plane, region), parts in found.items()
        if region in scope.parts
    ]
    return Table(COLUMNS, LazyRows.of_records(groups))


def _rows(
    place: tuple[Cell, Cell], size: tuple[float, float] | None, records: Array, first: int
) -> Iterator[Sequence[Cell]]:
    for number, (y, x, strength) in enumerate(records.tolist(), start=first):
        physical = (None, None) if size is None else (y * size[0], x * size[1])
        yield (*place, number, y, x, *physical, float(f"{strength:.6g}"))


def find_blobs(
    image: Any,
    radius: float = 10,
    *,
    polarity: Polarity = "bright",
    threshold: float | Literal["auto"] = "auto",
    channel: Channel = "luminance",
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> Array:
    """The centres of roughly round objects of a given radius, without loading the whole image.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`. NaN and the data bar are left out.
    radius
        The radius of a typical object in pixels. Too large is safer than too small.
    polarity
        Whether the objects are "bright" or "dark" against their ground.
    threshold
        The least contrast of an object, in the image's own units. "auto" parts the objects from
        noise and texture.
    channel
        What to search of a colour image: "luminance", "red", "green" or "blue".
    roi
        Keep only the blobs whose centres are inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    ndarray of shape (n, 2)
        y and x. For a stack, the indices of the plane come first.

    Examples
    --------
    >>> y, x = np.mgrid[:60, :60]
    >>> find_blobs(np.hypot(y - 20, x - 35) < 6, radius=6)
    array([[20., 35.]])
    """
    settings = FindBlobs.create(
        radius=radius, polarity=polarity, threshold=threshold, channel=channel, roi=roi
    )
    scope = Scope(as_image(image, rgb), settings.roi, settings.channel)
    found, _ = settings.find(scope)
    return centres({key: parts for key, parts in found.items() if key[1] == scope.whole})
