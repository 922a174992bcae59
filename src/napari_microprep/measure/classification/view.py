"""An image as a model sees it: all channels together, at the model's brightness and pixel size."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.raster import (
    Array,
    Plane,
    Raster,
    Region,
    has_alpha,
    readonly_contiguous,
)
from napari_microprep.measure.classification.arena import Empty, fresh
from napari_microprep.measure.classification.features import GRID, feature_kinds
from napari_microprep.measure.classification.network import REACH

LARGEST_RESCALING = 8
_SAME_SIZE = 0.03
_MIRRORED = 16
"""How far data is mirrored into no data, whose edge would else look like a border of a phase."""


def channel_count(image: Image) -> int:
    """Along C or as colours, without alpha."""
    if "C" not in image.axes:
        return image.raster.colours
    if image.raster.samples:
        raise ValueError("this image has both channels and colours: select one channel first")
    return image.shape[image.axes.index("C")]


def channels_together(image: Image, order: list[int]) -> Image:
    """`image` with the channels at `order` as its colours, so that a tile holds them all."""
    if "C" not in image.axes:
        return image
    axis, gaps = image.axes.index("C"), image.gaps
    return image.replace(
        raster=_Together(image.raster, axis, order),
        gaps=Selected(gaps, axis, order[0]) if gaps is not None and gaps.planes else gaps,
        axes=image.axes.replace("C", ""),
        channels=None,
        channel_colours=None,
    )


class _Together(Raster):
    def __init__(self, source: Raster, axis: int, order: list[int]) -> None:
        self._order = [*order, *order[:1] * has_alpha(len(order))]  # or the last would be alpha
        shape = (*source.shape[:axis], *source.shape[axis + 1 :], len(self._order))
        super().__init__(shape, source.dtype, has_samples=True, block=source.block)
        self._source, self._axis = source, axis
        self.reach, self.worker_readable = source.reach, source.worker_readable

    def prepare(self) -> None:
        self._source.prepare()

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        for channel in dict.fromkeys(self._order):
            yield self._source, (*plane[: self._axis], channel, *plane[self._axis :]), box

    def read(self, plane: Plane, box: Box) -> Array:
        parts = [source.read(*place) for source, *place in self.regions(plane, box)]  # type: ignore[arg-type]
        return np.stack([*parts, parts[0]][: self.samples], -1)


def rescaling(
    theirs: tuple[float, float] | None, ours: tuple[float, float] | None
) -> tuple[float, float]:
    """How many pixels of an image make one of a model, along Y and X."""
    if theirs is None or ours is None:
        return 1, 1
    rows, columns = (b / a for a, b in zip(theirs, ours, strict=True))
    if max(rows, columns, 1 / rows, 1 / columns) > LARGEST_RESCALING:
        raise ValueError(
            f"the examples had pixels of {ours[1]:.3g} µm and this image has {theirs[1]:.3g} µm, "
            "which is too different: check the scale, or draw examples on this image"
        )
    return (1, 1) if max(abs(rows - 1), abs(columns - 1)) < _SAME_SIZE else (rows, columns)


def margin(ratio: tuple[float, float]) -> tuple[int, int]:
    """What a tile needs round its target, in the image's own pixels."""
    rows, columns = (math.ceil((REACH + GRID) * r) + 2 * _MIRRORED + 2 for r in ratio)
    return rows, columns


