"""Read dask arrays whose blocks are held by a cluster."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import dask.array as da
from dask.core import flatten
from dask.task_spec import DataNode

from napari_microprep.engine.execution.cluster import connect, on_worker

_client_of_worker = cache(connect)


class Persisted:
    """Fetches blocks and starts no task, for which a reader on a worker could wait for ever."""

    def __init__(self, client: Any) -> None:
        self.client, self._address = client, client.scheduler.address

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "client": None}

    @classmethod
    def of(cls, array: da.Array) -> Persisted | None:
        """None unless `array` depends on futures. It waits until those have their values."""
        if "distributed" not in sys.modules:
            return None
        from distributed import futures_of, wait

        layers = array.dask.layers.values()
        futures = futures_of([dict(layer) for layer in layers if layer.is_materialized()])
        if not futures:
            return None
        with futures[0].client.as_current():
            wait(futures)
        return cls(futures[0].client)

    def fetched(self, part: da.Array) -> da.Array:
        """`part` with values in place of the futures that it needs."""
        graph = dict(part.dask.cull(set(flatten(part.__dask_keys__()))))
        return da.Array(self.with_values(graph), part.name, part.chunks, meta=part)

    def with_values(self, graph: dict[Any, Any]) -> dict[Any, Any]:
        """`graph` with values in place of its futures."""
        from distributed import futures_of

        # An optimised graph only names the futures that it needs.
        named = {key for task in graph.values() for key in getattr(task, "dependencies", ())}
        keys = list({future.key for future in futures_of(graph)} | (named - graph.keys()))
        return graph | {key: DataNode(key, block) for key, block in self.values(keys).items()}

    def values(self, keys: list[Any]) -> dict[Any, Any]:
        """By key, since `Client.gather` serves only the client that made the futures."""
        from distributed.utils_comm import gather_from_workers

        client, found = self.client or _client_of_worker(self._address), {}
        if client.status == "running" and on_worker():
            holders = client.sync(client.scheduler.who_has, keys=keys)
            found = client.sync(gather_from_workers, holders, client.rpc)[0]
        elif client.status == "running":  # the user's computer may reach only the scheduler
            found = client.sync(client.scheduler.gather, keys=keys).get("data", {})
        if len(found) < len(keys):
            raise OSError("the cluster no longer holds all of the array: persist it again")
        return found
