import tracemalloc
from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image as Picture
from scipy import ndimage
from skimage.morphology import star

import napari_microprep as mp
from napari_microprep.engine.execution.job import Cancelled, Job
from napari_microprep.filters.morphology.erode_dilate import eroded
from napari_microprep.filters.morphology.steps import OPERATORS, Erosion, Opening
from napari_microprep.footprints import Footprint, diamond, disk, line, square
from tests.filters import definitions
from tests.filters.definitions import chunk_shapes, footprints, images, in_chunks, noise

NAMES = [step.name for step in OPERATORS]
iterations = st.integers(1, 3)


@pytest.mark.parametrize("name", NAMES)
@given(images(), footprints(), iterations)
def test_operator_equals_its_definition(name, image, footprint, times):
    before = image.copy()
    result = getattr(mp, name)(image, footprint, iterations=times)
    assert_array_equal(result, definitions.operator(name, image, footprint, times), strict=True)
    assert_array_equal(image, before)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=8)
@given(images(side=40), footprints(side=4), st.integers(1, 2), chunk_shapes)
def test_chunked_equals_whole(name, image, footprint, times, chunks):
    function = getattr(mp, name)
    chunked = in_chunks(function, image, chunks, footprint, iterations=times)
    assert chunked.tobytes() == function(image, footprint, iterations=times).tobytes()


@given(images(side=70), footprints(side=40))
def test_large_ragged_footprints(image, footprint):
    assert_array_equal(mp.erosion(image, footprint), definitions.erode(image, footprint))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize(
    "text", ["disk:12", "square:23", "rectangle:70,2", "line:40,30", "octagon:9", "cross:66@0,3"]
)
def test_shapes_on_an_image_wider_than_a_strip(rng, dtype, text):
    image = np.cumsum(rng.normal(size=(9, 17000)), axis=1).astype(int).astype(dtype)
    for picture in (image, image[:, :200].T):
        footprint = Erosion.create(footprint=text).footprint
        assert_array_equal(mp.dilation(picture, text), definitions.dilate(picture, footprint))


@pytest.mark.parametrize("anchor", [(0, 0), (1, 1), (3, 0)])
def test_a_lopsided_rectangle_many_times(rng, anchor):
    image = np.cumsum(rng.normal(size=(700, 230)), axis=0).astype(np.int16)
    footprint = Footprint(np.ones((4, 2)), anchor=anchor)
    chunked = in_chunks(mp.erosion, image, (300, 100), footprint, iterations=200)
    assert_array_equal(chunked, definitions.erode(image, footprint, 200))


@given(images(), footprints(), iterations)
def test_laws(image, footprint, times):
    def run(name, f=image, b=footprint):
        return getattr(mp, name)(f, b, iterations=times)

    def ordered(*results):
        return not any((low > high).any() for low, high in pairwise(results))

    assert ordered(run("opening"), run("proper_opening"), image, run("proper_closing"))
    assert ordered(run("proper_closing"), run("closing"))
    assert ordered(run("opening"), run("auto_median"), run("centre"), run("closing"))
    for name in ("opening", "closing", "smoothing", "auto_median"):
        assert_array_equal(run(name, run(name)), run(name))
    negate = np.negative if image.dtype.kind == "f" else np.invert
    for name, dual in [("erosion", "dilation"), ("opening", "closing"), ("centre", "centre")]:
        assert_array_equal(run(name), negate(run(dual, negate(image), footprint.mirrored())))


@pytest.mark.parametrize("footprint", [[[1, 0], [1, 1]], np.ones((2, 2))])
def test_lopsided_footprints_shift_nothing(footprint):
    image = np.zeros((9, 9), np.uint8)
    image[3:6, 3:6] = 200
    assert_array_equal(mp.closing(image, footprint), image)
    fitted = mp.dilation(image, footprint)
    assert_array_equal(mp.opening(fitted, footprint), fitted)


