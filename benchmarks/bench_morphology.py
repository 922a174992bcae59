"""The flat operators, the median and linear filters, on 4000 x 3000 pixels of tissue."""

from functools import partial

import cv2
import numpy as np

import napari_microprep as mp
from benchmarks.harness import against_fastest
from benchmarks.inputs import tissue
from benchmarks.opencv_best import MORPHOLOGY
from napari_microprep.filters.footprint.model import as_footprint

EDGE = {"borderType": cv2.BORDER_REPLICATE}


def morphology(image, name, text, iterations=1):
    mask = np.asarray(as_footprint(text), np.uint8)
    if iterations > 1:  # a repeated square is one larger square
        mask = np.ones((iterations * (len(mask) - 1) + 1,) * 2, np.uint8)

    def theirs(method):
        eroded = method(cv2.erode, cv2.min, image, mask)
        if name == "erosion":
            return eroded
        return cv2.subtract(image, method(cv2.dilate, cv2.max, eroded, mask))

    kind = "RGB" if image.ndim == 3 else image.dtype
    return against_fastest(
        f"`{name}`, {text}{f' {iterations} times' * (iterations > 1)}, {kind}",
        partial(getattr(mp, name), image, text, iterations=iterations),
        {
            f"OpenCV, {how}": partial(theirs, method)
            for how, method in MORPHOLOGY.items()
            if not mask.all() or how == "the footprint as it is"
        },
    )


def median(image, size):
    ours, theirs = partial(mp.median, image, f"square:{size}"), partial(cv2.medianBlur, image, size)
    return against_fastest(f"`median`, {size} x {size}, {image.dtype}", ours, {"OpenCV": theirs})


def blur(image, sigma):
    size = 8 * sigma + 1
    bell = cv2.getGaussianKernel(size, sigma)
    peers = {
        "OpenCV, `GaussianBlur`": partial(cv2.GaussianBlur, image, (size, size), sigma, **EDGE),
        "OpenCV, `sepFilter2D`": partial(cv2.sepFilter2D, image, -1, bell, bell, **EDGE),
    }
    job = f"`gaussian_blur`, sigma {sigma}, {image.dtype}"
    # OpenCV blurs integers in fixed point.
    return against_fastest(job, partial(mp.gaussian_blur, image, sigma), peers, tolerance=3)


def convolution(image, size, *, separable):
    if separable:
        bell = cv2.getGaussianKernel(size, size / 6)
        kernel = bell @ bell.T
        peer = {"OpenCV, `sepFilter2D`": partial(cv2.sepFilter2D, image, -1, bell, bell, **EDGE)}
    else:
        kernel = np.random.default_rng(0).dirichlet(np.ones(size * size)).reshape(size, size)
        mirrored = kernel[::-1, ::-1].copy()
        peer = {"OpenCV, `filter2D`": partial(cv2.filter2D, image, -1, mirrored, **EDGE)}
    job = f"`convolve`, {'separable' if separable else 'random'} {size} x {size}, {image.dtype}"
    return against_fastest(job, partial(mp.convolve, image, kernel), peer, tolerance=1)


def run():
    grey = tissue()
    deep, floats = grey * np.uint16(257), grey.astype(np.float32)
    for image in grey, deep, floats:
        yield morphology(image, "erosion", "disk:31")
    yield morphology(grey, "top_hat", "disk:31")
    yield morphology(grey, "erosion", "disk:4")
    yield morphology(grey, "erosion", "square:3", 30)
    for image in grey, floats, np.dstack([grey, grey[::-1], grey[:, ::-1]]):
        yield morphology(image, "erosion", "square:3")
    for image, size in (grey, 3), (deep, 3), (grey, 5), (grey, 31):
        yield median(image, size)
    for image, sigma in (grey, 2), (grey, 8), (deep, 2), (floats, 2):
        yield blur(image, sigma)
    for image in grey, floats:
        yield convolution(image, 31, separable=True)
        yield convolution(image, 31, separable=False)
    yield convolution(grey, 3, separable=False)
