"""The building blocks in 3-D, and with pixels that are not square."""

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import measure, morphology, segmentation

import napari_microprep as mp
from napari_microprep.filters.objects.functions import (
    distance_transform,
    expand_labels,
    label,
    local_thickness,
    split_touching,
    watershed,
)
from tests.filters.reconstruction.support import cells_of

SHAPE = 11, 20, 23
VOXELS = [(1.0, 1.0, 1.0), (1.15, 0.35, 0.5)]


@pytest.fixture(params=[None, 7], ids=["whole", "cells of 7"])
def cells(request):
    with cells_of(request.param):
        yield


def scaled(pixels, sides=(1.0, 1.0, 1.0), **more):
    if pixels.ndim == 2:
        return mp.Image(pixels, pixel_size=sides[1:], **more)
    return mp.Image(pixels, axes="ZYX", pixel_size=sides[1:], spacing={"Z": sides[0]}, **more)


def blobs(rng, shape=SHAPE, level=0.0):
    return ndimage.gaussian_filter(rng.normal(size=shape), 1.5) > level


def balls(shape, sides, *places):
    grid = np.moveaxis(np.indices(shape), 0, -1) * sides[-len(shape) :]
    return np.any([np.linalg.norm(grid - centre, axis=-1) <= r for *centre, r in places], axis=0)


@pytest.mark.parametrize(("connectivity", "axes"), [(8, 3), (26, 3), (18, 2), (6, 1), (4, 1)])
def test_label(rng, cells, connectivity, axes):
    ids = rng.integers(1, 3, SHAPE) * (rng.random(SHAPE) < 0.7 / axes)
    expected = measure.label(ids, connectivity=axes)
    assert_array_equal(label(scaled(ids, labels=True), connectivity), expected)


def test_a_stack_is_a_volume_only_if_that_is_said(rng, cells):
    mask = blobs(rng, (2, *SHAPE), 0.05)
    by_slice = [[measure.label(plane) for plane in volume] for volume in mask]
    assert_array_equal(label(mask), by_slice)
    assert_array_equal(label(mp.Image(mask, axes="TZYX"), volume=False), by_slice)
    assert_array_equal(label(mask, 26), [measure.label(volume) for volume in mask])
    turned = mp.Image(mask.swapaxes(0, 1), axes="ZCYX")
    assert_array_equal(np.asarray(label(turned))[:, 1], measure.label(mask[1]))
    with pytest.raises(ValueError, match="is for volumes"):
        label(mask, 26, volume=False)
    with pytest.raises(ValueError, match="no volume"):
        label(mask[0, 0], 6)


@pytest.mark.parametrize("sides", VOXELS)
def test_distances(rng, cells, sides):
    sparse = rng.random((9, 40, 300)) > 0.0002
    for mask in blobs(rng), sparse, blobs(rng)[0], sparse.all(axis=0):
        sampling = np.divide(sides[-mask.ndim :], sides[2])
        expected = ndimage.distance_transform_edt(mask, sampling)
        assert_allclose(distance_transform(scaled(mask, sides)), expected, rtol=1e-6)


@pytest.mark.parametrize("sides", VOXELS)
@pytest.mark.parametrize("shape", [SHAPE, (30, 40)])
def test_local_thickness_is_that_of_the_largest_ball(rng, sides, shape):
    mask, sampling = blobs(rng, shape, -0.04), np.divide(sides[-len(shape) :], sides[2])
    radii, expected = ndimage.distance_transform_edt(mask, sampling), np.zeros(shape)
    grid = np.moveaxis(np.indices(shape), 0, -1) * sampling
    for centre in map(tuple, np.argwhere(mask)):
        inside = np.linalg.norm(grid - grid[centre], axis=-1) < radii[centre] - 1e-9
        expected[inside] = np.maximum(expected[inside], 2 * radii[centre])
    assert_allclose(local_thickness(scaled(mask, sides)), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="no background"):
        local_thickness(np.ones(shape, bool))


