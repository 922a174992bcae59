"""Regions of interest, kept as geometry and turned into pixels one tile at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_microprep.engine.arrays import as_rasters
from napari_microprep.engine.box import Box
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.plane_matching import PlaneAxes, PlaneMatch, matched
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.sampling import Rescaled

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

Kind = Literal["rectangle", "ellipse", "polygon", "mask"]

# Keeps a centre that lies on the outline inside, despite rounding.
_SLACK = 1e-7
_FARTHEST = 1e12


@dataclass(frozen=True)
class Roi:
    """A region of an image. Make one with `rectangle`, `ellipse` or `polygon`.

    Coordinates are (y, x) in full-resolution pixels, with pixel centres at whole numbers.
    A pixel is inside when its centre is inside the outline or on it.
    All other methods and attributes are internal.

    Examples
    --------
    >>> from napari_microprep import invert
    >>> invert(np.zeros((2, 4), np.uint8), roi=Roi.rectangle(1, 1, 1, 2))
    array([[  0,   0,   0,   0],
           [  0, 255, 255,   0]], dtype=uint8)
    """

    kind: Kind
    vertices: tuple[tuple[float, float], ...]
    """The outline; for an ellipse, the four corners of the (perhaps turned) box round it."""
    name: str = field(default="", kw_only=True)

    @classmethod
    def rectangle(cls, y0: float, x0: float, y1: float, x1: float) -> Roi:
        """The rectangle between two opposite corners."""
        return cls.from_vertices("rectangle", [(y0, x0), (y0, x1), (y1, x1), (y1, x0)])

    @classmethod
    def ellipse(cls, y0: float, x0: float, y1: float, x1: float) -> Roi:
        """The ellipse that fills the rectangle between two opposite corners."""
        return cls.from_vertices("ellipse", cls.rectangle(y0, x0, y1, x1).vertices)

    @classmethod
    def polygon(cls, vertices: ArrayLike) -> Roi:
        """The polygon through (y, x) `vertices`. Where it crosses itself, even-odd decides."""
        return cls.from_vertices("polygon", vertices)

    @classmethod
    def from_vertices(cls, kind: Kind, vertices: ArrayLike) -> Roi:
        try:
            points = np.asarray(vertices, dtype=float)
        except (TypeError, ValueError, OverflowError):
            points = np.empty(0)
        if points.ndim != 2 or points.shape[1] != 2 or len(points) < 3:
            raise ValueError(f"a {kind} ROI needs at least three (y, x) vertices")
        if kind != "polygon" and len(points) != 4:
            raise ValueError(f"a {kind} ROI needs four corners, not {len(points)}")
        if not (np.abs(points) < _FARTHEST).all():
            raise ValueError(f"the coordinates of a {kind} ROI must be finite pixel positions")
        if kind == "rectangle" and not _is_upright(points):
            kind = "polygon"
        return cls(kind, tuple((float(y), float(x)) for y, x in points))

    @staticmethod
    def from_mask(mask: Any) -> Roi:
        """The pixels that are not 0 in an array or an `Image`, as they are now."""
        image: Image | None = mask if hasattr(mask, "raster") else None
        raster = as_rasters(mask, False)[0] if image is None else image.raster
        if raster.samples or raster.dtype.kind not in "biu":
            raise ValueError(
                f"a ROI must be a mask or labels, not {raster.dtype} of shape {raster.shape}"
            )
        if image is None:
            return MaskRoi.of(PackedMask.of(raster), PlaneAxes())
        axes = PlaneAxes() if image.z_guessed or "Q" in image.axes else PlaneAxes.of(image)
        roi = MaskRoi.of(PackedMask.of(raster), axes)
        is_result = image.steps and (image.labels or image.dtype == bool) and not image.classes
        return replace(roi, made_by=(image.start, image.steps)) if is_result else roi

    def named(self, name: str) -> Self:
        return replace(self, name=name)

    @classmethod
    def parse(cls, value: Any) -> Roi:
        """Read what `describe` returns, or text such as ``"ellipse:0,0,40,80"``."""
        if isinstance(value, Roi):
            return value
        if isinstance(value, str):
            name, _, numbers = value.partition(":")
            value = {name.strip(): numbers.split(",")}
        if hasattr(value, "shape"):
            return cls.from_mask(value)
        if isinstance(value, Mapping) and "name" in value:
            outline = {key: part for key, part in value.items() if key != "name"}
            return cls.parse(outline).named(str(value["name"]))
        if isinstance(value, Mapping) and list(value) == ["mask"]:
            pixels, axes = PackedMask.from_data(value["mask"]), PlaneAxes()
            if "planes" in value["mask"]:
                axes = PlaneAxes.from_data(value["mask"]["planes"], pixels.planes)
            return MaskRoi.of(pixels, axes)
        if not isinstance(value, Mapping) or len(value) != 1:
            raise ValueError("a ROI is a rectangle, an ellipse or a polygon with its coordinates")
        ((kind, coordinates),) = value.items()
        if kind not in ("rectangle", "ellipse", "polygon"):
            raise ValueError(f"unknown ROI shape {kind!r}: use rectangle, ellipse or polygon")
        try:
            points = np.asarray(coordinates, dtype=float).reshape(-1, 2)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"a {kind} ROI needs pairs of numbers: y, x, y, x, ...") from None
        if kind != "polygon" and len(points) == 2:
            return getattr(cls, kind)(*points.ravel())
        return cls.from_vertices(kind, points)

    def describe(self) -> Any:
        """The region as plain data, for a recipe."""
        return {self.kind: self._outline()} | ({"name": self.name} if self.name else {})

    def _outline(self) -> Any:
        if self.kind != "polygon" and _is_upright(np.array(self.vertices)):
            return [*self.vertices[0], *self.vertices[2]]
        return [list(vertex) for vertex in self.vertices]

    def at_scale(self, scale: tuple[float, float]) -> Roi:
        """The same region on a level whose pixels are `scale` times as large."""
        vertices = (np.array(self.vertices) + 0.5) / scale - 0.5
        return Roi.from_vertices(self.kind, vertices).named(self.name)

    def moved(self, dy: int, dx: int, shape: tuple[int, int]) -> Self:
        """The same region in an image of `shape` whose indices are larger by `dy` and `dx`."""
        return replace(self, vertices=tuple((y + dy, x + dx) for y, x in self.vertices))

    def over(self, image: Image) -> Self:
        """Ready to be asked for the planes of `image`. Raises ValueError if it has other ones."""
        return self

    @property
    def is_flat(self) -> bool:
        """Whether it is the same in every plane."""
        return True

    @property
    def is_lazy(self) -> bool:
        """Whether asking for its `bounds` or its `mask` may start a pass over an image."""
        return False

    def prepare(self) -> None:
        """Run that pass now, and not inside the first tile that needs it."""
        _ = self.bounds

    @cached_property
    def bounds(self) -> Box:
        """The smallest box that holds every pixel centre within the outline's extent."""
        points = np.array(self.vertices)
        low, high = points.min(axis=0), points.max(axis=0)
        if self.kind == "ellipse":
            centre, half_axes = _ellipse_frame(points)
            extent = np.hypot(*half_axes)
            low, high = centre - extent, centre + extent
        y0, x0 = (math.ceil(edge - _SLACK) for edge in low)
        y1, x1 = (math.floor(edge + _SLACK) + 1 for edge in high)
        return Box(y0, x0, y1, x1)

    def mask(self, box: Box, plane: Plane | None = ()) -> Array:
        """Which pixels of `box` are inside; see `union_mask`."""
        return union_mask([self], box, plane)

    def _paint(self, mask: Array, box: Box, plane: Plane | None) -> None:
        part = self.bounds & box
        if not part.area:
            return
        if self.kind == "rectangle":
            mask[part.within(box).slices] = True
            return
        spans = _ellipse_spans if self.kind == "ellipse" else _polygon_spans
        rows, left, right = spans(np.array(self.vertices), part)
        starts = np.ceil(left - _SLACK).clip(part.x0, part.x1).astype(int) - box.x0
        stops = (np.floor(right + _SLACK) + 1).clip(part.x0, part.x1).astype(int) - box.x0
        lines = rows.astype(int) - box.y0
        for row, start, stop in zip(lines.tolist(), starts.tolist(), stops.tolist(), strict=True):
            mask[row, start:stop] = True


