"""Code that uses vectors as values, against SciPy. It is also a script, for other processors."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

from napari_microprep.kernels import resampling, two_passes
from napari_microprep.kernels.fourier import Correlator


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(16, 16), (16, 128), (64, 32)])
def test_the_fft_correlates_two_cells_round_their_edges(dtype, shape):
    rng = np.random.default_rng(0)
    weights, values = rng.normal(size=(5, 7)), rng.normal(size=(2, *shape)).astype(dtype)
    correlator = Correlator(weights, shape, np.dtype(dtype))
    cells = correlator.cells[..., : shape[1]]
    cells[...] = values
    correlator.correlate()
    right = ndimage.correlate(values.astype(float), weights[None], mode="wrap", origin=(0, -2, -3))
    np.testing.assert_allclose(cells, right, atol=100 * np.finfo(dtype).eps, rtol=0)


@pytest.mark.parametrize(("height", "width"), [(1, 1), (2, 9), (17, 16), (5, 41)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_two_passes_stay_within_their_bound_cell_after_cell(height, width, dtype):
    rng = np.random.default_rng(0)
    column, row = 1e3 * rng.normal(size=height), 1e3 * rng.normal(size=width)
    passes = two_passes.passes_for(column, row, (10, 97), np.dtype(dtype))
    values = rng.integers(0, 256, (height + 9, passes.length))
    for _ in range(20):  # enough for anything left over to grow infinite
        passes.rows[: len(values), : passes.length] = values
        two_passes.correlate_twice(passes)
    weights = np.outer(column, row)
    right = (np.lib.stride_tricks.sliding_window_view(values, weights.shape) * weights).sum((2, 3))
    bound = two_passes.roundings(passes) * np.finfo(dtype).eps / 2 * 255 * np.abs(weights).sum()
    np.testing.assert_allclose(passes.rows[:10, :97], right, atol=bound, rtol=0)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f8"])
@pytest.mark.parametrize("shape", [(7, 7), (70, 130), (230, 47)])
def test_reducing_is_a_product_of_matrices(dtype, shape):
    values = np.random.default_rng(0).integers(0, 256, shape).astype(dtype)
    bands, matrices = [], []
    for length in shape:
        full = ndimage.correlate1d(np.eye(length), [0.5, 0.2, 0.3], axis=0, mode="constant")
        positions = np.linspace(0, length - 1, 2 * length // 5)
        table = np.array([[0, 0.2, 0.3], [0.5, 0.2, 0.3], [0.5, 0.2, 0]])
        bands.append(resampling.band_of(table, length, positions, 0, length))
        matrices.append(np.array([np.interp(positions, range(length), each) for each in full.T]).T)
    right = matrices[0] @ values @ matrices[1].T
    np.testing.assert_allclose(resampling.reduced(values, *bands), right, rtol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (19, 37), (32, 16)])
def test_enlarging_has_the_bits_of_plain_float32(shape):
    rng = np.random.default_rng(0)
    values, weights = rng.random((shape[0], 21), "f4"), rng.random((shape[1], 4), "f4")
    columns = rng.integers(0, 21, (shape[1], 4)).astype(np.uintp)
    a, b, c, d = np.moveaxis(values[:, columns] * weights, -1, 0)
    enlarged = resampling.enlarged_rows(values, columns, weights)
    np.testing.assert_array_equal(enlarged, (a + b) + (c + d))


def test_a_processor_without_wide_vectors_gives_the_same(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, __file__], env=os.environ | generic, check=True)


if __name__ == "__main__":
    test_the_fft_correlates_two_cells_round_their_edges("f4", (16, 128))
    test_two_passes_stay_within_their_bound_cell_after_cell(5, 41, "f4")
    test_reducing_is_a_product_of_matrices("u2", (70, 130))
    test_enlarging_has_the_bits_of_plain_float32((19, 37))
