import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage.segmentation import expand_labels

import napari_microprep as mp


@pytest.fixture
def labels(rng):
    seeds = np.zeros((50, 60), np.uint16)
    seeds.flat[rng.choice(seeds.size, 40, replace=False)] = rng.choice(60000, 40, replace=False) + 1
    return expand_labels(seeds, 5)


@pytest.mark.parametrize(
    "name", ["erosion", "dilation", "opening", "closing", "gradient", "median"]
)
@pytest.mark.parametrize("footprint", ["disk:2", "line:7,30"])
def test_each_label_is_a_mask_of_its_own(labels, name, footprint):
    operator = getattr(mp, name)
    result = operator(mp.Image(labels, labels=True), footprint)
    assert result.labels
    result, ids = np.asarray(result), np.unique(labels)[1:]
    masks = np.array([operator(labels == each, footprint) for each in ids])
    masks &= (labels == 0) | (labels == ids[:, None, None])
    distances = np.array([ndimage.distance_transform_edt(labels != each) for each in ids])
    nearest = ids[np.where(masks, distances, np.inf).argmin(axis=0)]
    np.testing.assert_array_equal(result, nearest * masks.any(axis=0))
    chunked = operator(mp.Image(da.from_array(labels, (17, 23)), labels=True), footprint)
    np.testing.assert_array_equal(chunked.data, result)


def test_a_step_for_intensities_refuses_labels(labels):
    with pytest.raises(ValueError, match="holds labels"):
        mp.gaussian_blur(mp.Image(labels, labels=True), 1)
