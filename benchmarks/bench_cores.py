"""How well whole jobs use a second core, and what that allows on sixteen.

The serial share is the part of a two-core run's processor time during which one core stood idle,
because the work held the GIL or ran outside the pool. The speed-up is timed by itself, and also
pays for starting processes and for shared memory bandwidth. The figure for sixteen cores follows
from the share by Amdahl's law. All this needs an idle computer.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

import napari_microprep as mp
from benchmarks.bench_segmentation import section
from benchmarks.harness import MICROPREP, Figure, whole_process
from benchmarks.inputs import ore, tiled, tissue
from napari_microprep.engine.execution.job import Job
from napari_microprep.io.csv_tables import write_table
from napari_microprep.measure.objects.measurements import MeasureObjects
from napari_microprep.workflow.batch.running import Batch

SCALE = float(os.environ.get("MICROPREP_SCALE", "1"))
"""Of each side, and of the number of files: a small one only checks that all runs."""
PHASES = [{"delineate": {"threshold": 40}}, {"area_fractions": {"thresholds": [48, 105, 175]}}]


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for job, work in jobs(folder):
            timed(work, 2)  # compiles the kernels
            rounds = [[timed(work, cores) for cores in (1, 2)] for _ in range(2)]
            (one, _), (two, processor) = map(min, zip(*rounds, strict=True))
            share = min(max(2 * two / processor - 1, 0), 1)
            sixteen = 1 / (share + (1 - share) / 16)
            yield Figure(
                job,
                f"{one:.2f} s on one core, {one / two:.2f} times as fast on two; "
                f"{100 * share:.0f} % serial, so {sixteen:.1f} on 16",
            )
        mp.Recipe(PHASES).save(recipe := folder / "recipe.yaml")
        words = MICROPREP, "run", recipe, folder / "ores", "--out"
        one, two = (whole_process(*words, folder / n, "--workers", n)[0] for n in "12")
        job = "That batch of phases as a command, with its start"
        yield Figure(job, f"{one:.2f} s on one core, {one / two:.2f} times as fast on two")


def timed(work, cores):
    """Seconds on the clock, and of processor time with that of further processes."""
    with Job(workers=cores).active():
        start, used = time.perf_counter(), sum(os.times()[:4])
        work()
        return time.perf_counter() - start, sum(os.times()[:4]) - used


def jobs(folder):
    shape = round(4000 * SCALE), round(6000 * SCALE)
    size, nuclei = f"{shape[1]} x {shape[0]}", section()
    lit = (ore(shape) * np.linspace(0.6, 1, shape[1])).astype(np.uint8)
    yield f"A background and its correction, {size}", lambda: mp.correct_illumination(lit)

    slide = np.dstack([tiled(nuclei.pixels[..., colour], shape) for colour in range(3)])
    counting = [{"segment": {"diameter": nuclei.diameter}}, "measure_objects"]
    yield (
        f"Segment and measure, {size}",
        lambda: mp.measure_objects(mp.segment(slide, nuclei.diameter)),
    )

    scene, across = tissue((6000, 6000)), max(round(6 * SCALE), 2)
    places = [(900 * row, 900 * column) for row in range(across) for column in range(across)]
    tiles = [scene[y : y + 1024, x : x + 1024] for y, x in places]
    yield f"Stitch {len(tiles)} tiles of 1024 x 1024", lambda: np.asarray(mp.stitch(tiles, places))

    ids = np.arange(1, shape[0] * shape[1] // 64 + 1, dtype=np.uint32).reshape(shape[0] // 8, -1)
    labels = mp.Image(np.kron(ids, np.pad(np.ones((6, 6), np.uint32), 1)), labels=True)
    table = MeasureObjects.create().measure(labels)
    for path in folder / "objects.csv", folder / "objects.parquet":
        job = f"Write {len(table.rows):,} objects as {path.suffix}"
        yield job, lambda path=path: write_table(table, path, overwrite=True)

    def batch(steps, inputs):
        Batch(mp.Recipe(steps), [folder / inputs], Path(tempfile.mkdtemp(dir=folder))).run()

    for kind, field, count, steps in (
        ("ores", ore(), round(600 * SCALE), PHASES),
        ("nuclei", nuclei.pixels[:256, :256], round(200 * SCALE), counting),
    ):
        (folder / kind).mkdir()
        for index in range(count):
            tifffile.imwrite(folder / kind / f"{index}.tif", np.roll(field, 5 * index, axis=1))
        job = f"A batch of {count} fields of {kind}, {len(field)} x {len(field)}"
        yield job, lambda steps=steps, kind=kind: batch(steps, kind)
