import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp

ELL = np.array([[1, 0, 0, 0], [1, 1, 1, 1]], bool)


@pytest.mark.parametrize("q", [0, 30, 100])
def test_percentile_is_scipys(rng, q):
    pixels = rng.integers(-99, 99, (12, 15), np.int16)
    expected = ndimage.percentile_filter(pixels, q, footprint=ELL, mode="nearest")
    np.testing.assert_array_equal(mp.percentile(pixels, ELL, q), expected)


def test_the_median_across_z_is_that_of_what_holds_data(rng):
    def upper_middle(values):
        return np.sort(values[values > 0])[np.count_nonzero(values) // 2] if values[13] else 0

    pixels = rng.integers(1, 255, (4, 10, 12), np.uint8)
    pixels[1, 2:5, 3:6] = 0
    expected = ndimage.generic_filter(pixels, upper_middle, 3, mode="nearest")
    result = mp.median(mp.Image(pixels, nodata=0), "square:3", radius_z=1)
    np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("dtype", ["i1", "f4"])
@pytest.mark.parametrize("polarity", ["both", "bright", "dark"])
def test_only_outliers_change(rng, dtype, polarity):
    pixels = rng.integers(-128, 128, (20, 20)).astype(dtype)
    median = ndimage.median_filter(pixels, 3, mode="nearest")
    excess = pixels.astype(float) - median
    excess = {"both": abs(excess), "bright": excess, "dark": -excess}[polarity]
    result = mp.remove_outliers(pixels, "square:3", 60, polarity=polarity)
    np.testing.assert_array_equal(result, np.where(excess > 60, median, pixels))
