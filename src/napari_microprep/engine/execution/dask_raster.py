"""A dask array that was made elsewhere, as a raster."""

from __future__ import annotations

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask.array as da
import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.dask_blocks import Blocks, Index
from napari_microprep.engine.execution.dask_futures import Persisted
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices

_at_hand: ContextVar[Mapping[Any, Array] | None] = ContextVar("at_hand", default=None)


@contextmanager
def blocks_at_hand(blocks: Mapping[Any, Array]) -> Iterator[None]:
    """Inside a task of a dask graph: read from the `blocks`, by their keys, that it was given."""
    token = _at_hand.set(blocks)
    try:
        yield
    finally:
        _at_hand.reset(token)


class DaskRaster(Raster):
    """Its graph runs on dask's scheduler, or on the active cluster."""

    worker_readable = False

    def __init__(self, array: da.Array, *, has_samples: bool) -> None:
        super().__init__(array.shape, array.dtype, has_samples=has_samples)
        self.array = array
        self.block = array.chunksize[len(self.planes)], array.chunksize[len(self.planes) + 1]
        self._edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in array.chunks]
        self._persisted = Persisted.of(array)
        stored, self._in_memory = _is_stored(array), _blocks_in_memory(array)
        self._blocks = None if stored else Blocks(array, len(self.planes), self._persisted)

    def __dask_tokenize__(self) -> Any:
        return self.array.name, self.samples

    def _spans(self, plane: Plane, slices: Slices | None, box: Box) -> list[tuple[int, int]]:
        samples = [(0, self.samples)] if self.samples else []
        spans = [*((i, i + 1) for i in plane), (box.y0, box.y1), (box.x0, box.x1), *samples]
        if slices:
            spans[slices.axis] = slices.start, slices.stop
        return spans

    def blocks_under(self, plane: Plane, box: Box) -> list[Index]:
        return self._blocks_under(self._spans(plane, None, box))

    def _blocks_under(self, spans: list[tuple[int, int]]) -> list[Index]:
        ranges = (
            range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
            for edges, (start, stop) in zip(self._edges, spans, strict=True)
        )
        return list(itertools.product(*ranges))

    def read(self, plane: Plane, box: Box) -> Array:
        return self._part(self._spans(plane, None, box)).reshape(self.shape_of(box))

    def read_slab(self, plane: Plane, slices: Slices, box: Box) -> Array:
        return self._part(self._spans(plane, slices, box)).reshape(-1, *self.shape_of(box))

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        out[...] = self.read_slab(plane, slices, box)

    def _part(self, spans: list[tuple[int, int]]) -> Array:
        indices, given = self._blocks_under(spans), _at_hand.get() or {}
        keys = {index: (self.array.name, *index) for index in indices}
        if all(key in given for key in keys.values()):
            return self._assembled({i: given[key] for i, key in keys.items()}, spans)
        if self._in_memory is not None:
            return self._assembled({i: self._in_memory[key] for i, key in keys.items()}, spans)
        if self._blocks is not None:
            return self._assembled(self._blocks.get(indices), spans)
        part = self.array[tuple(slice(*span) for span in spans)]
        if self._persisted is not None:
            part = self._persisted.fetched(part)
        # The caller is one of several threads already.
        return np.asarray(part.compute(scheduler="synchronous"), dtype=self.dtype)

    def _assembled(self, blocks: Mapping[Index, Array], spans: list[tuple[int, int]]) -> Array:
        out = np.empty([stop - start for start, stop in spans], self.dtype)
        for index, block in blocks.items():
            taken, placed = [], []
            for edges, i, (start, stop) in zip(self._edges, index, spans, strict=True):
                low, high = max(edges[i], start), min(edges[i + 1], stop)
                taken.append(slice(low - edges[i], high - edges[i]))
                placed.append(slice(low - start, high - start))
            out[tuple(placed)] = block[tuple(taken)]
        return out


def _blocks_in_memory(array: da.Array) -> Mapping[Any, Array] | None:
    """The blocks by their keys, if the graph simply holds them. A scheduler takes 2 ms a read."""
    layer = array.dask.layers[array.name]
    holds_arrays = layer.is_materialized() and all(type(v) is np.ndarray for v in layer.values())
    return layer if holds_arrays else None


def _is_stored(array: da.Array) -> bool:
    """Whether its blocks only have to be fetched, so that any part of one is cheap."""
    layers = array.dask.layers
    if len(layers) == 2:  # from_array and from_zarr
        return f"original-{array.name}" in layers
    if len(layers) > 1 or not layers[array.name].is_materialized():
        return False
    first = layers[array.name][(array.name, *[0] * array.ndim)]
    return isinstance(first, np.ndarray) or type(first).__name__ in ("DataNode", "Future")
