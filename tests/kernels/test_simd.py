"""The hand-written vector code against NumPy. It is also a script, for other processors."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit

from napari_microprep.kernels import simd, simd_ranks
from napari_microprep.kernels.ring_buffer import aligned_rows
from napari_microprep.kernels.squares import square_filter

LENGTH, COUNT = 301, 9


@njit
def minimum(rows, starts, target):
    simd.minimum_of_rows(rows, starts, len(starts), target, LENGTH, 0)


@njit
def medians(rows, starts, target, pitch):
    simd_ranks.rank_of_rows(
        rows, starts, len(starts), target, LENGTH, (0, 0, 0, 0, 0, 0, 0, 0, 0), None
    )
    simd_ranks.rank_of_rows(rows, starts, len(starts), target + pitch, LENGTH, (), None)


@njit
def sums(rows, starts, weights, target, pitch):
    simd.weighted_sum_of_rows(rows, starts, weights, len(starts), target, LENGTH)
    simd.weighted_sum_of_pairs(rows, starts, weights, len(starts) // 2, target + pitch, LENGTH)


def laid_out(dtype):
    """Rows of noise, unaligned starts into them, what those start, and two rows for results."""
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    rows = aligned_rows(COUNT + 2, LENGTH + COUNT, dtype)
    if dtype.kind == "f":
        rows[...] = rng.normal(size=rows.shape)
    else:
        rows[...] = rng.integers(0, np.iinfo(dtype).max, rows.shape, dtype, endpoint=True)
    starts = np.arange(COUNT) * (rows.shape[1] + 1)
    values = np.array([rows.ravel()[start : start + LENGTH] for start in starts])
    return rows.ravel(), starts, values, rows[COUNT:, :LENGTH], rows.shape[1]


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8"])
def test_minimum_and_median(dtype):
    flat, starts, values, results, pitch = laid_out(dtype)
    minimum(flat, starts, COUNT * pitch)
    np.testing.assert_array_equal(results[0], values.min(axis=0))
    medians(flat, starts, COUNT * pitch, pitch)
    np.testing.assert_array_equal(results, [np.sort(values, axis=0)[COUNT // 2]] * 2)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sums_are_added_in_the_order_given(dtype):
    flat, starts, values, results, pitch = laid_out(dtype)
    weights = np.linspace(-1, 2, COUNT, dtype=dtype)
    sums(flat, starts, weights, COUNT * pitch, pitch)
    np.testing.assert_array_equal(results[0], sum(weights[:, None] * values))
    np.testing.assert_array_equal(results[1], sum(weights[:4, None] * (values[:4] + values[4:8])))


@pytest.mark.parametrize(
    ("dtype", "side"), [("u1", 3), ("i2", 3), ("u8", 3), ("u1", 5), ("i4", 5), ("?", 7)]
)
def test_medians_of_squares_in_any_window(dtype, side):
    rng = np.random.default_rng(0)
    pixels = rng.integers(0, 2 if dtype == "?" else 256, (9, 120 * np.dtype(dtype).itemsize), "u1")
    pixels = pixels.view(dtype)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(pixels, side // 2, "edge"), (side, side)
    )
    right = np.sort(windows.reshape(9, 120, -1))[..., side * side // 2]
    for top, left, height, width in (0, 0, 9, 120), (1, 1, 8, 118), (8, 30, 1, 90), (3, 5, 2, 70):
        out = np.empty((height, width), dtype)
        square_filter("median", pixels, side, (top, left), out)
        np.testing.assert_array_equal(out, right[top : top + height, left : left + width])


@pytest.mark.parametrize(("dtype", "side"), [("u1", 3), ("i2", 5), ("f4", 3), ("f8", 3)])
@pytest.mark.parametrize("share", [0.05, 0.7])
def test_medians_of_squares_leave_out_what_is_missing(dtype, side, share):
    rng = np.random.default_rng(0)
    pixels = rng.integers(-128, 128, (9, 120)).astype(dtype)
    missing = rng.random(pixels.shape) < share
    if pixels.dtype.kind == "f":
        pixels[::3, ::2] *= np.where(pixels[::3, ::2], np.inf, -1)
        pixels[missing] = np.nan
    padded = np.pad(np.where(missing, np.nan, pixels), side // 2, "edge")
    near = np.lib.stride_tricks.sliding_window_view(padded, (side, side)).reshape(9, 120, -1)
    middle = (~np.isnan(near)).sum(axis=2, keepdims=True) // 2
    right = np.where(missing, pixels, np.take_along_axis(np.sort(near), middle, 2)[..., 0])
    for top, left, height, width in (0, 0, 9, 120), (3, 5, 2, 70), (1, 117, 3, 3):
        out = np.empty((height, width), dtype)
        square_filter("median", pixels, side, (top, left), out, missing)
        np.testing.assert_array_equal(out, right[top : top + height, left : left + width])


def test_a_processor_without_wide_vectors_gives_the_same(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, __file__], env=os.environ | generic, check=True)


if __name__ == "__main__":
    for kind in ("u1", "u8"):
        test_minimum_and_median(kind)
    test_sums_are_added_in_the_order_given("f4")
    test_medians_of_squares_in_any_window("i2", 3)
    test_medians_of_squares_leave_out_what_is_missing("f4", 3, 0.7)
