"""Shrink a picture, so that objects of any size take the same time to find."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, Plane, Raster

_SIDE_AT_ONCE = 2048


def read_binned(raster: Raster, coverage: Coverage, plane: Plane, box: Box, cell: int) -> Array:
    """`binned` of a grey raster at `box`, with NaN for no data. It is read in pieces."""
    shape = [-(-length // cell) for length in box.shape]
    out = np.empty(shape, np.result_type(raster.dtype, np.float32))
    side = round_up(_SIDE_AT_ONCE, cell)
    for piece in Box(0, 0, *box.shape).split(side, side):
        check_cancelled()
        part = piece.shifted(box.y0, box.x0)
        pixels = raster.read(plane, part)
        if (gaps := coverage.declared(pixels, plane, part)) is not None:
            pixels = np.where(gaps, np.nan, pixels.astype(out.dtype))
        out[Box(*(-(-edge // cell) for edge in piece)).slices] = binned(pixels, cell)
    return out


def binned(pixels: Array, cell: int) -> Array:
    """The mean of each `cell` by `cell` pixels, leaving out those that are not finite."""
    dtype = np.result_type(pixels.dtype, np.float32)
    if pixels.dtype.kind == "f" and not (known := np.isfinite(pixels)).all():
        with np.errstate(invalid="ignore"):
            return binned(np.where(known, pixels, 0), cell) / binned(known, cell)
    if cell == 1:
        return pixels.astype(dtype, copy=False)
    # By rows and then, transposed, by columns; the last cell may be short.
    for _ in range(2):
        means = pixels[::cell].astype(dtype, order="K")
        for offset in range(1, cell):
            part = pixels[offset::cell]
            means[: len(part)] += part
        means[:-1] /= cell
        means[-1] /= len(pixels) - (len(means) - 1) * cell
        pixels = means.T
    return pixels


def filled(pixels: Array, known: Array) -> Array:
    """`pixels`, with the nearest `known` value in all others: a gap is like the image's edge."""
    from scipy import ndimage

    if known.all():
        return pixels
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    result: Array = pixels[tuple(nearest)]
    return result
