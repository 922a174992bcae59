import numpy as np
import pytest

import napari_microprep as mp


@pytest.mark.parametrize("method", ["max", "min", "mean", "sum"])
@pytest.mark.parametrize(("dtype", "axes"), [("i2", "ZYX"), ("f4", "ZYX"), ("f4", "ZYXS")])
@pytest.mark.parametrize("depth", [1, 4, 6])
def test_a_projection_is_numpys_of_what_holds_data(rng, method, dtype, axes, depth):
    pixels = rng.integers(-9, 9, (depth, 5, 40, 3)[: len(axes)]).astype(dtype)
    if dtype == "f4":
        pixels[rng.random(pixels.shape) < 0.2] = np.nan
    pixels[1:][rng.random((depth - 1, 5, 40)) < 0.4] = pixels[:, 0, :3] = 99
    masked = np.ma.masked_array(pixels, (pixels == 99) | np.isnan(pixels))
    expected = getattr(masked, method)(axis=0)
    result = mp.project(mp.Image(pixels, axes=axes, nodata=99), method=method)
    np.testing.assert_allclose(result, np.where(expected.mask, pixels[0], expected.data), 1e-6)
