import hashlib

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import skimage.morphology
import skimage.segmentation
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.reconstruction import in_memory
from tests.filters.reconstruction.support import (
    CONNECTIVITIES,
    DTYPES,
    by_definition,
    cells_of,
    extreme,
    noise,
)

seeds = st.integers(0, 2**32)
shapes = st.tuples(st.integers(1, 26), st.integers(1, 26))
methods = st.sampled_from(["dilation", "erosion"])
connectivities = st.sampled_from(CONNECTIVITIES)
sides = st.sampled_from([None, 3, 4, 7, 12])


def sparse_marker(rng, mask, method):
    """Mostly at the far end of the image's range, so that it has far to spread."""
    finite = mask[mask == mask]
    rest = (finite.min() if method == "dilation" else finite.max()) if finite.size else 0
    dtype = bool if mask.dtype == bool else mask.dtype.type
    return np.where(rng.random(mask.shape) < 0.04, noise(rng, mask.shape, dtype), rest)


@pytest.mark.parametrize("dtype", DTYPES)
@given(seeds, shapes, methods, connectivities, sides)
def test_reconstruction_is_the_step_repeated(dtype, seed, shape, method, connectivity, side):
    rng = np.random.default_rng(seed)
    mask = noise(rng, shape, dtype)
    marker = sparse_marker(rng, mask, method).astype(dtype)
    given_marker, given_mask = marker.copy(), mask.copy()
    with cells_of(side):
        result = mp.reconstruction(marker, mask, method=method, connectivity=connectivity)
    assert_array_equal(result, by_definition(marker, mask, method, connectivity), strict=True)
    assert_array_equal(marker, given_marker)
    assert_array_equal(mask, given_mask)


@given(seeds, shapes, st.sampled_from(DTYPES), methods, connectivities, st.integers(1, 6))
def test_geodesic_steps_in_any_chunks(seed, shape, dtype, method, connectivity, size):
    rng = np.random.default_rng(seed)
    mask = noise(rng, shape, dtype)
    marker = sparse_marker(rng, mask, method).astype(dtype)
    step = getattr(mp, f"geodesic_{method}")
    chunked = da.from_array(mask, tuple(rng.integers(3, 12, 2)))
    for image in (mask, chunked):
        assert_array_equal(
            np.asarray(step(marker, image, size=size, connectivity=connectivity)),
            by_definition(marker, mask, method, connectivity, size),
            strict=True,
        )


@settings(max_examples=80)
@given(seeds, shapes, st.sampled_from(DTYPES), methods, connectivities, connectivities, sides)
def test_opening_and_closing(seed, shape, dtype, method, footprint, connectivity, side):
    rng = np.random.default_rng(seed)
    image, iterations = noise(rng, shape, dtype), int(rng.integers(1, 4))
    footprint = footprint if isinstance(footprint, Footprint) else mp.footprints.disk(2)
    marker = image.astype(float)
    for _ in range(iterations):
        marker = extreme(marker, footprint, "erosion" if method == "dilation" else "dilation")
    apply = mp.opening_by_reconstruction if method == "dilation" else mp.closing_by_reconstruction
    with cells_of(side):
        result = apply(image, footprint, iterations=iterations, connectivity=connectivity)
    assert_array_equal(result, by_definition(marker, image, method, connectivity), strict=True)


@pytest.mark.parametrize("side", [None, 5])
def test_a_footprint_without_its_anchor_can_lift_the_marker_above_the_image(rng, side):
    image, footprint = noise(rng, (17, 19), np.uint8), [[1, 0, 1]]
    with cells_of(side):
        result = mp.opening_by_reconstruction(image, footprint)
    assert_array_equal(result, by_definition(mp.erosion(image, footprint), image))


@pytest.mark.parametrize("side", [None, 40])
def test_laws(rng, side):
    image = ndimage.gaussian_filter(rng.integers(0, 256, (90, 110), np.uint8), 1.5)
    disk = mp.footprints.disk(3)
    with cells_of(side):
        opened = mp.opening_by_reconstruction(image, disk)
        assert_array_equal(mp.opening_by_reconstruction(opened, disk), opened)
        assert_array_equal(mp.closing_by_reconstruction(~image, disk), ~opened)
    assert (mp.opening(image, disk) <= opened).all()
    assert (opened <= image).all()
    assert (opened < image).any()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("side", [None, 64])
