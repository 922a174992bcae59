"""Delineation in memory, and previews of the mosaic."""

import itertools

import numpy as np
import pyvips

import napari_microprep as mp
from benchmarks import vips_delineation
from benchmarks.harness import Speed, best_time
from benchmarks.inputs import FIELD, MOSAIC, mosaic_file, ore
from napari_microprep.engine.box import Box
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.workflow.history import active_steps

VIEW = Box(1000, 2000, 2080, 3920)
FOUR_STEPS = [
    {"delineate": {"threshold": 40}},
    {"opening": {"footprint": "disk:3"}},
    {"median": {"footprint": "square:3"}},
    {"top_hat": {"footprint": "disk:15"}},
]


def run():
    pyvips.cache_set_max(0)  # or it would answer a repeat from memory
    for dtype, unit in (("uint8", 1), ("uint16", 257), ("float32", 1)):
        yield _in_memory(ore(FIELD).astype(dtype) * unit, 40 * unit)
    for shape in (MOSAIC, (10119, 20238)):
        yield _preview("delineation", FOUR_STEPS[:1], shape, "50 ms")
    yield _preview("four fused steps", FOUR_STEPS, MOSAIC, "100 ms")


def _in_memory(pixels, threshold):
    def theirs():
        return vips_delineation.delineate(pyvips.Image.new_from_array(pixels), threshold).numpy()

    def ours():
        return mp.delineate(pixels, threshold=threshold)

    assert np.array_equal(ours(), theirs())
    return Speed(
        f"Delineation, {FIELD[1]} x {FIELD[0]} {pixels.dtype}",
        best_time(ours, repeats=30),
        "libvips",
        best_time(theirs, seconds=2),
        best_time(pixels.copy, repeats=30),
        target="15 times, aim 40" if pixels.dtype == np.uint8 else "",
    )


def _preview(what, steps, shape, limit):
    """From a change of the threshold to the pixels, as the widget's worker computes them."""
    image, previewer, thresholds = mp.read(mosaic_file(shape)), Previewer(), itertools.count(30)

    def change():
        first, *others = active_steps(mp.Recipe(steps).entries)
        return previewer.preview(image, [first.changed(threshold=next(thresholds)), *others], VIEW)

    pixels = change().after
    slowest = max(best_time(change, repeats=1) for _ in range(20))
    job = f"Preview of {what}, 1920 x 1080 of {shape[1]} x {shape[0]}, slowest of 20"
    return Speed(job, slowest, copy=best_time(pixels.copy), target=limit)
