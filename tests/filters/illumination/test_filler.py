"""No data and filler take no part, and stay as they are."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.filters.illumination.best_correction import rank_corrections
from napari_microprep.filters.illumination.filler import Filler
from tests.filters.illumination.scenes import (
    crops,
    discs,
    error,
    heard,
    light,
    lit,
    objects,
    phases,
)

FIELD = light("cos4", (256, 256))
IMAGE = lit(180 - 120 * objects()[:256, :256], FIELD)
Y, X = np.indices(IMAGE.shape)
AREAS = {
    "surround": ~discs(256, [(128, 128)], 85),
    "band": Y >= 200,
    "tile": (abs(Y - 100) < 20) & (abs(X - 150) < 20),
}


@pytest.mark.parametrize(("area", "value"), [("surround", 0), ("band", 255), ("tile", 140)])
def test_filler_is_recognised_and_stays(area, value):
    filler = AREAS[area]
    image = np.where(filler, np.uint8(value), IMAGE)
    np.testing.assert_array_equal(Filler(mp.Image(image)).read((), mp.Image(image).content), filler)
    result, job = heard(lambda: mp.correct_illumination(image))
    assert (result[filler] == value).all()
    low, high = np.percentile(result[~filler & (objects()[:256, :256] < 0.01)], [2, 98])
    assert (high - low) / high < 0.07
    assert (job.choices["filler"], job.warnings) == ([[value]], [])
    lamp = mp.measured_background(200 * FIELD + 9, dark=9)
    chunked = np.asarray(mp.correct_illumination(da.from_array(image, chunks=50), lamp))
    np.testing.assert_array_equal(
        chunked, np.where(filler, value, mp.correct_illumination(IMAGE, lamp))
    )


def test_a_black_surround_with_a_soft_rim_takes_no_part_either():
    inside = ndimage.gaussian_filter(1.0 * ~AREAS["surround"], 3, truncate=2)
    background = np.asarray(mp.auto_background(np.rint(IMAGE * inside).astype(np.uint8)))
    core = discs(256, [(128, 128)], 70)
    assert error(background[core], FIELD[core]) < 0.01


def test_infinite_pixels_stay_and_spoil_nothing():
    image = np.where(IMAGE > 175, np.inf, IMAGE)
    np.testing.assert_array_equal(np.isfinite(mp.correct_illumination(image, FIELD)), IMAGE <= 175)


def test_saturation_a_black_ground_and_a_drawing_are_no_filler():
    spots = objects()[:256, :256]
    for image in (lit(330, FIELD), lit(200 * spots - 4, 1), 100 + 50 * (Y // 64 % 2)):
        assert not Filler(mp.Image(image)).values_in(())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["auto", "gaussian:21", "gaussian:99", "grid:4x4", "stack"])
def test_what_lies_under_no_data_changes_nothing(rng, kind):
    pixels, gaps = IMAGE[:96, :96], AREAS["surround"][40:136, 40:136]
    other = np.where(gaps, rng.integers(0, 255, gaps.shape, np.uint8), pixels)
    forms = [
        mp.Image(np.where(gaps, np.uint8(7), pixels), nodata=7),
        mp.Image(np.ma.masked_array(other, gaps)),
        mp.Image(np.dstack([other, np.uint8(255) * ~gaps]), axes="YXS"),
    ]
    results = [np.asarray(mp.correct_illumination(form, kind, offset="zero")) for form in forms]
    for form, result in zip(forms, results, strict=True):
        np.testing.assert_array_equal(result[gaps], np.asarray(form)[gaps])
        np.testing.assert_array_equal(np.atleast_3d(result)[~gaps, 0], results[0][~gaps])


def test_placeholder_frames_take_no_part_and_stay():
    stack = lit(crops(phases(), 6, side=96), light("cos4", (96, 96)))
    placeholder = np.full((96, 96), 90, np.uint8)
    background = mp.stack_background([*stack, placeholder], dark=None)
    np.testing.assert_allclose(background, mp.stack_background(stack, dark=None), rtol=1e-4)
    assert (mp.correct_illumination(placeholder, background) == 90).all()
    assert (
        mp.correct_illumination(np.stack([*stack, placeholder + 1]), background)[-1] == 91
    ).all()


def test_find_best_scores_no_filler():
    trials = rank_corrections(mp.Image(np.where(AREAS["surround"], np.uint8(30), IMAGE)))
    unchanged = next(trial for trial in trials if trial.method is None)
    assert trials[0].score < 0.015 < unchanged.score


@pytest.mark.parametrize(
    "use",
    [mp.auto_background, mp.measured_background, mp.stack_background, mp.correct_illumination],
)
def test_labels_are_refused(use):
    with pytest.raises(ValueError, match="holds labels"):
        use(mp.Image(IMAGE, labels=True))