def test_dilation_stamps_the_footprint_on_a_point():
    image = np.zeros((3, 4), bool)
    image[1, 1] = True
    stamp = mp.dilation(image, Footprint([[1, 1, 1], [1, 0, 0]], anchor=(0, 0)))
    assert stamp.astype(int).tolist() == [[0, 0, 0, 0], [0, 1, 1, 1], [0, 1, 0, 0]]


@pytest.mark.parametrize(("dtype", "bottom", "top"), [("int8", -128, 127), ("f4", -np.inf, np.inf)])
def test_a_pixel_without_neighbours(dtype, bottom, top):
    image, right = np.array([[1, 2, 3]], dtype), [[0, 0, 1]]
    assert mp.erosion(image, right).tolist() == [[2, 3, top]]
    assert mp.dilation(image, right).tolist() == [[bottom, 1, 2]]


def test_differences_saturate():
    image = np.array([[-128, 127, -128]], np.int8)
    assert mp.gradient(image, "square:3").tolist() == [[127, 127, 127]]
    assert mp.top_hat(image, "square:3").tolist() == [[0, 127, 0]]
    assert mp.top_hat(np.full((2, 2), np.inf), "square:3").tolist() == [[0, 0], [0, 0]]


def test_nan_stays_and_blocks_iterations():
    image = np.array([[0, np.nan, 5, 5]])
    assert_array_equal(mp.erosion(image, "square:3", iterations=3), image)
    assert_array_equal(mp.erosion(image, "square:7"), [[0, np.nan, 0, 0]])


@pytest.mark.parametrize(
    ("shape", "chunks", "size"), [((11, 11), 5, 5), ((11, 11), (1, 11), 5), ((64, 64), 16, 7)]
)
def test_dask_chunks_leave_no_seams(rng, shape, chunks, size):
    image = noise(rng, shape, "uint8")
    lazy = mp.opening(da.from_array(image, chunks=chunks), square(size))
    assert isinstance(lazy, da.Array)
    assert_array_equal(lazy.compute(), ndimage.grey_opening(image, size, mode="nearest"))


@pytest.mark.parametrize("name", [*NAMES, "minimum", "maximum", "midpoint"])
@settings(max_examples=6)
@given(st.sampled_from([2, 3, 4]), st.sampled_from([1, 9, 6000]), footprints(side=9))
def test_colour_is_filtered_by_channel_and_alpha_kept(rng, name, samples, width, footprint):
    image, function = noise(rng, (7, width, samples), "uint8"), getattr(mp, name)
    expected = image.copy()
    for channel in range(1 if samples == 2 else 3):
        expected[..., channel] = function(image[..., channel], footprint)
    assert_array_equal(function(image, footprint, rgb=True), expected)


@pytest.mark.parametrize("function", [mp.gradient, mp.median])
def test_a_red_image_stays_red(rng, function):
    image = np.zeros((40, 40, 3), np.uint8)
    image[..., 0] = noise(rng, (40, 40), "uint8")
    result = function(image, disk(2))
    assert_array_equal(result[..., 0], function(image[..., 0], disk(2)))
    assert not result[..., 1:].any()


def test_roi_holds_the_whole_image_result(rng):
    image, roi = noise(rng, (30, 30), "uint16"), mp.Roi.rectangle(4.5, 9.5, 14.5, 19.5)
    expected = image.copy()
    expected[5:15, 10:20] = mp.centre(image, disk(2))[5:15, 10:20]
    assert_array_equal(mp.centre(image, disk(2), roi=roi), expected)


def test_zero_margins_cost_nothing(rng):
    padded = np.pad(np.ones((3, 3)), 500)
    assert Opening.create(footprint=padded).margin() == (2, 2)
    image = noise(rng, (20, 20), "uint8")
    assert_array_equal(mp.opening(image, padded), mp.opening(image, square(3)))


