"""Where a reconstruction starts: an image, or seeds given as points and regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of
from napari_microprep.engine.roi import Roi, check_rois
from napari_microprep.engine.selecting import select
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.image_parameter import as_input, input_as_data, is_unsaved
from napari_microprep.filters.reconstruction.levels import to_levels, unmarked

_SEED_KINDS = ("points", "rectangle", "ellipse", "polygon")
_FORMS = "an image, its file, or seeds such as points:Y,X,Y,X or rectangle:Y0,X0,Y1,X1"


def seeded(seeds: Array, mask: Array, dtype: np.dtype[Any]) -> Array:
    """The levels of a marker that equals the image at `seeds`, and is unmarked elsewhere."""
    return select(seeds, mask, unmarked(dtype))


@dataclass(frozen=True, eq=False)
class Seeds:
    """The pixels at `points` and those in `regions`, in every plane.

    A row of `points` is y and x; or z, y and x for a point in one slice of a volume.
    """

    points: Array
    regions: tuple[Roi, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Seeds) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return self.points.tobytes(), self.regions

    @property
    def has_slices(self) -> bool:
        return bool(self.points.shape[1] == 3)

    def check(self, image: Image) -> None:
        if self.has_slices and "Z" not in image.axes:
            raise ValueError(f"the points have a z, but the image's axes are {image.axes}")
        inside = self._pixels(image.content, (1, 1))[1]
        if self.has_slices:
            slices = np.floor(self.points[inside, 0] + 0.5)
            inside = inside[(slices >= 0) & (slices < image.shape[image.axes.index("Z")])]
        if inside.size:
            return
        if self.regions:
            with suppress(ValueError):
                return check_rois(self.regions, image.content)
        size = "{} rows by {} columns".format(*image.content.shape)
        raise ValueError(f"no seed of the marker lies on the image ({size})")

    def _pixels(self, box: Box, scale: tuple[float, float]) -> tuple[Array, Array]:
        """The points that fall in `box`: as indices into it, and which of all they are."""
        places = np.floor((self.points[:, -2:] + 0.5) / scale) - box[:2]
        inside = np.flatnonzero(((places >= 0) & (places < box.shape)).all(axis=1))
        return places[inside].astype(int), inside

    def bounds_in(self, box: Box, scale: tuple[float, float]) -> Box:
        """The part of `box` that holds all of its seeds; without area if there is none."""
        regions = (each if scale == (1, 1) else each.at_scale(scale) for each in self.regions)
        parts = [part for region in regions if (part := region.bounds & box).area]
        if len(places := self._pixels(box, scale)[0] + box[:2]):
            parts.append(Box(*places.min(axis=0).tolist(), *(places.max(axis=0) + 1).tolist()))
        return reduce(or_, parts) if parts else Box(0, 0, 0, 0)

    def ids(self, box: Box, scale: tuple[float, float] = (1, 1), z: int = 0) -> Array:
        """`box` of slice `z`: the points numbered from 1, then the regions, and else 0."""
        ids = np.zeros(box.shape, np.uint32)
        for number, region in enumerate(self.regions, start=len(self.points) + 1):
            region = region if scale == (1, 1) else region.at_scale(scale)
            if (part := region.bounds & box).area:
                ids[part.within(box).slices][region.mask(part)] = number
        places, indices = self._pixels(box, scale)
        if self.has_slices:
            here = np.floor(self.points[indices, 0] + 0.5) == z
            places, indices = places[here], indices[here]
        ids[tuple(places.T)] = indices + 1
        return ids

    def describe(self) -> Any:
        points = [{"points": self.points.tolist()}] if len(self.points) else []
        return [*points, *(region.describe() for region in self.regions)]


class SeedIds(Raster):
    """`Seeds.ids` for a whole image."""

    def __init__(self, seeds: Seeds, image: Image) -> None:
        planes = image.raster.planes if seeds.has_slices else ()
        super().__init__((*planes, *image.content.shape), np.uint32, has_samples=False)
        self._seeds, self._axis = seeds, image.axes.index("Z") if seeds.has_slices else None

    def read(self, plane: Plane, box: Box) -> Array:
        return self._seeds.ids(box, z=0 if self._axis is None else plane[self._axis])


def in_slices(marker: Seeds | Input, image: Image) -> Seeds | Input:
    """Points with a z as an image, since a tile does not know which of its axes is Z."""
    if isinstance(marker, Input) or not marker.has_slices:
        return marker
    ids = SeedIds(marker, image.replace(data_bar=0))
    return Input(Image(ids, labels=True), id(ids))


def marker_levels(marker: Seeds | Input, tile: Tile, mask: Array, by_dilation: bool) -> Array:
    """The levels over ``tile.target`` of the parameter "marker". Labels and masks mark seeds."""
    dtype = tile.pixels.dtype
    if isinstance(marker, Seeds):
        return seeded(marker.ids(tile.target, tile.scale) != 0, mask, dtype)
    image, whole = marker.image, tile.input("marker", tile.target)
    coverage = image.coverage if tile.scale == (1, 1) else Coverage(image.nodata)
    missing = coverage.declared(whole, tile.plane, tile.target)
    pixels = channel_of(whole, min(tile.channel, image.raster.colours - 1))
    if image.labels or (pixels.dtype.kind == "b" and dtype.kind != "b"):
        levels = seeded(pixels != 0, mask, dtype)
    elif pixels.dtype == dtype:
        levels = to_levels(pixels, by_dilation)
    else:
        known = pixels == pixels
        with np.errstate(over="ignore"):
            values = pixels != 0 if dtype.kind == "b" else _converted(pixels, known, dtype)
        levels = to_levels(values, by_dilation) * known
    return levels if missing is None else seeded(~missing, levels, dtype)


def _converted(pixels: Array, known: Array, dtype: np.dtype[Any]) -> Array:
    if pixels.dtype.kind == "f" or dtype.kind == "f":
        return as_dtype(np.where(known, pixels, 0), dtype)
    ours, theirs = np.iinfo(pixels.dtype), np.iinfo(dtype)
    return pixels.clip(max(ours.min, theirs.min), min(ours.max, theirs.max)).astype(dtype)


def marker_for(marker: Any, image: Image) -> Any:
    """A function's argument as a parameter. Only `image` tells pixels from a list of points."""
    if isinstance(marker, list | tuple) and _shape_of(marker) == image.shape:
        marker = np.asarray(marker)
    shape = tuple(getattr(marker, "shape", ()))
    if shape == image.shape:
        return as_image(marker, image.raster.samples > 0)
    if (
        shape[1:] in ((2,), (3,))
        and shape != image.raster.bounds.shape
        and not isinstance(marker, Image)
    ):
        return {"points": np.asarray(marker)}
    return marker


