"""Objects against SciPy's labelling of the whole image."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.measure.objects import of_phase as objects
from napari_microprep.measure.objects.of_phase import Objects


def in_tiles(shape, image, *args, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(objects, "tile_shape", lambda _: shape)
        return mp.find_objects(image, *args, **options)


def assert_same_objects(found, mask, measured, connectivity=8):
    labels, count = ndimage.label(mask, ndimage.generate_binary_structure(2, connectivity // 4))
    last_pixels = ndimage.maximum(
        np.arange(mask.size).reshape(mask.shape), labels, range(count + 1)
    )
    order = np.argsort(last_pixels[1:]) + 1
    rim = ~ndimage.binary_erosion(measured)
    np.testing.assert_array_equal(found["area"], np.bincount(labels.ravel())[order])
    np.testing.assert_array_equal(found["touches_edge"], np.isin(order, labels[rim]))
    centres = np.reshape(ndimage.center_of_mass(mask, labels, order), (-1, 2))
    np.testing.assert_allclose(found["centre"], centres)


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 40)),
    tile=st.tuples(st.integers(1, 12), st.integers(1, 20)),
    threshold=st.sampled_from([0, 0.3, 0.45, 0.6, 0.9, 1]),
    connectivity=st.sampled_from([4, 8]),
)
def test_any_tiling_gives_the_same_objects_in_the_same_order(shape, tile, threshold, connectivity):
    image = np.random.default_rng(sum(tile)).random(shape)
    found = in_tiles(tile, image, [threshold], connectivity=connectivity)
    assert_same_objects(found, image >= threshold, np.ones(shape, bool), connectivity)


def test_a_path_that_winds_through_every_tile_counts_once():
    image = np.zeros((41, 41), np.uint8)
    image[:, ::2] = image[0, 1::4] = image[-1, 3::4] = 1
    assert in_tiles((4, 4), image, [1])["area"].tolist() == [image.sum()]


@pytest.mark.parametrize("tile", [(7, 9), (64, 64)])
def test_rois_cut_objects_short_and_mark_them(rng, tile):
    image = rng.random((40, 50))
    rois = [mp.Roi.ellipse(-4, 3, 20, 25), mp.Roi.rectangle(28, 27, 34, 44)]
    inside = np.logical_or(*(roi.mask(mp.Image(image).content) for roi in rois))
    assert_same_objects(in_tiles(tile, image, [0.7], roi=rois), (image >= 0.7) & inside, inside)


@pytest.mark.parametrize(("phase", "areas"), [(1, [1, 2]), (2, [3]), (3, [1]), (-1, [1])])
def test_the_chosen_phase_is_counted_without_nan(phase, areas):
    image = da.from_array(np.array([[0, np.nan, 0, 0, 5, 5, 5, 9]]), 3)
    assert mp.find_objects(image, [5, 9], phase=phase)["area"].tolist() == areas


def test_settings_may_be_text_from_the_command_line():
    typed = Objects.create(thresholds="40, 78", phase="2", connectivity="4")
    assert typed == Objects.create(thresholds=[40, 78], phase=2, connectivity=4)


def test_small_pieces_of_a_large_object_are_not_dropped():
    image = np.array([[1, 1, 1, 1, 0, 1, 1]])
    assert in_tiles((1, 2), image, [1], min_area=3)["area"].tolist() == [4]


def test_the_table_is_in_micrometres_and_leaves_out_the_data_bar():
    stack = np.zeros((2, 12, 12), np.uint8)
    stack[1, 2:5, 3:7] = stack[:, -2:] = 200
    image = mp.Image(stack, pixel_size=(0.5, 0.5), data_bar=2)
    table = Objects.create(thresholds=100).measure(image)
    diameter = 2 * np.sqrt(12 / np.pi)
    expected = ("Z=1", "whole image", 1, 3, 4.5, 12, diameter, 3, diameter / 2, 0, 1)
    assert list(table.rows) == [pytest.approx(expected)]
    assert mp.find_objects(image, [100])["centre"].tolist() == [[1, 3, 4.5]]


def test_rows_made_on_demand_behave_like_a_list(rng):
    rows = Objects.create(thresholds=0.8).measure(mp.Image(rng.random((2, 300, 300)))).rows
    listed = list(rows)
    assert len(rows) == len(listed) > 10_000
    assert rows[::997] == listed[::997]
    assert rows[-1] == listed[-1]


@pytest.mark.parametrize(("phase", "message"), [(0, "numbered from 1"), (3, "no phase 3")])
def test_a_phase_that_does_not_exist_is_refused(phase, message):
    with pytest.raises(ValueError, match=message):
        Objects.create(thresholds=[5], phase=phase)
