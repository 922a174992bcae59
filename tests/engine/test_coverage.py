import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine import packed_mask
from napari_microprep.engine.box import Box
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.raster import ArrayRaster


def counted(image):
    box = image.raster.bounds
    found = image.coverage.counted(image.raster.read((), box), (), box)
    return np.ones(box.shape, bool) if found is None else found


def test_every_kind_of_no_data_has_one_answer(rng):
    grey, gaps = rng.integers(1, 200, (40, 40), np.uint8), rng.random((40, 40)) < 0.3
    zeroed = grey * ~gaps
    for image in (
        mp.Image(zeroed, nodata=0),
        mp.Image(np.ma.array(grey, mask=gaps)),
        mp.Image(da.ma.masked_array(da.from_array(grey, 9), gaps)),
        mp.Image(np.where(gaps, np.nan, grey)),
        mp.Image(np.dstack([grey, grey, grey, zeroed])),
        mp.Image(np.dstack([zeroed, 0 * grey, zeroed]), nodata=0),
    ):
        np.testing.assert_array_equal(counted(image), ~gaps)
        np.testing.assert_array_equal(counted(image.with_nan()), ~gaps)
        np.testing.assert_array_equal(counted(mp.to_grey(image)), ~gaps)


def test_a_result_that_equals_the_no_data_value_still_counts():
    result = mp.invert(mp.Image(np.array([[0, 255, 7]], np.uint8), nodata=0))
    assert np.asarray(result).tolist() == [[0, 0, 248]]
    assert counted(result).tolist() == [[False, True, True]]
    assert np.asarray(mp.invert(result)).tolist() == [[0, 255, 7]]


def test_a_masked_array_comes_out_masked():
    result = mp.erosion(np.ma.masked_equal([[5, 1, 7, 6]], 1), "square:3")
    assert (result.data.tolist(), result.mask.tolist()) == ([[5, 1, 6, 6]], [[0, 1, 0, 0]])


def test_no_data_is_a_step_by_value_or_by_region():
    steps = [{"no_data": {"value": 3}}, {"no_data": {"roi": "rectangle:0,0,0,0"}}]
    image = mp.Recipe(steps)(mp.Image(np.array([[1, 2, 3, 4]])))
    assert counted(image).tolist() == [[False, True, False, True]]


def test_a_packed_mask_is_the_mask(rng, monkeypatch):
    monkeypatch.setattr(packed_mask, "SIDE", 16)
    mask = rng.random((2, 45, 37)) < 0.5
    mask[0, :16], mask[1, :32, :16] = False, True
    packed = PackedMask.from_data(PackedMask.of(ArrayRaster(mask)).to_data())
    np.testing.assert_array_equal(mp.Image(packed), mask)
    np.testing.assert_array_equal(packed.read((1,), Box(3, 5, 40, 19)), mask[1, 3:40, 5:19])


def test_a_mask_or_labels_can_be_the_roi(rng, tmp_path):
    pixels = rng.integers(0, 255, (30, 40), np.uint8)
    labels = ndimage.label(rng.random(pixels.shape) < 0.2)[0]
    expected = np.where(labels > 0, ~pixels, pixels)
    for roi in labels, labels > 0, mp.Image(labels, labels=True):
        np.testing.assert_array_equal(mp.invert(pixels, roi=roi), expected)
    mp.Recipe([{"invert": {"roi": labels}}]).save(tmp_path / "recipe.yaml")
    np.testing.assert_array_equal(mp.Recipe.load(tmp_path / "recipe.yaml")(pixels), expected)
    with pytest.raises(ValueError, match="must match"):
        mp.invert(pixels, roi=labels.T)
    with pytest.raises(ValueError, match="empty"):
        mp.invert(pixels, roi=labels < 0)
