"""Measuring: accuracy on known scenes, speed beside peers, and memory on the mosaic."""

import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import tifffile
from scipy import ndimage
from skimage import feature

import napari_microprep as mp
from benchmarks.harness import MICROPREP, Figure, Speed, best_time, whole_process
from benchmarks.inputs import FIELD, mosaic_file, ore
from benchmarks.orchard import f1_score, orchard
from benchmarks.ore_study import VIGNETTE, false_middle, phases_in, stages
from napari_microprep.sample_data import ore_section

THRESHOLDS = [40, 78, 170]

# What the Measure widget does: the phases come from the histogram, without a second pass.
HISTOGRAM_AND_PHASES = """
import sys, napari_microprep as mp
from napari_microprep.measure.distribution import count_levels
from napari_microprep.measure.phases import phases_of
from napari_microprep.measure.scope import Scope
assert phases_of(count_levels(Scope(mp.read(sys.argv[1]), (), "luminance")), [40, 78, 170])
"""
VIPS_HISTOGRAM = """
import sys, pyvips
pyvips.Image.new_from_file(sys.argv[1], access="sequential").hist_find().write_to_memory()
"""
OUR_COUNT = """
import sys, napari_microprep as mp
from napari_microprep.measure.objects import Objects
objects = Objects.create(thresholds=[40, 78, 170], phase=int(sys.argv[2]))
assert len(objects.measure(mp.read(sys.argv[1])).rows)
"""
DASK_IMAGE_COUNT = """
import sys, dask.array as da, numpy as np, tifffile
from dask_image import ndmeasure
mask = da.from_array(tifffile.memmap(sys.argv[1], mode="r"), 2048, name=False) >= 170
assert ndmeasure.label(mask, np.ones((3, 3)))[1].compute()
"""


def timed(function):
    function()
    return best_time(function)


def the_point_of_the_product():
    section = ore_section((2048, 2048), vignette=VIGNETTE)
    for name, image in stages(section).items():
        found = phases_in(image)
        wrong, false = np.mean(found != section.phases), false_middle(found, section.phases).mean()
        yield Figure(
            f"Generated ore, {name}: misclassified pixels, and area of false middle phases",
            f"{100 * wrong:.2f} % and {100 * false:.2f} %",
        )


def blobs():
    scenes = [orchard(noise=noise, seed=seed) for seed, noise in enumerate([12, 12, 20, 30, 30])]
    scores = [f1_score(mp.find_blobs(image, radius=10), trees, 5) for image, trees in scenes]
    yield Figure(
        f"Blobs in 5 generated orchards ({sum(len(trees) for _, trees in scenes):,} trees): "
        "lowest F1, within half a radius",
        f"{min(scores):.3f}",
        "at least 0.98",
    )
    image, sigma = np.tile(scenes[0][0], (2, 2)), 10 / np.sqrt(2)
    yield Speed(
        "Find blobs of radius 10, 2048 x 2048",
        timed(lambda: mp.find_blobs(image, radius=10)),
        "scikit-image's blob_log at one scale",
        best_time(lambda: feature.blob_log(image, sigma, sigma, num_sigma=1, threshold=0.05)),
        best_time(image.copy),
    )


def in_memory():
    image = ore(FIELD)
    copy = best_time(image.copy)
    yield Speed(
        "Histogram, 4000 x 3000",
        timed(lambda: mp.histogram(image)),
        "OpenCV",
        timed(lambda: cv2.calcHist([image], [0], None, [256], [0, 256])),
        copy,
    )
    yield Speed(
        "Area fractions, 4000 x 3000",
        timed(lambda: mp.area_fractions(image, THRESHOLDS)),
        "NumPy",
        timed(lambda: [np.count_nonzero(image >= threshold) for threshold in THRESHOLDS]),
        copy,
    )
    job, ours = (
        "Objects with area and centre, 4000 x 3000",
        timed(lambda: mp.find_objects(image, [78])),
    )
    by_opencv = timed(lambda: cv2.connectedComponentsWithStats((image >= 78).view(np.uint8)))
    yield Speed(job, ours, "OpenCV", by_opencv, copy)
    by_scipy = timed(lambda: ndimage.label(image >= 78, np.ones((3, 3))))
    yield Speed(job, ours, "SciPy, labels only", by_scipy, copy)


def process(job, ours, peer="", theirs=None, target=""):
    seconds, peak = whole_process(*ours)
    peer_seconds, peer_peak = whole_process(*theirs) if theirs else (None, None)
    return Speed(job, seconds, peer, peer_seconds, None, peak, peer_peak, target)


def script(text, *arguments):
    return sys.executable, "-c", text, *arguments


def from_files(folder):
    mosaic, part = mosaic_file(), folder / "part.tif"
    whole_process(*script(HISTOGRAM_AND_PHASES, mosaic))  # both sides read from the page cache
    yield process(
        "Histogram and area fractions in one pass, 64000 x 32000",
        script(HISTOGRAM_AND_PHASES, mosaic),
        "libvips, histogram only",
        script(VIPS_HISTOGRAM, mosaic),
        "512 MB",
    )
    yield process(
        "microprep find-objects to CSV, 64000 x 32000, sulphide",
        (
            MICROPREP,
            "find-objects",
            mosaic,
            folder / "objects.csv",
            "--thresholds",
            "170",
            "--quiet",
        ),
        target="1 GB",
    )
    yield process(
        "Objects, 64000 x 32000, the phase with millions of specks",
        script(OUR_COUNT, mosaic, 3),
        target="1 GB",
    )
    tifffile.imwrite(part, ore((8192, 8192)))
    yield process(
        "Objects, 8192 x 8192, sulphide",
        script(OUR_COUNT, part, 4),
        "dask-image, count only",
        script(DASK_IMAGE_COUNT, part),
    )


def run():
    yield from the_point_of_the_product()
    yield from blobs()
    yield from in_memory()
    with tempfile.TemporaryDirectory() as folder:
        yield from from_files(Path(folder))