def test_no_ball_has_its_centre_where_there_is_no_data():
    pixels = np.full((41, 60), 9, np.uint8)
    pixels[:, :10], pixels[19:22, :10] = 0, 1
    assert np.asarray(local_thickness(mp.Image(pixels, nodata=9)))[20, :10].tolist() == [4] * 10


@pytest.mark.parametrize("sides", VOXELS)
@pytest.mark.parametrize("shape", [SHAPE, (60, 150)])
def test_expanded_labels_are_the_nearest(rng, sides, shape):
    ids, count = ndimage.label(rng.random(shape) > 0.996)
    sampling = np.divide(sides[-len(shape) :], sides[2])
    away = [ndimage.distance_transform_edt(ids != i + 1, sampling) for i in range(count)]
    found = np.asarray(expand_labels(scaled(ids, sides), 5))
    assert_array_equal(found > 0, np.min(away, axis=0) <= 5 + 1e-9)
    own = np.take_along_axis(np.array(away), np.maximum(found - 1, 0)[np.newaxis], 0)[0]
    assert_allclose(own[found > 0], np.min(away, axis=0)[found > 0])
    with cells_of(7):
        assert_array_equal(expand_labels(scaled(ids, sides), 5).data.compute(), found)
    assert_array_equal(
        expand_labels(scaled(np.uint8(ids > 0) * 255, sides), 0), label(scaled(ids > 0))
    )


@pytest.mark.parametrize(("connectivity", "axes"), [(4, 1), (18, 2), (26, 3)])
def test_watershed(rng, connectivity, axes):
    height, mask = ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.5), rng.random(SHAPE) < 0.8
    places = np.column_stack(np.unravel_index(rng.choice(height.size, 12, False), SHAPE))
    markers = np.zeros(SHAPE, np.int32)
    markers[tuple(places.T)] = np.arange(1, 13)
    expected = segmentation.watershed(height, markers, axes, mask=mask)
    for given in markers, places:
        assert_array_equal(watershed(scaled(height), given, mask, connectivity), expected)


@pytest.mark.parametrize("sides", [(1, 1, 1), (2.5, 1, 1), (1, 3, 1)])
def test_splitting_heeds_the_shape_of_a_voxel(sides):
    shape = tuple(np.ceil(np.divide((52, 52, 30), sides)).astype(int))
    mask = balls(shape, sides, (14, 14, 14, 12), (34, 14, 14, 12), (14, 34, 14, 12))
    mask[tuple(np.divide(14, sides).astype(int))] = False
    for pixels, count in (mask, 3), (mask[int(14 / sides[0])], 2):
        for image in scaled(pixels, sides), scaled(pixels * np.uint8(7), sides, labels=True):
            parts = np.asarray(split_touching(image))
            assert_array_equal(parts > 0, pixels)
            sizes = np.bincount(parts.ravel())[1:]
            assert len(sizes) == count and sizes.min() > 0.85 * sizes.max()


def test_peaks_and_area_filters(rng):
    grey = np.uint8(ndimage.gaussian_filter(rng.normal(size=SHAPE), 1) * 120 + 120)
    assert_array_equal(mp.h_maxima(scaled(grey), 9), morphology.h_maxima(grey, 9) > 0)
    assert_array_equal(mp.area_opening(grey, 20, volume=True), morphology.area_opening(grey, 20, 3))
    closed = morphology.area_closing(grey, 20, 1)
    assert_array_equal(mp.area_closing(grey, 20, connectivity=6), closed)
    assert_array_equal(
        mp.area_opening(grey > 140, 20, volume=True), morphology.area_opening(grey, 20, 3) > 140
    )
    assert_array_equal(
        np.asarray(mp.area_opening(scaled(grey), 20))[3], mp.area_opening(grey[3], 20)
    )


def test_a_volume_that_will_not_fit_is_refused_at_once():
    side = int(psutil.virtual_memory().total ** (1 / 3))
    huge = scaled(np.broadcast_to(True, (side,) * 3))
    for function in distance_transform, local_thickness, split_touching:
        with pytest.raises(ValueError, match=r"bytes for each .* Crop"):
            function(huge)
