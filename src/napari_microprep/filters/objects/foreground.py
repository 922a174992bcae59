"""A mask or labels as the object steps see them: with 0 wherever a pixel does not count."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Covered, Gaps
from napari_microprep.engine.image import Image
from napari_microprep.engine.masks import as_objects
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, laid_over, union_bounds, union_mask


def mask_or_ids(image: Image) -> Image:
    """`image` as a mask if it holds two values. NaN stays no data."""
    objects = as_objects(image)
    if objects is image or image.dtype.kind != "f":
        return objects
    return objects.replace(gaps=Gaps(image.raster, image.coverage, uncounted=True))


def counted_pixels(
    image: Image, rois: tuple[Roi, ...], plane: Plane, box: Box
) -> tuple[Array, Array | None]:
    """The pixels at `box`, and which of them hold data inside `rois`; None if all do."""
    if rois and not union_bounds(rois, box).area:
        return np.zeros(image.raster.shape_of(box), image.dtype), np.zeros(box.shape, bool)
    pixels = image.raster.read(plane, box)
    counted = image.coverage.counted(pixels, plane, box)
    if rois and not (inside := union_mask(rois, box, plane)).all():
        counted = inside if counted is None else counted & inside
    return pixels, counted


def bare(image: Image) -> Image:
    """Only the pixels and their gaps, which is all that a worker needs to be sent."""
    return Image(image.raster).replace(nodata=image.nodata, gaps=image.gaps)


class _OfImage(Covered):
    def __init__(self, image: Image, rois: tuple[Roi, ...] = ()) -> None:
        super().__init__(image.raster)
        self.cover(image.coverage)
        self._image, self._rois = bare(image), laid_over(rois, image)


class _Foreground(_OfImage):
    def read(self, plane: Plane, box: Box) -> Array:
        pixels, counted = counted_pixels(self._image, self._rois, plane, box)
        if counted is not None:
            pixels = np.where(counted, pixels, pixels.dtype.type(0))
        return pixels + 0 if pixels.dtype.kind == "f" else pixels  # -0.0 has other bits than 0


class Uncounted(_OfImage):
    """True where there is no data, and outside the ROIs."""

    def __init__(self, image: Image, rois: tuple[Roi, ...] = ()) -> None:
        super().__init__(image, rois)
        self.dtype = np.dtype(bool)

    def read(self, plane: Plane, box: Box) -> Array:
        counted = counted_pixels(self._image, self._rois, plane, box)[1]
        return np.zeros(box.shape, bool) if counted is None else ~counted


def all_count(image: Image, rois: tuple[Roi, ...] = ()) -> bool:
    """Whether it is known, without reading them, that all pixels count."""
    return not (rois or image.coverage or image.dtype.kind == "f")


def foreground(image: Image, rois: tuple[Roi, ...] = ()) -> Raster:
    """The pixels of `image`, with 0 where there is no data and outside `rois`."""
    return image.raster if all_count(image, rois) else _Foreground(image, rois)


class Placed(Raster):
    """`part` at `window`, with zeros around it out to `bounds`."""

    def __init__(self, part: Raster, window: Box, bounds: Box) -> None:
        super().__init__((*part.planes, *bounds.shape), part.dtype, has_samples=False)
        self._part, self._window = part, window

    def read(self, plane: Plane, box: Box) -> Array:
        out = np.zeros(box.shape, self.dtype)
        if (shared := box & self._window).area:
            out[shared.within(box).slices] = self._part.read(plane, shared.within(self._window))
        return out
