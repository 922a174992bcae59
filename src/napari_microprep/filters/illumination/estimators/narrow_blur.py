"""The Gaussian background for a narrow mask: all passes as one, on every few pixels.

Along one axis the passes, with their repeated edges, are a matrix. Away from the edges each of
its rows is the same longer mask.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import paired_rows
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of
from napari_microprep.filters.illumination.nodes import gather

PART = 256, 2048
"""The most rows and columns of nodes that are computed at a time."""
NODES_PER_SIGMA = {1: math.inf, 2: 4.0}
"""By the number of passes, since the cut-off mask leaves kinks until there are three."""
_SMOOTH = 2.6
_TAIL = 3e-4
"""The weight that is cut from each end of the combined mask."""
_LEAST_DATA = 1e-9


class _Passes(NamedTuple):
    """The rows of the matrix for `length` pixels, as weights from `reach` before to after."""

    length: int
    reach: int
    table: Array
    """Rows for the pixels near the start, one for all in the middle, and those near the end."""

    @classmethod
    @lru_cache(maxsize=4)  # the fields of a batch have one size
    def of(cls, length: int, size: int, passes: int) -> _Passes:
        from scipy.ndimage import correlate1d

        radius = size // 2
        mask = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (radius / 2 or 1)) ** 2)
        combined = mask = mask / mask.sum()
        for _ in range(passes - 1):
            combined = np.convolve(combined, mask)
        reach = passes * radius - int(np.count_nonzero(combined.cumsum() < _TAIL))
        matrix = np.eye(min(length, 2 * reach + 1))
        for _ in range(passes):
            matrix = correlate1d(matrix, mask, axis=0, mode="nearest")
        matrix = np.pad(matrix, ((0, 0), (reach, reach)))
        table = np.array([row[i : i + 2 * reach + 1] for i, row in enumerate(matrix)])
        return cls(length, reach, table / table.sum(axis=1, keepdims=True))

    def pixels(self, positions: Array) -> tuple[int, int]:
        """The range of those that count at `positions`, which rise and may be fractional."""
        first, last = int(positions[0]) - self.reach, int(positions[-1]) + 1 + self.reach
        return max(first, 0), min(last + 1, self.length)


def narrow_blur(raster: Raster, size: int, passes: int) -> Raster:
    """Nodes from corner to corner, as many as it takes."""
    lengths = raster.bounds.shape
    axes = [_Passes.of(length, size, passes) for length in lengths]
    spacing = math.sqrt(passes) * (size - 1) / 4 / NODES_PER_SIGMA.get(passes, _SMOOTH)
    counts = [
        min(max(math.ceil((length - 1) / spacing) + 1, 8), length) if spacing > 1.5 else length
        for length in lengths
    ]
    parts = list(Box(0, 0, *counts).split(paired_rows(counts[0], PART[0]), PART[1]))
    tasks = [(plane, part) for plane in raster.all_planes() for part in parts]

    def results() -> Iterator[tuple[Plane, Box, Array]]:
        blur = partial(_part, raster, axes, counts)
        readable = raster.worker_readable
        found = map_tasks(blur, tasks, label="Blurring", worker_readable=readable, brief=True)
        for (plane, part), colours in zip(tasks, found, strict=True):
            for colour, values in enumerate(colours):
                yield (*plane, colour), part, values

    return gather((*raster.planes, raster.colours, *counts), results())


def _part(
    raster: Raster, axes: list[_Passes], counts: list[int], task: tuple[Plane, Box]
) -> list[Array]:
    from napari_microprep.kernels.resampling import band_of, reduced

    plane, part = task
    ranges, bands = [], []
    for axis, count, nodes in zip(axes, counts, part.slices, strict=True):
        positions = np.linspace(0, axis.length - 1, count)[nodes]
        ranges.append(axis.pixels(positions))
        bands.append(band_of(axis.table, axis.length, positions, *ranges[-1]))
    (y0, y1), (x0, x1) = ranges
    pixels, results = raster.read(plane, Box(y0, x0, y1, x1)), []
    for colour in range(raster.colours):
        values, gaps = split_gaps(channel_of(pixels, colour))
        sums = reduced(values, *bands)
        results.append(sums if gaps is None else without_gaps(sums, reduced(1 - gaps, *bands)))
    return results


def split_gaps(values: Array) -> tuple[Array, Array | None]:
    """`values` in a type that the kernels take, with 0 for no data; and where that is, if any."""
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    if values.dtype.kind != "f" or not (gaps := ~np.isfinite(values)).any():
        return values.view(np.uint8) if values.dtype == bool else values, None
    return np.where(gaps, 0, values), gaps.view(np.uint8)


def without_gaps(sums: Array, share: Array) -> Array:
    """The mean of the pixels that have data; far from any, that of the nearest node."""
    from scipy.ndimage import distance_transform_edt

    empty = share < _LEAST_DATA
    if empty.all():
        return np.full(sums.shape, np.nan)
    means = sums / np.where(empty, 1, share)
    if not empty.any():
        return means
    return means[tuple(distance_transform_edt(empty, return_distances=False, return_indices=True))]
