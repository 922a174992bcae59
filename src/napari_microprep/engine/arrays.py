"""NumPy, masked, dask and Zarr arrays as rasters."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from napari_microprep.engine.raster import ArrayRaster, Raster


def is_dask(data: object) -> bool:
    """Whether `data` is a dask array, without the cost of importing dask."""
    return isinstance(data, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_masked(data: Any) -> bool:
    """Whether `data` is a masked array, or a dask array of those."""
    masked = getattr(sys.modules.get("numpy.ma"), "MaskedArray", ())
    return isinstance(data._meta if is_dask(data) else data, masked)


def as_rasters(data: Any, rgb: bool | None) -> tuple[Raster, Raster | None]:
    """The pixels, and for a masked array its gaps. `rgb` says whether the last axis is colour."""
    if isinstance(data, Raster):
        return data, None
    if not is_masked(data):
        return _as_raster(data, rgb), None
    library = sys.modules["dask.array"] if is_dask(data) else np
    raster, mask = _as_raster(library.ma.getdata(data), rgb), library.ma.getmaskarray(data)
    return raster, _as_raster(mask.any(axis=-1) if raster.samples else mask, False)


def _as_raster(data: Any, rgb: bool | None) -> Raster:
    if isinstance(data, (str, Path)):
        raise ValueError(f"expected an image, not the path {str(data)!r}: open it with read()")
    if not (hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype)):
        data = np.asarray(data)
    shape = tuple(data.shape)
    if data.dtype.kind not in "biufc":
        raise ValueError(f"an image must hold numbers, not {data.dtype}")
    if len(shape) < 2 or not math.prod(shape) > 0:
        raise ValueError(f"an image needs rows and columns of known length, not shape {shape}")
    if rgb and (len(shape) < 3 or shape[-1] not in (2, 3, 4)):
        raise ValueError(f"shape {shape} is not colour: the last axis must hold 3 or 4 samples")
    if is_dask(data):
        from napari_microprep.engine.execution import dask_arrays, dask_raster

        own = dask_arrays.raster_behind(data)
        if own is not None and rgb in (None, own.samples > 0):
            return own
        return dask_raster.DaskRaster(data, has_samples=_looks_rgb(shape) if rgb is None else rgb)
    return ArrayRaster(data, has_samples=_looks_rgb(shape) if rgb is None else rgb)


def _looks_rgb(shape: tuple[int, ...]) -> bool:
    """The guess that napari makes."""
    return len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 30
