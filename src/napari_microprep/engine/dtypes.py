"""The intensity scale of a pixel type."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array


@cache
def full_scale(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Black and white: the limits of an integer type, and 0 and 1 for bool and float."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return 0, 1


def as_dtype(values: Array, dtype: np.dtype[Any]) -> Array:
    """Float `values` in `dtype`; for an integer type or bool, rounded and saturated.

    What NaN becomes in those is not defined.
    """
    if dtype.kind in "fc":
        return values.astype(dtype, copy=False)
    low, high = full_scale(dtype)
    exact = values.astype(np.float64, copy=False) if dtype.itemsize >= 4 else values
    # The top of a 64-bit type rounds up as a float, and would wrap.
    top = np.nextafter(float(high), 0) if dtype.itemsize == 8 else high
    with np.errstate(invalid="ignore"):
        return np.clip(np.rint(exact), low, top).astype(dtype)
