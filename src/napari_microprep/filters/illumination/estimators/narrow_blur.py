"""The Gaussian background for a narrow mask: all passes as one, for every few rows.

Along one axis the passes, with their repeated edges, are a matrix. Away from the edges each of
its rows is the same longer mask.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of, readonly_contiguous
from napari_microprep.filters.illumination.nodes import gather

PART = 96, 8192
"""Rows of nodes, and columns, that are computed at a time."""
NODES_PER_SIGMA = {1: math.inf, 2: 4.0}
"""By the number of passes, since the cut-off mask leaves kinks until there are three."""
_SMOOTH = 2.2
_TAIL = 5e-4
"""The weight that is cut from each end of the combined mask."""
_LEAST_DATA = 1e-9


class _Passes(NamedTuple):
    """The rows of the matrix for `length` pixels, as weights from `reach` before to after."""

    length: int
    reach: int
    table: Array
    """Rows for the pixels near the start, one for all in the middle, and those near the end."""

    @classmethod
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

    def weights(self, pixels: Array) -> Array:
        from_end = pixels - self.length + len(self.table)
        return self.table[np.maximum(np.minimum(pixels, self.reach), from_end)]

    def taps(self, positions: Array) -> tuple[Array, Array]:
        """The pixels that count at each position, which may be fractional, and their weights."""
        below = positions.astype(int)
        share = (positions - below)[:, np.newaxis]
        count = 2 * self.reach + 1
        weights = np.zeros((len(below), round_up(count + 1, 4)), np.float32)
        weights[:, :count] = (1 - share) * self.weights(below)
        weights[:, 1 : count + 1] += share * self.weights(np.minimum(below + 1, self.length - 1))
        pixels = np.add.outer(below, np.arange(weights.shape[1]) - self.reach)
        return pixels.clip(0, self.length - 1), weights


def narrow_blur(raster: Raster, size: int, passes: int) -> Raster:
    """Nodes from corner to corner: in every column, and in as many rows as it takes."""
    down, across = (_Passes.of(length, size, passes) for length in raster.bounds.shape)
    spacing = math.sqrt(passes) * (size - 1) / 4 / NODES_PER_SIGMA.get(passes, _SMOOTH)
    count = math.ceil((raster.height - 1) / spacing) + 1 if spacing > 1.5 else raster.height
    ys = np.linspace(0, raster.height - 1, min(max(count, 8), raster.height))
    parts = list(Box(0, 0, len(ys), raster.width).split(*PART))
    tasks = [(plane, part) for plane in raster.all_planes() for part in parts]

    def results() -> Iterator[tuple[Plane, Box, Array]]:
        blur = partial(_part, raster, down, across, ys)
        found = map_tasks(blur, tasks, label="Blurring", worker_readable=raster.worker_readable)
        for (plane, part), colours in zip(tasks, found, strict=True):
            for colour, values in enumerate(colours):
                yield (*plane, colour), part, values

    return gather((*raster.planes, raster.colours, len(ys), raster.width), results())


def _part(
    raster: Raster, down: _Passes, across: _Passes, ys: Array, task: tuple[Plane, Box]
) -> list[Array]:
    from napari_microprep.kernels.background_rows import blur_columns, blur_rows
    from napari_microprep.kernels.weighted_rows import mix_columns

    plane, part = task
    rows, row_weights = down.taps(ys[part.y0 : part.y1])
    box = Box(int(rows.min()), part.x0, int(rows.max()) + 1, part.x1)
    box = box.grown(0, across.reach) & raster.bounds
    xs = np.arange(part.x0, part.x1)
    near_edge = np.minimum(xs, across.length - 1 - xs) < across.reach
    inner = np.flatnonzero(~near_edge)
    columns, column_weights = across.taps(xs[near_edge])
    columns = (columns.clip(max=box.x1 - 1) - box.x0).astype(np.uintp)

    def blurred(values: Array) -> Array:
        lines, out = np.empty((len(rows), box.shape[1]), np.float32), np.empty(part.shape, "f4")
        blur_columns(readonly_contiguous(values), rows - box.y0, row_weights, lines)
        if len(inner):
            blur_rows(lines, across.table[across.reach], out[:, inner[0] : inner[-1] + 1])
        edges = np.empty((len(rows), len(columns)), np.float32)
        mix_columns(readonly_contiguous(lines), columns, column_weights, edges)
        out[:, near_edge] = edges
        return out

    pixels, results = raster.read(plane, box), []
    for colour in range(raster.colours):
        values, gaps = split_gaps(channel_of(pixels, colour))
        sums = blurred(
            values if values.dtype in (np.uint8, np.uint16) else values.astype(np.float32)
        )
        results.append(sums if gaps is None else without_gaps(sums, blurred(1 - gaps)))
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
