"""The flat operators, the median and convolution, on 4000 x 3000 pixels of tissue."""

from functools import partial

import cv2
import dask.array as da
import numpy as np
from dask_image import ndfilters
from skimage import morphology

import napari_microprep as mp
from benchmarks.harness import Speed, best_time
from benchmarks.inputs import tissue
from napari_microprep.filters.footprint.model import as_footprint
from napari_microprep.filters.morphology.steps import OPERATORS

SETTINGS = [
    ("disk:31", 1),
    ("square:63", 1),
    ("square:3", 30),
    ("disk:4", 1),
    ("disk:2", 1),
    ("square:3", 1),
]
CROP, SMALL_CROP = np.s_[:1000, :1500], np.s_[:400, :600]
fair_time = partial(best_time, repeats=25, seconds=0.15)
"""Jobs of a millisecond need many tries to show their best."""
quick_time = partial(best_time, repeats=5, seconds=0.08)


def opencv(name, image, mask, times):
    """An operator by OpenCV's own call if it has one, else by the fewest of its calls."""

    def chain(*operations):
        result = image
        for operation in operations:
            result = cv2.morphologyEx(result, operation, mask, iterations=times)
        return result

    opened, closed = cv2.MORPH_OPEN, cv2.MORPH_CLOSE
    return {
        "erosion": lambda: chain(cv2.MORPH_ERODE),
        "dilation": lambda: chain(cv2.MORPH_DILATE),
        "opening": lambda: chain(opened),
        "closing": lambda: chain(closed),
        "gradient": lambda: chain(cv2.MORPH_GRADIENT),
        "top_hat": lambda: chain(cv2.MORPH_TOPHAT),
        "bottom_hat": lambda: chain(cv2.MORPH_BLACKHAT),
        "smoothing": lambda: chain(opened, closed),
        "proper_opening": lambda: cv2.min(image, chain(opened, closed, opened)),
        "proper_closing": lambda: cv2.max(image, chain(closed, opened, closed)),
        "auto_median": lambda: chain(opened, closed, opened),
        "centre": lambda: cv2.max(
            chain(opened, closed, opened), cv2.min(image, chain(closed, opened, closed))
        ),
    }[name]()


def composed(erode, dilate, name, image):
    """An operator from a peer's erosion and dilation, in the fewest calls."""

    def opened(pixels):
        return dilate(erode(pixels))

    def closed(pixels):
        return erode(dilate(pixels))

    return {
        "erosion": lambda: erode(image),
        "dilation": lambda: dilate(image),
        "opening": lambda: opened(image),
        "closing": lambda: closed(image),
        "gradient": lambda: dilate(image) - erode(image),
        "top_hat": lambda: image - opened(image),
        "bottom_hat": lambda: closed(image) - image,
        "smoothing": lambda: closed(opened(image)),
        "proper_opening": lambda: np.minimum(image, opened(closed(opened(image)))),
        "proper_closing": lambda: np.maximum(image, closed(opened(closed(image)))),
        "auto_median": lambda: opened(closed(opened(image))),
        "centre": lambda: np.maximum(
            opened(closed(opened(image))), np.minimum(image, closed(opened(closed(image))))
        ),
    }[name]()


def scikit_image(name, image, mask, times):
    options = {"footprint": [(mask, times)], "mode": "ignore"}
    stages = (partial(f, **options) for f in (morphology.erosion, morphology.dilation))
    return composed(*stages, name, image)


def dask_image(name, image, mask, times):
    def repeated(function, lazy):
        for _ in range(times):
            lazy = function(lazy, footprint=mask, mode="nearest")
        return lazy

    stages = (partial(repeated, f) for f in (ndfilters.minimum_filter, ndfilters.maximum_filter))
    return composed(*stages, name, da.from_array(image, chunks=(len(image) // 2, -1))).compute()


def operator_rows(image, text, times):
    mask = np.asarray(as_footprint(text), np.uint8)
    setting = f"{text}{f' x {times}' if times > 1 else ''}"
    copy = quick_time(image.copy)
    for name in (step.name for step in OPERATORS):
        ours = partial(getattr(mp, name), footprint=text, iterations=times)
        assert np.array_equal(ours(image[:99, :99]), opencv(name, image[:99, :99], mask, times))
        job, cell = f"{name}, {setting}, {image.dtype}", (f"{name}, {image.dtype}", setting)
        row = partial(Speed, job, fair_time(partial(ours, image)), copy=copy, cell=cell)
        aim = 20 if job == "erosion, disk:31, uint8" else 1
        yield row("OpenCV", fair_time(partial(opencv, name, image, mask, times)), target=f"{aim} x")
        if name != "erosion" and image.dtype != np.uint8:
            continue  # the slow peers take as long for every type
        part = image[SMALL_CROP if text == "disk:31" else CROP]
        for peer, operate in [("scikit-image", scikit_image), ("dask-image", dask_image)]:
            seconds = quick_time(partial(operate, name, part, mask, times))
            yield row(f"{peer}, scaled from a crop", seconds * image.size / part.size)


def other_rows(image):
    copy = quick_time(image.copy)
    # OpenCV has larger medians for 8 bits only.
    for size in (3, 5, 9, 15, 31, 63) if image.dtype == np.uint8 else (3, 5):
        mp.median(image[:99, :99], f"square:{size}")
        ours = quick_time(partial(mp.median, image, f"square:{size}"))
        theirs = quick_time(partial(cv2.medianBlur, image, size))
        yield Speed(f"median, square:{size}, {image.dtype}", ours, "OpenCV", theirs, copy)
    rng, bell = np.random.default_rng(0), cv2.getGaussianKernel(31, 5)
    kernels = {f"random {n} x {n}": rng.dirichlet(np.ones(n * n)).reshape(n, n) for n in (3, 9, 31)}
    for name, kernel in {**kernels, "Gaussian 31 x 31": bell @ bell.T}.items():
        mp.convolve(image[:99, :99], kernel)
        ours = quick_time(partial(mp.convolve, image, kernel))
        peer = partial(cv2.filter2D, image, -1, kernel, borderType=cv2.BORDER_REPLICATE)
        job = f"convolve, {name}, {image.dtype}"
        yield Speed(job, ours, "OpenCV filter2D", quick_time(peer), copy)


def colour_rows():
    grey = tissue()
    image = np.dstack([grey, grey[::-1], grey[:, ::-1]])
    for text in ("disk:31", "square:3"):
        mask = np.asarray(as_footprint(text), np.uint8)
        ours, theirs = partial(mp.erosion, image, text), partial(cv2.erode, image, mask)
        times = quick_time(ours), "OpenCV", quick_time(theirs), quick_time(image.copy)
        yield Speed(f"erosion, {text}, RGB", *times)


def run():
    for dtype in ("uint8", "uint16", "float32"):
        image = tissue().astype(dtype)
        if dtype == "uint16":
            image *= 257
        for text, times in SETTINGS:
            yield from operator_rows(image, text, times)
        yield from other_rows(image)
    yield from colour_rows()
