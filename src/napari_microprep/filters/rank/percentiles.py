"""A percentile of each neighbourhood, in two or three dimensions, by dask-image."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array

if TYPE_CHECKING:
    import dask.array as da

_VALUES_AT_ONCE = 1 << 22


def percentile_of(array: da.Array, mask: Array, q: float) -> da.Array:
    """The value at rank ``floor(n * q / 100)`` among the n under `mask` that are not NaN.

    `array` is one block that has its margin, and `mask` is centred.
    """
    from dask_image.ndfilters import percentile_filter

    if array.dtype.kind == "b":
        return percentile_of(array.astype(np.uint8), mask, q).astype(bool)
    if array.dtype.kind != "f":
        return percentile_filter(array, q, footprint=mask, mode="nearest")
    filled = array.map_blocks(lambda block: np.where(np.isnan(block), 0, block), meta=array._meta)
    result = percentile_filter(filled, q, footprint=mask, mode="nearest")
    return result.map_blocks(_without_nan, array, mask=mask, q=q, meta=array._meta)


def _without_nan(result: Array, pixels: Array, *, mask: Array, q: float) -> Array:
    """`result`, worked out again for each pixel that has NaN among its neighbours."""
    from scipy import ndimage

    if not (absent := np.isnan(pixels)).any():
        return result
    result = np.where(absent, pixels, result)
    places = np.argwhere(ndimage.maximum_filter(absent, mask.shape) & ~absent)
    offsets = np.argwhere(mask) - np.array(mask.shape) // 2
    count = max(_VALUES_AT_ONCE // len(offsets), 1)
    for start in range(0, len(places), count):
        check_cancelled()
        part = places[start : start + count]
        near = np.moveaxis(part[:, np.newaxis] + offsets, -1, 0)
        values = np.sort(pixels.take(np.ravel_multi_index(tuple(near), pixels.shape, mode="clip")))
        known = np.count_nonzero(~np.isnan(values), axis=1)
        ranks = np.minimum((known * q / 100).astype(int), known - 1)
        own = pixels[tuple(part.T)]
        result[tuple(part.T)] = np.where(known, values[np.arange(len(part)), ranks], own)
    return result