@dataclass(frozen=True)
class Scaling:
    """Turns pixels into the planes that features are made of.

    Attributes
    ----------
    factors, shifts
        For each channel: what takes its values to about 0 to 1.
    ratio
        See `rescaling`.
    """

    factors: Array
    shifts: Array
    ratio: tuple[float, float] = (1, 1)

    def exposed(self, gains: Array | float, offsets: Array | float) -> Scaling:
        """The same, after the `gains` of an `Exposure` and then its `offsets`."""
        return Scaling(self.factors * gains, self.shifts + offsets, self.ratio)

    def black(self) -> Array:
        """The features of pixels that are 0, with 0 for the logarithms."""
        grey, kinds = self.shifts.mean(), feature_kinds(len(self.shifts))
        black = (grey * kinds.is_brightness).astype(np.float32)
        for start in kinds.starts:
            black[start + 1 : start + len(self.shifts)] = (self.shifts - grey)[1:]
        return black

    def planes(
        self, pixels: Array, counted: Array | None, box: Box, empty: Empty = fresh
    ) -> tuple[Array, Box]:
        """The mean of the channels and their differences from it; and their box on our grid."""
        from napari_microprep.kernels.pixel_classifier import mix_colours

        (y0, y1), (x0, x1) = (
            (round_up(math.ceil(part.start / r), GRID), math.ceil(part.stop / r))
            for part, r in zip(box.slices, self.ratio, strict=True)
        )
        ours = Box(y0, x0, y1, x1)
        pixels = np.atleast_3d(pixels)
        if counted is not None:
            middle = (0.5 - self.shifts) / self.factors
            pixels = _mirrored(pixels[..., : len(middle)].astype(np.float32), counted, middle)
        if self.ratio == (1, 1):
            pixels = pixels[ours.within(box).slices]
        planes = empty(len(self.factors), *pixels.shape[:2])
        pixels = pixels.view(np.uint8) if pixels.dtype == bool else pixels
        scaling = self.factors.astype(np.float32), self.shifts.astype(np.float32)
        mix_colours(readonly_contiguous(pixels), *scaling, planes)
        return (planes if self.ratio == (1, 1) else self._resampled(planes, box, ours)), ours

    def read(self, image: Image, plane: Plane, box: Box) -> tuple[Array, Box, Array | None]:
        """As `planes`, from an image; and which of the pixels in `box` count."""
        pixels = image.raster.read(plane, box)
        counted = image.coverage.counted(pixels, plane, box)
        return *self.planes(pixels, counted, box), counted

    def places(self, rows: Array, columns: Array, ours: Box) -> tuple[Array, Array]:
        """The rows and the columns of `ours` that hold these of the image."""
        y, x = (
            ((places + 0.5) / r).astype(np.intp).clip(part.start, part.stop - 1) - part.start
            for places, r, part in zip((rows, columns), self.ratio, ours.slices, strict=True)
        )
        return y, x

    def _resampled(self, planes: Array, box: Box, ours: Box) -> Array:
        down, across = map(_triangles, box.slices, ours.slices, self.ratio)
        return np.ascontiguousarray([(across @ (down @ plane).T).T for plane in planes])


def counted_in(pixels: Array, gaps: Array | None, box: Box) -> Array | None:
    """Which pixels of a tile count; None if all do."""
    counted = Coverage().counted(pixels, (), box)
    return counted if gaps is None else ~gaps if counted is None else counted & ~gaps


def _mirrored(pixels: Array, counted: Array, middle: Array) -> Array:
    from scipy import ndimage

    if not counted.any():
        return np.broadcast_to(middle.astype(np.float32), pixels.shape)
    distance, nearest = ndimage.distance_transform_cdt(~counted, return_indices=True)
    pixels[distance > _MIRRORED] = middle
    near = np.nonzero((distance > 0) & (distance <= _MIRRORED))
    edge = nearest[:, *near]
    beyond = (2 * edge - near).clip(0, np.reshape(counted.shape, (2, 1)) - 1)
    pixels[near] = pixels[*np.where(counted[*beyond], beyond, edge)]
    return pixels


def _triangles(given: slice, wanted: slice, ratio: float) -> Array:
    """Sparse weights that interpolate linearly, and average what is reduced."""
    from scipy import sparse

    centres, width = (np.arange(wanted.start, wanted.stop) + 0.5) * ratio - 0.5, max(ratio, 1)
    taps = np.floor(centres - width)[:, np.newaxis] + np.arange(1, 2 * math.ceil(width) + 1)
    weights = np.maximum(1 - np.abs(taps - centres[:, np.newaxis]) / width, 0)
    weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    columns = taps.astype(np.intp).clip(given.start, given.stop - 1) - given.start
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    shape = len(centres), given.stop - given.start
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)
