"""Labels that have grown by a distance, each up to where it meets another."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.slices import Slices
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space

MAX_DISTANCE = 1000


def reach_of(distance: float, space: Space) -> tuple[int, int, int]:
    """How many slices, rows and columns lie within `distance`."""
    depth, rows, columns = (int(distance / side + 1e-6) for side in space.voxel)
    return depth * space.is_volume, rows, columns


class Expanded(Derived):
    """`source`, in which each 0 has the nearest id within `distance`."""

    def __init__(self, source: Raster, dtype: np.dtype[Any], distance: float, space: Space) -> None:
        super().__init__(source, dtype=dtype)
        self._distance, self._space, self._reach = distance, space, reach_of(distance, space)
        self.reach = source.reach[0] + self._reach[1], source.reach[1] + self._reach[2]
        if space.z is not None:
            self.depth, self.depth_axis = source.depth + self._reach[0], space.z

    def needs(self, box: Box) -> Box:
        return box.grown(*self._reach[1:]) & self.bounds

    def read(self, plane: Plane, box: Box) -> Array:
        z = self._space.slice_of(plane)
        return np.asarray(self._block(plane, Block(box, range(z, z + 1)))[0], self.dtype)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        if slices.axis == self._space.z:
            out[...] = self._block(plane, Block(box, range(slices.start, slices.stop)))
        else:
            super().read_slab_into(plane, slices, box, out)

    def _block(self, plane: Plane, block: Block) -> Array:
        from napari_microprep.kernels.nearest import expanded

        around = block.grown(*self._reach) & self._space.whole(self)
        ids = self._space.read(self.source, plane, around)
        return np.asarray(expanded(ids, self._distance, self._space.voxel)[block.index_in(around)])
