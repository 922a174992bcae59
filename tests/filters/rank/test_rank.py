import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.footprints import disk, rectangle, square
from tests.filters.definitions import (
    chunk_shapes,
    dilate,
    erode,
    footprints,
    images,
    in_chunks,
    noise,
)

MEDIAN_DTYPES = ["bool", "uint8", "int8", "int16", "float32"]


def plain_median(image, footprint):
    result = image.copy()
    for place in np.argwhere(~np.isnan(image)):
        near = np.clip(place + footprint.offsets(), 0, np.subtract(image.shape, 1))
        values = image[near[:, 0], near[:, 1]]
        if len(values := np.sort(values[~np.isnan(values)])):
            result[tuple(place)] = values[len(values) // 2]
    return result


@given(images(), footprints())
def test_minimum_maximum_and_midpoint(image, footprint):
    low, high = erode(image, footprint), dilate(image, footprint)
    assert_array_equal(mp.minimum(image, footprint), low, strict=True)
    assert_array_equal(mp.maximum(image, footprint), high, strict=True)
    if image.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            mean = np.where(low == -high, 0, (low + high) / 2)
    else:
        mean = ((low.astype(object) + high.astype(object)) // 2).astype(image.dtype)
    assert_array_equal(mp.midpoint(image, footprint), mean, strict=True)


@pytest.mark.parametrize("side", [5, 22])
def test_median_equals_its_definition(side):
    @settings(max_examples=60)
    @given(images(MEDIAN_DTYPES if side < 9 else ["uint8"]), footprints(side))
    def check(image, footprint):
        assert_array_equal(mp.median(image, footprint), plain_median(image, footprint), strict=True)

    check()


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", "int32", "float32", "float64"])
@pytest.mark.parametrize("radius", [5, 10])
def test_median_by_a_large_footprint(rng, dtype, radius):
    image, footprint = noise(rng, (20, 210), dtype, nan=0.2), disk(radius, anchor=(2, 7))
    assert_array_equal(mp.median(image, footprint), plain_median(image, footprint), strict=True)


@pytest.mark.parametrize("size", [2, 3, 4, 7, 12, 16])
def test_median_equals_scipy(rng, size):
    image = noise(rng, (200 if size < 16 else 20, 300 if size < 16 else 1600), "uint8")
    expected = ndimage.median_filter(image, size, mode="nearest")
    assert_array_equal(mp.median(image, square(size)), expected)


@pytest.mark.parametrize("dtype", ["bool", "int8"])
def test_median_by_a_large_rectangle(rng, dtype):
    image, footprint = noise(rng, (30, 40), dtype), rectangle(12, 25, anchor=(9, 2))
    assert_array_equal(mp.median(image, footprint), plain_median(image, footprint), strict=True)


def test_one_nan_changes_only_its_neighbours(rng):
    image = noise(rng, (300, 400), "float32")
    expected = ndimage.median_filter(image, 3, mode="nearest")
    image[191, 192] = np.nan
    expected[190:193, 191:194] = plain_median(image[189:194, 190:195], square(3))[1:-1, 1:-1]
    assert_array_equal(mp.median(image, square(3)), expected)


@pytest.mark.parametrize("function", [mp.median, mp.midpoint])
@settings(max_examples=20)
@given(images(MEDIAN_DTYPES), footprints(side=5), chunk_shapes)
def test_chunked_equals_whole(function, image, footprint, chunks):
    chunked = in_chunks(function, image, chunks, footprint)
    assert chunked.tobytes() == function(image, footprint).tobytes()
