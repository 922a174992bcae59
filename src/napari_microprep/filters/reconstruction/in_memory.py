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
SHORTCUTS_PER_SEED = 8


class SpillEdges(NamedTuple):
    """Edges from node ``ends[i, 0]`` to node ``ends[i, 1]``, that carry at most ``heights[i]``."""

    ends: Array
    weights: Array


class InMemoryReconstruction:
    """A `level` that rises under a `mask`; each pixel raises those at `offsets` from it."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], offsets: Array) -> None:
        rows, columns = np.abs(offsets).max(axis=0)
        padded = np.zeros((2, shape[0] + 2 * rows, shape[1] + 2 * columns), dtype)
        self.level, self.mask = padded[:, rows : rows + shape[0], columns : columns + shape[1]]
        self._level, self._mask = padded.reshape(2, -1)
        self._width, self._stride = shape[1], padded.shape[2]
        self._starts = np.arange(rows, rows + shape[0]) * self._stride + columns
        shifts = offsets @ (self._stride, 1)
        # A flood takes the last step first: along the row, which is in the cache.
        self._shifts = np.array(sorted(shifts[shifts != 0], key=abs, reverse=True), np.int64)

    def reconstruct(self) -> None:
        """Raise `level` until nothing changes.

        Sweeps do the bulk of the work, many pixels at a time. The flood that ends it is exact
        whatever they left, so threads may sweep adjoining bands without waiting for each other.
        """
        from napari_microprep.kernels import reconstruction

        arrays = self._level, self._mask, self._shifts
        sweep = partial(reconstruction.sweep, *arrays, width=self._width, stride=self._stride)
        count = max(min(worker_count(), self.level.size // BAND_AREA, MAX_SWEEPS // 2), 1)
        bands = np.array_split(self._starts, count)
        for _ in range(MAX_SWEEPS):
            if sum(map_tasks(sweep, bands, label=LABEL)) <= WORTH_ANOTHER_SWEEP * self.level.size:
                break
        for _ in reconstruction.flood(*arrays, self._starts, self._width):
            check_cancelled()

    def two_way_edges(self, ys: Array, xs: Array) -> SpillEdges:
        """How the finished pixels at `ys`, `xs` join, by steps that also lead back."""
        shifts = self._shifts[np.isin(self._shifts, -self._shifts)]
        return self._label_watersheds(shifts, ys, xs)[2]

    def one_way_edges(self, ys: Array, xs: Array) -> SpillEdges:
        """Some of the paths between those pixels by any steps; all might outnumber the pixels.

        Each step gives one: from the pixel that best reaches it to the one that it best reaches.
        """
        sources, arriving, _ = self._label_watersheds(self._shifts, ys, xs)
        sinks, leaving, _ = self._label_watersheds(-self._shifts, ys, xs)
        pairs, weights = [np.empty(0, np.int64)], [np.empty(0, arriving.dtype)]
        claimed = np.flatnonzero(sources)
        sources, arriving = sources[claimed].astype(np.int64), arriving[claimed]
        for shift in self._shifts:
            ends = sinks[claimed + shift]
            used = np.flatnonzero((ends != 0) & (ends != sources))
            pair, height = _highest_of_runs(
                (sources[used] - 1) * len(ys) + ends[used] - 1,
                np.minimum(arriving[used], leaving[claimed[used] + shift]),
            )
            pairs.append(pair)
            weights.append(height)
        pair, height = np.concatenate(pairs), np.concatenate(weights)
        order = np.argsort(pair)
        pair, height = _highest_of_runs(pair[order], height[order])
        best = np.argsort(height)[::-1][: SHORTCUTS_PER_SEED * len(ys)]
        return SpillEdges(np.column_stack(np.divmod(pair[best], len(ys))), height[best])

    def _label_watersheds(
        self, shifts: Array, ys: Array, xs: Array
    ) -> tuple[Array, Array, SpillEdges]:
        from napari_microprep.kernels.reconstruction import label_watersheds

        level = self._level.copy()
        labels, ends, weights = label_watersheds(level, self._mask, shifts, self._starts[ys] + xs)
        return labels, level, SpillEdges(ends, weights)


def _highest_of_runs(keys: Array, values: Array) -> tuple[Array, Array]:
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.maximum.reduceat(values, starts)
