import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.convolution.steps import Convolve
from tests.filters.definitions import chunk_shapes, images, in_chunks, limits, noise

kernels = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, max_side=6),
    elements=st.integers(-8, 16).map(lambda n: n / 16),
).filter(np.any)


@given(images(["bool", "uint8", "int8", "uint16", "int32"]), kernels)
def test_integers_equal_scipy_rounded_and_saturated(image, kernel):
    exact = np.rint(ndimage.convolve(image.astype(float), kernel, mode="nearest"))
    expected = exact.clip(*limits(image.dtype))
    with Job().active() as job:
        assert_array_equal(mp.convolve(image, kernel), expected.astype(image.dtype), strict=True)
    assert job.pixel_counts["were clipped"] == (np.count_nonzero(exact != expected), image.size)


def test_floats_equal_scipy_across_blocks(rng):
    image, kernel = noise(rng, (150, 2100), "float64"), rng.normal(size=(4, 7))
    expected = ndimage.convolve(image, kernel, mode="nearest")
    assert_allclose(mp.convolve(image, kernel), expected, atol=1e-10)


@given(images(), kernels, chunk_shapes)
def test_chunked_equals_whole(image, kernel, chunks):
    with Job().active():
        whole = mp.convolve(image, kernel / 7)
        assert_array_equal(in_chunks(mp.convolve, image, chunks, kernel / 7), whole)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "float32"])
def test_a_separable_kernel(rng, dtype):
    image = noise(rng, (140, 50), dtype)
    kernel = np.outer([1, 3, 3, 5, 9, 9, 5, 2, 1, 1], [1, 1, 2, 3, 7, 3, 2, 1, 1]) / 512
    exact = ndimage.convolve(image.astype(float), kernel, mode="nearest")
    with Job().active():
        result = mp.convolve(image, kernel)
        assert_array_equal(in_chunks(mp.convolve, image, (33, 3), kernel), result)
    if dtype == "float32":
        assert_allclose(result, exact, rtol=1e-6)
    else:
        assert_array_equal(result, np.rint(exact).clip(*limits(image.dtype)))


def test_clipping_is_a_warning():
    with pytest.warns(UserWarning, match="50 % .* were clipped"):
        assert mp.convolve(np.array([[100, 200]], np.uint8), [[2]]).tolist() == [[200, 255]]


def test_nan_takes_no_part():
    image = np.array([[2, 4, np.nan, 9, 9]], np.float32)
    assert_allclose(mp.convolve(image, "1 1 1", normalise=True), [[8 / 3, 3, np.nan, 9, 9]])
    assert_array_equal(mp.convolve(image, "1 0 -1", normalise=True), [[2, 2, np.nan, 0, 0]])
    assert_array_equal(mp.convolve(image, "1 0 0"), [[4, 4, np.nan, 9, 9]])


@pytest.mark.parametrize(
    "text",
    ["1 -2.5; 0 4", "1,-2.5;0,4", "[[1, -2.5], [0, 4]]", "[1 -25e-1; 0 4]", "1;-2,5\n0;4\n"],
)
def test_kernel_as_text_and_as_file(tmp_path, text):
    assert Convolve.create(kernel=text).kernel == ((1, -2.5), (0, 4))
    (tmp_path / "k.txt").write_text("# sharpen\r\n1\t-2,5\r\n\r\n0\t4", encoding="utf-16")
    assert Convolve.from_data({"kernel": "k.txt"}, Files(tmp_path)) == Convolve.create(kernel=text)


def test_anchor_in_a_kernel_file():
    assert mp.convolve([[0, 1, 0, 0]], "anchor: 0, 0\n1 2 3").tolist() == [[0, 1, 2, 3]]


@pytest.mark.parametrize("side", [2, 40])
def test_kernel_survives_a_recipe(tmp_path, rng, side):
    def keep(suffix, write):
        write(tmp_path / f"kept{suffix}")
        return f"kept{suffix}"

    step, files = Convolve.create(kernel=rng.normal(size=(side, side))), Files(tmp_path, keep)
    data = step.to_data(files)
    assert isinstance(data["kernel"], str) == (side == 40)
    assert Convolve.from_data(data, files) == step


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        ("1 2; 3", "line 2: this row has 1 values"),
        ("", "empty"),
        ("absent.txt", "neither a file nor"),
        ([[0, 0]], "not 0"),
        ([[1, np.nan]], "finite"),
        ([1, 2, 1], "2-D"),
        (np.broadcast_to(1.0, (10**6, 10**6)), "at most 513"),
    ],
)
def test_bad_kernels_are_refused(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        Convolve.create(kernel=kernel)


@settings(max_examples=300)
@given(st.text("01-.e,; \t\n[]#", max_size=14))
def test_any_text_is_a_kernel_or_a_plain_refusal(text):
    try:
        assert np.isfinite(Convolve.create(kernel=text).kernel).all()
    except ValueError as error:
        assert str(error).startswith("kernel: ") and "\n" not in str(error)


def test_a_coarse_level_shrinks_a_blur_but_keeps_an_edge_kernel():
    blur = Convolve.create(kernel=np.ones((17, 17))).at_scale(4)
    assert blur.margin() == (2, 2) and np.sum(blur.kernel) == 17 * 17
    edge = Convolve.create(kernel="1 0 -1")
    assert edge.at_scale(4) == edge


@pytest.mark.parametrize("text", ["(0.05),1\n2,(3)", "(0,05);1\n2;(3)", "(-0.05,1)\n(2,-3)"])
def test_a_spreadsheets_negative_numbers(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    assert Convolve.create(kernel=tmp_path / "k.csv").kernel == ((-0.05, 1), (2, -3))


@pytest.mark.parametrize(
    "text", ["0,5;1.200;0,125\n1;2;3", "0,5;1;2\n1.200;1;2", "1,200\t2\n1\t3,500"]
)
def test_a_sign_that_may_group_thousands_is_refused(text):
    with pytest.raises(ValueError, match="group thousands"):
        mp.convolve(np.eye(3), text)
