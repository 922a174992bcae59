"""A map of phases as particles see it: solid, mounting medium, or not known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage, Covered
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, union_bounds, union_mask

HIGHEST_ID = 65535


@dataclass(frozen=True)
class PhaseMap:
    """The ids of `raster`. Id 0 was not measured, unless it is the `medium`."""

    raster: Raster
    coverage: Coverage
    medium: int | None

    def read(self, plane: Plane, box: Box, rois: tuple[Roi, ...] = ()) -> tuple[Array, Array]:
        """The ids with 0 for all that is not solid, and which pixels are not known.

        `box` may reach beyond the image. What lies there, or outside `rois`, is not known.
        """
        dtype = np.uint8 if self.raster.dtype.itemsize == 1 else np.uint16
        solid, unknown = np.zeros(box.shape, dtype), np.ones(box.shape, bool)
        part = box & self.raster.bounds
        part = union_bounds(rois, part) if rois else part
        if not part.area:
            return solid, unknown
        ids = self.raster.read(plane, part)
        known = np.ones(part.shape, bool) if self.medium == 0 else ids != 0
        if (counted := self.coverage.counted(ids, plane, part)) is not None:
            known &= counted
        if rois:
            known &= union_mask(rois, part)
        window = part.within(box).slices
        np.logical_not(known, out=unknown[window])
        ids = ids * (known if self.medium is None else known & (ids != self.medium))
        if ids.dtype != dtype and not 0 <= ids.min() <= ids.max() <= HIGHEST_ID:
            raise ValueError(f"phases must be numbered from 0 to {HIGHEST_ID}")
        solid[window] = ids
        return solid, unknown

    def mask(self) -> Image:
        """True in particles, with no data where nothing is known."""
        return Image(_Mask(self, of_unknown=False)).replace(gaps=_Mask(self, of_unknown=True))


class _Mask(Covered):
    def __init__(self, phases: PhaseMap, *, of_unknown: bool) -> None:
        super().__init__(phases.raster, dtype=bool)
        self.cover(phases.coverage)
        self._phases, self._of_unknown = phases, of_unknown

    def read(self, plane: Plane, box: Box) -> Array:
        solid, unknown = self._phases.read(plane, box)
        return unknown if self._of_unknown else solid != 0
