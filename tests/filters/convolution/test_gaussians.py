import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage.filters import threshold_local

import napari_microprep as mp


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
@pytest.mark.parametrize("sigma", [0, 0.7, 9])
def test_blur_is_scipys_under_any_chunking(rng, dtype, sigma):
    pixels = (rng.random((33, 1100)) * 250).astype(dtype)
    result = mp.gaussian_blur(pixels, sigma)
    expected = ndimage.gaussian_filter(pixels.astype(float), sigma, mode="nearest")
    np.testing.assert_allclose(result, expected, atol=1e-3 + 0.5 * (dtype[0] != "f"))
    np.testing.assert_array_equal(mp.gaussian_blur(da.from_array(pixels, (20, 301)), sigma), result)


@pytest.mark.parametrize("sigma_z", [0, 0.6])
def test_blur_is_the_weighted_mean_of_what_holds_data(rng, sigma_z):
    pixels = rng.integers(1, 255, (4, 20, 24), np.uint8)
    pixels[1, 3:9, 5:8] = 0
    sums, weights = (
        ndimage.gaussian_filter(part.astype(float), (sigma_z, 1, 1), mode="nearest")
        for part in (pixels, pixels > 0)
    )
    result = mp.gaussian_blur(mp.Image(pixels, nodata=0), 1, sigma_z=sigma_z)
    np.testing.assert_allclose(result, sums / weights * (pixels > 0), atol=0.501)


def test_reaching_across_z_needs_a_z_axis():
    with pytest.raises(ValueError, match="cannot reach across Z"):
        mp.gaussian_blur(mp.Image(np.zeros((3, 4, 4)), axes="CYX"), 1, sigma_z=1)


def test_the_laplacian_is_scipys(rng):
    pixels = rng.integers(0, 255, (30, 40), np.uint8)
    expected = ndimage.gaussian_laplace(pixels.astype(float), 1.5, mode="nearest")
    np.testing.assert_allclose(mp.laplacian_of_gaussian(pixels, 1.5), expected, atol=1e-4)


def test_a_gap_makes_no_edge():
    pixels = np.full((20, 20), 100.0)
    flat = mp.laplacian_of_gaussian(pixels, 1)
    pixels[5:9] = np.nan
    np.testing.assert_allclose(mp.laplacian_of_gaussian(pixels, 1), flat + 0 * pixels, atol=1e-9)


@pytest.mark.parametrize("offset", [0, -12])
def test_the_local_threshold_is_scikit_images(rng, offset):
    pixels = rng.integers(0, 255, (30, 40), np.uint8)
    expected = pixels > threshold_local(pixels, 15, offset=offset)
    np.testing.assert_array_equal(mp.local_threshold(pixels, 15, offset=offset), expected)


@pytest.mark.parametrize("offset", [0, 2])
def test_strips_of_texture_glass_and_padding_are_all_exact(rng, offset):
    pixels = rng.integers(0, 256, (40, 700), np.uint8)
    pixels[:, 200:] = 243
    pixels[:, 200:400] += rng.random((40, 200)) < 0.01
    expected = mp.local_threshold(pixels.astype(float), 15, offset=offset)
    np.testing.assert_array_equal(mp.local_threshold(pixels, 15, offset=offset), expected)


def test_a_flat_area_is_not_brighter_than_itself():
    assert not any(mp.local_threshold(np.full((9, 9), grey), 7).any() for grey in (3, 77, 201))


@pytest.mark.parametrize("offset", [0, -2.5])
@pytest.mark.parametrize("flat_rows", [0, 60])
def test_the_threshold_of_8_bits_is_exact_where_float32_cannot_tell(rng, offset, flat_rows):
    pixels = rng.integers(249, 255, (300, 400), np.uint8)
    pixels[:flat_rows] = 250
    exact = mp.local_threshold(pixels.astype(float), 9, offset=offset)
    np.testing.assert_array_equal(mp.local_threshold(pixels, 9, offset=offset), exact)
