"""One slide on two workers beside two threads, and what 100 gigapixels ask of the scheduler.

The cluster is two processes on loopback.
"""

import pickle
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import napari_microprep as mp
from benchmarks.bench_cores import PHASES, SCALE
from benchmarks.bench_segmentation import section
from benchmarks.harness import Figure
from benchmarks.inputs import ore, tiled
from napari_microprep.engine.execution.cluster_tasks import MOST_ITEMS_PER_TASK
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.sample_data import ore_mosaic
from napari_microprep.workflow.batch.running import Batch

SHAPE = (250_000, 400_000)
STEPS = [
    {"delineate": {}},
    {"opening": {"footprint": "disk:3"}},
    {"top_hat": {"footprint": "disk:15"}},
    "invert",
]
OPTIONS = {"n_workers": 2, "threads_per_worker": 1}
OPTIONS |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def run():
    yield from one_slide()
    yield from scheduling()


def one_slide():
    nuclei, side = section(), round(8000 * SCALE)
    counting = [{"segment": {"diameter": nuclei.diameter}}, "measure_objects"]
    tissue = np.dstack([tiled(nuclei.pixels[..., colour], (side, side)) for colour in range(3)])
    jobs = {
        "Delineate and measure": ([*STEPS[:3], *PHASES[1:]], ore((3 * side, 3 * side))),
        "Segment and measure": (counting, tissue),
    }
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(**OPTIONS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for job, (steps, pixels) in jobs.items():
            mp.write(pixels, source := Path(name, "slide.ome.tif"), overwrite=True)
            # The first round loads the kernels.
            threads, workers = [_batch(steps, source, each) for each in (None, client) * 2][2:]
            yield Figure(
                f"{job} one slide of {len(pixels):,} x {len(pixels):,}, to a TIFF",
                f"{threads:.1f} s on two threads, {workers / threads:.2f} times that on workers",
            )


def _batch(steps, source, client):
    with tempfile.TemporaryDirectory() as out, Job(workers=2, client=client).active():
        start = time.perf_counter()
        (batch := Batch(mp.Recipe(steps), [source], Path(out))).run()
        assert not batch.failures(), batch.failures()
        return time.perf_counter() - start


def scheduling():
    result = mp.Recipe(STEPS)(ore_mosaic(SHAPE).replace(levels=()))
    raster = result.raster
    boxes = list(raster.bounds.split(*tile_shape(raster)))
    job = "100 gigapixels"
    tiles = "{:,} of {} x {}".format(len(boxes), *boxes[0].shape)
    yield Figure(f"{job}: tiles", f"{tiles}, in {-(-len(boxes) // MOST_ITEMS_PER_TASK)} tasks")
    shared, each = len(pickle.dumps(raster)), len(pickle.dumps(((), boxes[-1])))
    yield Figure(f"{job}: sent to the cluster", f"{shared / 1000:.1f} kB once, {each} bytes a tile")
    start = time.perf_counter()
    graph = result.data.dask
    built = f"{1000 * (time.perf_counter() - start):.0f} ms"
    size = f"{len(graph):,} tasks, {len(pickle.dumps(graph)) / 1000:.1f} kB"
    yield Figure(f"{job}: `.data` as a dask graph", f"{size}, built in {built}")
    with LocalCluster(**OPTIONS) as cluster, Client(cluster):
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
