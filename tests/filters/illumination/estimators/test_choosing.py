"""The automatic background is used only as far as the image shows it."""

import warnings

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, optimize

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.filters.illumination.estimators.automatic.choosing import best_candidate
from napari_microprep.filters.illumination.estimators.automatic.likely_error import (
    bumpiness,
    unevenness,
)
from napari_microprep.filters.illumination.estimators.pair_fit import Light, Scene
from napari_microprep.filters.illumination.estimators.patches import Lattice
from tests.filters.illumination.scenes import LIGHTS, discs, error, heard, light, lit, phases


def clouds(seed, side=384):
    """A specimen that varies at every scale, without flat areas."""
    rng = np.random.default_rng(seed)
    rough = sum(s * ndimage.gaussian_filter(rng.normal(size=(side, side)), s) for s in (3, 10, 30))
    return 60 * np.exp(0.4 * rough / rough.std())


def real(shared_data, name):
    paths = sorted((shared_data / "labelled" / name).glob("*.png"))
    return [np.array(Image.open(path)) for path in paths if not path.stem.endswith("_labels")]


def test_unevenness_is_the_mean_shift_of_the_cells_whatever_they_hold(rng):
    shifts = rng.integers(-10, 11, (5, 5)) / 1000 * 4
    is_bright = rng.random((200, 200)) < np.linspace(0.1, 0.9, 200)
    logs = is_bright + rng.normal(0, 0.01, (200, 200))
    assert unevenness(logs) == 0
    found = unevenness(logs + np.kron(shifts, np.ones((40, 40))))
    assert found == pytest.approx(np.abs(shifts - np.median(shifts)).mean(), rel=0.3)


