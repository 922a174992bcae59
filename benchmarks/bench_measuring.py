"""Histograms, phases and liberation: speed beside peers, and memory on the mosaic."""

import sys

import cv2
import numpy as np
from scipy import ndimage

import napari_microprep as mp
from benchmarks.harness import Speed, against_fastest, whole_process
from benchmarks.inputs import FIELD, mosaic_file, ore
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.liberation.pores import porosity
from napari_microprep.sample_volume import sandstone

THRESHOLDS = [40, 78, 170]
AS_GIVEN = {"remove_halos": False}
"""The peer takes a map as it is."""

OUR_HISTOGRAM = "import sys, napari_microprep as mp; mp.histogram(mp.read(sys.argv[1]))"
VIPS_HISTOGRAM = """
import sys, pyvips
pyvips.Image.new_from_file(sys.argv[1], access="sequential").hist_find().write_to_memory()
"""
OUR_LIBERATION = """
import sys, warnings, napari_microprep as mp
warnings.simplefilter("ignore")
assert mp.liberation(mp.label_phases(mp.read(sys.argv[1]), [40, 78, 170]))["particles"].all()
"""


def all_levels(image):
    counts, edges = mp.histogram(image)
    return np.pad(counts, (edges[0], 256 - edges[-1]))


def opencv_histogram(image):
    return cv2.calcHist([image], [0], None, [256], [0, 256]).ravel()


def shares(reaching, size):
    return -np.diff([size, *reaching, 0]) / size


def liberated_by_opencv(phases):
    """The liberated shares alone: no grains, sizes or boundaries."""
    count, particles = cv2.connectedComponents((phases > 1).view(np.uint8))
    own = np.bincount((5 * particles + phases).ravel(), minlength=5 * count).reshape(-1, 5)[1:, 2:]
    return (own * (own / own.sum(axis=1, keepdims=True) >= 0.9)).sum(axis=0) / own.sum(axis=0)


def in_memory():
    image = ore(FIELD)
    yield against_fastest(
        "Histogram",
        lambda: all_levels(image),
        {
            "OpenCV": lambda: opencv_histogram(image),
            "NumPy": lambda: np.bincount(image.ravel(), None, 256),
        },
    )
    yield against_fastest(
        "Area fractions",
        lambda: mp.area_fractions(image, THRESHOLDS),
        {
            "NumPy": lambda: shares([np.count_nonzero(image >= t) for t in THRESHOLDS], image.size),
            "OpenCV": lambda: (
                np.add.reduceat(opencv_histogram(image), [0, *THRESHOLDS]) / image.size
            ),
        },
        tolerance=1e-6,
    )
    phases = mp.label_phases(image, THRESHOLDS)
    with Job().active():  # takes the warning that the repeated field's particles touch
        row = against_fastest(
            "Liberation, with grain sizes and association",
            lambda: mp.liberation(phases, background=1, **AS_GIVEN)["liberated fraction"],
            {"OpenCV and NumPy, liberation only": lambda: liberated_by_opencv(phases)},
            tolerance=1e-6,
        )
    yield row


def connected_by_scipy(pores):
    labels, _ = ndimage.label(pores, np.ones((3, 3, 3)))
    ends = [np.intersect1d(labels.take(0, axis), labels.take(-1, axis)) for axis in range(3)]
    through = np.setdiff1d(np.concatenate(ends), [0])
    return np.array([np.bincount(labels.ravel())[through].sum() / pores.size])


def in_a_volume(side=256):
    pores = sandstone((side,) * 3).pores
    yield against_fastest(
        f"Connected and closed porosity, {side}³",
        lambda: porosity(pores, True, volume=True)["connected porosity"],
        {"SciPy, connected only": lambda: connected_by_scipy(pores)},
        tolerance=1e-6,
    )


def from_files():
    def process(script):
        return whole_process(sys.executable, "-c", script, mosaic_file())

    (seconds, peak), (theirs, their_peak) = process(OUR_HISTOGRAM), process(VIPS_HISTOGRAM)
    job = "Histogram, 64000 x 32000"
    yield Speed(job, seconds, "libvips", theirs, peak_mb=peak, peer_peak_mb=their_peak)
    seconds, peak = process(OUR_LIBERATION)
    yield Speed("Liberation, grain sizes and association, 64000 x 32000", seconds, peak_mb=peak)


def run():
    yield from in_memory()
    yield from in_a_volume()
    yield from from_files()
