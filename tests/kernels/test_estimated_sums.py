import numpy as np
import pytest
from scipy import ndimage

from napari_microprep.kernels import convolution, estimated_sums

RNG = np.random.default_rng(0)
BELL = np.exp(-0.5 * (np.arange(-8, 9) / 3) ** 2)
KERNELS = {
    "mean": RNG.dirichlet(np.ones(195)).reshape(13, 15),
    "signed": RNG.normal(size=(15, 14)) / 9,
    "ties": RNG.integers(1, 3, (13, 13)) / 256,
    "bell": np.outer(BELL[3:-3], BELL) / BELL.sum() ** 2,
    "binomial": np.outer([1, 2, 1], [1, 4, 6, 4, 1]) / 32,
    "lopsided": np.outer(RNG.normal(size=4), RNG.normal(size=21)) / 5,
    "small": RNG.normal(size=(3, 3)) / 3,
    "sharpen": np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]]) / 2,
    "tenths": np.array([[0, 1, 0], [1, 6, 1], [0, 1, 0]]) / 10,
    "sparse": RNG.normal(size=(9, 45)) * (RNG.random((9, 45)) < 0.1) / 6,
    "box of ties": np.outer([1, 4, 1], [1, 0, 1]) / 12,
}


def scene(dtype):
    """Noise, an edge, and flat black and white."""
    top = np.iinfo(dtype).max if np.dtype(dtype).kind == "u" else 1
    pixels = np.random.default_rng(1).random((300, 290)) * top
    pixels[:100, :150], pixels[200:] = 0, top
    return pixels.astype(dtype)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("name", KERNELS)
def test_the_quick_ways_give_the_bits_of_the_direct_way(dtype, name):
    pixels, weights = scene(dtype), KERNELS[name]
    pixels.flags.writeable = False
    (quick, direct), marks = np.empty((2, 290, 280), dtype), np.zeros((2, 290, 280), bool)
    convolution.correlate(pixels, weights, -4, 3, quick, 1.0, marks[0])
    convolution._correlate(pixels, weights, -4, 3, direct, 1.0, marks[1])
    np.testing.assert_array_equal(quick, direct)
    np.testing.assert_array_equal(*marks)


@pytest.mark.parametrize("name", ["bell", "slope"])
@pytest.mark.parametrize("flaw", [0.5, 1e9, np.inf])
def test_separable_sums_of_floats_have_the_bits_of_the_two_direct_passes(name, flaw):
    weights = {"bell": KERNELS["bell"], "slope": np.outer(BELL, BELL * np.arange(-8, 9))}[name]
    pixels = np.tile(scene("f4"), (1, 3)) - np.float32(0.25)
    pixels[150, 20] = flaw
    quick, direct = np.empty((2, *pixels.shape), "f4")
    convolution.correlate(pixels, weights, -5, -7, quick, 3.0)
    factors, no_marks = convolution._factorised(weights), np.empty((0, 0), bool)
    convolution._column_then_row(pixels, factors, -5, -7, direct, 3.0, no_marks)
    np.testing.assert_array_equal(quick, direct)


def test_an_infinite_pixel_spoils_only_the_sums_that_it_is_in():
    pixels, weights = scene("f4"), KERNELS["mean"]
    pixels[150, 20] = np.inf
    quick, direct = np.empty((2, *pixels.shape), "f4")
    convolution.correlate(pixels, weights, 0, 0, quick)
    convolution._correlate(pixels, weights, 0, 0, direct, 1.0, np.empty((0, 0), bool))
    assert np.isinf(quick).sum() == weights.size
    np.testing.assert_array_equal(quick, direct)


@pytest.mark.parametrize(
    ("dtype", "name"),
    [("u2", "mean"), ("u2", "signed")]
    + [("u1", name) for name in ("mean", "signed", "bell", "small", "sparse")],
)
def test_the_error_of_an_estimate_is_well_within_its_bound(monkeypatch, dtype, name):
    pixels, weights, shares = scene(dtype), KERNELS[name], []
    origin = [-(side // 2) for side in weights.shape]
    exact = ndimage.correlate(pixels.astype(float), weights, mode="nearest", origin=origin)

    def compare(estimates, error, part, sums):
        y, x, height, width = part
        wrong = estimates[:height, :width] - exact[y : y + height, x : x + width]
        shares.append(abs(wrong).max() / (error or 1))
        return True

    monkeypatch.setattr(estimated_sums, "finish", compare)
    uncompiled = estimated_sums._pass_over_cells.py_func
    monkeypatch.setattr(estimated_sums, "_pass_over_cells", uncompiled)
    convolution.correlate(pixels, weights, 0, 0, np.empty_like(pixels))
    assert 0 < max(shares) < 0.5
