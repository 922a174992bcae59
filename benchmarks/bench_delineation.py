"""Delineation in memory, and previews of the mosaic."""

import itertools

import pyvips

import napari_microprep as mp
from benchmarks import opencv_best, vips_delineation
from benchmarks.harness import Speed, against_fastest, best_time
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
    yield _preview("delineation", FOUR_STEPS[:1], MOSAIC)
    yield _preview("four fused steps", FOUR_STEPS, MOSAIC)


def _in_memory(pixels, threshold):
    def libvips():
        return vips_delineation.delineate(pyvips.Image.new_from_array(pixels), threshold).numpy()

    return against_fastest(
        f"`delineate`, {pixels.dtype}",
        lambda: mp.delineate(pixels, threshold=threshold),
        {
            "OpenCV: erode, dilate, compare": lambda: opencv_best.delineate(pixels, threshold),
            "libvips": libvips,
        },
    )


def _preview(what, steps, shape):
    """From a change of the threshold to the pixels, as the widget's worker computes them."""
    image, previewer, thresholds = mp.read(mosaic_file(shape)), Previewer(), itertools.count(30)

    def change():
        first, *others = active_steps(mp.Recipe(steps).entries)
        return previewer.preview(image, [first.changed(threshold=next(thresholds)), *others], VIEW)

    change()
    slowest = max(best_time(change, repeats=1) for _ in range(20))
    job = f"Preview of {what}, 1920 x 1080 of {shape[1]} x {shape[0]}, slowest of 20"
    return Speed(job, slowest)
