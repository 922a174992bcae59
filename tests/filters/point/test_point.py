import numpy as np
import pytest
from skimage import color, util

import napari_microprep as mp


@pytest.mark.parametrize("dtype", [bool, "u1", "i1", "u2", "i4", "f4"])
def test_inversion_agrees_with_scikit_image(rng, dtype):
    pixels = (rng.random((6, 7)) * (1 if dtype == "f4" else 100)).astype(dtype)
    np.testing.assert_array_equal(mp.invert(pixels), util.invert(pixels))


def test_grey_agrees_with_scikit_image_and_keeps_type_and_alpha(rng):
    pixels = rng.integers(0, 65535, (40, 40, 4), np.uint16)
    expected = color.rgb2gray(pixels[..., :3]) * 65535
    grey = mp.to_grey(mp.Image(pixels[..., :3], data_bar=3))
    assert (grey.axes, grey.dtype) == ("YX", np.uint16)
    np.testing.assert_allclose(np.asarray(grey), expected, atol=0.51)
    np.testing.assert_array_equal(mp.to_grey(pixels), np.dstack([grey, pixels[..., 3]]))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_grey_is_the_float32_sum_at_any_length(rng, dtype):
    for width in range(1, 70, 3):
        pixels = rng.integers(0, 256, (1, width, 3)).astype(dtype)
        red, green, blue = np.moveaxis(pixels * np.float32([0.2125, 0.7154, 0.0721]), -1, 0)
        total = red + green + blue
        expected = total if dtype == "f4" else np.rint(total)
        np.testing.assert_array_equal(mp.to_grey(mp.Image(pixels, axes="YXS")), expected)


def test_with_a_roi_the_rest_keeps_its_colour(rng):
    pixels = rng.integers(0, 255, (40, 40, 3), np.uint8)
    result = mp.to_grey(pixels, roi=mp.Roi.rectangle(0, 0, 9, 39))
    np.testing.assert_array_equal(result[10:], pixels[10:])
    np.testing.assert_array_equal(result[:10], np.dstack([mp.to_grey(pixels)[:10]] * 3))


def test_cropping_and_the_data_bar(rng):
    image = mp.Image(rng.integers(0, 255, (30, 20), np.uint8), data_bar=4)
    assert mp.Recipe(["crop"])(image).shape == (26, 20)
    assert mp.Recipe([{"data_bar": {"rows": 10}}, "crop"])(image).shape == (20, 20)
    part = mp.Recipe([{"crop": {"roi": "ellipse:20,5,40,9"}}])(image)
    np.testing.assert_array_equal(np.asarray(part), np.asarray(image)[20:26, 5:10])


def test_white_is_used_for_integers():
    assert mp.invert(np.array([[0, 4095]], np.uint16), white=4095).tolist() == [[4095, 0]]
    with pytest.warns(UserWarning, match="brighter than white"):
        assert mp.invert(np.array([[5000]], np.uint16), white=4095).tolist() == [[0]]
    with pytest.raises(ValueError, match="white cannot be 4095"):
        mp.invert(np.zeros((2, 2), np.uint8), white=4095)
