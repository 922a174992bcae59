"""The luminance of a tile, for steps that take a colour image as a whole."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.point.steps import luminance


def grey_of(pixels: Array, *, slab: bool) -> Array:
    """As `luminance`, for a plane or for a `slab`."""
    if not slab:
        return luminance(pixels)
    rows = luminance(pixels.reshape(-1, *pixels.shape[2:]))
    return np.ascontiguousarray(rows).reshape(pixels.shape[:3])
