"""Which values to draw as black and as white."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.sampling import sample_patches


def sampled_range(image: Image) -> tuple[float, float]:
    """Black and white for `image`, from patches of its coarsest level that hold data."""
    if image.levels and image.gaps is None:
        coarsest = image.levels[-1]
        rows = image.data_bar * coarsest.height // image.raster.height
        image = image.replace(raster=coarsest, data_bar=rows, intensities=None)
    raster = image.without_data_bar().with_nan().raster
    patches = sample_patches(raster)
    colours = [patch[..., : raster.colours] if raster.samples else patch for patch in patches]
    return value_range(np.concatenate([patch.ravel() for patch in colours]))


def value_range(pixels: Array, nodata: float | None = None) -> tuple[float, float]:
    """Black and white for `pixels`, ignoring NaN, `nodata` and the few most extreme."""
    values = pixels.ravel()[:: pixels.size // 200_000 | 1].astype(np.float64)
    values = values[np.isfinite(values) & (values != (np.nan if nodata is None else nodata))]
    if pixels.dtype == bool or not values.size:
        return 0, 1
    low, high = np.percentile(values, [0.05, 99.95])
    if low == high:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + max(abs(low), 1))