@dataclass(frozen=True)
class MaskRoi(Roi):
    """A region that is given pixel by pixel. Its vertices are the corners of the box around it.

    A mask with several planes has `axes` and, once it is laid `over` an image, a `match`.
    """

    pixels: Raster
    axes: PlaneAxes = field(default_factory=PlaneAxes)
    match: PlaneMatch | None = field(default=None, compare=False)
    made_by: tuple[object, tuple[Any, ...]] | None = field(default=None, compare=False, repr=False)
    """If steps made the mask: the `Image.start` that they began with, and those steps."""

    @classmethod
    def of(cls, pixels: PackedMask, axes: PlaneAxes) -> MaskRoi:
        if (box := pixels.occupied()) is None:
            raise ValueError("the ROI is empty: its mask marks no pixel")
        return cls.within(pixels, axes, box)

    @classmethod
    def within(cls, pixels: PackedMask, axes: PlaneAxes, box: Box) -> MaskRoi:
        """For `pixels` that mark nothing outside `box`."""
        corners = Roi.rectangle(box.y0, box.x0, box.y1 - 1, box.x1 - 1).vertices
        if math.prod(pixels.planes) > 1:
            return cls("mask", corners, pixels, axes)
        return cls("mask", corners, PackedMask(pixels.bounds.shape, pixels.cells))

    @property
    def is_flat(self) -> bool:
        return not self.pixels.planes

    def over(self, image: Image) -> Self:
        if self.is_flat:
            return self
        return replace(self, match=match_of(self.name, self.pixels.planes, self.axes, image))

    def moved(self, dy: int, dx: int, shape: tuple[int, int]) -> Self:
        if (dy, dx, shape) == (0, 0, self.pixels.bounds.shape):
            return self
        return replace(super().moved(dy, dx, shape), pixels=_MovedMask(self.pixels, dy, dx, shape))

    def at_scale(self, scale: tuple[float, float]) -> Roi:
        vertices = Roi("rectangle", self.vertices).at_scale(scale).vertices
        return replace(self, vertices=vertices, pixels=Rescaled([self.pixels], scale))

    def _outline(self) -> Any:
        planes = {"planes": self.axes.to_data()} if self.axes.names else {}
        return PackedMask.of(self.pixels).to_data() | planes

    def _paint(self, mask: Array, box: Box, plane: Plane | None) -> None:
        if self.is_flat or plane is None:
            planes = self.pixels.all_planes()
        elif self.match is not None and (plane or self.match.is_fixed):
            planes = [self.match(plane)]
        else:
            raise ValueError("this needs a ROI of one plane, and the mask has several")
        if (part := self.bounds & box & self.pixels.bounds).area:
            for each in planes:
                mask[part.within(box).slices] |= self.pixels.read(each, part)


