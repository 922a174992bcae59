"""Rasters as dask arrays, with one task per tile, or per slab if a step reaches across Z."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.blockwise import blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArraySliceDep
from dask.task_spec import DataNode, List, Task, TaskRef

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.cluster import on_worker, preparing_graph
from napari_microprep.engine.execution.dask_raster import DaskRaster, blocks_at_hand
from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.engine.execution.tiling import Slab, least_side, slab_thickness, tile_shape
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.slices import Slices

WIDE_MARGIN = 32

_rasters: WeakValueDictionary[str, Raster] = WeakValueDictionary()


def raster_behind(array: da.Array) -> Raster | None:
    """The raster that `to_dask` made `array` from, so that further steps fuse with it."""
    persisted = len(array.dask.layers) == 1  # it keeps the name, and must not be computed again
    return None if persisted else _rasters.get(array.name)


def to_dask(
    raster: Raster, chunk: tuple[int, int] | None = None, *, keyed: bool = True
) -> da.Array:
    """`raster` as a dask array. Nothing is read or prepared until it is computed.

    If `keyed`, the same pixels have the same keys, which takes a pass over those in memory.
    """
    if isinstance(raster, DaskRaster):
        return raster.array
    name = f"microprep-{tokenize(raster, chunk) if keyed else uuid.uuid4().hex}"
    if (root := _dask_source(raster)) is not None:
        rows, columns = (
            tuple(filter(None, sizes)) for sizes in root.array.chunks[len(root.planes) :][:2]
        )
        narrow = 0 if raster.depth else WIDE_MARGIN
        tiles = _merged(rows, raster.reach[0], narrow), _merged(columns, raster.reach[1], narrow)
        chunks = _chunks(raster, *tiles)
        array = _array(name, raster, *_graph_on_blocks(name, raster, chunks))
        count = len(raster.planes)
        array = array.rechunk({count: rows, count + 1: columns})
    else:
        chunks = _chunks(raster, *(chunk or tile_shape(raster)))
        graph = _graph_on_blocks if reads_dask(raster) else _graph_of_reads
        array = _array(name, raster, *graph(name, raster, chunks))
    _rasters[array.name] = raster
    return array


def reads_dask(raster: Raster) -> bool:
    """Whether its tiles are computed from the blocks of a dask array."""
    return any(_dask_regions(raster, [(0,) * len(raster.planes)], raster.bounds))


def _array(name: str, raster: Raster, graph: Any, chunks: Any) -> da.Array:
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), raster.dtype))


def _merged(sizes: tuple[int, ...], reach: int, narrow: int) -> tuple[int, ...]:
    """Chunks joined until they are large beside a wide margin, which each computes anew."""
    least = least_side(reach) if reach >= narrow else 0
    merged: list[int] = []
    for size in sizes:
        if merged and merged[-1] < least:
            merged[-1] += size
        else:
            merged.append(size)
    return tuple(merged)


def _dask_source(raster: Raster) -> DaskRaster | None:
    """The dask array that the chain starts from, if the result is of its size."""
    root = raster
    while isinstance(getattr(root, "source", None), Raster):
        root = root.source  # type: ignore[attr-defined]
    return root if isinstance(root, DaskRaster) and root.bounds == raster.bounds else None


def _dask_regions(
    raster: Raster, planes: list[Plane], box: Box
) -> Iterator[tuple[DaskRaster, Plane, Box]]:
    waiting, seen = [(raster, plane, box) for plane in planes], set()
    while waiting:
        raster, plane, box = waiting.pop()
        if box.area and (key := (id(raster), plane, box)) not in seen:  # slices share neighbours
            seen.add(key)
            if isinstance(raster, DaskRaster):
                yield raster, plane, box
            waiting += raster.regions(plane, box)


def _chunks(raster: Raster, rows: Any, columns: Any) -> tuple[tuple[int, ...], ...]:
    wanted = [*[1] * len(raster.planes), rows, columns, *([-1] if raster.samples else [])]
    if raster.depth:
        area = min(np.max(rows), raster.height) * min(np.max(columns), raster.width)
        wanted[raster.depth_axis] = slab_thickness(raster, int(area))
    return da.core.normalize_chunks(tuple(wanted), raster.shape)


def _slab_at(raster: Raster, index: Sequence[slice]) -> Slab:
    count, axis = len(raster.planes), raster.depth_axis
    rows, columns = index[count : count + 2]
    slices = Slices(axis, index[axis].start, index[axis].stop) if raster.depth else None
    box = Box(rows.start, columns.start, rows.stop, columns.stop)
    return Slab(tuple(part.start for part in index[:count]), slices, box)


def _prepare_task(name: str, raster: Raster) -> Task:
    return Task(f"prepare-{name}", _prepared, DataNode(None, raster))


def _prepared(raster: Raster) -> Raster:
    """On a worker, its passes go to the whole cluster; this task's thread is free meanwhile."""
    with ExitStack() as stack:
        stack.callback(preparing_graph.reset, preparing_graph.set(True))
        if raster.worker_readable and on_worker() and current_job() is None:
            from distributed import worker_client

            stack.enter_context(Job(client=stack.enter_context(worker_client())).active())
        raster.prepare()
    return raster


def _graph_of_reads(name: str, raster: Raster, chunks: Any) -> tuple[Any, Any]:
    """Each task reads its own region. The graph stays symbolic, so its size is constant."""
    prepare = _prepare_task(name, raster)
    axes = tuple(range(len(chunks)))
    reads = blockwise(
        _read, name, axes, TaskRef(prepare.key), None, ArraySliceDep(chunks), axes, numblocks={}
    )
    layers = {prepare.key: {prepare.key: prepare}, name: reads}
    return HighLevelGraph(layers, {prepare.key: set(), name: {prepare.key}}), chunks


def _read(raster: Raster, index: tuple[slice, ...]) -> Array:
    return _slab_at(raster, index).read(raster).reshape([part.stop - part.start for part in index])


def _graph_on_blocks(name: str, raster: Raster, chunks: Any) -> tuple[Any, Any]:
    """Each task depends on the blocks of every input under its margin, so each is computed once."""
    prepare = _prepare_task(name, raster)
    tasks: dict[Any, Task] = {prepare.key: prepare}
    inputs = {}
    places = da.core.slices_from_chunks(chunks)
    for index, place in zip(np.ndindex(*map(len, chunks)), places, strict=True):
        slab = _slab_at(raster, place)
        keys: dict[Any, None] = {}
        for root, *where in _dask_regions(raster, slab.planes, slab.box):
            inputs[root.array.name] = root.array
            keys |= {(root.array.name, *at): None for at in root.blocks_under(*where)}  # type: ignore
        wanted, blocks = DataNode(None, (place, list(keys))), List(*map(TaskRef, keys))
        tasks[name, *index] = Task(
            (name, *index), _from_blocks, TaskRef(prepare.key), wanted, blocks
        )
    return HighLevelGraph.from_collections(name, tasks, list(inputs.values())), chunks


def _from_blocks(
    raster: Raster, wanted: tuple[tuple[slice, ...], list[Any]], blocks: list[Array]
) -> Array:
    place, keys = wanted
    with blocks_at_hand(dict(zip(keys, blocks, strict=True))):
        return _read(raster, place)
