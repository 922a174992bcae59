import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage.segmentation import expand_labels

import napari_microprep as mp
from napari_microprep.engine.steps import each_label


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


@pytest.mark.parametrize("seed", range(12))
def test_labels_of_any_shape_beside_edges_and_gaps(seed, monkeypatch):
    monkeypatch.setattr(each_label, "_SHEET_VOXELS", 3000)
    rng = np.random.default_rng(seed)
    shape, voxel = ((9, 21, 26), (2, 1, 1)) if seed % 3 == 0 else ((1, 37, 70), (1, 1, 1))
    ids = np.zeros(shape, np.int16)
    for label in rng.integers(-20, 20, 40):  # some are in several pieces, and some span the image
        corner, sides = rng.integers(-3, shape), rng.geometric(0.15, 3) + 3
        ids[tuple(slice(max(at, 0), at + n) for at, n in zip(corner, sides, strict=True))] = label
    ids[rng.random(shape) < 0.1] = 0
    gaps = rng.random(shape) < 0.05 * (seed % 2)
    footprint = rng.random((min(shape[0], 3), 3, 4)) < 0.7
    footprint[len(footprint) // 2, 1, 2] = True
    operator = (mp.closing, mp.gradient, mp.median, mp.centre)[seed % 4]

    def filtered(pixels, **options):
        image = mp.Image(pixels, axes="ZYX", spacing={"Z": voxel[0]}, **options)
        return np.asarray(operator(image.replace(gaps=mp.Image(gaps).raster), footprint))

    known, names = ids * ~gaps, np.setdiff1d(ids[~gaps], [0])
    masks = np.array([filtered(known == each) & np.isin(known, [0, each]) for each in names])
    distances = np.array([ndimage.distance_transform_edt(known != each, voxel) for each in names])
    nearest = names[np.where(masks, distances, np.inf).argmin(axis=0)] * masks.any(axis=0)
    for pixels in ids, da.from_array(ids, (4, 13, 17)):
        np.testing.assert_array_equal(filtered(pixels, labels=True), np.where(gaps, ids, nearest))


def test_no_labels_stay_none():
    assert not np.asarray(mp.closing(mp.Image(np.zeros((9, 9), "u1"), labels=True), "disk:2")).any()


def test_a_step_for_intensities_refuses_labels(labels):
    with pytest.raises(ValueError, match="holds labels"):
        mp.gaussian_blur(mp.Image(labels, labels=True), 1)
