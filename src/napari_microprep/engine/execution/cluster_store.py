"""Compute a raster once on a cluster, and leave its pixels with the workers."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from operator import getitem
from typing import Any

from distributed import wait

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Cache
from napari_microprep.engine.execution.dask_futures import Persisted
from napari_microprep.engine.execution.job import check_cancelled, without_counts
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import Slab, slabs, tile_shape
from napari_microprep.engine.raster import Array, Plane, Raster


def held(source: Raster, client: Any, together: Sequence[list[Plane]] = ()) -> Raster:
    """`source`, computed now by the workers of `client`; or as it is, if they lack the room.

    Each list of planes in `together` is computed by one worker. By default, each tile is.
    """
    source.prepare()
    # What does not fit into a worker's memory, dask moves to that worker's disk.
    disks = dict(client.run(_free_disk, on_error="ignore").values())
    if disks and 2 * source.nbytes > sum(disks.values()):
        return source
    shape = tile_shape(source)
    boxes = list(source.bounds.split(*shape))
    groups = [slabs(source, boxes, planes) for planes in together]
    return _Held(source, client, shape, groups or [[slab] for slab in slabs(source, boxes)])


def _free_disk(dask_worker: Any) -> tuple[str, int]:
    return dask_worker.ip, shutil.disk_usage(dask_worker.local_directory).free


class _Held(Raster):
    """A tile that was lost with its worker is computed by its reader, which so never waits."""

    def __init__(
        self, source: Raster, client: Any, shape: tuple[int, int], groups: list[list[Slab]]
    ) -> None:
        super().__init__(source.shape, source.dtype, has_samples=source.samples > 0, block=shape)
        self._source, self._cluster = source, Persisted(client)
        self._fetched: Cache[str, Array] = Cache()
        self._places: dict[tuple[Plane, Box], tuple[str, int]] = {}
        self._futures = []
        task = partial(_read, source)
        results = map_tasks(task, groups, label="Computing", worker_readable=True, leave=True)
        for result, group in zip(results, groups, strict=True):
            for number, slab in enumerate(group):
                self._futures.append(
                    future := client.submit(reduce, getitem, (0, 0, number), result)
                )
                for index, plane in enumerate(slab.planes):
                    self._places[plane, slab.box] = future.key, index
        while not all(future.done() for future in self._futures):
            check_cancelled()
            with suppress(TimeoutError), client.as_current():
                wait(self._futures, timeout=0.25)

    def __getstate__(self) -> dict[str, Any]:
        """A copy reads the tiles, and does not keep them alive."""
        return {**vars(self), "_futures": []}

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        for part in box.split(*self.block):
            tile = part.snapped(*self.block) & self.bounds
            key, index = self._places[plane, tile]
            try:
                pixels = self._fetched.get(key, self._fetch)[index][part.within(tile).slices]
            except OSError:
                with without_counts():
                    pixels = self._source.read(plane, part)
            out[part.within(box).slices] = pixels
        return out

    def _fetch(self, key: str) -> Array:
        pixels: Array = self._cluster.values([key])[key]
        return pixels


def _read(source: Raster, group: list[Slab]) -> list[Array]:
    # Copies, since a view would keep all that it is a part of.
    return [slab.read(source).copy() for slab in group]
