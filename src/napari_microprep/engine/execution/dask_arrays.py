"""Rasters as dask arrays, with one task per tile."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Iterator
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
from napari_microprep.engine.execution.dask_raster import DaskRaster, blocks_at_hand
from napari_microprep.engine.execution.tiling import least_side, tile_shape
from napari_microprep.engine.raster import Array, Plane, Raster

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
        tiles = _merged(rows, raster.reach[0]), _merged(columns, raster.reach[1])
        array = _array(name, raster, *_graph_on_blocks(name, raster, _chunks(raster, *tiles)))
        array = array.rechunk(_chunks(raster, rows, columns))
    else:
        chunks = _chunks(raster, *(chunk or tile_shape(raster)))
        foreign = any(_dask_regions(raster, (0,) * len(raster.planes), raster.bounds))
        graph = _graph_on_blocks if foreign else _graph_of_reads
        array = _array(name, raster, *graph(name, raster, chunks))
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


def _dask_source(raster: Raster) -> DaskRaster | None:
    """The dask array that the chain starts from, if the result is of its size."""
    root = raster
    while isinstance(getattr(root, "source", None), Raster):
        root = root.source  # type: ignore[attr-defined]
    return root if isinstance(root, DaskRaster) and root.bounds == raster.bounds else None


def _dask_regions(
    raster: Raster, plane: Plane, box: Box
) -> Iterator[tuple[DaskRaster, Plane, Box]]:
    if not box.area:
        return
    if isinstance(raster, DaskRaster):
        yield raster, plane, box
    for region in raster.regions(plane, box):
        yield from _dask_regions(*region)


def _chunks(raster: Raster, rows: Any, columns: Any) -> tuple[tuple[int, ...], ...]:
    wanted = (*[1] * len(raster.planes), rows, columns, *([-1] if raster.samples else []))
    return da.core.normalize_chunks(wanted, raster.shape)


def _prepare_task(name: str, raster: Raster) -> Task:
    return Task(f"prepare-{name}", _prepared, DataNode(None, raster))


def _prepared(raster: Raster) -> Raster:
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
    count = len(raster.planes)
    rows, columns = index[count : count + 2]
    plane = tuple(part.start for part in index[:count])
    pixels = raster.read(plane, Box(rows.start, columns.start, rows.stop, columns.stop))
    return pixels[(np.newaxis,) * count]


def _graph_on_blocks(name: str, raster: Raster, chunks: Any) -> tuple[Any, Any]:
    """Each task depends on the blocks of every input under its margin, so each is computed once."""
    count = len(raster.planes)
    ys, xs = (list(itertools.accumulate(sizes, initial=0)) for sizes in chunks[count : count + 2])
    prepare = _prepare_task(name, raster)
    tasks: dict[Any, Task] = {prepare.key: prepare}
    inputs = {}
    for index in np.ndindex(*map(len, chunks)):
        plane, (i, j) = index[:count], index[count : count + 2]
        box = Box(ys[i], xs[j], ys[i + 1], xs[j + 1])
        keys: dict[Any, None] = {}
        for root, *where in _dask_regions(raster, plane, box):
            inputs[root.array.name] = root.array
            keys |= {(root.array.name, *at): None for at in root.blocks_under(*where)}  # type: ignore
        wanted, blocks = DataNode(None, (plane, box, list(keys))), List(*map(TaskRef, keys))
        tasks[name, *index] = Task(
            (name, *index), _from_blocks, TaskRef(prepare.key), wanted, blocks
        )
    return HighLevelGraph.from_collections(name, tasks, list(inputs.values())), chunks


def _from_blocks(
    raster: Raster, wanted: tuple[Plane, Box, list[Any]], blocks: list[Array]
) -> Array:
    plane, box, keys = wanted
    with blocks_at_hand(dict(zip(keys, blocks, strict=True))):
        return raster.read(plane, box)[(np.newaxis,) * len(plane)]
