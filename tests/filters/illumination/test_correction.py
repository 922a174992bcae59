import gc
import weakref

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.preview import Previewer
from napari_microprep.filters.illumination import correction
from napari_microprep.filters.illumination.correction import METHODS
from napari_microprep.filters.illumination.estimators.automatic.estimator import Automatic
from napari_microprep.filters.illumination.steps import CorrectIllumination
from tests.filters.illumination.scenes import light, lit, phases

FIELD = light("cos4", (70, 90))
IMAGE = lit(phases()[:70, :90], FIELD)
QUIET = pytest.mark.filterwarnings("ignore:.*(were clipped|less even)")


def by_definition(image, b, method, offset, white):
    plain = {
        "subtract": lambda i, b_: i - b_,
        "divide": lambda i, b_: i * b.mean() / b_,
        "negative": lambda i, b_: i * (white - b_) / white,
    }[method]
    result = plain(image.astype(float), b)
    words = {"zero": -result.min(), "mean": b.mean() - plain(b.mean(), b.mean())}
    return result + words.get(offset, offset)


@QUIET
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("offset", ["mean", "zero", -12.5])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "int64", "float32", "float64"])
def test_matches_the_definition(method, offset, dtype):
    image, background = IMAGE.astype(dtype), 150 * FIELD
    limits = np.iinfo(dtype) if image.dtype.kind != "f" else None
    expected = by_definition(image, background, method, offset, limits.max if limits else 255)
    result = mp.correct_illumination(image, background, method=method, offset=offset)
    assert result.dtype == dtype
    expected = expected.clip(limits.min, limits.max) if limits else expected
    assert np.abs(result - expected).max() <= (0.501 if limits else 1e-4)


@QUIET
@given(
    chunks=st.tuples(st.integers(9, 70), st.integers(9, 90)),
    method=st.sampled_from(METHODS),
    offset=st.sampled_from(["mean", "zero"]),
    background=st.sampled_from(["gaussian:41", "gaussian:7,1", 150 * FIELD]),
)
def test_chunked_equals_whole(chunks, method, offset, background):
    image, options = IMAGE.astype(np.float32), {"method": method, "offset": offset}
    lazy = mp.correct_illumination(da.from_array(image, chunks=chunks), background, **options)
    np.testing.assert_array_equal(lazy, mp.correct_illumination(image, background, **options))


def test_clipping_saturates_and_is_reported():
    image = np.array([[250, 10]], np.uint8)
    with pytest.warns(UserWarning, match=r"50 % of the pixels \(1\) were clipped"):
        assert mp.correct_illumination(image, [[0.8, 1.2]]).tolist() == [[255, 8]]
    with pytest.warns(UserWarning, match="were clipped"):
        result = mp.correct_illumination(image, [[20, 20]], method="subtract", offset=0)
    assert result.tolist() == [[230, 0]]


@pytest.mark.parametrize("bad", [0, np.nan])
def test_a_corner_without_light_stays_finite_and_is_reported(bad):
    background = FIELD.copy()
    background[:7, :9] = bad
    with pytest.warns(UserWarning, match=r"\(63\) have a background near 0"):
        result = mp.correct_illumination(IMAGE.astype(np.float32), background)
    assert np.isfinite(result).all()
    np.testing.assert_array_equal(result[:7, :9], IMAGE[:7, :9])


def test_nan_stays_nan_and_does_not_spoil_the_offset():
    image = IMAGE.astype(np.float32)
    image[3, 4] = np.nan
    result = mp.correct_illumination(image, FIELD, offset="zero")
    assert np.argwhere(np.isnan(result)).tolist() == [[3, 4]]
    assert np.nanmin(result) == 0


def test_the_dark_frame_comes_off_the_image_and_the_blank(rng):
    dark = rng.uniform(5, 20, FIELD.shape)
    background = mp.measured_background(200 * FIELD + dark, dark=dark)
    result = mp.correct_illumination(50 * FIELD + dark, background)
    np.testing.assert_allclose(result, 50 * FIELD.mean())


@pytest.mark.filterwarnings("ignore:.*background near 0")
def test_a_red_image_stays_red_and_keeps_its_alpha():
    image = np.dstack([IMAGE, 0 * IMAGE, 0 * IMAGE, IMAGE[::-1]])
    result = mp.correct_illumination(image)
    np.testing.assert_array_equal(result[..., 0], mp.correct_illumination(IMAGE))
    np.testing.assert_array_equal(result[..., 1:], image[..., 1:])