@pytest.mark.parametrize(
    ("footprint", "times"), [("square:300", 1), ("disk:300", 1), ("square:3", 2000)]
)
def test_a_large_footprint_needs_little_memory(footprint, times):
    image = np.full((3750, 5000), 9, np.uint8)
    image[2000, 2500] = 1
    mp.erosion(image[:9, :9], footprint)
    tracemalloc.start()
    try:
        with Job(workers=2).active():
            result = mp.erosion(image, footprint, iterations=times)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * image.nbytes
    area = {"square:300": 300**2, "disk:300": disk(300).mask.sum(), "square:3": 3750 * 4001}
    assert np.count_nonzero(result == 1) == area[footprint]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"iterations": 0}, "iterations"),
        ({"iterations": 10**9}, "iterations"),
        ({"iterations": 9000}, "limit is 8192"),
    ],
)
def test_limits_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mp.erosion(np.zeros((4, 4)), "square:3", **options)


def test_cancel_is_heard_inside_a_tile():
    with Job().active() as job, pytest.raises(Cancelled):
        job.cancel()
        eroded(np.zeros((4, 4), np.uint8), disk(1), np.s_[0:4, 0:4], iterations=1000)


@pytest.mark.parametrize(
    ("footprint", "times", "reach"),
    [(disk(32), 1, (8, 8)), (square(3), 32, (8, 8)), (line(33, 90), 2, (8, 0))],
)
def test_a_coarse_level_keeps_the_reach(footprint, times, reach):
    assert Erosion.create(footprint=footprint, iterations=times).at_scale(4).margin() == reach


def _grey(shared_data, name):
    return np.asarray(Picture.open(shared_data / "morphology" / name).convert("L"))


def test_itk_baselines(shared_data):
    cells, box, ball = _grey(shared_data, "CellsFluorescence2.png"), square(9), disk(4.5)
    # ITK pads once before an opening, where we ignore the outside in each of its steps.
    padded, inner = np.pad(cells, 4, constant_values=255), np.s_[4:-4, 4:-4]
    results = {
        "erode2D.png": mp.erosion(cells, box),
        "dilate2D-std.png": mp.dilation(cells, ball),
        "open2D-std.png": mp.opening(padded, ball)[inner],
        "whiteTopHat2D.png": mp.top_hat(padded, box)[inner],
    }
    for name, result in results.items():
        assert_array_equal(result, _grey(shared_data, name), err_msg=name)
    assert np.count_nonzero(mp.opening(cells, ball) != results["open2D-std.png"]) == 773


def test_scikit_image_baselines(shared_data):
    stored = np.load(shared_data / "morphology" / "gray_morph_output.npz")
    shapes = {"square": square, "diamond": diamond, "disk": disk, "star": star}
    renamed = {"white_tophat": "top_hat", "black_tophat": "bottom_hat"}
    assert len(stored) == 72
    for key, expected in stored.items():
        shape, size, name = key.split("_", 2)
        footprint = shapes[shape](int(size))
        # Their 2 x 2 square looks at offsets 0 and +1 in whichever step comes first.
        if key.startswith("square_2") and name in ("erosion", "opening", "white_tophat"):
            footprint = square(2, anchor=(0, 0))
        result = getattr(mp, renamed.get(name, name))(stored["square_1_erosion"], footprint)
        assert_array_equal(result, expected, err_msg=key)


@pytest.mark.parametrize("dtype", [bool, "u1", "i1", "u2", "i4"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (9, 1), (23, 70), (33, 40, 3)])
def test_the_short_cut_for_3_x_3_agrees_with_scipy(rng, dtype, shape):
    pixels = rng.integers(-100, 100, shape)
    pixels = pixels > 0 if dtype is bool else pixels.astype(dtype)
    for ours, theirs in (
        (mp.erosion, ndimage.minimum_filter),
        (mp.dilation, ndimage.maximum_filter),
    ):
        expected = theirs(pixels, 3, mode="nearest", axes=(0, 1))
        np.testing.assert_array_equal(ours(pixels, "square:3"), expected)
        np.testing.assert_array_equal(ours(da.from_array(pixels, 8), "square:3"), expected)
