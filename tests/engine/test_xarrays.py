import dask.array as da
import numpy as np
import pytest
import xarray as xr

import napari_microprep as mp


@pytest.mark.parametrize("lazy", [False, True])
def test_it_goes_in_by_its_dims_and_comes_out_alike(rng, lazy):
    pixels = rng.integers(0, 255, (20, 24, 5), np.uint8)
    coords = {"c": list("abcde"), "x": np.arange(24) * 2.0}
    given = xr.DataArray(pixels, dims=("y", "x", "c"), coords=coords, attrs={"by": "me"})
    result = mp.erosion(given.chunk(9) if lazy else given, "square:3")
    assert isinstance(result.data, da.Array) == lazy
    expected = np.stack([mp.erosion(pixels[..., c], "square:3") for c in range(5)], axis=-1)
    xr.testing.assert_identical(result.compute(), given.copy(data=expected))


def test_an_image_survives_the_trip(rng):
    pixels = rng.integers(0, 9, (2, 3, 8, 9), np.uint8)
    image = mp.Image(pixels, axes="ZCYX", pixel_size=(0.1, 0.3), channels=["a", "b", "c"])
    image = mp.invert(image.replace(nodata=0, spacing={"Z": 2.0}, position={"Y": 5.0}))
    again = mp.Image(image.to_xarray())
    assert again.metadata == image.metadata
    np.testing.assert_array_equal(mp.Image(again.gaps), pixels == 0)


def test_a_projection_drops_its_dim(rng):
    given = xr.DataArray(rng.random((6, 3, 7)), dims=("y", "time", "x"), coords={"time": [1, 2, 4]})
    xr.testing.assert_identical(mp.project(given, "T"), given.max("time"))


def test_half_named_dims_are_refused():
    with pytest.raises(ValueError, match="name them y and x"):
        mp.Image(xr.DataArray(np.zeros((3, 4, 5)), dims=("a", "x", "b")))
