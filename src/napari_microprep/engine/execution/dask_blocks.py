"""Compute the blocks of a dask array as they are asked for, and work that they share only once."""

from __future__ import annotations

import math
import threading
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import get_scheduler
from dask.task_spec import DataNode

from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.cluster import active_client, on_worker
from napari_microprep.engine.execution.dask_futures import Persisted
from napari_microprep.engine.once import holding
from napari_microprep.engine.raster import Array

Index = tuple[int, ...]

MINIMUM_BYTES, MAXIMUM_BYTES = 128 << 20, 2 << 30
"""The room for blocks, and again for unfinished shared work. It follows the array's width."""
_MOST_NEIGHBOURS = 27
"""So many blocks can overlap one."""


class Blocks:
    """Hands the graph to dask's scheduler in parts, and keeps what later parts will need."""

    def __init__(self, array: da.Array, row_axis: int, persisted: Persisted | None) -> None:
        self._arguments = array, row_axis, persisted
        self._array, self._persisted = array, persisted
        block_bytes = math.prod(array.chunksize) * array.itemsize
        three_rows = 3 * math.prod(array.numblocks[row_axis + 1 :]) + 4
        room = min(max(three_rows * block_bytes, MINIMUM_BYTES), MAXIMUM_BYTES)
        self._room = max(room // block_bytes, 1)
        self._blocks: Cache[Index, Array] = Cache(Budget(room, count=self._room))
        self._shared: dict[Any, Any] = {}
        self._done: set[Any] = set()
        self._count = 0
        self._computing = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Blocks, self._arguments

    def get(self, indices: Sequence[Index]) -> dict[Index, Array]:
        found = self._kept(indices)
        if len(found) < len(indices):
            with holding(self._computing):
                found |= self._kept(indices)
                if missing := [index for index in indices if index not in found]:
                    computed = self._compute(missing)
                    found |= {index: computed[index] for index in missing}
        return found

    def _kept(self, indices: Sequence[Index]) -> dict[Index, Array]:
        return {i: block for i in indices if (block := self._blocks.peek(i)) is not None}

    @cached_property
    def _graph(self) -> dict[Any, Any]:
        array = self._array
        graph = array.__dask_optimize__(array.__dask_graph__(), array.__dask_keys__())
        return convert_legacy_graph(dict(graph))

    @cached_property
    def _dependents(self) -> dict[Any, list[Any]]:
        dependents = defaultdict(list)
        for key in self._graph:
            for needed in self._needs(key):
                dependents[needed].append(key)
        return dependents

    def _needs(self, key: Any) -> Any:
        return getattr(self._graph.get(key), "dependencies", ())

    def _compute(self, indices: list[Index]) -> dict[Index, Array]:
        get, threads = self._scheduler()
        # Working ahead keeps a cluster busy, but a look at one corner must stay cheap.
        indices = indices + self._following(max(indices), min(2 * threads, self._count // 4))
        keys = [(self._array.name, *index) for index in indices]
        part = self._part_for(keys)
        if keys[0] in self._done:  # another pass has begun
            self._done.clear()
        self._done |= part.keys()
        waiting = {key: self._waiting_for(key) for key in part if hasattr(part[key], "func")}
        shared = self._most_wanted(waiting)
        if self._persisted is not None and on_worker():
            part = self._persisted.with_values(part)
        values = get(part, [*keys, *shared])
        self._shared |= dict(zip(shared, values[len(keys) :], strict=True))
        waiting = {key: self._waiting_for(key) for key in self._shared}
        self._shared = {key: self._shared[key] for key in self._most_wanted(waiting)}
        self._count += len(indices)
        # Views, because the cache makes them read-only and a block may be the user's own array.
        blocks = zip(indices, values, strict=False)
        return {index: self._blocks.put(index, np.asarray(block).view()) for index, block in blocks}

    def _following(self, index: Index, count: int) -> list[Index]:
        grid = self._array.numblocks
        first = int(np.ravel_multi_index(index, grid)) + 1
        numbers = range(first, min(first + min(count, self._room // 4), math.prod(grid)))
        later = (tuple(map(int, np.unravel_index(number, grid))) for number in numbers)
        return [index for index in later if index not in self._blocks.values]

    def _part_for(self, keys: list[Any]) -> dict[Any, Any]:
        part, stack = {}, list(keys)
        while stack:
            if (key := stack.pop()) in part or key not in self._graph:
                continue
            if key in self._shared:
                part[key] = DataNode(key, self._shared[key])
            else:
                part[key] = self._graph[key]
                stack += self._needs(key)
        return part

    def _waiting_for(self, key: Any) -> int:
        """What a great many tasks need, such as a minimum, is kept for a second pass too."""
        dependents = self._dependents.get(key, ())
        if len(dependents) > _MOST_NEIGHBOURS:
            return len(dependents)
        return sum(dependent not in self._done for dependent in dependents)

    def _most_wanted(self, waiting: dict[Any, int]) -> list[Any]:
        wanted = sorted(filter(waiting.get, waiting), key=lambda key: -waiting[key])
        return wanted[: self._room]

    def _scheduler(self) -> tuple[Any, int]:
        if on_worker():  # a task that waits for other tasks could wait for ever
            return dask.get, 1
        if (client := active_client() or getattr(self._persisted, "client", None)) is not None:
            return client.get, max(sum(client.nthreads().values()), 1)
        return get_scheduler(collections=[self._array]), dask.system.CPU_COUNT