def test_one_field_serves_all_planes_but_not_all_channels():
    stack = np.stack([IMAGE, IMAGE // 2])
    expected = [mp.correct_illumination(plane, FIELD) for plane in stack]
    np.testing.assert_array_equal(mp.correct_illumination(stack, FIELD), expected)
    for image in (mp.Image(stack, axes="CYX"), np.dstack([IMAGE] * 3)):
        with pytest.raises(ValueError, match=r"shape \(70, 90\) and the image \(.*channels differ"):
            mp.correct_illumination(image, FIELD)


def test_another_size_is_refused_unless_resized():
    small = light("cos4", (35, 30))
    with pytest.raises(ValueError, match=r"\(35, 30\) and the image \(70, 90\).*resize"):
        mp.correct_illumination(IMAGE, small)
    resized = mp.correct_illumination(1.0 * IMAGE, small, resize=True)
    np.testing.assert_allclose(resized, mp.correct_illumination(1.0 * IMAGE, FIELD), rtol=1e-3)


@pytest.mark.parametrize("background", [FIELD, np.pad(FIELD, ((0, 9), (0, 0))), "gaussian:41"])
def test_the_data_bar_is_left_out_and_left_alone(background):
    image = mp.Image(np.pad(IMAGE, ((0, 9), (0, 0)), constant_values=250), data_bar=9)
    result = np.asarray(mp.correct_illumination(image, background))
    plain = background if isinstance(background, str) else FIELD
    np.testing.assert_array_equal(result[:70], mp.correct_illumination(IMAGE, plain))
    assert (result[70:] == 250).all()


def test_inside_a_roi_is_the_whole_result():
    roi = mp.Roi.ellipse(5, 5, 50, 60)
    whole, inside = (mp.correct_illumination(IMAGE, offset="zero", roi=r) for r in (None, roi))
    mask = roi.mask(mp.Image(IMAGE).content)
    np.testing.assert_array_equal(inside, np.where(mask, whole, IMAGE))


@pytest.mark.parametrize(
    "background",
    [
        "auto",
        "gaussian:41,2",
        "grid:3x4",
        "periodic:32,40,5,6",
        "periodic",
        "rolling_ball:20,dark",
        {"kind": "auto", "dark": 100},
        {"kind": "periodic", "even_tiles": True},
        {"kind": "polynomial", "samples": [[3, 4], [20, 30, 25, 35]]},
        {"kind": "stack", "dark": FIELD},
        FIELD,
    ],
)
def test_the_step_survives_being_plain_data(background):
    step = CorrectIllumination.create(background=background, offset="3.5")
    assert CorrectIllumination.from_data(step.to_data(), Files()) == step
    assert step != step.changed(background=2 * FIELD)


def test_files_are_found_beside_the_recipe(tmp_path):
    mp.write(blank := lit(200, FIELD), tmp_path / "blank.tif")
    expected = mp.measured_background(blank, dark=5)
    expected.save(tmp_path / "lamp.background")
    for value in ("lamp.background", {"kind": "measured", "blank": "blank.tif", "dark": 5}):
        step = CorrectIllumination.from_data({"background": value}, Files(tmp_path))
        assert step.background == expected


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"background": "gausian"}, "did you mean 'gaussian'"),
        ({"background": "gaussian:x"}, "size must be"),
        ({"background": "auto:3"}, "write this kind as auto"),
        ({"background": "missing.background"}, "missing.background"),
        ({"background": "periodic:3"}, "pitch must be"),
        ({"background": "rolling-ball:9,grey"}, "polarity must be"),
        ({"drift": "all"}, "drift must be"),
        ({"background": {"kind": "grid", "size": 3}}, "no parameter 'size'"),
        ({"offset": "median"}, "number, zero or mean"),
        ({"method": "add"}, "method must be"),
    ],
)
def test_bad_parameters_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        CorrectIllumination.create(**values)


def test_previews_estimate_once_and_keep_no_image_alive(monkeypatch):
    calls, estimate = [], Automatic._estimate
    monkeypatch.setattr(Automatic, "_estimate", lambda *a: calls.append(1) or estimate(*a))
    image, previewer = mp.Image(IMAGE, data_bar=4), Previewer()
    with Job().active():
        for values in ({}, {"offset": 3}, {"method": "subtract", "offset": "zero"}):
            previewer.preview(image, [CorrectIllumination.create(**values)], image.content)
    assert len(calls) == 1
    raster = weakref.ref(image.raster)
    del image, previewer
    gc.collect()
    assert raster() is None


def test_a_coarse_level_gets_the_background_at_its_own_pixels():
    result = mp.correct_illumination(mp.Image(100 * FIELD), FIELD).raster
    coarse = result.on_level(ArrayRaster(100 * light("cos4", (14, 18))))
    np.testing.assert_allclose(coarse.read((), coarse.bounds), 100 * FIELD.mean(), rtol=1e-4)


@pytest.mark.parametrize("offset", ["mean", -60])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_the_quick_way_for_large_images_gives_the_same_bits(monkeypatch, dtype, offset):
    image = IMAGE.astype(dtype) * (np.iinfo(dtype).max // 255)
    image[:5], image[-5:] = np.iinfo(dtype).max, 0
    background = mp.auto_background(lit(200, FIELD**2))
    results = []
    for limit in (correction.SMALL_IMAGE, 0):
        monkeypatch.setattr(correction, "SMALL_IMAGE", limit)
        with Job().active() as job:
            pixels = mp.correct_illumination(image, background, offset=offset)
        results.append((pixels.tolist(), job.pixel_counts))
    assert results[0] == results[1]


def test_a_pixel_that_was_saturated_does_not_count_as_clipped():
    with Job().active() as job:
        mp.correct_illumination(np.uint8([[255, 250, 100]]), np.array([[1, 1, 4]]))
    assert job.pixel_counts["were clipped"] == (1, 3)
