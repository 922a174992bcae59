import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.filters.illumination import nodes
from napari_microprep.filters.illumination.estimators import gaussian, narrow_blur


def exact(image, size, passes):
    mask = np.exp(-0.5 * (np.arange(-(size // 2), size // 2 + 1) / ((size - 1) / 4 or 1)) ** 2)
    image = image.astype(float)
    for axis in [0, 1] * passes:
        image = ndimage.correlate1d(image, mask / mask.sum(), axis, mode="nearest")
    return image


def hard_image(kind, shape, period):
    y, x = np.indices(shape)
    return 255 * {
        "frame": (np.minimum(y, x) == 0) | (y == shape[0] - 1),
        "inner frame": (np.minimum(y, x) > 0) & (np.minimum(y, x) < period),
        "block": (y > shape[0] // 3 + period) & (x < shape[1] // 2),
        "checks": (y // period + x // period) % 2 == 1,
        "half stripes": (x // period % 2 == 1) & (x > shape[1] // 2),
    }[kind].astype(np.uint8)


@pytest.mark.filterwarnings("ignore:.*larger than the image")
@pytest.mark.parametrize("kind", ["frame", "inner frame", "block", "checks", "half stripes"])
@given(
    shape=st.tuples(st.integers(1, 200), st.integers(2, 260)),
    size=st.integers(0, 160).map(lambda radius: 2 * radius + 1),
    passes=st.integers(1, 4),
    period=st.integers(1, 30),
)
def test_within_half_a_percent_of_the_full_size_blur(kind, shape, size, passes, period):
    image = hard_image(kind, shape, period)
    background = mp.gaussian_background(image, size=size, passes=passes)
    assert np.abs(np.asarray(background) - exact(image, size, passes)).max() <= 0.005 * 255


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_a_narrow_mask_is_right_across_its_parts(rng, monkeypatch, passes):
    image = hard_image("checks", (150, 900), 19) ^ rng.integers(0, 9, (150, 900), np.uint8)
    monkeypatch.setattr(narrow_blur, "PART", (7, 890))
    background = mp.gaussian_background(image, size=21, passes=passes)
    assert np.abs(np.asarray(background) - exact(image, 21, passes)).max() <= 0.005 * 255


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_chunks_change_nothing(rng, dtype):
    image = (255 * rng.random((1300, 1100))).astype(dtype)
    chunked = da.from_array(image, chunks=(700, 300))
    assert mp.gaussian_background(chunked) == mp.gaussian_background(image)


def test_many_nodes_are_computed_in_parts_and_kept_on_disk(rng, monkeypatch, tmp_path):
    image = rng.integers(0, 256, (2, 190, 170), np.uint8)
    whole = np.asarray(mp.gaussian_background(image, size=61))
    monkeypatch.setattr(gaussian, "WINDOW", (30, 20))
    monkeypatch.setattr(nodes, "MEMORY_BYTES", 100)
    background = mp.gaussian_background(image, size=61)
    kept = background.surfaces[0].nodes.file.path
    np.testing.assert_allclose(background, whole, rtol=1e-6)
    background.save(tmp_path / "large.background")
    loaded = mp.Background.load(tmp_path / "large.background")
    assert isinstance(loaded.surfaces[0].nodes, nodes.FileNodes)
    np.testing.assert_array_equal(loaded, background)
    del background
    assert not kept.exists()


def test_a_large_mask_on_a_huge_image_takes_little_memory():
    image = np.broadcast_to(np.uint8(90), (30000, 30000))
    mp.gaussian_background(image[:300, :300])
    tracemalloc.start()
    background = mp.gaussian_background(image, size=4001)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_allclose(background.as_image((50, 50)), 90, rtol=1e-5)


def test_nan_takes_no_part():
    image = np.full((300, 300), 7, np.float32)
    image[:200, :200] = np.nan
    np.testing.assert_allclose(mp.gaussian_background(image, size=41), 7, rtol=1e-4)


def test_a_small_image_with_its_upper_part_missing_has_a_background_everywhere():
    image = np.full((300, 300), 7, np.float32)
    image[:220] = np.nan
    np.testing.assert_allclose(mp.gaussian_background(image, size=21), 7, rtol=1e-4)


def test_a_mask_larger_than_the_image_warns_and_stays_in_range(rng):
    image = rng.integers(50, 100, (40, 60), np.uint8)
    with pytest.warns(UserWarning, match="201 x 201 mask is larger than the image"):
        values = np.asarray(mp.gaussian_background(image))
    assert 50 <= values.min() <= values.max() <= 100


def test_the_size_is_made_odd_and_checked():
    assert mp.gaussian_background(np.ones((50, 50)), size=20).record["size"] == 21
    with pytest.raises(ValueError, match="size must be greater"):
        mp.gaussian_background(np.ones((50, 50)), size=0)
