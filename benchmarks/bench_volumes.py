"""The filters in 3-D, on 256³ voxels of micro-CT, and a chain of three to OME-Zarr."""

from functools import partial

import cv2
import diplib as dip
import numpy as np

import napari_microprep as mp
from benchmarks import inputs, opencv_best
from benchmarks.harness import Speed, against_fastest, best_time

EDGE = {"borderType": cv2.BORDER_REPLICATE}
STEPS, DT = 10, 0.15


def erosion(volume, radius):
    ball = mp.footprints.ball(radius)
    theirs = partial(dip.Erosion, dip.Image(volume), dip.SE(dip.Image(np.array(ball))), ["add max"])
    job = f"`erosion`, ball of radius {radius}, {volume.dtype}"
    return against_fastest(job, partial(mp.erosion, volume, ball), {"DIPlib": theirs})


def median(volume):
    cube = dip.Kernel(3, "rectangular")
    theirs = partial(dip.MedianFilter, dip.Image(volume), cube, ["zero order"])
    ours = partial(mp.median, volume, "cube:3")
    return against_fastest(f"`median`, 3 x 3 x 3, {volume.dtype}", ours, {"DIPlib": theirs})


def by_slices_then_z(in_slice, along_z, volume):
    """OpenCV takes only planes, so across Z each slice is one row."""
    result = np.empty_like(volume)
    for plane, place in zip(volume, result, strict=True):
        in_slice(plane, dst=place)
    return along_z(result.reshape(len(volume), -1)).reshape(volume.shape)


def blur(volume, sigma=2):
    bell, one = cv2.getGaussianKernel(8 * sigma + 1, sigma), np.ones(1)
    linear = partial(cv2.sepFilter2D, ddepth=-1, kernelY=bell, **EDGE)
    fixed = partial(cv2.GaussianBlur, sigmaX=sigma, sigmaY=sigma, **EDGE)
    ways = {
        "sepFilter2D": (partial(linear, kernelX=bell), partial(linear, kernelX=one)),
        "GaussianBlur": (
            partial(fixed, ksize=(len(bell),) * 2),
            partial(fixed, ksize=(1, len(bell))),
        ),
    }
    peers = {
        f"OpenCV, `{name}`": partial(by_slices_then_z, *way, volume) for name, way in ways.items()
    }
    options = {"method": "FIR", "boundaryCondition": ["zero order"], "truncation": 4}
    peers["DIPlib"] = partial(dip.Gauss, dip.Image(volume), [sigma], **options)
    ours = partial(mp.gaussian_blur, volume, sigma, volume=True)
    return against_fastest(
        f"`gaussian_blur`, sigma {sigma}, {volume.dtype}", ours, peers, tolerance=3
    )


def delineation(volume, threshold):
    def extreme(operate):
        square, column = (partial(operate, kernel=np.ones((3, n), np.uint8)) for n in (3, 1))
        return by_slices_then_z(square, column, volume).reshape(-1, volume.shape[2])

    def theirs():
        rows = volume.reshape(-1, volume.shape[2])
        low, high = extreme(cv2.erode), extreme(cv2.dilate)
        return opencv_best.snap(rows, low, high, threshold).reshape(volume.shape)

    ours = partial(mp.delineate, volume, threshold, volume=True)
    return against_fastest(f"`delineate`, 3 x 3 x 3, {volume.dtype}", ours, {"OpenCV": theirs})


def perona_malik(volume, k):
    """DIPlib treats the edge and scales its step in its own way, so only the times compare."""
    ours = partial(mp.perona_malik, volume, STEPS, k=k, dt=DT, volume=True)
    ours()
    theirs = partial(dip.PeronaMalikDiffusion, dip.Image(volume), STEPS, k, DT, "Gauss")
    job = f"`perona_malik`, {STEPS} steps, {volume.dtype}"
    return Speed(job, best_time(ours), "DIPlib", best_time(theirs))


def reconstruction(volume):
    marker = mp.erosion(volume, "ball:5")
    theirs = partial(dip.MorphologicalReconstruction, dip.Image(marker), dip.Image(volume), 3)
    ours = partial(mp.reconstruction, marker, volume, volume=True)
    job = f"`reconstruction` after a ball of radius 5, {volume.dtype}"
    return against_fastest(job, ours, {"DIPlib": theirs})


def run(side=256):
    for dtype, unit in (("uint8", 1), ("uint16", 257)):
        volume = inputs.micro_ct(side).astype(dtype) * unit
        yield erosion(volume, 5)
        yield erosion(volume, 15)
        yield median(volume)
        yield delineation(volume, 40 * unit)
        yield blur(volume)
        yield perona_malik(volume, 15 * unit)
        yield reconstruction(volume)
