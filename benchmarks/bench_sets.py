"""A folder of slices: opening 10,000 of them, and a chain of filters across Z to OME-Zarr."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

import napari_microprep as mp
from benchmarks.harness import MICROPREP, Figure, Speed, whole_process
from benchmarks.inputs import WORK, ore

SIDE = 1600
SLICES = (160, 1600)
"""The second makes 4 gigavoxels."""
CHAIN = [
    {"median": {"footprint": "cube:3"}},
    {"gaussian_blur": {"sigma": 1, "sigma_z": 1}},
    {"opening": {"footprint": "ball:2"}},
]
MEASURING = [
    {"label_phases": {"thresholds": [90]}},
    {"keep_objects": {"ids": [1]}},
    {"label": {}},
    {"measure_objects": {}},
]


def slices(folder, count, side):
    """Sections of the ore that drift by a pixel from each to the next."""
    folder.mkdir()
    field = ore((side, side))
    for z in range(count):
        tifffile.imwrite(folder / f"slice{z:05}.tif", np.roll(field, z, axis=1))
    return folder


def opening(work):
    folder = slices(work / "small", 10_000, 32)
    start = time.perf_counter()
    assert mp.read(folder).shape == (10_000, 32, 32)
    return Figure("Open a folder of 10,000 slices", f"{time.perf_counter() - start:.2f} s")


def chain(work, count):
    folder = slices(work / str(count), count, SIDE)
    for job, steps in (
        ("three filters in 3-D to OME-Zarr", CHAIN),
        ("threshold, label and measure", MEASURING),
    ):
        (recipe := work / "recipe.yaml").write_text(json.dumps({"version": 3, "steps": steps}))
        with tempfile.TemporaryDirectory(dir=work) as out:
            options = "--out", out, "--sets", "--format", "ome.zarr", "--quiet"
            seconds, peak = whole_process(MICROPREP, "run", recipe, folder, *options)
        yield Speed(f"{count} slices of {SIDE} x {SIDE}: {job}", seconds, peak_mb=peak)


def run():
    WORK.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as work:
        yield opening(Path(work))
        for count in SLICES:
            yield from chain(Path(work), count)
