"""What a 100-gigapixel image asks of the scheduler. The cluster is two processes on loopback."""

import pickle
import time

from distributed import Client, LocalCluster

import napari_microprep as mp
from benchmarks.harness import Figure
from napari_microprep.engine.execution.cluster_tasks import MOST_ITEMS_PER_TASK
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.sample_data import ore_mosaic

SHAPE = (250_000, 400_000)
STEPS = [
    {"delineate": {}},
    {"opening": {"footprint": "disk:3"}},
    {"top_hat": {"footprint": "disk:15"}},
    "invert",
]


def run():
    result = mp.Recipe(STEPS)(ore_mosaic(SHAPE).replace(levels=()))
    raster = result.raster
    boxes = list(raster.bounds.split(*tile_shape(raster)))
    job = "100 gigapixels, four fused steps"
    tiles = "{:,} of {} x {}".format(len(boxes), *boxes[0].shape)
    yield Figure(f"{job}: tiles", f"{tiles}, in {-(-len(boxes) // MOST_ITEMS_PER_TASK)} tasks")
    shared, each = len(pickle.dumps(raster)), len(pickle.dumps(((), boxes[-1])))
    yield Figure(f"{job}: sent to the cluster", f"{shared / 1000:.1f} kB once, {each} bytes a tile")
    start = time.perf_counter()
    graph = result.data.dask
    built = f"{1000 * (time.perf_counter() - start):.0f} ms"
    size = f"{len(graph):,} tasks, {len(pickle.dumps(graph)) / 1000:.1f} kB"
    yield Figure(f"{job}: `.data` as a dask graph", f"{size}, built in {built}")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        empty = _seconds(len, boxes)
        sample = boxes[:: len(boxes) // 300]
        _seconds(lambda box: raster.read((), box).size, sample[:8])
        real = 2 * _seconds(lambda box: raster.read((), box).size, sample) / len(sample)
    per_task = f"{1000 * empty / len(boxes):.2f} ms a tile"
    yield Figure(f"{job}: scheduling every tile, with no work in it", f"{empty:.0f} s, {per_task}")
    yield Figure(f"{job}: generating and filtering one tile on one core", f"{1000 * real:.0f} ms")


def _seconds(function, boxes):
    start = time.perf_counter()
    assert sum(1 for _ in map_tasks(function, boxes, label="", worker_readable=True)) == len(boxes)
    return time.perf_counter() - start
