"""Automatic thresholds on scenes whose phases are known, and on images that others labelled."""

import csv

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.measure.phases.labelling import LabelPhases
from napari_microprep.sample_data import PHASE_THRESHOLDS, ore_section


def discs(radius=8, step=40, size=256):
    """Numbered from 1, on a grid."""
    y, x = np.mgrid[:size, :size]
    return ndimage.label(np.hypot(y % step - step // 2, x % step - step // 2) <= radius)[0]


CELLS = discs(step=64)


def camera(rng, light, dtype="u2", noise=30):
    return np.rint(light + rng.normal(0, noise, np.shape(light))).clip(0).astype(dtype)


def told(function, *arguments, **options):
    with Job().active() as job:
        return function(*arguments, **options), " ".join(job.messages())


@pytest.mark.parametrize(
    ("where", "value", "dtype"),
    [
        (np.s_[:3], 4095, "u2"),
        (np.s_[:3], 65535, "u2"),
        (np.s_[:2], 0, "u2"),
        (np.s_[253:, 150:230], 4095, "u2"),
        (np.s_[:7, :7], 4095, "u2"),
        (np.s_[::50, ::50], 4095, "u2"),
        (np.s_[:7, :7], 3e38, "f4"),
    ],
)
def test_outliers_are_named_and_are_not_a_phase(rng, where, value, dtype):
    image = camera(rng, np.where(CELLS, 900, 300), dtype)
    image[where] = value
    (threshold,), said = told(mp.suggest_thresholds, image)
    assert 450 < threshold < 750
    is_border = image[where].shape[1] >= 80
    assert ("Padding" if is_border else f"{100 * image[where].size / image.size:.2g} %") in said


def test_the_saturated_core_of_a_cell_is_not_called_lettering(rng):
    y, x = np.mgrid[:256, :256]
    core = 900 * np.exp(-((y - 96) ** 2 + (x - 96) ** 2) / 100)
    image = camera(rng, np.where(discs(14, 64), 900 + core, 300)).clip(max=1400)
    (threshold,), said = told(mp.suggest_thresholds, image, phases=2)
    assert 450 < threshold < 750
    assert not said


@pytest.mark.parametrize("value", [1e6, -1e30, np.inf])
def test_one_wild_float_hides_nothing(rng, value):
    image = camera(rng, np.where(CELLS, 900, 300), "f4") / 1000
    image[0, 0] = value
    assert mp.area_fractions(image, "auto")[1] == pytest.approx((CELLS > 0).mean(), abs=1e-4)


def test_wide_padding_takes_no_place_of_a_phase(rng):
    image = np.pad(camera(rng, np.where(CELLS, 900, 300)), 30)
    (threshold,), said = told(mp.suggest_thresholds, image)
    assert 450 < threshold < 750
    assert "Padding of the value 0" in said


@pytest.mark.parametrize("blur", [0, 1])
@pytest.mark.parametrize("bright", [True, False])
@pytest.mark.parametrize("cells", [CELLS, discs(5, 16)], ids=["few", "many"])
def test_cells_of_varied_brightness_are_one_phase(rng, cells, blur, bright):
    contrast = np.r_[0, rng.uniform(1000, 3000, cells.max())][cells]
    image = camera(rng, 4000 + ndimage.gaussian_filter(contrast, blur) * (1 if bright else -1))
    (threshold,), _ = told(mp.suggest_thresholds, image)
    assert ndimage.label((image >= threshold) == bright)[1] == cells.max()


@pytest.mark.parametrize("level", [30, 150, 240])
@pytest.mark.parametrize("phases", [None, 3])
def test_a_rare_real_phase_is_found(rng, level, phases):
    truth = np.full((512, 512), 100.0)
    truth[:, 256:] = 200
    truth[discs(5, 170, 512) > 0] = level
    image = camera(rng, ndimage.gaussian_filter(truth, 0.7), "u1", 3)
    thresholds, _ = told(mp.suggest_thresholds, image, phases=phases)
    assert np.digitize(sorted([level, 100, 200]), thresholds).tolist() == [0, 1, 2]


def test_a_pit_is_a_flaw_in_a_pattern_but_a_phase_in_noise(rng):
    pattern = ndimage.gaussian_filter(rng.normal(size=(256, 256)), 4) > 0
    for light, noise, lowest in ((150 + 12 * pattern, 7, 152), (np.full((256, 256), 156), 9, 90)):
        light[:20, :20] = 70
        (threshold,), said = told(mp.suggest_thresholds, camera(rng, light, "u1", noise), phases=2)
        assert lowest <= threshold <= (160 if noise == 7 else 125)
        assert "in a few spots" in said or "in only a few spots" in said


def test_a_comb_of_doubled_levels_is_not_a_row_of_phases(rng):
    image = (camera(rng, np.full((512, 512), 140), "u1", 25) * 0.9).astype("u1")
    thresholds, said = told(mp.suggest_thresholds, image)
    assert len(thresholds) == 1
    assert "one clear peak" in said


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_channels_and_times_have_their_own_thresholds_and_slices_share_one(rng, dtype):
    contrasts = np.array([[30000, 300], [450, 200]])[:, None, :] * np.array([1, 0.9999])[:, None]
    stack = camera(rng, 100 + contrasts[..., None, None] * (CELLS > 0), dtype, 10)
    image = mp.Image(stack, axes="TZCYX", channels=["DAPI", "CD3"])
    labels = LabelPhases.create()(image)
    assert (np.asarray(labels) == 1 + (CELLS > 0)).all()
    (chosen,) = labels.choices.values()
    assert list(chosen["thresholds"]) == [
        f"T={t} channel {c}" for t in "01" for c in image.channels
    ]
    table = AreaFractions.create(volume=False).measure(image)
    assert table.columns[-4:] == ("T", "Z", "C", "channel")
    assert set(table.column("pixels")[1::2]) == {np.count_nonzero(CELLS)}
    assert len({(t, c, low) for _, _, _, _, low, *_, t, _, c, _ in table.rows if low}) == 4


def test_a_plane_without_data_stops_nothing(rng):
    stack = np.stack([camera(rng, np.where(CELLS, 900, 300), "f4"), np.full((256, 256), np.nan)])
    shares = mp.area_fractions(mp.Image(stack, axes="TYX"), "auto")
    assert shares[1] == pytest.approx((CELLS > 0).mean())


def test_a_white_mask_is_bright_and_a_black_one_dark():
    assert mp.area_fractions(np.ones((4, 4), bool), "auto").tolist() == [0, 1]
    assert mp.area_fractions(np.zeros((4, 4), bool), "auto").tolist() == [1, 0]
    for value, shares in ((255, [0, 1]), (0, [1, 0])):
        with pytest.warns(UserWarning, match="same grey level"):
            assert mp.area_fractions(np.full((4, 4), value, "u1"), "auto").tolist() == shares


def test_delineating_twice_adds_no_phase(shared_data):
    image = mp.read(shared_data / "sem" / "delin_img.tif")
    assert len(mp.suggest_thresholds(mp.delineate(mp.delineate(image)))) == 3


@pytest.mark.parametrize(
    ("name", "median", "limit"), [("ore", 1, 0.104), ("alloy", 1, 0.2), ("alloy", 3, 0.175)]
)
def test_pixel_error_on_labelled_images(shared_data, name, median, limit):
    folder, errors = shared_data / "labelled" / name, []
    for row in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        image, truth = (
            np.asarray(mp.read(folder / f"{row['name']}{end}.png")) for end in ("", "_labels")
        )
        image = mp.median(image, np.ones((median, median))) if median > 1 else image
        thresholds, _ = told(mp.suggest_thresholds, image, phases=int(row["phases"]))
        found = mp.label_phases(image, thresholds)
        right = sum(np.bincount(truth[found == k]).max(initial=0) for k in range(1, 8))
        errors.append(1 - right / truth.size)
    assert np.mean(errors) <= limit


@pytest.mark.parametrize("unevenness", [0, 0.06])
def test_free_and_locked_particles_in_resin_keep_their_phases(rng, unevenness):
    particles = discs(11, 30, 480)
    halves = rng.choice([68, 122, 194], (2, particles.max() + 1))
    shift = rng.integers(8, 30, particles.max() + 1)[particles]
    truth = np.where(particles, halves[(np.arange(480) % 30 > shift) * 1, particles], 18)
    light = 1 + unevenness * np.linspace(-1, 1, 480)[:, np.newaxis]
    thresholds = mp.suggest_thresholds(camera(rng, truth * light, "u1", 2))
    assert np.digitize([18, 68, 122, 194], thresholds).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("blur", "noise"), [(1.8, 6), (2.5, 8), (0, 13)])
@pytest.mark.parametrize("count", [None, 4])
def test_phases_are_found_behind_halos_and_beside_clipped_noise(blur, noise, count):
    ore = ore_section((384, 384), blur=blur, noise=noise, vignette=0, crushed=True)
    assert mp.suggest_thresholds(ore.image, phases=count) == pytest.approx(PHASE_THRESHOLDS, abs=9)


@pytest.mark.parametrize(("radius", "sigma"), [(7, 0.9), (11, 0.9), (11, 1.6), (25, 1.6)])
@pytest.mark.parametrize("every", [2, 10, 1000])
def test_the_halos_of_like_grains_make_no_phases(rng, radius, sigma, every):
    step = 2 * radius + 12
    y, x = np.indices((400 // step * step,) * 2)
    is_grain = np.hypot(y % step - step // 2, x % step - step // 2) <= radius
    phases = is_grain * (2 - ((y // step * 3 + x // step) % every == every - 1))
    grey = ndimage.gaussian_filter(np.array([20.0, 100, 220])[phases], sigma)
    truth = np.unique(phases, return_counts=True)[1] / phases.size
    found = mp.area_fractions(rng.normal(grey, 2).astype(np.uint8))
    np.testing.assert_allclose(found, truth, atol=0.015)
