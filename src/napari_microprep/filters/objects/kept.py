"""Store a result that several passes will read."""

from __future__ import annotations

from napari_microprep.engine.execution.runner import run_tasks
from napari_microprep.engine.execution.tiling import compute, tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import ArrayRaster, Raster
from napari_microprep.io.storage import scratch


def kept(raster: Raster) -> Raster:
    """`raster` computed once: into memory if it is small, and else into the scratch folder."""
    if isinstance(raster, ArrayRaster):
        return raster
    if raster.nbytes <= scratch.MEMORY_BYTES // 4:  # several may be needed at once
        return ArrayRaster(compute(raster), has_samples=raster.samples > 0)
    scratch.check_room(Image(raster))
    raster.prepare()
    stored = scratch.ScratchRaster(raster.shape, raster.dtype, has_samples=raster.samples > 0)
    boxes = list(raster.bounds.split(*tile_shape(raster)))
    tiles = [(plane, box) for plane in raster.all_planes() for box in boxes]
    run_tasks(lambda tile: stored.write(*tile, raster.read(*tile)), tiles, label="Computing")
    return stored
