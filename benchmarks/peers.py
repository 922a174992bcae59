"""The fastest ways that we know to each step's result, by other libraries.

A peer takes an array and the step, whose parameters it reads. It may do less than the step does,
such as finding only some columns of a table, but never more. Libraries that lose on every input
are left out.
"""

from functools import partial

import cv2
import diplib as dip
import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from skimage import segmentation

from benchmarks import opencv_best
from benchmarks.bench_diffusion import by_opencv as complex_diffusion
from benchmarks.bench_measuring import liberated_by_opencv
from benchmarks.bench_objects import FEATURES
from napari_microprep.filters.colour.stains import STAININGS, VECTORS, unmixing

EDGE = {"borderType": cv2.BORDER_REPLICATE}


def _mask(step):
    return np.asarray(step.footprint, np.uint8)


def _chain(letters, a, step):
    """Erosions and dilations, in the order of their initials."""
    for letter in letters:
        a = (cv2.erode if letter == "e" else cv2.dilate)(a, _mask(step))
    return a


erode, dilate = partial(_chain, "e"), partial(_chain, "d")
open_close_open, close_open_close = partial(_chain, "eddeed"), partial(_chain, "deedde")


def _extended(operation):
    return lambda a, step: cv2.morphologyEx(a, operation, _mask(step))


def _midpoint(a, step):
    return cv2.addWeighted(erode(a, step), 0.5, dilate(a, step), 0.5, 0)


def _median(a, step):
    if not _mask(step).all():
        return dip.MedianFilter(a, dip.Kernel(dip.Image(_mask(step) > 0)), ["zero order"])
    return cv2.medianBlur(a, len(_mask(step)))


def _remove_outliers(a, step):
    median = np.asarray(_median(a, step))
    near = cv2.compare(cv2.absdiff(a, median), step.threshold, cv2.CMP_LE)
    return cv2.copyTo(a, near, median)


def _bell(sigma):
    return cv2.getGaussianKernel(2 * int(4 * sigma + 0.5) + 1, sigma).ravel()


