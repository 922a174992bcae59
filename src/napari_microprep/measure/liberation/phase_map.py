"""A map of phases as particles see it: solid, mounting medium, or not known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage, Covered
from napari_microprep.engine.execution.tiling import Slab
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.measure.scope import Region, Scope

HIGHEST_ID = 65535


@dataclass(frozen=True)
class PhaseMap:
    """The ids of `raster`. Id 0 was not measured, unless it is the `medium`."""

    raster: Raster
    coverage: Coverage
    medium: int | None

    def read(self, slab: Slab, region: Region | None = None) -> tuple[Array, Array]:
        """The ids with 0 for all that is not solid, and which are not known; with Z first.

        The box of `slab` may reach beyond the image. What lies there, or outside `region`, is not
        known.
        """
        dtype = np.uint8 if self.raster.dtype.itemsize == 1 else np.uint16
        shape, part = (len(slab.planes), *slab.box.shape), slab.box & self.raster.bounds
        solid, unknown = np.zeros(shape, dtype), np.ones(shape, bool)
        part = region.bounds(part) if region else part
        if not part.area:
            return solid, unknown
        ids = slab._replace(box=part).read(self.raster)
        known = np.ones(ids.shape, bool) if self.medium == 0 else ids != 0
        for plane, own, is_known in zip(slab.planes, ids, known, strict=True):
            if (counted := self.coverage.counted(own, plane, part)) is not None:
                is_known &= counted
        if region and region.rois:
            known &= region.slab(part, slab.planes)
        window = slice(None), *part.within(slab.box).slices
        np.logical_not(known, out=unknown[window])
        ids = ids * (known if self.medium is None else known & (ids != self.medium))
        if ids.dtype != dtype and not 0 <= ids.min() <= ids.max() <= HIGHEST_ID:
            raise ValueError(f"phases must be numbered from 0 to {HIGHEST_ID}")
        solid[window] = ids
        return solid, unknown


def particle_mask(scope: Scope, medium: int | None) -> Image:
    """True in the particles of a map of phases, with no data where nothing is known."""
    solid, unknown = (_Solid(scope, medium, of_unknown=each) for each in (False, True))
    return scope.image.without_data_bar().with_values(solid, gaps=unknown, labels=False)


class _Solid(Covered):
    def __init__(self, scope: Scope, medium: int | None, *, of_unknown: bool) -> None:
        super().__init__(scope.raster, dtype=bool)
        self.cover(scope.coverage)
        self._medium, self._of_unknown = medium, of_unknown

    def read(self, plane: Plane, box: Box) -> Array:
        phases = PhaseMap(self.source, self.coverage, self._medium)
        (solid,), (unknown,) = phases.read(Slab(plane, None, box))
        return np.asarray(unknown if self._of_unknown else solid != 0)
