"""The FFT and the two passes against SciPy. It is also a script, for other processors."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

from napari_microprep.kernels import two_passes
from napari_microprep.kernels.fourier import Correlator


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(8, 8), (16, 128), (64, 32)])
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
def test_two_passes_stay_within_their_bound_cell_after_cell(height, width):
    rng = np.random.default_rng(0)
    column, row = 1e3 * rng.normal(size=height), 1e3 * rng.normal(size=width)
    passes = two_passes.passes_for(column, row, (10, 50))
    values = rng.integers(0, 256, (height + 9, passes.length))
    for _ in range(20):  # enough for anything left over to grow infinite
        passes.rows[: len(values), : passes.length] = values
        two_passes.correlate_twice(passes)
    weights = np.outer(column, row)
    right = (np.lib.stride_tricks.sliding_window_view(values, weights.shape) * weights).sum((2, 3))
    bound = two_passes.roundings(passes) * 2.0**-24 * 255 * np.abs(weights).sum()
    np.testing.assert_allclose(passes.rows[:10, :50], right, atol=bound, rtol=0)


def test_a_processor_without_wide_vectors_gives_the_same(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, __file__], env=os.environ | generic, check=True)


if __name__ == "__main__":
    test_the_fft_correlates_two_cells_round_their_edges("f4", (16, 128))
    test_two_passes_stay_within_their_bound_cell_after_cell(5, 41)
