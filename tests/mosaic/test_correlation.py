import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.mosaic.correlation import Correlogram, band_pass, correlation, detail_of
from napari_microprep.mosaic.subpixel import remaining_shift
from napari_microprep.mosaic.tiles import Tiles


@pytest.mark.parametrize("shape", [(5, 40), (37, 6), (50, 61)])
def test_detail_is_a_blur_less_its_local_mean_and_its_stripes(rng, shape):
    pixels = rng.normal(30_000, 10, shape).astype(np.float32)
    expected = ndimage.gaussian_filter(pixels.astype(float), 1, radius=2)
    continued = np.pad(expected, 4, mode="reflect", reflect_type="odd")
    expected -= ndimage.uniform_filter(continued, 9)[4:-4, 4:-4]
    expected -= expected.mean(axis=0)
    expected -= expected.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(detail_of(pixels), expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 3), (33, 47)])
@pytest.mark.parametrize("value", [0.1, 255, np.nan])
def test_a_blank_picture_has_no_detail(shape, value):
    assert not band_pass(np.full(shape, value, np.float32)).any()


@pytest.mark.parametrize(("dy", "dx"), [(7, 12), (-9, 4), (5, -15)])
def test_the_peak_has_the_correlation_of_the_overlap(rng, dy, dx):
    scene = rng.normal(size=(100, 120))
    first, second = (
        band_pass(scene[y : y + 50, x : x + 70] + rng.normal(size=(50, 70)))
        for y, x in ((20, 20), (20 + dy, 20 + dx))
    )
    peak = Correlogram(first, second, np.array([-20, -25]), np.array([15, 20])).peak()
    whole = Box(0, 0, 50, 70)
    here, there = whole & whole.shifted(dy, dx), whole & whole.shifted(-dy, -dx)
    assert peak.shift.round().tolist() == [dy, dx]
    expected = correlation(first[here.slices], second[there.slices])
    assert peak.correlation == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize("shape", [(64, 90), (75, 45)])
def test_a_fraction_of_a_pixel_is_found(rng, shape):
    first = ndimage.gaussian_filter(rng.normal(size=shape), 1, mode="wrap")
    second = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(first), (-0.3, 0.8))).real
    np.testing.assert_allclose(remaining_shift(first, second), (0.3, -0.8), atol=0.03)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f2"])
@pytest.mark.parametrize("factor", [1, 3])
def test_tiles_are_binned_to_the_means_of_their_colours(rng, dtype, factor):
    pixels = rng.integers(1, 200, (20, 25, 4)).astype(dtype)
    found = Tiles([mp.Image(pixels, axes="YXS")]).binned(0, Box(2, 3, 14, 21), factor, 0)
    blocks = pixels[2:14, 3:21, :3].reshape(12 // factor, factor, -1, factor, 3)
    np.testing.assert_allclose(found, blocks.mean(axis=(1, 3), dtype=float), rtol=1e-6)
