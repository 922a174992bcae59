"""Filters beside a reference, on 3000 x 2000 pixels: those that are rare, no data, and labels."""

from functools import partial

import cv2
import numpy as np
from skimage.segmentation import expand_labels

import napari_microprep as mp
from benchmarks import inputs, peers
from benchmarks.harness import Speed, against_fastest, best_time

SHAPE = (2000, 3000)


def beside(job, ours, name, reference):
    """For a reference that gives another result."""
    ours(), reference()
    return Speed(job, best_time(ours, repeats=30), name, best_time(reference, repeats=30))


def with_scattered_gaps(pixels, function, *arguments):
    whole = np.maximum(pixels, 1)
    holed = mp.Image(whole * (np.random.default_rng(0).random(SHAPE) > 0.01), nodata=0)
    return beside(
        f"`{function.__name__}`, {arguments[0]}, with 1 % of scattered no data",
        lambda: np.asarray(function(holed, *arguments)),
        "the same without",
        partial(function, whole, *arguments),
    )


def laplacian(pixels, sigma=2):
    ours = partial(mp.laplacian_of_gaussian, pixels, sigma)
    theirs = {"OpenCV": partial(peers.laplacian, pixels, sigma)}
    return against_fastest(f"`laplacian_of_gaussian`, sigma {sigma}", ours, theirs, tolerance=1e-3)


def local_threshold(pixels, where="", size=51):
    how = cv2.ADAPTIVE_THRESH_GAUSSIAN_C, cv2.THRESH_BINARY
    theirs = partial(cv2.adaptiveThreshold, pixels, 1, *how, size, 0)
    ours = partial(mp.local_threshold, pixels, size)
    return beside(f"`local_threshold`, {size} px{where}", ours, "OpenCV", theirs)


def label_morphology(labels, radius=5):
    image, disk = mp.Image(labels, labels=True), mp.footprints.disk(radius)
    yield beside(
        f"`dilation` of {labels.max():,} labels, disk:{radius}",
        lambda: np.asarray(mp.dilation(image, disk)),
        "scikit-image, `expand_labels`",
        partial(expand_labels, labels, radius),
    )
    mask = np.asarray(disk, np.uint8)
    yield against_fastest(
        f"`erosion` of {labels.max():,} labels, disk:{radius}",
        lambda: np.asarray(mp.erosion(image, disk)),
        {"OpenCV": lambda: labels * (cv2.erode(labels, mask) == cv2.dilate(labels, mask))},
    )


def run():
    pixels = inputs.tissue(SHAPE)
    ours, median = (
        partial(mp.percentile, pixels, "disk:5", 20),
        partial(mp.median, pixels, "disk:5"),
    )
    yield beside("`percentile`, disk:5", ours, "our `median`", median)
    yield with_scattered_gaps(pixels, mp.median, "square:3")
    yield with_scattered_gaps(pixels, mp.erosion, "disk:5")
    yield with_scattered_gaps(pixels, mp.gaussian_blur, 2)
    yield laplacian(pixels)
    yield local_threshold(pixels)
    half_glass = np.where(np.arange(SHAPE[1]) < SHAPE[1] // 2, pixels, 243)
    yield local_threshold(half_glass, ", half of it flat")
    colours = np.dstack([pixels, pixels[::-1], pixels[:, ::-1]])
    theirs = partial(cv2.cvtColor, colours, cv2.COLOR_RGB2GRAY)
    yield beside("`to_grey`", partial(mp.to_grey, colours), "OpenCV, with other weights", theirs)
    stack = np.stack([np.roll(pixels, z, axis=1) for z in range(10)])
    theirs = {"NumPy": partial(stack.max, axis=0)}
    yield against_fastest("`project`, 10 slices", partial(mp.project, stack), theirs)
    labels = np.asarray(mp.label(mp.gaussian_blur(pixels, 2) < 90))
    yield from label_morphology(labels.astype(np.uint16))
