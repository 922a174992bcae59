"""The ROIs that are drawn on an image, and where they lie once it is cropped."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import MaskRoi, Roi


@dataclass(frozen=True)
class Regions:
    """ROIs in the pixels of a source image. Unless they are `chosen`, all of it is worked on."""

    rois: tuple[Roi, ...] = ()
    chosen: bool = True

    @property
    def in_use(self) -> tuple[Roi, ...]:
        return self.rois if self.chosen else ()


def moved(rois: Iterable[Roi], source: Image, target: Image) -> tuple[Roi, ...]:
    """`rois` of `source` in the pixels of `target`; both come from one image, perhaps cropped."""
    dy, dx = source.origin[0] - target.origin[0], source.origin[1] - target.origin[1]
    if not (dy or dx) and source.raster.bounds == target.raster.bounds:
        return tuple(rois)
    return tuple(_moved(roi, dy, dx, target.raster.bounds.shape) for roi in rois)


def _moved(roi: Roi, dy: int, dx: int, shape: tuple[int, int]) -> Roi:
    if isinstance(roi, MaskRoi):
        return _moved_mask(roi, dy, dx, shape)
    return replace(roi, vertices=tuple((y + dy, x + dx) for y, x in roi.vertices))


@lru_cache(maxsize=4)
def _moved_mask(roi: MaskRoi, dy: int, dx: int, shape: tuple[int, int]) -> Roi:
    return MaskRoi.of(PackedMask.of(_MovedMask(roi, dy, dx, shape))).named(roi.name)


class _MovedMask(Raster):
    worker_readable = False

    def __init__(self, roi: Roi, dy: int, dx: int, shape: tuple[int, int]) -> None:
        super().__init__(shape, np.bool_, has_samples=False)
        self._roi, self._back = roi, (-dy, -dx)

    def read(self, plane: Plane, box: Box) -> Array:
        return self._roi.mask(box.shifted(*self._back))
