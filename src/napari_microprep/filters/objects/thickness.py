"""The local thickness of a whole volume or plane."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.execution.runner import map_tasks, run_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.filters.objects.distances import squared_distances

LABEL = "Fitting balls"
BYTES_PER_VOXEL = 16
"""The mask, the result, and the centres and sizes of the balls as they are sorted."""
_SLAB = 8


def thickness(
    voxel: tuple[float, float, float], mask: Array, unknown: Array | None = None
) -> Array:
    """For each voxel, the diameter of the largest ball that lies in `mask` and holds it.

    A ball may reach into `unknown` voxels, as past the edge, but has its centre in known ones.
    """
    from napari_microprep.kernels import thickness as kernels

    out = squared_distances(mask, voxel)
    if unknown is not None:
        np.copyto(out, 0, where=unknown)
    if np.isinf(largest := float(out.max())):
        raise ValueError("the mask has no background, so nothing bounds its thickness")
    table = kernels.farthest_from_neighbours(largest, voxel, out.shape)
    in_slice = kernels.farthest_from_neighbours(largest, voxel, (1, *out.shape[1:]))
    found = map_tasks(lambda z: kernels.ridge(out, z, table), range(len(out)), label=LABEL)
    ridges = [(out[z].take(places), places) for z, places in enumerate(found)]
    reaches = [np.sqrt(squares.max(initial=0)) / voxel[0] for squares, _ in ridges]

    def paint(slab: range) -> None:
        near = [z for z, reach in enumerate(reaches) if slab[0] - reach < z < slab[-1] + reach]
        balls = [np.empty((0, 4), np.int32)]
        balls += [
            kernels.balls_within(*ridges[z], z, slab[0], slab[-1], voxel[0], out.shape[2])
            for z in near
        ]
        unsorted = np.concatenate(balls)
        # Positive floats sort as their bits do, and sorting is quicker than an argsort.
        keys = (~unsorted[:, 3]).astype(np.int64) << 32 | np.arange(len(unsorted))
        largest_first = unsorted.take(np.sort(keys) & 0xFFFFFFFF, axis=0)
        for z in slab:
            kernels.paint_balls(largest_first, z, voxel, in_slice, out[z])

    slices = range(len(out))
    run_tasks(paint, [slices[z : z + _SLAB] for z in slices[::_SLAB]], label=LABEL)
    return out
