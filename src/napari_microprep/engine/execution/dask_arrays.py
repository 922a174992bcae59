"""Rasters as dask arrays, one task per tile, and dask arrays as rasters."""

from __future__ import annotations

import itertools
import uuid
from bisect import bisect_left, bisect_right
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
from dask.blockwise import blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArraySliceDep
from dask.task_spec import DataNode, List, Task, TaskRef

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.dask_futures import Persisted
from napari_microprep.engine.execution.tiling import least_side, tile_shape
from napari_microprep.engine.raster import Array, Derived, Plane, Raster

WIDE_MARGIN = 32

_rasters: WeakValueDictionary[str, Raster] = WeakValueDictionary()


class DaskRaster(Raster):
    """A dask array that was made elsewhere."""

    worker_readable = False

    def __init__(self, array: da.Array, *, has_samples: bool) -> None:
        super().__init__(array.shape, array.dtype, has_samples=has_samples)
        self.array = array
        self.block = array.chunksize[len(self.planes)], array.chunksize[len(self.planes) + 1]
        self._persisted = Persisted.of(array)

    def read(self, plane: Plane, box: Box) -> Array:
        part = self.array[(*plane, *box.slices)]
        if self._persisted is not None:
            part = self._persisted.fetched(part)
        # The caller is one of several threads already.
        return np.asarray(part.compute(scheduler="synchronous"), dtype=self.dtype)


def raster_behind(array: da.Array) -> Raster | None:
    """The raster that `to_dask` made `array` from, so that further steps fuse with it."""
    persisted = len(array.dask.layers) == 1  # it keeps the name, and must not be computed again
    return None if persisted else _rasters.get(array.name)


def to_dask(raster: Raster, chunk: tuple[int, int] | None = None) -> da.Array:
    """`raster` as a dask array. Nothing is read or prepared until it is computed."""
    if isinstance(raster, DaskRaster):
        return raster.array
    name = f"microprep-{uuid.uuid4().hex}"
    root, _ = _root_region(raster, raster.bounds)
    if (
        isinstance(root, DaskRaster)
        and isinstance(raster, Derived)
        and root.bounds == raster.bounds
    ):
        rows, columns = (
            tuple(filter(None, sizes)) for sizes in root.array.chunks[len(root.planes) :][:2]
        )
        tiles = _merged(rows, raster.reach[0]), _merged(columns, raster.reach[1])
        array = _array(name, raster, *_graph_on_blocks(name, raster, root, *tiles))
        array = array.rechunk(_chunks(raster, rows, columns))
    else:
        array = _array(name, raster, *_graph_of_reads(name, raster, chunk or tile_shape(raster)))
    _rasters[array.name] = raster
    return array


def _array(name: str, raster: Raster, graph: Any, chunks: Any) -> da.Array:
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), raster.dtype))


def _merged(sizes: tuple[int, ...], reach: int) -> tuple[int, ...]:
    """Chunks joined until they are large beside a wide margin, which each computes anew."""
    least = least_side(reach) if reach >= WIDE_MARGIN else 0
    merged: list[int] = []
    for size in sizes:
        if merged and merged[-1] < least:
            merged[-1] += size
        else:
            merged.append(size)
    return tuple(merged)


def _root_region(raster: Raster, box: Box) -> tuple[Raster, Box]:
    while isinstance(raster, Derived):
        box = raster.needs(box)
        raster = raster.source
    return raster, box


def _chunks(raster: Raster, rows: Any, columns: Any) -> tuple[tuple[int, ...], ...]:
    wanted = (*[1] * len(raster.planes), rows, columns, *([-1] if raster.samples else []))
    return da.core.normalize_chunks(wanted, raster.shape)


def _prepare_task(name: str, raster: Raster) -> Task:
    return Task(f"prepare-{name}", _prepared, DataNode(None, raster))


def _prepared(raster: Raster) -> Raster:
    raster.prepare()
    return raster


def _graph_of_reads(name: str, raster: Raster, chunk: tuple[int, int]) -> tuple[Any, Any]:
    """Each task reads its own region. The graph stays symbolic, so its size is constant."""
    chunks = _chunks(raster, *chunk)
    prepare = _prepare_task(name, raster)
    axes = tuple(range(len(chunks)))
    reads = blockwise(
        _read, name, axes, TaskRef(prepare.key), None, ArraySliceDep(chunks), axes, numblocks={}
    )
    layers = {prepare.key: {prepare.key: prepare}, name: reads}
    return HighLevelGraph(layers, {prepare.key: set(), name: {prepare.key}}), chunks


def _read(raster: Raster, index: tuple[slice, ...]) -> Array:
    count = len(raster.planes)
    rows, columns = index[count : count + 2]
    plane = tuple(part.start for part in index[:count])
    pixels = raster.read(plane, Box(rows.start, columns.start, rows.stop, columns.stop))
    return pixels[(np.newaxis,) * count]


def _graph_on_blocks(
    name: str, raster: Derived, root: DaskRaster, rows: tuple[int, ...], columns: tuple[int, ...]
) -> tuple[Any, Any]:
    """Each task depends on the input's blocks under its margin, so each is computed once."""
    array = root.array.rechunk(_chunks(root, rows, columns))
    ys, xs = (list(itertools.accumulate(sizes, initial=0)) for sizes in (rows, columns))
    prepare = _prepare_task(name, raster)
    tasks: dict[Any, Task] = {prepare.key: prepare}
    for i, j in np.ndindex(len(rows), len(columns)):
        box = Box(ys[i], xs[j], ys[i + 1], xs[j + 1])
        _, needed = _root_region(raster, box)
        down = range(bisect_right(ys, needed.y0) - 1, bisect_left(ys, needed.y1))
        across = range(bisect_right(xs, needed.x0) - 1, bisect_left(xs, needed.x1))
        places = [(v, u) for v in down for u in across]
        boxes = DataNode(None, [Box(ys[v], xs[u], ys[v + 1], xs[u + 1]) for v, u in places])
        for plane in root.all_planes():
            blocks = List(*(TaskRef(_key(array.name, root, plane, at)) for at in places))
            key = _key(name, raster, plane, (i, j))
            where = DataNode(None, (plane, box))
            tasks[key] = Task(key, _from_blocks, TaskRef(prepare.key), where, boxes, blocks)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return graph, _chunks(raster, rows, columns)


def _key(name: str, raster: Raster, plane: Plane, place: tuple[int, int]) -> tuple[Any, ...]:
    return (name, *plane, *place, *([0] if raster.samples else []))


def _from_blocks(
    raster: Derived, where: tuple[Plane, Box], boxes: list[Box], blocks: list[Array]
) -> Array:
    plane, box = where
    root, _ = _root_region(raster, box)
    pixels = raster.rebased(_Blocks(root, boxes, blocks)).read(plane, box)
    return pixels[(np.newaxis,) * len(plane)]


class _Blocks(Raster):
    """Stands in for a dask array where some of its blocks are at hand."""

    def __init__(self, like: Raster, boxes: list[Box], blocks: list[Array]) -> None:
        super().__init__(like.shape, like.dtype, has_samples=like.samples > 0)
        self._parts = list(zip(boxes, blocks, strict=True))

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        for place, block in self._parts:
            if (shared := place & box).area:
                part = block[(0,) * len(plane)][shared.within(place).slices]
                out[shared.within(box).slices] = part
        return out
