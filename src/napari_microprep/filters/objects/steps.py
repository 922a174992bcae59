"""The declared steps that label, measure distances, flood and split."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator

from napari_microprep.engine.cellwise import Mapped, by_slices
from napari_microprep.engine.cropped import Cropped
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.masks import is_mask
from napari_microprep.engine.memory import check_memory
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.engine.roi import union_bounds
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.image_parameter import OptionalImage
from napari_microprep.filters.objects import distances, flooding, splitting, thickness
from napari_microprep.filters.objects.expanding import MAX_DISTANCE, Expanded
from napari_microprep.filters.objects.foreground import (
    Placed,
    Uncounted,
    all_count,
    foreground,
    mask_or_ids,
)
from napari_microprep.filters.objects.labelling import MAX_OBJECTS, Labelled
from napari_microprep.filters.objects.space import Space, in_memory, volume_parameter
from napari_microprep.filters.reconstruction.marker import (
    MarkerParameter,
    SeedIds,
    Seeds,
)

Neighbours = Annotated[
    Literal[4, 8, 6, 18, 26],
    BeforeValidator(lambda value: int(value) if str(value).isdecimal() else value),
]


def neighbours_parameter(default: int = 8) -> Any:
    """The declaration of a `Neighbours` field."""
    text = (
        "Pixels touch at sides and corners (8), or at sides only (4). In a volume those are 26 "
        "and 6, and 18 is for faces and edges."
    )
    return parameter(default, label="Neighbours", advanced=True, help=text)


def check_one_channel(name: str, image: Image) -> None:
    """Refuse a colour image."""
    if image.raster.samples:
        raise ValueError(f"{name} cannot work on a colour image: take one channel of it first")


def whole_numbers(pixels: Array) -> Array:
    """Ids that were stored as floats."""
    if not ((pixels >= 0) & (pixels <= MAX_OBJECTS) & (pixels == np.floor(pixels))).all():
        raise ValueError(
            f"labels must be whole numbers from 0 to {MAX_OBJECTS:,}: "
            "segment or threshold a grey image first"
        )
    if (pixels >= 2 ** (np.finfo(pixels.dtype).nmant + 1)).any():
        raise ValueError(f"{pixels.dtype} cannot tell such large labels apart: use whole numbers")
    return pixels.astype(np.uint32)


class ObjectStep(GivingLabels, GlobalStep):
    """Gives 0 where there is no data, outside the ROI and in the data bar."""

    on_labels: ClassVar[Literal["refuse", "each", "ids"]] = "ids"
    bytes_per_voxel: ClassVar[int] = 0
    """What it needs if it holds a whole volume in memory."""

    if TYPE_CHECKING:  # each step declares it, after its main parameters
        volume: bool | None

    def space(self, image: Image) -> Space:
        return Space.of(image, self.volume, getattr(self, "connectivity", 8))

    def check(self, image: Image) -> None:
        if image.raster.samples and not is_mask(image):
            check_one_channel(self.name, image)
        if (space := self.space(image)).is_volume and self.bytes_per_voxel:
            check_memory(self.name, space.whole(image.raster).shape, self.bytes_per_voxel)

    def approximation(self, image: Image) -> Step:
        """A slice cannot stand in for a volume."""
        return self if self.space(image).is_volume else super().approximation(image)


class _Numbering(ObjectStep):
    """Numbers objects from 1. Only the box around the ROI is read."""

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint32)

    def numbered(self, ids: Raster, unknown: Raster | None, space: Space) -> Labelled:
        raise NotImplementedError

    def prepare(self, image: Image) -> Raster:
        image = mask_or_ids(image)
        bounds, ids = image.content, foreground(image, self.roi)
        unknown: Raster | None = None if all_count(image, self.roi) else Uncounted(image, self.roi)
        window = union_bounds(self.roi, bounds) if self.roi else bounds
        if window != bounds:
            ids, unknown = Cropped(ids, window), unknown and Cropped(unknown, window)
        result = self.numbered(ids, unknown, space := self.space(image))
        size = window.area * len(space.whole(ids).slices)
        may_be_grey = not image.labels and image.dtype.kind != "b" and size >= 4096
        if may_be_grey and result.count(result.all_planes()[0]) > size / 4:
            warn(
                f"{self.name} needs a mask or labels, and this looks like a grey image: "
                "threshold it first"
            )
        return result if window == bounds else Placed(result, window, bounds)

    def is_quick(self, image: Image) -> bool:
        box = union_bounds(self.roi, image.content) if self.roi else image.content
        return super().is_quick(image.cropped(box) if box.area else image)

    def previewed(self, result: Array, tile: Tile) -> Array:
        """Ids from the place of each first pixel, on which neighbouring tiles agree."""
        highest = np.maximum.accumulate(result.ravel())
        y, x = np.divmod(np.searchsorted(highest, np.arange(1, highest[-1] + 1)), result.shape[1])
        ids = ((y + tile.box.y0) * 7919 + x + tile.box.x0) % (1 << 24) + 1
        return np.append(0, ids).astype(np.uint32)[result]


class Label(_Numbering):
    """Give each connected object of a mask a number of its own.

    Objects are numbered from 1 in each plane or volume, in the order of their first pixels.
    In labels, an object is a connected piece of one id.
    """

    name: ClassVar[str] = "label"

    connectivity: Neighbours = neighbours_parameter()
    volume: bool | None = volume_parameter()

    def numbered(self, ids: Raster, unknown: Raster | None, space: Space) -> Labelled:
        return Labelled(ids, self.connectivity, space.z)


class SplitTouching(_Numbering):
    """Cut touching objects apart at their necks, and number them.

    This is the watershed of the distance transform. No pixel is lost, as there are no dividing
    lines, and a pore makes no neck. In labels, each object is split by itself.
    """

    name: ClassVar[str] = "split_touching"
    bytes_per_voxel = splitting.BYTES_PER_VOXEL

    tolerance: float = parameter(
        splitting.SHARE,
        ge=0,
        lt=1,
        help="Cut only where a neck is narrower than the parts on both sides by this share. "
        "Raise it if single objects are cut.",
    )
    volume: bool | None = volume_parameter()

    def __call__(self, image: Image) -> Image:
        result = super().__call__(image)
        result.raster.worker_readable = False  # its stages are kept on this computer
        return result

    def numbered(self, ids: Raster, unknown: Raster | None, space: Space) -> Labelled:
        return splitting.split_objects(ids, unknown, self.tolerance, space)


class ExpandLabels(ObjectStep):
    """Grow each object by a distance, without overlapping another: from nuclei to cells.

    Each pixel within that distance gets the id of the nearest object. The objects of a mask are
    numbered first.
    """

    name: ClassVar[str] = "expand_labels"

    distance: float = parameter(ge=0, le=MAX_DISTANCE, unit="px", help="How far to grow.")
    volume: bool | None = volume_parameter()

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return dtype if dtype.kind in "iu" and dtype.itemsize >= 4 else np.dtype(np.uint32)

    def is_quick(self, image: Image) -> bool:
        return True

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"distance": self.distance / scale})

    def prepare(self, image: Image) -> Raster:
        space, dtype = self.space(image), self.result_dtype(image.dtype)
        ids = _ids_of(mask_or_ids(image), space)
        return by_slices(Expanded(ids, dtype, self.distance, space))


def _ids_of(image: Image, space: Space) -> Raster:
    ids = foreground(image)
    if ids.dtype.kind == "f":
        return Mapped(whole_numbers, [ids], np.uint32)
    return Labelled(ids, 8, space.z) if ids.dtype.kind == "b" else ids


class _OfDistances(ObjectStep):
    """Gives lengths in X pixels."""

    volume: bool | None = volume_parameter()

    def gives_labels(self) -> bool:
        return False

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.float32)

    def display_range(self) -> Literal["own"]:
        return "own"

    def lengths(self, solid: Raster, image: Image) -> Raster:
        raise NotImplementedError

    def prepare(self, image: Image) -> Raster:
        mask = mask_or_ids(image)
        solid = mask.raster
        if mask.coverage:
            solid = Mapped(_filled, [foreground(mask), Uncounted(mask)], solid.dtype)
        result = self.lengths(solid, mask)
        if image.dtype.kind == "f" and not image.raster.samples:
            return Mapped(_with_nan, [result, image.raster], np.float32)
        return result

    def previewed(self, result: Array, tile: Tile) -> Array:
        return np.asarray(np.minimum(result, max(result.shape)) * max(tile.scale))


class DistanceTransform(_OfDistances):
    """Give each pixel of a mask its exact distance from the background, in pixels.

    Where pixels are not square, the unit is their width. Neither the edge of the image nor pixels
    without data count as background.
    """

    name: ClassVar[str] = "distance_transform"
    bytes_per_voxel = distances.BYTES_PER_VOXEL

    def lengths(self, solid: Raster, image: Image) -> Raster:
        return distances.distances(solid, self.space(image), cautious=True)


class LocalThickness(_OfDistances):
    """Give each pixel of a mask the diameter of the largest ball that fits in it there.

    This is the size of pores, walls and fibres, in pixels. Where those are not square, the unit is
    their width. Neither the edge of the image nor pixels without data count as background.
    """

    name: ClassVar[str] = "local_thickness"

    def check(self, image: Image) -> None:
        super().check(image)
        shape = self.space(image).whole(image.raster).shape
        check_memory(self.name, shape, thickness.BYTES_PER_VOXEL)

    def lengths(self, solid: Raster, image: Image) -> Raster:
        space = self.space(image)
        sources = [solid] if all_count(image) else [solid, Uncounted(image)]
        return in_memory(partial(thickness.thickness, space.voxel), sources, np.float32, space)


def _filled(ids: Array, unknown: Array) -> Array:
    return ids + unknown


def _with_nan(distances: Array, mask: Array) -> Array:
    return np.where(np.isnan(mask), np.float32(np.nan), distances)


class Watershed(ObjectStep):
    """Grow markers into regions that meet along the ridges of the image.

    Each pixel goes to the marker that it can reach over the lowest pass. Level ground is shared
    by distance, and there are no dividing lines. The markers should lie in the dark basins.
    """

    name: ClassVar[str] = "watershed"
    on_labels = "refuse"
    preview_margin: ClassVar[int] = 512
    bytes_per_voxel = flooding.BYTES_PER_VOXEL

    markers: MarkerParameter = parameter(
        help="Labels or a mask of the same size, or seeds such as points:Y,X,Y,X or "
        "rectangle:Y0,X0,Y1,X1 (several joined by ';'), which are numbered from 1."
    )
    mask: OptionalImage = parameter(
        None, help="Flood only the pixels that are not 0 in this image."
    )
    connectivity: Neighbours = neighbours_parameter(4)
    volume: bool | None = volume_parameter()

    def check(self, image: Image) -> None:
        check_one_channel(self.name, image)
        super().check(image)
        if isinstance(self.markers, Seeds):
            self.markers.check(image)
        for name, given in self.inputs().items():
            if given.image.raster.samples:
                raise ValueError(f"the {name} of a watershed cannot be a colour image")

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        given = self.markers.image.dtype if isinstance(self.markers, Input) else np.dtype(bool)
        # Eight bits may be a mask, which can hold more objects than that.
        return given if given.kind in "iu" and given.itemsize > 1 else np.dtype(np.uint32)

    def prepare(self, image: Image) -> Raster:
        masks = [] if self.mask is None else [foreground(mask_or_ids(self.mask.image))]
        mask: Raster | None = None
        if self.roi or image.coverage:
            mask = Mapped(_open_pixels, [Uncounted(image, self.roi), *masks], bool)
        elif masks:
            mask = masks[0] if masks[0].dtype.kind == "b" else Mapped(_not_zero, masks, bool)
        space = self.space(image)
        markers = self._marker_ids(image, space)
        result = flooding.flooded(image.raster, markers, mask, self.connectivity, space)
        dtype = self.result_dtype(image.dtype)
        return result if result.dtype == dtype else Mapped(partial(_as_ids, dtype), [result], dtype)

    def space(self, image: Image) -> Space:
        if self.volume is None and isinstance(self.markers, Seeds) and self.markers.has_slices:
            return Space.of(image, True, self.connectivity)
        return super().space(image)

    def _marker_ids(self, image: Image, space: Space) -> Raster:
        if isinstance(self.markers, Seeds):
            return SeedIds(self.markers, image)
        markers = mask_or_ids(self.markers.image)
        return _ids_of(markers, space if markers.raster.planes else Space())

    def localised(self, tile: Tile) -> Self:
        step = super().localised(tile)
        if isinstance(self.markers, Input):
            return step
        ids = self.markers.ids(tile.box, tile.scale)
        return step.model_copy(update={"markers": Input(Image(ids), id(ids))})


def _as_ids(dtype: np.dtype[Any], ids: Array) -> Array:
    if ids.max() > np.iinfo(dtype).max:
        raise ValueError(f"the markers are more objects than {dtype} can number: label them first")
    return ids.astype(dtype)


def _not_zero(pixels: Array) -> Array:
    return pixels != 0


def _open_pixels(uncounted: Array, mask: Array | None = None) -> Array:
    return ~uncounted if mask is None else np.logical_and(~uncounted, mask)
