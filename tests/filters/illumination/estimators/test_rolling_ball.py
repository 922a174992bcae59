import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import rolling_ball

import napari_microprep as mp
from napari_microprep.filters.illumination.estimators import rolling_ball as module


@pytest.mark.parametrize(
    ("dtype", "top"), [("uint8", 255), ("uint16", 900), ("uint16", 65535), ("float32", 90)]
)
@pytest.mark.parametrize("radius", [1, 7.5, 20])
def test_equals_scikit_image_in_any_parts(rng, monkeypatch, dtype, top, radius):
    hills = ndimage.gaussian_filter(rng.normal(0, 9, (50, 70)), 5) + rng.normal(0.6, 0.02, (50, 70))
    image = (top * hills.clip(0, 1)).astype(dtype)
    monkeypatch.setattr(module, "PART", (16, 40))
    bright = mp.rolling_ball_background(da.from_array(image, chunks=23), radius)
    np.testing.assert_allclose(bright, rolling_ball(image, radius=radius), atol=1e-4)
    dark = mp.rolling_ball_background(image, radius, polarity="dark")
    np.testing.assert_allclose(dark, top - rolling_ball(top - image, radius=radius), atol=1e-4)


def test_no_data_takes_no_part(rng):
    image = rng.integers(50, 90, (40, 900)).astype(np.uint8)
    image[:, :9] = 3
    background = np.asarray(mp.rolling_ball_background(mp.Image(image, nodata=3), 5))
    np.testing.assert_array_equal(background[:, 9:], rolling_ball(image[:, 9:], radius=5))


def test_a_large_ball_at_reduced_size_is_near_the_exact_one(rng, monkeypatch):
    image = (np.linspace(40, 140, 200) + rng.normal(0, 2, (60, 200))).astype(np.uint8)
    exact = np.asarray(mp.rolling_ball_background(image, 60))
    monkeypatch.setattr(module, "LARGEST_EXACT", 30)
    assert np.abs(mp.rolling_ball_background(image, 60) - exact).mean() < 1
