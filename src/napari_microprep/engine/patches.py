"""Patches of an image that hold data, for an automatic choice."""

from __future__ import annotations

from itertools import islice

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.engine.sampling import read_patch, sample_patches

_SLAB_SIDE = 64


def patches_with_data(image: Image, *, slabs: bool = False) -> list[Array]:
    """For an automatic choice: patches with NaN for what does not count.

    Each holds data, unless the image has none.
    """
    raster = image.with_nan().raster
    side, axis = (_SLAB_SIDE, image.axes.index("Z")) if slabs else (256, None)
    for across in (4, 16):
        sampled = sample_patches(raster, side=side, across=across, axis=axis)
        patches = [patch for patch in sampled if _holds_data(patch, raster)]
        if len(patches) >= 4 or raster.bounds.area <= (side * across) ** 2:
            break
    if not patches:  # the data is sparse, so look everywhere
        boxes = list(raster.bounds.split(side, side))
        everywhere = (
            read_patch(raster, axis, (p, box)) for p in raster.all_planes() for box in boxes
        )
        patches = list(islice((p for p in everywhere if _holds_data(p, raster)), 4))
    return patches or sampled[:1]


def _holds_data(patch: Array, raster: Raster) -> bool:
    return patch.dtype.kind != "f" or not np.isnan(patch[..., 0] if raster.samples else patch).all()
