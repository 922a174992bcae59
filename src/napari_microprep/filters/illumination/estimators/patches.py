"""Small patches on a lattice: all that the automatic estimates read of an image."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import WithNan
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.raster import Array, Plane, Raster, readonly_contiguous

LARGEST_PATCH = 8


class Lattice(NamedTuple):
    """Along one axis: the first pixel of each patch, rising, and the side of all."""

    starts: Array
    side: int

    @classmethod
    def over(cls, length: int, most: int) -> Lattice:
        """At most `most` patches that do not overlap, from edge to edge of `length` pixels."""
        side = min(max(length // most, min(length // 64, 4), 2), LARGEST_PATCH, length)
        count = min(most, length // side)
        return cls(np.linspace(0, length - side, count).round().astype(int), side)

    @property
    def centres(self) -> Array:
        return self.starts + (self.side - 1) / 2

    @property
    def spacing(self) -> float:
        return float(self.starts[-1] - self.starts[0]) / max(len(self.starts) - 1, 1) or 1.0


class Patches(NamedTuple):
    """Arrays of shape (colours, rows, columns). A patch with NaN or saturation has a NaN mean."""

    means: Array
    variances: Array


def logs_of(means: Array) -> Array:
    """NaN where a patch is black or has no mean."""
    return np.log(np.where(means > 0, means, np.nan), dtype=np.float32)


def quantile(values: Array, share: float) -> Array:
    """As ``np.nanquantile`` along the last axis, but many times quicker and without warnings."""
    ordered = np.sort(values, axis=-1)
    last = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True) - 1
    below, part = np.divmod(share * last, 1)
    low, high = (np.take_along_axis(ordered, (below + up).astype(int), -1) for up in (0, part > 0))
    return (low + part * (high - low)).astype(values.dtype)[..., 0]


def read_patches(raster: Raster, plane: Plane, down: Lattice, across: Lattice) -> Patches:
    """The mean and the variance of each patch."""
    rows, columns = tile_shape(raster)
    # What lies between patches that are far apart need not be read.
    if down.spacing >= 2 * max(raster.block[0], 16):
        rows, columns = 1, max(columns, 1 << 16)
    if across.spacing >= 2 * max(raster.block[1], 256):
        columns = 1
    tasks = [(ys, xs) for ys in groups(down.starts, rows) for xs in groups(across.starts, columns)]
    shape = raster.colours, len(down.starts), len(across.starts)
    means, variances, peaks = table = np.empty((3, *shape), np.float32)
    task = partial(_read_group, raster, plane, down, across)
    readable = raster.worker_readable
    results = map_tasks(task, tasks, label="Sampling", worker_readable=readable, brief=True)
    for (ys, xs), result in zip(tasks, results, strict=True):
        table[..., ys, xs] = result
    for colour in range(raster.colours):
        means[colour][_saturated(peaks[colour], stored_dtype(raster))] = np.nan
    return Patches(means, variances)


def stored_dtype(raster: Raster) -> np.dtype[Any]:
    """The type that the pixels had before they became floats to make room for NaN."""
    return (raster.source if isinstance(raster, WithNan) else raster).dtype


def groups(starts: Array, length: int) -> list[slice]:
    """The rising `starts` that share each stretch of `length` pixels."""
    firsts = [*np.unique(starts // length, return_index=True)[1], len(starts)]
    return [slice(*pair) for pair in itertools.pairwise(firsts)]


def _read_group(
    raster: Raster, plane: Plane, down: Lattice, across: Lattice, group: tuple[slice, slice]
) -> Array:
    from napari_microprep.kernels.patch_moments import patch_moments

    ys, xs = down.starts[group[0]], across.starts[group[1]]
    box = Box(int(ys[0]), int(xs[0]), int(ys[-1]) + down.side, int(xs[-1]) + across.side)
    pixels = np.atleast_3d(raster.read(plane, box))
    pixels = readonly_contiguous(pixels.astype("f4") if pixels.dtype == np.float16 else pixels)
    table = np.empty((3, raster.colours, len(ys), len(xs)), np.float32)
    patch_moments(pixels, ys - box.y0, xs - box.x0, down.side, across.side, table)
    return table


def _saturated(peaks: Array, dtype: np.dtype[np.generic]) -> Array:
    """A camera may saturate below the top of the type, so a shared highest value counts too."""
    highest = np.nanmax(peaks, initial=-np.inf)
    at_top = peaks == highest
    if dtype.kind in "iu" and highest >= np.float32(full_scale(dtype)[1]):
        return at_top
    return at_top & (1 < at_top.sum() < 0.9 * at_top.size)