def test_bumpiness_is_the_distance_to_the_nearest_concave_surface(rng):
    y, x = np.mgrid[-1:1:10j, -1:1:10j]
    assert bumpiness(0.3 * x - y**2 - np.abs(x + y)) == pytest.approx(0, abs=1e-9)
    row = rng.normal(size=10)
    nearest = optimize.minimize(
        lambda z: np.square(z - row).sum(),
        np.zeros(10),
        constraints={"type": "ineq", "fun": lambda z: -np.diff(z, 2)},
    )
    assert bumpiness(np.tile(row, (10, 1))) == pytest.approx(np.std(row - nearest.x), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_an_evenly_lit_specimen_is_not_printed_into_the_light(seed):
    background, job = heard(lambda: mp.auto_background(lit(clouds(seed), 1)))
    assert error(background, 1) < 0.01
    assert not job.warnings


@pytest.mark.parametrize("seed", range(6))
def test_a_light_that_a_texture_hides_is_not_left_in_silence(seed):
    y, x = np.mgrid[0:1:384j, 0:1:384j]
    field = 0.8 + 0.2 * np.sin(7 * x) * np.cos(5 * y)
    background, job = heard(lambda: mp.auto_background(lit(clouds(seed), field)))
    assert error(background, field) < 0.05 or "blank field" in job.notes[-1]


@pytest.mark.parametrize("axis", "CT")
def test_a_plane_that_cannot_tell_borrows_the_light_unless_it_is_even(axis):
    field, flat = light("cos4", (384, 384)) ** 2, phases()[:384, :384]
    planes = lit(np.array([flat * field, clouds(0) * field, flat]), 1)
    assert np.ptp(mp.auto_background(planes[1])) < 1e-3
    background, job = heard(lambda: mp.auto_background(mp.Image(planes, axes=f"{axis}YX")))
    for plane, true in zip(np.asarray(background), (field, field, 1), strict=True):
        assert error(plane, true) < 0.01
    assert not job.warnings
    assert any("channel 2 shows no uneven light" in note for note in job.notes) == (axis == "C")


def test_a_fit_that_runs_away_is_dropped():
    means, lattices = np.ones((1, 32, 32), np.float32), [Lattice.over(64, 32)] * 2
    scene = Scene(means, means, lattices, (64, 64))
    wild = Light(scene.bases, np.linspace(-900, 900, 11**2).reshape(11, 11))
    assert not best_candidate(scene, wild).is_shown


def test_fitting_colours_side_by_side_leaves_the_warnings_of_python_switched_on():
    image, filters = lit(np.dstack([phases()[:128, :128]] * 3), 1), list(warnings.filters)
    with Job(workers=3).active():
        for _ in range(8):
            mp.auto_background(image)
            assert warnings.filters == filters


def test_the_likely_error_is_recorded_and_grows_with_the_true_one():
    field = light("cos4", (384, 384))
    sure, unsure = (
        heard(lambda s=scene: mp.auto_background(lit(s, field)))[0]
        for scene in (phases()[:384, :384], clouds(0))
    )
    assert sure.record["error_percent"] < 1 > 100 * error(sure, field)
    assert unsure.record["error_percent"] > 5 < 100 * error(unsure, field)


@pytest.mark.parametrize("shape", ["waves", "bright corners", "sharp shadow"])
def test_a_light_that_no_lens_gives_is_still_followed_if_the_image_shows_it_well(shape):
    y, x = np.mgrid[0:1:512j, 0:1:512j]
    field = {
        "waves": 0.8 + 0.2 * np.sin(7 * x) * np.cos(5 * y),
        "bright corners": 0.5 / light("cos4", x.shape),
        "sharp shadow": 1 - 0.5 / (1 + np.exp(-20 * (x - 0.6))),
    }[shape]
    assert error(mp.auto_background(lit(phases(), field, noise=10)), field) < 0.015


def test_a_camera_offset_that_the_objects_of_one_field_prove_is_taken_off(rng):
    field = light("cos4", (384, 384))
    image = rng.poisson((30 + 900 * discs(384, rng.uniform(0, 384, (70, 2)), 7)) * field) + 100
    for dark in (None, 100):
        background, job = heard(lambda dark=dark: mp.auto_background(image, dark=dark))
        assert np.mean(background.dark) == pytest.approx(100, abs=3)
        assert error(background, field) < 0.03
        assert not job.warnings


def test_a_colour_that_cannot_tell_takes_the_light_of_the_others():
    field, flat = light("tilted", (384, 384)), phases()[:384, :384]
    image = lit(np.dstack([clouds(1), flat, flat]), field[..., np.newaxis])
    background, job = heard(lambda: mp.auto_background(image))
    assert error(np.asarray(background)[..., 0], field) < 0.01
    assert not job.warnings


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["he", "alloy"])
def test_real_even_fields_are_left_alone_and_shaded_ones_are_corrected(shared_data, name):
    errors = []
    for index, image in enumerate(real(shared_data, name)):
        assert mp.auto_background(image).record["range_percent"] < 1
        field = light(LIGHTS[index % 3], image.shape[:2])
        shaded = lit(np.atleast_3d(image), field[..., np.newaxis], noise=0).squeeze()
        errors.append(error(np.atleast_3d(np.asarray(mp.auto_background(shaded)))[..., 0], field))
    assert np.mean(errors) < 0.03


def test_real_ores_are_corrected_quietly_and_their_greys_then_tell_the_minerals_better(shared_data):
    wrong = []
    for path in sorted((shared_data / "labelled" / "ore").glob("*_labels.png")):
        truth = np.array(Image.open(path))
        ore = np.array(Image.open(path.with_name(path.name.replace("_labels", ""))))
        even, job = heard(lambda ore=ore: mp.correct_illumination(ore))
        assert not job.warnings
        joints = (
            np.bincount((16 * each[..., 1].astype(int) + truth).ravel(), minlength=4096)
            for each in (ore, even)
        )
        wrong.append([truth.size - joint.reshape(256, 16).max(axis=1).sum() for joint in joints])
    before, after = np.sum(wrong, axis=0)
    assert after < 0.93 * before
