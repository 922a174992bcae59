"""Find a step by our name for it, by what it does, or by its name in Fiji or scikit-image."""

from __future__ import annotations

import re
from typing import NamedTuple

from napari_microprep.viewer.widgets.start.places import NOT_STEPS
from napari_microprep.workflow.catalogue import catalogue

OTHER_NAMES = {
    "align": "Correct 3D Drift, StackReg, phase_cross_correlation, registration",
    "area_closing": "remove_small_holes",
    "area_fractions": "Area Fraction, Threshold, modal mineralogy",
    "area_opening": "Size Opening, remove_small_objects",
    "batch": "Process Folder, Run for project, plate",
    "bottom_hat": "Black Top Hat, black_tophat",
    "classify_objects": "Positive cell detection, H-score, Ki-67 index",
    "classify_phases": "Trainable Weka Segmentation, Labkit, ilastik, pixel classifier",
    "clear_border": "Kill Borders, Exclude on edges",
    "closing": "Close, binary_closing",
    "convolve": "Sharpen, Smooth, Mean, correlate",
    "correct_illumination": "Subtract Background, rolling_ball, BaSiC, flat field, shading",
    "count_objects": "Cell Counter, Summarize",
    "crop": "Duplicate",
    "delineate": "Toggle contrast, enhance_contrast, halo",
    "dilation": "Dilate, binary_dilation",
    "distance_transform": "Distance Map, distance_transform_edt",
    "edge_map": "Find Edges, canny",
    "erosion": "Erode, binary_erosion",
    "expand_labels": "Dilate Labels, Cell expansion, Enlarge",
    "fill_holes": "binary_fill_holes",
    "find_blobs": "Find Maxima, blob_log, blob_dog, peak_local_max, spots",
    "find_tissue": "Simple tissue detection",
    "gaussian_blur": "Gaussian Blur 3D, gaussian, smooth",
    "gradient": "Morphological Gradient, Find Edges, sobel",
    "grain_sizes": "P80, ASTM E112, intercept",
    "h_maxima": "Extended Maxima, Regional Maxima, local_maxima",
    "label": "Connected Components Labeling, 3D Objects Counter",
    "label_phases": "Threshold, Make Binary, threshold_otsu, threshold_multiotsu",
    "laplacian_of_gaussian": "LoG, gaussian_laplace, laplace",
    "local_threshold": "Auto Local Threshold, threshold_local",
    "measure_objects": "Analyze Particles, Analyze Regions, regionprops, regionprops_table",
    "median": "Despeckle, Median 3D, denoise",
    "opening": "Open, binary_opening",
    "perona_malik": "Anisotropic Diffusion, denoise_tv_chambolle, denoise",
    "porosity": "Volume Fraction, pores",
    "project": "Z Project, Max Intensity",
    "recipe": "Macro Recorder, Workflow, history",
    "reconstruction": "Morphological Reconstruction",
    "segment": "Cell detection, StarDist, Cellpose, nuclei",
    "select": "Split Channels, Make Substack",
    "separate_stains": "Colour Deconvolution, Color Deconvolution, rgb2hed, DAB",
    "set_axes": "Properties, Stack to Hyperstack, voxel depth",
    "set_scale": "pixel size, calibration, scale bar",
    "split_touching": "Watershed, Distance Transform Watershed",
    "stitch": "Grid/Collection stitching, MIST, BigStitcher, tiles, mosaic",
    "to_grey": "8-bit, rgb2gray, grayscale",
    "top_hat": "White Top Hat, white_tophat",
    "watershed": "Marker-controlled Watershed",
}


class Found(NamedTuple):
    """A step, and the other program's name that it was found by, if any."""

    name: str
    title: str
    summary: str
    known_as: str


def search(text: str) -> list[Found]:
    """The best first: by a whole name, then by the start of a name's words, then by the help."""
    steps = {name: (kind.title, kind.summary()) for name, kind in catalogue().items()}
    steps |= {name: (name.capitalize(), summary) for name, summary in NOT_STEPS.items()}
    wanted, ranked = _words(text), []
    for name, (title, summary) in steps.items():
        others = [each for each in OTHER_NAMES.get(name, "").split(", ") if each]
        ranks = [(_rank(wanted, each), each in others, each) for each in (title, name, *others)]
        rank, is_other, best = min(ranks)
        if rank == _NO_MATCH and _rank(wanted, summary) < _NO_MATCH:
            rank, is_other = _NO_MATCH - 1, False
        if wanted and rank < _NO_MATCH:
            ranked.append((rank, is_other, Found(name, title, summary, best if is_other else "")))
    return [found for *_, found in sorted(ranked)]


_NO_MATCH = 3


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


def _rank(wanted: list[str], text: str) -> int:
    words = _words(text)
    if "".join(wanted) == "".join(words):
        return 0
    return 1 if all(any(w.startswith(each) for w in words) for each in wanted) else _NO_MATCH
