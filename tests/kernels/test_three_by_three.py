"""The 3 x 3 sweeps treat the ends of a row apart, so they are tried on long and short windows."""

import numpy as np
import pytest

from napari_microprep.kernels.delineation import delineate_3x3
from napari_microprep.kernels.squares import square_filter

WINDOWS = (0, 0, 7, 1100), (1, 1, 4, 1098), (6, 500, 1, 600), (2, 0, 3, 1), (0, 1099, 2, 1)


def extremes(pixels):
    padded = np.pad(pixels, [(1, 1), (1, 1)] + [(0, 0)] * (pixels.ndim - 2), "edge")
    near = [padded[y : y + 7, x : x + 1100] for y, x in np.ndindex(3, 3)]
    return np.fmin.reduce(near), np.fmax.reduce(near)


@pytest.mark.parametrize(
    ("dtype", "samples"),
    [("u1", ()), ("u1", (3,)), ("i2", ()), ("i8", (2,)), ("f4", ()), ("f8", (3,))],
)
def test_erosion_and_dilation_in_any_window(rng, dtype, samples):
    pixels = rng.integers(-128, 128, (7, 1100, *samples)).astype(dtype)
    if pixels.dtype.kind == "f":
        pixels[rng.random(pixels.shape) < 0.4] = np.nan
    for rank, found in zip(["minimum", "maximum"], extremes(pixels), strict=True):
        right = np.where(np.isnan(pixels), pixels, found)
        for top, left, height, width in WINDOWS:
            out = np.empty((height, width, *samples), dtype)
            square_filter(rank, pixels, 3, (top, left), out)
            np.testing.assert_array_equal(out, right[top : top + height, left : left + width])


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_delineation_in_any_window(rng, dtype):
    pixels = rng.integers(0, 100, (7, 1100)).astype(dtype)
    if pixels.dtype.kind == "f":
        pixels[rng.random(pixels.shape) < 0.4] = np.nan
    low, high = extremes(pixels)
    nearer = np.where(pixels - low < high - pixels, low, high)
    right = np.where((high - low >= 80) & ~np.isnan(pixels), nearer, pixels)
    for top, left, height, width in WINDOWS:
        out = np.empty((height, width), dtype)
        delineate_3x3(pixels, top, left, pixels.dtype.type(80), out)
        np.testing.assert_array_equal(out, right[top : top + height, left : left + width])