def laplacian(a, sigma):
    bell = _bell(sigma)
    bend = bell * ((np.arange(len(bell)) - len(bell) // 2) ** 2 / sigma**4 - 1 / sigma**2)
    one = cv2.sepFilter2D(a, cv2.CV_32F, bend, bell, **EDGE)
    return cv2.add(one, cv2.sepFilter2D(a, cv2.CV_32F, bell, bend, **EDGE), one)


def _local_threshold(a, step):
    bell = _bell(step.width)
    gain = 1 + 1e-5  # or rounding would decide in flat areas
    return a > cv2.sepFilter2D(a, cv2.CV_32F, gain * bell, bell, borderType=cv2.BORDER_REFLECT)


def _rounded_threshold(a, step):
    how = cv2.ADAPTIVE_THRESH_GAUSSIAN_C, cv2.THRESH_BINARY
    return cv2.adaptiveThreshold(a, 1, *how, step.size, 0)


def _reconstruction(marker, mask, neighbours=8, method="dilation"):
    return np.asarray(dip.MorphologicalReconstruction(marker, mask, neighbours // 4, method))


def _reconstruction_by_itk(marker, mask, neighbours=8, method="dilation"):
    grow = sitk.ReconstructionByDilation if method == "dilation" else sitk.ReconstructionByErosion
    images = map(sitk.GetImageFromArray, (marker, mask))
    return sitk.GetArrayFromImage(grow(*images, fullyConnected=neighbours == 8))


def _reconstructing(job):
    """`job` takes a function that reconstructs, and then what a peer takes."""
    return {
        "DIPlib": partial(job, _reconstruction),
        "SimpleITK": partial(job, _reconstruction_by_itk),
    }


def _framed(a, inside):
    marker = a.copy()
    marker[1:-1, 1:-1] = inside
    return marker


def _seeded(a, outside):
    """The sweep's marker."""
    marker = np.full_like(a, outside)
    marker[20, 20] = a[20, 20]
    return marker


def _h_maxima(grow, a, step):
    return a - grow(cv2.subtract(a, step.h), a) >= step.h


def _watershed(a, _):
    markers = np.zeros(a.shape, np.uint32)
    markers[[20, 60], [20, 70]] = 1, 2
    return dip.SeededWatershed(a, markers, None, 1, -1, 0, {"labels", "no gaps"})


def _distances(mask):
    return cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _split_touching(mask, _):
    return dip.Watershed(_distances(mask), mask, 2, 1, 0, {"labels", "high first", "correct"})


def _stains(rgb, step):
    weights = unmixing([VECTORS[name] for name in STAININGS[step.stains]]).astype(np.float32)
    if rgb.dtype == np.uint8:
        density = cv2.LUT(rgb, -np.log10(np.arange(256, dtype=np.float32).clip(1) / 255))
    else:
        density = cv2.log(np.maximum(rgb, 1, dtype=np.float32))
        weights = np.c_[-weights, weights.sum(axis=1) * np.log(step.white)] / np.log(10)
    return np.moveaxis(cv2.transform(density, weights), -1, 0)


def _histogram(a, _):
    levels = 65536 if a.dtype == np.uint16 else 256
    return cv2.calcHist([a], [0], None, [levels], [0, levels])


def _phases(a, step):
    phases = np.ones(a.shape, np.uint8)
    for threshold in step.thresholds:
        phases += a >= threshold
    return phases


def _grains(a, step):
    """Areas and boxes alone."""
    phases = _phases(a, step)
    masks = ((phases == phase).view(np.uint8) for phase in range(2, len(step.thresholds) + 2))
    return [cv2.connectedComponentsWithStats(mask)[2] for mask in masks]


def _contacts(a, step):
    phases = _phases(a, step)
    pairs = (phases[1:], phases[:-1]), (phases[:, 1:], phases[:, :-1])
    return sum(cv2.calcHist(pair, [0, 1], None, [8, 8], [0, 8, 0, 8]) for pair in pairs)


def _particles(a, step):
    return liberated_by_opencv(_phases(a, step))


def _blobs(a, step):
    """At one size, and with a given threshold."""
    response = laplacian(a, step.radius / 2**0.5)
    return np.argwhere(
        (response == cv2.erode(response, None)) & (response < -step.threshold / step.radius**2)
    )


def _density(labels, step):
    """On a grid of a quarter of sigma."""
    centres = np.asarray(dip.MeasurementTool.Measure(labels, None, ["Center"])) * 4 / step.sigma
    rows, columns = (np.arange(4 * side / step.sigma + 1) for side in labels.shape)
    counts = np.histogram2d(centres[:, 1], centres[:, 0], (rows, columns))[0]
    return cv2.resize(ndimage.gaussian_filter(counts, 4, output=np.float32), labels.shape[::-1])


def _shift(frames, _):
    """Of two frames."""
    first, second = frames.astype(np.float32)
    (x, y), _ = cv2.phaseCorrelate(first, second)
    move = np.array([[1, 0, -x], [0, 1, -y]])
    return np.stack([frames[0], cv2.warpAffine(frames[1], move, first.shape[::-1])])


def _measured(features):
    return {"DIPlib": lambda labels, _: dip.MeasurementTool.Measure(labels, None, features)}


_OPENCV = {
    **dict.fromkeys(["erosion", "minimum"], erode),
    **dict.fromkeys(["dilation", "maximum"], dilate),
    "opening": _extended(cv2.MORPH_OPEN),
    "closing": _extended(cv2.MORPH_CLOSE),
    "gradient": _extended(cv2.MORPH_GRADIENT),
    "top_hat": _extended(cv2.MORPH_TOPHAT),
    "bottom_hat": _extended(cv2.MORPH_BLACKHAT),
    "smoothing": partial(_chain, "edde"),
    "auto_median": open_close_open,
    "proper_opening": lambda a, s: cv2.min(a, open_close_open(a, s)),
    "proper_closing": lambda a, s: cv2.max(a, close_open_close(a, s)),
    "centre": lambda a, s: cv2.max(open_close_open(a, s), cv2.min(a, close_open_close(a, s))),
    "midpoint": _midpoint,
    "delineate": lambda a, s: opencv_best.snap(a, erode(a, s), dilate(a, s), s.threshold),
    "geodesic_dilation": lambda a, _: cv2.min(cv2.dilate(_seeded(a, 0), None), a),
    "geodesic_erosion": lambda a, _: cv2.max(
        cv2.erode(_seeded(a, np.inf if a.dtype.kind == "f" else np.iinfo(a.dtype).max), None), a
    ),
    "gaussian_blur": lambda a, s: cv2.GaussianBlur(a, _bell(s.sigma).shape * 2, s.sigma, **EDGE),
    "laplacian_of_gaussian": lambda a, s: laplacian(a, s.sigma),
    "convolve": lambda a, s: cv2.filter2D(a, -1, np.flip(s.kernel).copy(), **EDGE),
    "complex_diffusion": lambda a, s: complex_diffusion(a, s.iterations)[0],
    "scale_space": lambda a, s: complex_diffusion(a, max(s.iterations))[0],
    "to_grey": lambda a, _: cv2.cvtColor(a, cv2.COLOR_RGB2GRAY),
    "separate_stains": _stains,
    "label": lambda a, _: cv2.connectedComponents(a.view(np.uint8))[1],
    "distance_transform": lambda a, _: _distances(a),
    "histogram": _histogram,
    "find_objects": lambda a, s: cv2.connectedComponentsWithStats(
        (a >= s.thresholds[-1]).view(np.uint8)
    ),
    "find_blobs": _blobs,
    "association": _contacts,
    **dict.fromkeys(["grain_sizes", "size_distribution"], _grains),
    **dict.fromkeys(["liberation", "liberation_by_size", "particles"], _particles),
    "particle_grades": lambda phases, _: liberated_by_opencv(phases),
    "porosity": lambda a, s: cv2.connectedComponentsWithStats((a < s.thresholds[0]).view(np.uint8)),
    "align": _shift,
}

PEERS = {name: {"OpenCV": peer} for name, peer in _OPENCV.items()} | {
    **{name: {"OpenCV, or DIPlib": _median} for name in ("median", "percentile")},
    "local_threshold": {"OpenCV": _local_threshold, "OpenCV, rounded": _rounded_threshold},
    "remove_outliers": {"OpenCV, or DIPlib": _remove_outliers},
    "reconstruction": _reconstructing(lambda grow, a, _: grow(_seeded(a, 0), a)),
    "opening_by_reconstruction": _reconstructing(lambda grow, a, s: grow(erode(a, s), a)),
    "closing_by_reconstruction": _reconstructing(
        lambda grow, a, s: grow(dilate(a, s), a, 8, "erosion")
    ),
    "fill_holes": _reconstructing(lambda grow, a, _: grow(_framed(a, a.max()), a, 4, "erosion")),
    "clear_border": _reconstructing(lambda grow, a, _: a - grow(_framed(a, 0), a)),
    "h_maxima": _reconstructing(_h_maxima),
    "area_opening": {"DIPlib": lambda a, s: dip.AreaOpening(a, None, s.area, 2)},
    "area_closing": {"DIPlib": lambda a, s: dip.AreaClosing(a, None, s.area, 2)},
    "watershed": {"DIPlib": _watershed},
    "split_touching": {"DIPlib": _split_touching},
    "perona_malik": {"DIPlib": lambda a, s: dip.PeronaMalikDiffusion(a, s.iterations, s.k, s.dt)},
    "expand_labels": {"scikit-image": lambda a, s: segmentation.expand_labels(a, s.distance)},
    "invert": {"NumPy": lambda a, _: 1 - a if a.dtype.kind == "f" else ~a},
    "project": {"NumPy": lambda stack, _: stack.max(axis=0)},
    "label_phases": {"NumPy": _phases},
    "area_fractions": {"NumPy": lambda a, s: [np.count_nonzero(a >= t) for t in s.thresholds]},
    "measure_objects": _measured(FEATURES[:-4]),
    **dict.fromkeys(["count_objects", "classify_objects"], _measured(["Size"])),
    "density_map": {"DIPlib and SciPy": _density},
}
"""By the name of the step: its peers, by the name of their library."""

OTHER_RESULTS = (
    *("label", "split_touching", "watershed"),  # other numbers
    "geodesic_erosion",  # infinity where a float is not reached
    *("particle_grades", "scale_space"),  # only a part
    *("to_grey", "local_threshold", "density_map", "align"),  # other weights, units and edges
)
"""Steps whose pixels differ from their peers'."""
