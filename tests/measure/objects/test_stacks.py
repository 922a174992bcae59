import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from benchmarks import labelled
from napari_microprep.sample_nuclei import fluorescent_field


def balls(seed, count=7):
    z, y, x = np.indices((24, 60, 70))
    centres = np.random.default_rng(seed).uniform(0, z.shape, (count, 3))
    return np.any([(z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 30 for a, b, c in centres], axis=0)


def sections_in(labels):
    return sum(np.count_nonzero(np.unique(plane)) for plane in labels)


def rows(labels, **options):
    return len(mp.measure_objects(labels, **options)["label"])


@pytest.mark.parametrize("seed", range(4))
def test_an_array_that_was_numbered_as_a_volume_is_measured_as_one(seed):
    labels = mp.label(balls(seed), 26)
    assert rows(labels) == ndimage.label(balls(seed), np.ones((3, 3, 3)))[1]
    assert rows(labels, volume=False) == sections_in(labels)
    large = np.bincount(labels.ravel()) > 500
    kept = mp.keep_objects(labels, where="volume > 500")
    np.testing.assert_array_equal(kept, labels * large[labels])


@pytest.mark.parametrize("axes", [None, "ZYX"])
@pytest.mark.parametrize("seed", range(4))
def test_slices_with_ids_of_their_own_are_measured_one_by_one(seed, axes):
    labels = np.stack([ndimage.label(plane)[0] for plane in balls(seed, 20)])
    assert rows(mp.Image(labels, axes=axes)) == sections_in(labels)


def test_tracked_cells_that_move_leave_and_divide_are_no_volume():
    first = fluorescent_field((120, 160)).labels
    frames = np.stack([ndimage.shift(first, (0, 3 * time), order=0) for time in range(14)])
    frames[7:] += 100 * (frames[7:] % 3 > 0).astype(frames.dtype)
    assert rows(frames) == sections_in(frames)


@pytest.mark.parametrize("order", [1, -1])
def test_a_blank_frame_does_not_make_bodies_of_cells_that_stay(order):
    first = fluorescent_field((120, 160)).labels
    frames = np.stack([first, first, 0 * first])[::order]
    assert rows(frames) == sections_in(frames)


def test_the_labels_of_real_embryos_in_a_plain_tiff(shared_data, tmp_path):
    for field in labelled.volumes("embryos", shared_data / "volumes")[:4]:
        tifffile.imwrite(tmp_path / "labels.tif", field.truth)
        assert rows(mp.read(tmp_path / "labels.tif")) == field.count