def test_equals_scikit_image(rng, dtype, side):
    field = ndimage.gaussian_filter(rng.random((200, 230)), 2)
    mask = ((field - field.min()) / np.ptp(field) * (255 if dtype is np.uint8 else 6e4)).astype(
        dtype
    )
    for method, shrink in (("dilation", ndimage.grey_erosion), ("erosion", ndimage.grey_dilation)):
        marker = shrink(mask, 15)
        for connectivity, rank in ((4, 1), (8, 2)):
            footprint = ndimage.generate_binary_structure(2, rank)
            with cells_of(side):
                result = mp.reconstruction(marker, mask, method=method, connectivity=connectivity)
            assert_array_equal(
                result, skimage.morphology.reconstruction(marker, mask, method, footprint)
            )


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32, np.int64])
@pytest.mark.parametrize("side", [None, 30])
def test_the_flood_needs_no_sweeps(rng, monkeypatch, dtype, side):
    monkeypatch.setattr(in_memory, "MAX_SWEEPS", 0)
    values = np.unique(np.nan_to_num(noise(rng, 9000, dtype)))
    ranks = rng.integers(0, len(values), (100, 120))
    start = ranks * (rng.random(ranks.shape) < 0.01)
    with cells_of(side):
        result = mp.reconstruction(values[start], values[ranks])
    assert_array_equal(result, values[skimage.morphology.reconstruction(start, ranks).astype(int)])


def test_threads_in_one_piece_equal_cells(rng):
    image = ndimage.uniform_filter(rng.integers(0, 256, (2100, 2050), np.uint8), 5)
    whole = mp.opening_by_reconstruction(image, "square:25")
    with cells_of(1024):
        assert_array_equal(mp.opening_by_reconstruction(image, "square:25"), whole)


@pytest.mark.parametrize("side", [None, 2, 16])
def test_masks_as_scipy_and_scikit_image_clean_them(rng, side):
    mask = ndimage.gaussian_filter(rng.random((50, 61)), 0.8) > 0.5
    with cells_of(side):
        filled, cleared = mp.fill_holes(mask), mp.clear_border(mask)
    assert_array_equal(filled, ndimage.binary_fill_holes(mask), strict=True)
    assert_array_equal(cleared, skimage.segmentation.clear_border(mask), strict=True)
    assert (filled > mask).any()
    assert cleared.any()


@given(seeds, shapes, st.sampled_from(DTYPES[1:]), st.sampled_from([4, 8]), sides)
def test_grey_images_from_their_frame(seed, shape, dtype, connectivity, side):
    image = np.nan_to_num(noise(np.random.default_rng(seed), shape, dtype), posinf=9, neginf=-9)
    high, low = image.copy(), image.copy()
    high[1:-1, 1:-1], low[1:-1, 1:-1] = image.max(), image.min()
    with cells_of(side):
        filled = mp.fill_holes(image, connectivity=connectivity)
        cleared = mp.clear_border(image, connectivity=connectivity)
    assert_array_equal(filled, by_definition(high, image, "erosion", connectivity), strict=True)
    height = image.astype(float) - by_definition(low, image, "dilation", connectivity)
    top = np.iinfo(dtype).max if np.issubdtype(dtype, np.integer) else np.inf
    assert_array_equal(cleared, height.clip(max=top).astype(dtype), strict=True)


@pytest.mark.parametrize("side", [None, 3])
def test_what_nan_walls_in_is_left_alone(side):
    image = np.full((7, 7), 5, np.float32)
    image[2:5, 2:5], image[3, 3], image[0, 0] = np.nan, 2, np.inf
    with cells_of(side):
        assert_array_equal(mp.fill_holes(image), image)
        cleared, marked = mp.clear_border(image), mp.reconstruction([(6, 6)], image)
    expected = np.where(np.isnan(image), np.nan, 0)
    expected[3, 3] = 2
    assert_array_equal(cleared, expected)
    expected = np.minimum(image, 5)
    expected[3, 3] = 0
    assert_array_equal(marked, expected)


@pytest.mark.parametrize("side", [None, 50])
@pytest.mark.parametrize(
    ("connectivity", "md5"),
    [(4, "5824569f359baf1160c0e0a1ed7b8d9e"), (8, "ec13ea7eb39ef73f441ff59a690e8ba0")],
)
def test_itk_fill_holes(shared_data, connectivity, md5, side):
    path = shared_data / "morphology" / "cthead1.png"
    image = imagecodecs.png_decode(path.read_bytes())[..., 0]
    marker = image.copy()
    marker[1:-1, 1:-1] = image.max()
    with cells_of(side):
        results = (
            mp.fill_holes(image, connectivity=connectivity),
            mp.reconstruction(marker, image, method="erosion", connectivity=connectivity),
        )
    assert [hashlib.md5(result.tobytes()).hexdigest() for result in results] == [md5, md5]


def test_real_tissue_in_colour(shared_data):
    image = tifffile.imread(shared_data / "histology" / "he_example1.tif")[:300, :400]
    disk = mp.footprints.disk(9)
    marker = mp.erosion(image, disk)
    expected = [skimage.morphology.reconstruction(marker[..., c], image[..., c]) for c in range(3)]
    with cells_of(128):
        assert_array_equal(mp.opening_by_reconstruction(image, disk), np.dstack(expected))