def _shape_of(nested: Sequence[Any]) -> tuple[int, ...] | None:
    try:
        return np.asarray(nested, float).shape
    except (TypeError, ValueError):
        return None


def as_marker(value: Any, files: Files) -> Seeds | Input:
    """Any form of marker. A list holds seeds: points, `Roi` objects, or their data."""
    if isinstance(value, Seeds):
        return value
    if isinstance(value, str) and value.partition(":")[0].strip() in _SEED_KINDS:
        return _as_seeds(value.split(";"))
    if isinstance(value, Roi | Mapping) and not is_unsaved(value):
        return _as_seeds([value])
    if isinstance(value, list | tuple):
        return _as_seeds(value)
    return as_input(value, files, _FORMS)


def _as_data(marker: Seeds | Input, info: Any) -> Any:
    return marker.describe() if isinstance(marker, Seeds) else input_as_data(marker, Files.of(info))


def _as_seeds(items: Sequence[Any]) -> Seeds:
    points, regions = [], []
    for item in items:
        if isinstance(item, str) and item.partition(":")[0].strip() == "points":
            points.append(_as_points(item.partition(":")[2].split(",")))
        elif isinstance(item, Mapping) and list(item) == ["points"]:
            points.append(_as_points(item["points"]))
        elif isinstance(item, Roi | str | Mapping):
            regions.append(Roi.parse(item))
        else:
            points.append(_as_points([item]))
    if len({part.shape[1] for part in points}) > 1:
        raise ValueError("give a z for all points, or for none")
    seeds = Seeds(np.concatenate(points or [np.empty((0, 2))]), tuple(regions))
    if not (len(seeds.points) or regions):
        raise ValueError("marker holds no seed: give at least one point or region")
    return seeds


def _as_points(numbers: Any) -> Array:
    try:
        points = np.asarray(numbers, float)
        if np.isfinite(points).all() and (points.ndim < 2 or points.shape[1:] in ((2,), (3,))):
            return points.reshape(-1, 2) if points.ndim < 2 else points
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("points are pairs of finite numbers: y, x, y, x, ...; or rows of z, y, x")


MarkerParameter = Annotated[
    Seeds | Input,
    PlainValidator(lambda value, info: as_marker(value, Files.of(info))),
    PlainSerializer(_as_data),
]