class _MovedMask(Raster):
    def __init__(self, mask: Raster, dy: int, dx: int, shape: tuple[int, int]) -> None:
        super().__init__((*mask.planes, *shape), np.bool_, has_samples=False)
        self._mask, self._back = mask, (-dy, -dx)

    def read(self, plane: Plane, box: Box) -> Array:
        out, wanted = np.zeros(box.shape, bool), box.shifted(*self._back)
        if (part := wanted & self._mask.bounds).area:
            out[part.within(wanted).slices] = self._mask.read(plane, part)
        return out


RoiLike: TypeAlias = "Roi | Sequence[Roi] | Array | None"
"""Regions, or a mask or labels of the image's size; None is the whole image."""


def match_of(name: str, planes: tuple[int, ...], axes: PlaneAxes, image: Image) -> PlaneMatch:
    """As `matched`, but it refuses the ROI of that `name` if there is no match."""
    if (match := matched(planes, axes, image)) is not None:
        return match
    roi = f"the ROI {name!r}" if name else "the ROI"
    ours, theirs = (" x ".join(map(str, each)) or "1" for each in (planes, image.raster.planes))
    way_out = "select the same planes of both, or project the mask"
    if not axes.names:
        way_out = "name the mask's axes, as in Image(mask, axes='ZYX')"
    raise ValueError(
        f"{roi} has {ours} planes{f' ({axes.names}YX)' * bool(axes.names)}, which cannot be "
        f"matched with the image's {theirs} ({image.axes}): {way_out}"
    )


def laid_over(rois: Iterable[Roi], image: Image) -> tuple[Roi, ...]:
    """`rois`, ready to be asked for the planes of `image`."""
    return tuple(roi.over(image) for roi in rois)


def union_mask(rois: Iterable[Roi], box: Box, plane: Plane | None = ()) -> Array:
    """Which pixels of `box` are inside any of `rois` in `plane`, or with None in any plane.

    `plane` is of the image that they were `laid_over`. Without one, they must be flat.
    """
    mask = np.zeros(box.shape, bool)
    for roi in rois:
        roi._paint(mask, box, plane)
    return mask


