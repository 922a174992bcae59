"""The ROIs that are drawn on an image, and where they lie once it is cropped."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from napari_microprep.engine.image import Image
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.roi import MaskRoi, Roi


@dataclass(frozen=True)
class Regions:
    """ROIs in the pixels of a source image. Unless they are `chosen`, all of it is worked on."""

    rois: tuple[Roi, ...] = ()
    chosen: bool = True

    @property
    def drawn(self) -> tuple[Roi, ...]:
        """All but those that are results of the recipe."""
        return tuple(roi for roi in self.rois if not isinstance(roi, ResultRoi))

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
    is_mask = isinstance(roi, MaskRoi)
    return _moved_mask(roi, dy, dx, shape) if is_mask else roi.moved(dy, dx, shape)


@lru_cache(maxsize=4)
def _moved_mask(roi: MaskRoi, dy: int, dx: int, shape: tuple[int, int]) -> Roi:
    """Packed anew, so that it equals the same mask from a saved recipe."""
    return MaskRoi.of(PackedMask.of(roi.moved(dy, dx, shape).pixels), roi.axes).named(roi.name)
