"""Choose between two arrays pixel by pixel, at one speed however the choice is scattered."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array


def select(first: Array, pixels: Array, other: Any, out: Array | None = None) -> Array:
    """As ``numpy.where(first, pixels, other)``, whose branches are ten times as slow on speckle.

    `other` is a number or an array of the type of `pixels`, and `out` may be `pixels`. `first` may
    lack the colour axis.
    """
    from napari_microprep.kernels.pixel_pairs import choose

    out = np.empty(pixels.shape, pixels.dtype) if out is None else out
    has_rows = first.ndim > 1 and out.size and min(out.strides) > 0
    has_rows = has_rows and out[(0,) * (first.ndim - 1)].flags.c_contiguous
    if pixels.dtype.kind == "c" or not has_rows:
        out[...] = np.where(first if first.ndim == out.ndim else first[..., None], pixels, other)
        return out
    if not np.ndim(other):
        other = np.full(out.shape[first.ndim - 1 :], other, out.dtype)
    other = np.broadcast_to(np.asarray(other, out.dtype), out.shape)
    planes = np.broadcast_to(first, out.shape[: first.ndim]), pixels, other, out
    if first.ndim == 2:
        choose(*planes)
    else:
        for each in zip(*planes, strict=True):
            select(*each)
    return out
