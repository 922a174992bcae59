"""The pixels round a window that a footprint or a kernel looks at."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array

BYTES_BETWEEN_CHECKS = 1 << 34
"""How much a kernel may read before Cancel is looked at: a fraction of a second."""


def occupied(weights: Array) -> Box:
    """The part of `weights` inside its margins of zeros."""
    rows, columns = (np.flatnonzero(weights.any(axis=axis)) for axis in (1, 0))
    return Box(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)


def reach_of(weights: Array, anchor: tuple[int, ...]) -> tuple[int, ...]:
    """The farthest that anything but zero lies from `anchor`, along each axis."""
    axes = range(weights.ndim)
    used = (np.flatnonzero(weights.any(tuple(a for a in axes if a != axis))) for axis in axes)
    return tuple(
        int(max(at - ones[0], ones[-1] - at)) for at, ones in zip(anchor, used, strict=True)
    )


def centred(weights: Array, anchor: tuple[int, ...]) -> Array:
    """`weights` with the margins of zeros that bring `anchor` to the middle."""
    excess = [size - 1 - 2 * index for size, index in zip(weights.shape, anchor, strict=True)]
    return np.pad(weights, [(max(more, 0), max(-more, 0)) for more in excess])


def coarse_sums(
    weights: Array, anchor: tuple[int, ...], scale: float
) -> tuple[Array, tuple[int, ...]]:
    """`weights` summed over pixels `scale` times as large, and the anchor among those."""
    firsts = []
    for axis in (-2, -1):
        cell = np.rint((np.arange(weights.shape[axis]) - anchor[axis]) / max(scale, 1))
        weights = np.add.reduceat(weights, np.unique(cell, return_index=True)[1], axis)
        firsts.append(int(cell[0]))
    return weights, (*anchor[:-2], -firsts[0], -firsts[1])


def edge_repeated(
    pixels: Array, window: Box, weights: Array, anchor: tuple[int, ...]
) -> tuple[Array, Array]:
    """All that `weights` cover as `anchor` visits `window`, and `weights` without zero margins."""
    used = occupied(weights)
    offsets = used.shifted(-anchor[0], -anchor[1])
    rows = np.arange(window.y0 + offsets.y0, window.y1 + offsets.y1 - 1)
    x0, x1 = window.x0 + offsets.x0, window.x1 + offsets.x1 - 1
    if x0 >= 0 and x1 <= pixels.shape[1]:
        covered = pixels[:, x0:x1][rows.clip(0, len(pixels) - 1)]
    else:
        covered = pixels.take(rows, 0, mode="clip").take(np.arange(x0, x1), 1, mode="clip")
    return covered, weights[used.slices]


def bands(shape: tuple[int, ...], cost: int) -> Iterator[slice]:
    """The rows of a result in parts, heeding Cancel. A kernel reads `cost` bytes for a pixel."""
    rows = max(BYTES_BETWEEN_CHECKS // max(cost * shape[1], 1), 1)
    for top in range(0, shape[0] if shape[1] else 0, rows):
        check_cancelled()
        yield slice(top, top + rows)


def has_nan(pixels: Array) -> bool:
    """Whether any pixel is NaN, without making a mask of them."""
    return pixels.dtype.kind == "f" and bool(np.isnan(pixels.min()))


def missing_pixels(pixels: Array, gaps: Array | None) -> Array | None:
    """Where there are `gaps` or NaN; None if nowhere."""
    if not has_nan(pixels):
        return gaps
    return np.isnan(pixels) if gaps is None else gaps | np.isnan(pixels)


def neutral_value(dtype: np.dtype[Any], *, largest: bool) -> Any:
    """The value that no minimum picks or, with `largest`, no maximum."""
    low, high = (-np.inf, np.inf) if dtype.kind == "f" else full_scale(dtype)
    return dtype.type(low if largest else high)
