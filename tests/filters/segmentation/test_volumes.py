import dask.array as da
import numpy as np
import pytest

import napari_microprep as mp
from benchmarks import labelled
from napari_microprep.engine.box import Box
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.segmentation import search
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.sample_nuclei import PIXEL_SIZE, Z_STEP, nuclear_volume
from tests.filters.segmentation.test_segment import f1, same_objects

VOXELS, TRUTH = nuclear_volume((24, 72, 110))


def stack(voxels=VOXELS, axes="ZYX", step=Z_STEP):
    return mp.Image(voxels, axes=axes, pixel_size=PIXEL_SIZE, spacing={"Z": step})


@pytest.fixture(scope="module")
def labels():
    return np.asarray(mp.segment(stack(), 18))


def test_each_nucleus_has_one_id_and_its_size(labels):
    assert np.unique(labels).tolist() == list(range(TRUTH.max() + 1))
    assert f1(labels, TRUTH) == 1
    # People outline a blurred nucleus up to a pixel outside its edge, and so does the network.
    radius_ratio = np.cbrt(np.count_nonzero(labels) / np.count_nonzero(TRUTH))
    assert 0 <= 9 * (radius_ratio - 1) < 1


def test_slices_are_segmented_one_by_one_if_asked_or_if_z_is_a_guess():
    few = VOXELS[10:13]
    expected = [mp.segment(each, 18) for each in few]
    np.testing.assert_array_equal(mp.segment(stack(few), 18, volume=False), expected)
    np.testing.assert_array_equal(mp.segment(few, 18), expected)


def test_a_thin_stack_is_joined_and_distant_sections_are_not():
    same = np.stack([VOXELS[12]] * 2)
    count = mp.segment(VOXELS[12], 18).max()
    assert np.asarray(mp.segment(stack(same), 18)).max() == count
    assert np.asarray(mp.segment(stack(same, step=20), 18)).max() == 2 * count


def test_cells_chunks_and_further_axes_change_nothing(labels, monkeypatch):
    monkeypatch.setattr(search, "VOLUME_CELL_SIDE", 32)
    channels = da.from_array(np.stack([0 * VOXELS, VOXELS], axis=1), (5, 1, 40, 40))
    found = np.asarray(mp.segment(stack(channels, "ZCYX"), 18))
    assert not found[:, 0].any()
    assert f1(found[:, 1], labels) == 1


def test_the_preview_is_the_exact_slice(labels):
    view = Box(10, 10, 70, 90)
    preview = Previewer().preview(stack(), [Segment.create(diameter=18)], view, (12,))
    assert same_objects(preview.after, labels[12][view.slices])


@pytest.mark.parametrize("threshold", ["auto", 80])
def test_a_blob_counts_once_in_the_slice_of_its_centre(threshold):
    found = mp.find_blobs(stack(), 9, threshold=threshold)
    assert sorted(TRUTH[tuple(np.rint(found).astype(int).T)]) == [*range(1, TRUTH.max() + 1)]


@pytest.mark.parametrize(("name", "minimum"), [("embryos", 0.84), ("ovule", 0.75)])
def test_real_stacks(shared_data, name, minimum):
    fields = labelled.volumes(name, shared_data / "volumes")
    found = {id(f): np.asarray(mp.segment(f.pixels, f.diameter)) for f in fields}
    assert labelled.f1(lambda f: found[id(f)], fields) >= minimum
    count = sum(int(labels.max()) for labels in found.values())
    assert count == pytest.approx(sum(f.count for f in fields), rel=0.1)