def union_slab(rois: Sequence[Roi], box: Box, planes: Sequence[Plane]) -> Array:
    """As `union_mask` for each of `planes`, along a first axis. Never write to it."""
    if all(roi.is_flat for roi in rois):
        return np.broadcast_to(union_mask(rois, box), (len(planes), *box.shape))
    return np.stack([union_mask(rois, box, plane) for plane in planes])


def union_bounds(rois: Iterable[Roi], box: Box) -> Box:
    """The part of `box` that `rois` can touch; its area is 0 if they miss it."""
    parts = [part for roi in rois if (part := roi.bounds & box).area]
    hull = parts[0] if parts else Box(box.y0, box.x0, box.y0, box.x0)
    for part in parts[1:]:
        hull |= part
    return hull


def check_rois(rois: Sequence[Roi], content: Box) -> None:
    """Refuse regions that together hold no pixel of the image."""
    if not rois:
        return
    for pixels in (roi.pixels for roi in rois if isinstance(roi, MaskRoi)):
        if pixels.width != content.x1 or pixels.height < content.y1:  # it may cover a data bar
            raise ValueError(
                f"the ROI's mask has shape {pixels.shape} and the image {content.shape}: "
                "they must match"
            )
    if any(roi.is_lazy for roi in rois):  # it says by itself if it is empty
        return
    for roi in rois:
        part = roi.bounds & content
        if part.area and any(roi.mask(tile, None).any() for tile in part.split(256, 16384)):
            return
    if any(roi.bounds.area and not (roi.bounds & content).area for roi in rois):
        rows, columns = content.shape
        raise ValueError(f"the ROI lies outside the image ({rows} rows by {columns} columns)")
    raise ValueError("the ROI is empty: it holds no pixel centre of the image")


def _is_upright(corners: Array) -> bool:
    """Whether the corners go round a box whose sides follow the axes."""
    still = np.diff(corners, axis=0, append=corners[:1]) == 0
    return any(still[::2, axis].all() and still[1::2, 1 - axis].all() for axis in (0, 1))


def _ellipse_frame(corners: Array) -> tuple[Array, Array]:
    return (corners[0] + corners[2]) / 2, (corners[[1, 3]] - corners[0]) / 2


def _ellipse_spans(corners: Array, box: Box) -> tuple[Array, Array, Array]:
    centre, half_axes = _ellipse_frame(corners)
    (yy, yx), (_, xx) = half_axes.T @ half_axes
    rows = np.arange(box.y0, box.y1)
    if yy == 0:
        middle, half = np.full(len(rows), centre[1]), np.full(len(rows), math.sqrt(xx))
    else:
        dy = rows - centre[0]
        middle = centre[1] + dy * yx / yy
        half = np.sqrt(np.maximum((xx - yx * yx / yy) * (1 - dy * dy / yy), 0))
    return rows, middle - half, middle + half


def _polygon_spans(points: Array, box: Box) -> tuple[Array, Array, Array]:
    """Pair up, on each row, the places where edges cross it."""
    ends = np.roll(points, -1, axis=0)
    downward = (points[:, 0] < ends[:, 0])[:, np.newaxis]
    (y0, x0), (y1, x1) = np.where(downward, points, ends).T, np.where(downward, ends, points).T
    first, last = (np.ceil(y).clip(box.y0, box.y1).astype(int) for y in (y0, y1))
    counts = last - first
    edge = np.repeat(np.arange(len(points)), counts)
    rows = first[edge] + np.arange(len(edge)) - np.repeat(counts.cumsum() - counts, counts)
    xs = x0[edge] + (rows - y0[edge]) * (x1 - x0)[edge] / (y1 - y0)[edge]
    order = np.lexsort((xs, rows))
    rows, xs = rows[order], xs[order]
    # An edge does not cross the row of its lower end, so add those ends and the level edges.
    rim = (y1 == np.round(y1)) & (box.y0 <= y1) & (y1 < box.y1)
    other_end = np.where(y0 == y1, x0, x1)
    return (
        np.concatenate([rows[::2], y1[rim]]),
        np.concatenate([xs[::2], np.minimum(x1, other_end)[rim]]),
        np.concatenate([xs[1::2], np.maximum(x1, other_end)[rim]]),
    )
