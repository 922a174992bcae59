"""One reconstruction that fits in memory."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.runner import map_tasks, worker_count
from napari_microprep.engine.raster import Array

LABEL = "Reconstructing"
BAND_AREA = 1 << 19
"""The fewest pixels that are worth a thread."""
MAX_SWEEPS = 16
WORTH_ANOTHER_SWEEP = 1 / 25
"""A sweep costs as much as flooding a few hundredths of the pixels."""
SHORTCUTS_PER_SPRING = 8


class Passes(NamedTuple):
    """Edges from node ``ends[i, 0]`` to node ``ends[i, 1]``, that carry at most ``heights[i]``."""

    ends: Array
    heights: Array


class Terrain:
    """A `level` that rises under a `ceiling`; each pixel raises those at `offsets` from it."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], offsets: Array) -> None:
        rows, columns = np.abs(offsets).max(axis=0)
        padded = np.zeros((2, shape[0] + 2 * rows, shape[1] + 2 * columns), dtype)
        self.level, self.ceiling = padded[:, rows : rows + shape[0], columns : columns + shape[1]]
        self._level, self._ceiling = padded.reshape(2, -1)
        self._width, self._stride = shape[1], padded.shape[2]
        self._starts = np.arange(rows, rows + shape[0]) * self._stride + columns
        steps = offsets @ (self._stride, 1)
        # A flood takes the last step first: along the row, which is in the cache.
        self._steps = np.array(sorted(steps[steps != 0], key=abs, reverse=True), np.int64)

    def settle(self) -> None:
        """Raise `level` until nothing changes.

        Sweeps do the bulk of the work, many pixels at a time. The flood that ends it is exact
        whatever they left, so threads may sweep adjoining bands without waiting for each other.
        """
        from napari_microprep.kernels import reconstruction

        arrays = self._level, self._ceiling, self._steps
        sweep = partial(reconstruction.sweep, *arrays, width=self._width, stride=self._stride)
        count = max(min(worker_count(), self.level.size // BAND_AREA, MAX_SWEEPS // 2), 1)
        bands = np.array_split(self._starts, count)
        for _ in range(MAX_SWEEPS):
            if sum(map_tasks(sweep, bands, label=LABEL)) <= WORTH_ANOTHER_SWEEP * self.level.size:
                break
        for _ in reconstruction.flood(*arrays, self._starts, self._width):
            check_cancelled()

    def two_way_passes(self, ys: Array, xs: Array) -> Passes:
        """How the pixels at `ys`, `xs` of a settled terrain join, by steps that also lead back."""
        steps = self._steps[np.isin(self._steps, -self._steps)]
        return self._claim(steps, ys, xs)[2]

    def one_way_passes(self, ys: Array, xs: Array) -> Passes:
        """Some of the paths between those pixels by any steps; all might outnumber the pixels.

        Each step gives one: from the pixel that best reaches it to the one that it best reaches.
        """
        sources, arriving, _ = self._claim(self._steps, ys, xs)
        sinks, leaving, _ = self._claim(-self._steps, ys, xs)
        pairs, heights = [np.empty(0, np.int64)], [np.empty(0, arriving.dtype)]
        claimed = np.flatnonzero(sources)
        sources, arriving = sources[claimed].astype(np.int64), arriving[claimed]
        for step in self._steps:
            ends = sinks[claimed + step]
            used = np.flatnonzero((ends != 0) & (ends != sources))
            pair, height = _highest_of_runs(
                (sources[used] - 1) * len(ys) + ends[used] - 1,
                np.minimum(arriving[used], leaving[claimed[used] + step]),
            )
            pairs.append(pair)
            heights.append(height)
        pair, height = np.concatenate(pairs), np.concatenate(heights)
        order = np.argsort(pair)
        pair, height = _highest_of_runs(pair[order], height[order])
        best = np.argsort(height)[::-1][: SHORTCUTS_PER_SPRING * len(ys)]
        return Passes(np.column_stack(np.divmod(pair[best], len(ys))), height[best])

    def _claim(self, steps: Array, ys: Array, xs: Array) -> tuple[Array, Array, Passes]:
        from napari_microprep.kernels.reconstruction import claim

        level = self._level.copy()
        labels, ends, heights = claim(level, self._ceiling, steps, self._starts[ys] + xs)
        return labels, level, Passes(ends, heights)


def _highest_of_runs(keys: Array, values: Array) -> tuple[Array, Array]:
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.maximum.reduceat(values, starts)
