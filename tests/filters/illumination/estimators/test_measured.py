import numpy as np
import pytest

import napari_microprep as mp
from tests.filters.illumination.scenes import heard, light, lit

FIELD = light("cos4", (64, 96))
FRAMES = np.array([lit(200, FIELD, seed=seed) for seed in range(6)])


def test_several_frames_are_averaged_however_they_come(tmp_path):
    for index, frame in enumerate(FRAMES):
        mp.write(frame, tmp_path / f"{index}.tif")
    with_placeholder = np.concatenate([FRAMES, np.zeros_like(FRAMES[:1])])
    for blank in (FRAMES, list(FRAMES), tmp_path, mp.Image(FRAMES, axes="TYX"), with_placeholder):
        background, job = heard(lambda b=blank: mp.measured_background(b, dark=FRAMES // 20))
        np.testing.assert_allclose(background, (FRAMES - FRAMES // 20).mean(axis=0), rtol=1e-5)
        assert not job.warnings
    image = 100 * FIELD
    expected = mp.correct_illumination(image, FRAMES.mean(axis=0))
    np.testing.assert_allclose(mp.correct_illumination(image, FRAMES), expected, rtol=1e-5)


def test_planes_that_are_channels_stay_apart():
    image = mp.Image(FRAMES[:2], axes="CYX")
    result = np.asarray(mp.correct_illumination(image, mp.measured_background(FRAMES[:2])))
    assert np.ptp(result, axis=(1, 2)).tolist() == [0, 0]
    assert mp.measured_background(np.stack([FRAMES[0], FRAMES[1] // 2])).shape == (2, 64, 96)


@pytest.mark.parametrize(("scale", "finished"), [(1, None), (500, True)])
def test_a_finished_flat_is_used_as_it_is(rng, scale, finished):
    flat, dark = FIELD / FIELD.mean(), rng.uniform(-20, 80, FIELD.shape)
    image = 300 * flat + dark
    background = mp.measured_background(scale * flat, dark=dark, finished=finished)
    np.testing.assert_allclose(mp.correct_illumination(image, background), 300)


@pytest.mark.parametrize(
    ("blank", "dark", "message"),
    [
        (lit(290, FIELD), None, "saturated"),
        (np.minimum(16.0 * lit(200, FIELD), 2900), None, "saturated"),
        (lit(np.full(FIELD.shape, 8), FIELD), None, "noise"),
        (FRAMES[0] // 20, FRAMES[0], "hardly brighter"),
    ],
)
def test_a_blank_that_cannot_serve_is_reported_whenever_it_is_used(blank, dark, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        mp.measured_background(blank, dark=dark).save(tmp_path / "lamp.background")
    _, job = heard(lambda: mp.correct_illumination(FRAMES[0], tmp_path / "lamp.background"))
    assert message in job.warnings[0]
