"""A result with several readers, computed once wherever the work is done."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.cluster import active_client, preparing_graph
from napari_microprep.engine.image import Image
from napari_microprep.engine.once import Once
from napari_microprep.engine.raster import Array, Plane, Raster, Region
from napari_microprep.engine.slices import Slices
from napari_microprep.io.storage import scratch


class SharedResult(Raster):
    """`source`, computed whole when it is first needed. Without room, it is computed each time.

    It waits with the workers of a cluster if they can compute it, and else in memory or in the
    scratch folder. On a cluster, in a graph on the user's dask array, its blocks are tasks too.
    """

    def __init__(self, source: Raster) -> None:
        has_samples = source.samples > 0
        super().__init__(source.shape, source.dtype, has_samples=has_samples, block=source.block)
        self.worker_readable = source.worker_readable
        self._source, self._pixels, self._is_copy = source, Once[Raster](), False
        self._blocks: Raster | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _is_copy=True)
        pixels = self._pixels.peek()
        if isinstance(pixels, scratch.ScratchRaster) and not pixels.path.exists():
            self._pixels = Once(self._source)  # it was stored on another computer

    def __dask_tokenize__(self) -> Any:
        return self._source.__dask_tokenize__()

    def prepare(self) -> None:
        self._pixels.get(self._store)

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        from napari_microprep.engine.execution.dask_arrays import reads_dask, to_dask
        from napari_microprep.engine.execution.dask_raster import DaskRaster

        is_open = self._blocks is None and self._pixels.peek() is None
        if is_open and active_client() is not None and reads_dask(self._source):
            self._blocks = DaskRaster(to_dask(self._source), has_samples=self.samples > 0)
        if self._blocks is not None:
            yield self._blocks, plane, box

    def read(self, plane: Plane, box: Box) -> Array:
        return self._pixels.get(self._store).read(plane, box)

    def read_slab(self, plane: Plane, slices: Slices, box: Box) -> Array:
        return self._pixels.get(self._store).read_slab(plane, slices, box)

    def _store(self) -> Raster:
        source = self._source
        if preparing_graph.get() and self._blocks is not None:
            return self._blocks
        if self.worker_readable and (client := active_client()) is not None:
            from napari_microprep.engine.execution.cluster_store import held

            return held(source, client)
        source.prepare()
        if self._is_copy and not preparing_graph.get():  # one of many, each with a few tiles to do
            return source
        try:
            scratch.check_room(Image(source))
        except OSError:
            return source
        return scratch.kept(source)
