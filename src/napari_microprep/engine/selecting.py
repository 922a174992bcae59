"""Choose between two arrays pixel by pixel, at one speed however the choice is scattered."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array

_BAND_BYTES = 1 << 18


def select(first: Array, pixels: Array, other: Any, out: Array | None = None) -> Array:
    """As ``numpy.where(first, pixels, other)``, whose branches are ten times as slow on speckle.

    `other` is a number or an array of the type of `pixels`, which `out` may be. `first` may lack
    the colour axis.
    """
    out = np.empty(pixels.shape, pixels.dtype) if out is None else out
    first = first[..., np.newaxis] if first.ndim < pixels.ndim else first
    if pixels.dtype.kind == "c":
        out[...] = np.where(first, pixels, other)
        return out
    other = np.broadcast_to(np.asarray(other, pixels.dtype), pixels.shape)
    ones, ours, theirs, result = (a.view(f"u{a.itemsize}") for a in (first, pixels, other, out))
    rows = max(_BAND_BYTES // max(out[:1].nbytes, 1), 1)
    for start in range(0, len(out), rows):  # in bands, which stay in the cache
        band = slice(start, start + rows)
        differences = np.bitwise_xor(ours[band], theirs[band], out=result[band])
        differences *= ones[band]
        differences ^= theirs[band]
    return out
