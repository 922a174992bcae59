"""A generated micro-CT scan of a core of sandstone, whose true pores are known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array

VOXEL_SIZE = 5.0
"""In µm."""

_PORE_GREY, _GRAIN_GREY = 50, 170


@dataclass(frozen=True)
class Sandstone:
    """A uint8 `image` with 0 outside the round field, its true `pores`, and that `field`."""

    image: Image
    pores: Array
    field: Array


def sandstone(shape: tuple[int, int, int] = (96, 160, 160), *, seed: int = 0) -> Sandstone:
    """Its porosity falls from the first slice to the last."""
    from scipy import ndimage

    rng = np.random.default_rng(seed)
    relief = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 3.5)
    level = np.linspace(0.6, 1.0, shape[0])[:, np.newaxis, np.newaxis]
    y, x = np.ogrid[: shape[1], : shape[2]]
    field = np.hypot(y - (shape[1] - 1) / 2, x - (shape[2] - 1) / 2) < min(shape[1:]) / 2
    pores = relief > level * relief.std()
    greys = ndimage.gaussian_filter(np.where(pores, _PORE_GREY, _GRAIN_GREY).astype("f4"), 0.6)
    scan = np.rint(rng.normal(greys, 8)).clip(1, 255).astype(np.uint8) * field
    size = VOXEL_SIZE, VOXEL_SIZE
    image = Image(scan, axes="ZYX", pixel_size=size, spacing={"Z": VOXEL_SIZE})
    return Sandstone(image.replace(name="sandstone"), pores & field, field)
