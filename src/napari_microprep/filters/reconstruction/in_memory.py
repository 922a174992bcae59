"""One reconstruction that fits in memory."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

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
    """Edges from node ``ends[i, 0]`` to node ``ends[i, 1]``, that carry at most ``weights[i]``."""

    ends: Array
    weights: Array


class InMemoryReconstruction:
    """A `level` that rises under a `mask`; each pixel raises those at `offsets` from it.

    The `shape` is that of a plane or of a volume.

    Attributes
    ----------
    flat_level, flat_mask
        The same memory as vectors, with a frame of zeros as wide as the offsets reach.
    starts, stride, strides, shifts
        In those vectors: the first pixel of each row, the step between rows, that along each axis,
        and the offsets.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], offsets: Array) -> None:
        frame = np.abs(offsets).max(axis=0)
        self._inside = tuple(slice(wide, wide + n) for wide, n in zip(frame, shape, strict=True))
        self._shape, self._width = tuple((shape + 2 * frame).tolist()), shape[-1]
        if math.prod(self._shape) >= 1 << 32:  # the flood numbers them in 32 bits
            raise ValueError(
                "more than 4 billion voxels cannot be reconstructed at once: crop them"
            )
        self.strides = np.array([math.prod(self._shape[axis + 1 :]) for axis in range(len(shape))])
        self.stride = self._shape[-1]
        self.flat_level, self.level = self.framed(dtype)
        self.flat_mask, self.mask = self.framed(dtype)
        rows = np.indices((*shape[:-1], 1)).reshape(len(shape), -1).T
        self.starts = (rows + frame) @ self.strides
        shifts = offsets @ self.strides
        # A flood takes the last step first: along the row, which is in the cache.
        self.shifts = np.array(sorted(shifts[shifts != 0], key=abs, reverse=True), np.int64)

    def framed(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Zeros in the same layout: as a vector, and the part of it that is the image."""
        zeros = np.zeros(self._shape, dtype)
        return zeros.ravel(), zeros[self._inside]

    def reconstruct(self) -> None:
        """Raise `level` until nothing changes.

        Sweeps do the bulk of the work, many pixels at a time. The flood that ends it is exact
        whatever they left, so threads may sweep adjoining bands without waiting for each other.
        """
        from napari_microprep.kernels import reconstruction

        arrays = self.flat_level, self.flat_mask, self.shifts
        sweep = partial(reconstruction.sweep, *arrays, width=self._width, stride=self.stride)
        count = max(min(worker_count(), self.level.size // BAND_AREA, MAX_SWEEPS // 2), 1)
        bands = np.array_split(self.starts, count)
        for _ in range(MAX_SWEEPS):
            if sum(map_tasks(sweep, bands, label=LABEL)) <= WORTH_ANOTHER_SWEEP * self.level.size:
                break
        for _ in reconstruction.flood(*arrays, self.starts, self._width):
            check_cancelled()

    def two_way_edges(self, ys: Array, xs: Array) -> SpillEdges:
        """How the finished pixels at `ys`, `xs` join, by steps that also lead back."""
        shifts = self.shifts[np.isin(self.shifts, -self.shifts)]
        return self._label_watersheds(shifts, ys, xs)[2]

    def one_way_edges(self, ys: Array, xs: Array) -> SpillEdges:
        """Some of the paths between those pixels by any steps; all might outnumber the pixels.

        Each step gives one: from the pixel that best reaches it to the one that it best reaches.
        """
        sources, arriving, _ = self._label_watersheds(self.shifts, ys, xs)
        sinks, leaving, _ = self._label_watersheds(-self.shifts, ys, xs)
        pairs, weights = [np.empty(0, np.int64)], [np.empty(0, arriving.dtype)]
        claimed = np.flatnonzero(sources)
        sources, arriving = sources[claimed].astype(np.int64), arriving[claimed]
        for shift in self.shifts:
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

        level = self.flat_level.copy()
        labels, ends, weights = label_watersheds(
            level, self.flat_mask, shifts, self.starts[ys] + xs
        )
        return labels, level, SpillEdges(ends, weights)


def _highest_of_runs(keys: Array, values: Array) -> tuple[Array, Array]:
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.maximum.reduceat(values, starts)
