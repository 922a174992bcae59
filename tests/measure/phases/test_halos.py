"""Halos go before phases are measured, and real thin rims stay."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.liberation.measurements import Liberation
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.sample_data import PHASE_LEVELS, PHASE_THRESHOLDS, ore_section

THRESHOLDS = [60, 160]


def grains(axes=2, side=160):
    """The distance from the nearest of some centres, and whether its grain is a bright one."""
    places = np.indices((side,) * axes)
    return np.linalg.norm(places % 40 - 19.7, axis=0), (places // 40).sum(axis=0) % 2 == 0


def photographed(rng, greys, blur, noise=2):
    return rng.normal(ndimage.gaussian_filter(greys * 1.0, blur), noise).clip(0, 255).astype("u1")


@pytest.mark.parametrize(("blur", "noise"), [(0.5, 2), (0.9, 2), (0.9, 6), (1.6, 3), (2.5, 2)])
def test_free_grains_are_liberated_under_any_blur(rng, blur, noise):
    distance, is_bright = grains()
    greys = np.where(distance < 11, np.where(is_bright, 220, 100), 20)
    image = mp.Image(photographed(rng, greys, blur, noise))
    with Job().active() as job:
        table = Liberation.create(thresholds=THRESHOLDS, medium=1).measure(image)
    assert table.column("liberated fraction") == pytest.approx([1, 1], abs=0.02)
    assert table.column("pixels")[1] == pytest.approx((greys == 220).sum(), rel=0.08)
    assert not job.warnings
    assert "Halos" in job.notes[0]
    with Job().active():
        kept = mp.liberation(mp.label_phases(image, THRESHOLDS), remove_halos=False)
    assert kept["liberated fraction"][1] < 0.5 or blur < 0.6


def test_a_real_rim_of_three_pixels_stays(rng):
    distance, _ = grains()
    greys = np.select([distance < 9, distance < 12.2], [220, 100], 20)
    phases = mp.label_phases(mp.Image(photographed(rng, greys, 0.8)), THRESHOLDS, medium=1)
    table = mp.liberation(phases)
    assert table["liberated fraction"].tolist() == [0, 0]
    assert table["pixels"][1] == pytest.approx((greys == 220).sum(), rel=0.12)


@pytest.mark.parametrize(("width", "blur"), [(4, 1), (2, 0.6), (3, 0.8)])
def test_a_coating_on_every_grain_keeps_its_share(rng, width, blur):
    distance, _ = grains()
    greys = np.select([distance < 11, distance < 11 + width], [220, 110], 20)
    shares = mp.area_fractions(photographed(rng, greys, blur, 4), [65, 165], remove_halos=True)
    assert shares[1] == pytest.approx((greys == 110).mean(), rel=0.1)


def test_the_caps_of_a_ball_are_halos_too(rng):
    distance, _ = grains(3, 40)
    grey = photographed(rng, np.where(distance < 11, 220, 20), 1)
    table = mp.liberation(mp.label_phases(mp.Image(grey, axes="ZYX"), THRESHOLDS, medium=1))
    assert table["voxels"][0] < 0.002 * table["voxels"][1]


def test_the_result_does_not_depend_on_the_tiles(rng):
    greys = np.digitize(ndimage.gaussian_filter(rng.normal(size=(70, 90)), 3), [0, 0.05]) * 100 + 20
    image = mp.Image(np.ma.masked_array(photographed(rng, greys, 2), rng.random((70, 90)) < 0.01))
    labels = mp.label_phases(image, THRESHOLDS, remove_halos=True)
    whole = np.asarray(labels)
    assert (whole != np.asarray(mp.label_phases(image, THRESHOLDS))).mean() > 0.005
    for box in Box(0, 0, 70, 90).split(9, 13):
        np.testing.assert_array_equal(labels.raster.read((), box), whole[box.slices])


@pytest.fixture(scope="module")
def crushed():
    return ore_section((384, 384), crushed=True).phases


def imaged(rng, phases, blur, noise):
    return photographed(rng, np.array(PHASE_LEVELS)[phases], blur, noise)


def shares_of(phases):
    return np.bincount(phases.ravel(), minlength=4) / phases.size


@pytest.mark.parametrize(("blur", "noise"), [(0.6, 3), (0.9, 3), (0.9, 8), (1.5, 3), (1.5, 6)])
def test_automatic_shares_are_the_true_ones(rng, crushed, blur, noise):
    grey, true = imaged(rng, crushed, blur, noise), shares_of(crushed)
    with Job().active() as job:
        shares = mp.area_fractions(da.from_array(grey, 100))
    assert shares[1:] / shares[1:].sum() == pytest.approx(true[1:] / true[1:].sum(), abs=0.01)
    assert any("Halos" in note for note in job.notes)
    assert shares.tolist() == shares_of(mp.label_phases(grey, "auto") - 1).tolist()
    kept = mp.area_fractions(grey, remove_halos=False)
    assert kept.tolist() == shares_of(np.digitize(grey, mp.suggest_thresholds(grey))).tolist()


def test_given_thresholds_are_plain_unless_asked(rng, crushed):
    grey = imaged(rng, crushed, 1.2, 3)
    plain = np.digitize(grey, PHASE_THRESHOLDS)
    np.testing.assert_array_equal(mp.label_phases(grey, PHASE_THRESHOLDS), plain + 1)
    assert mp.area_fractions(grey, PHASE_THRESHOLDS).tolist() == shares_of(plain).tolist()
    asked = mp.area_fractions(grey, PHASE_THRESHOLDS, remove_halos=True)
    assert asked == pytest.approx(shares_of(crushed), abs=0.004)
    of_map = AreaFractions.create(remove_halos=True).measure(mp.Image(plain + 1, labels=True))
    assert of_map.column("area fraction") == pytest.approx(shares_of(crushed), abs=0.006)


@pytest.mark.parametrize("kind", ["sharp", "segmented", "noise", "smooth noise"])
def test_an_image_without_halos_gives_the_plain_count(rng, crushed, kind):
    noise = rng.normal(size=crushed.shape)
    smooth = ndimage.gaussian_filter(noise, 2)
    grey = {
        "sharp": imaged(rng, crushed, 0, 10),
        "segmented": np.array(PHASE_LEVELS)[
            np.digitize(imaged(rng, crushed, 1, 3), PHASE_THRESHOLDS)
        ],
        "noise": 110 + 50 * noise,
        "smooth noise": 110 + 50 * smooth / smooth.std(),
    }[kind]
    with Job().active() as job:
        labels = mp.label_phases(grey, PHASE_THRESHOLDS, remove_halos=True)
    np.testing.assert_array_equal(labels, np.digitize(grey, PHASE_THRESHOLDS) + 1)
    assert not job.notes


def test_a_few_grains_in_a_large_empty_field_lose_their_halos(rng):
    greys = np.full((1500, 1500), 20)
    greys[700:720, 1300:1320] = 220
    phases = mp.label_phases(mp.Image(photographed(rng, greys, 1)), THRESHOLDS)
    assert mp.liberation(phases)["liberated fraction"][-1] == 1


def test_a_real_sliver_that_is_thinner_than_the_blur_still_locks(rng):
    y, x = np.indices((200, 200)) % 20
    is_grain, is_locked = (abs(y - 9.5) < 5) & (abs(x - 9.5) < 5), np.arange(200)[:, None] < 60
    greys = np.where(is_grain, np.where(is_locked & (x < 7), 100, 220), 20)
    phases = mp.label_phases(mp.Image(photographed(rng, greys, 0.9)), THRESHOLDS)
    assert mp.liberation(phases)["liberated fraction"][-1] == pytest.approx(70 / 94, abs=0.03)


def test_halos_go_where_part_of_the_image_is_less_sharp(rng):
    distance, _ = grains(side=320)
    greys = np.where(distance < 11, 220, 20)
    grey = np.vstack([photographed(rng, greys[:240], 0.8), photographed(rng, greys[240:], 1.5)])
    assert mp.liberation(mp.label_phases(mp.Image(grey), THRESHOLDS))["liberated fraction"][-1] == 1


def test_a_roi_changes_no_label_and_each_time_point_is_judged_alone(rng, crushed):
    series = np.stack([imaged(rng, crushed, blur, 3) for blur in (0, 0.9, 1.6)])
    label = partial(mp.label_phases, thresholds=PHASE_THRESHOLDS, remove_halos=True)
    alone = np.stack([label(plane) for plane in series])
    np.testing.assert_array_equal(label(mp.Image(series, axes="TYX")), alone)
    inside = label(series[1], roi=mp.Roi.rectangle(50, 60, 149, 199))
    np.testing.assert_array_equal(inside[50:150, 60:200], alone[1, 50:150, 60:200])


def test_a_volume_does_not_depend_on_the_slabs(rng):
    distance, is_bright = grains(3, 50)
    grey = photographed(rng, np.where(distance < 11, np.where(is_bright, 220, 100), 20), 1.5, 5)
    labels = mp.label_phases(mp.Image(grey, axes="ZYX"), THRESHOLDS, remove_halos=True)
    whole = np.asarray(labels)
    assert (whole == 3).sum() == pytest.approx(((distance < 11) & is_bright).sum(), rel=0.1)
    for z in (0, 9, 29):
        part = labels.raster.read((z,), Box(14, 9, 27, 21))
        np.testing.assert_array_equal(part, whole[z, 14:27, 9:21])
