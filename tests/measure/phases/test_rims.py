"""The halos of a map of phases go without its greys, and real coatings stay."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.liberation.measurements import Liberation
from napari_microprep.measure.phases.rims import without_rims
from napari_microprep.measure.scope import Scope
from napari_microprep.sample_data import ore_section
from tests.measure.phases.test_halos import THRESHOLDS, grains, photographed

DISTANCE, IS_BRIGHT = grains()
FREE_GRAINS = np.where(DISTANCE < 11, np.where(IS_BRIGHT, 220, 100), 20)


def coated(width, where=True):
    return np.select([DISTANCE < 9, (9 + width > DISTANCE) & where], [3, 2], 1).astype("u1")


@pytest.mark.parametrize("blur", [0.6, 0.9, 1.5])
def test_free_grains_are_liberated_however_the_map_comes(rng, tmp_path, blur):
    grey = photographed(rng, FREE_GRAINS, blur)
    bare = mp.label_phases(grey, THRESHOLDS)
    mp.write(mp.label_phases(mp.Image(grey), THRESHOLDS), tmp_path / "map.tif")
    for phases, medium in [
        (da.from_array(bare, 50), 1),
        (bare.astype(int) - 1, 0),
        (mp.read(tmp_path / "map.tif"), 1),
    ]:
        with Job().active() as job:
            table = mp.liberation(phases, background=medium)
        assert table["liberated fraction"] == pytest.approx([1, 1], abs=0.01)
        assert table["pixels"][1] == pytest.approx((FREE_GRAINS == 220).sum(), rel=0.07)
        assert (job.warnings, "halos" in job.notes[-1]) == ([], True)
    as_greys = Liberation.create(medium=1).measure(mp.Image(bare * 80))
    assert as_greys.column("liberated fraction") == pytest.approx([1, 1], abs=0.01)
    assert set(mp.particle_grades(bare, 3)[FREE_GRAINS == 220]) <= {0, 10}


def test_the_caps_of_a_ball_are_rims_too(rng):
    grey = photographed(rng, np.where(grains(3, 40)[0] < 11, 220, 20), 1.2)
    table = mp.liberation(mp.label_phases(grey, THRESHOLDS), volume=True, remove_halos=True)
    assert table["liberated fraction"][-1] == 1
    assert table["voxels"][:-1].sum() < 0.002 * table["voxels"][-1]


@pytest.mark.parametrize("kind", ["thick coating", "some coated", "ore", "noise", "contours"])
def test_a_map_without_halos_is_taken_as_it_is(rng, kind):
    smooth = ndimage.gaussian_filter(rng.normal(size=(200, 200)), 2)
    phases = {
        "thick coating": lambda: coated(4.5),
        "some coated": lambda: coated(2, IS_BRIGHT),
        "ore": lambda: ore_section((384, 384), crushed=True).phases + 1,
        "noise": lambda: rng.integers(1, 5, (200, 200)),
        "contours": lambda: np.digitize(smooth / smooth.std(), [0, 0.7, 1.3]) + 1,
    }[kind]()
    np.testing.assert_equal(mp.association(phases), mp.association(phases, remove_halos=False))


@pytest.mark.parametrize("sigma", [4, 6])
def test_a_narrow_band_of_a_smooth_pattern_is_no_halo(rng, sigma):
    smooth = ndimage.gaussian_filter(rng.normal(size=(300, 300)), sigma)
    phases = np.digitize(smooth, np.quantile(smooth, [0.5, 0.7])) + 1
    measured, as_it_is = (mp.association(phases, remove_halos=each) for each in (None, False))
    np.testing.assert_array_equal(measured["boundary length"], as_it_is["boundary length"])


def coated_beside_grains():
    """Every bright grain has a rim of 3 pixels, and the middle phase has grains of its own."""
    return np.where(IS_BRIGHT, coated(3), 1 + (DISTANCE < 11)).astype("u1")


def test_a_rim_that_may_be_either_is_asked_about():
    phases = coated_beside_grains()
    with pytest.raises(ValueError, match=r"halo or a real coating.*remove_halos"):
        mp.liberation(phases)
    assert mp.liberation(phases, remove_halos=False)["liberated fraction"][-1] == 0
    assert mp.liberation(phases, remove_halos=True)["liberated fraction"][-1] == 1


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_phase_that_is_only_a_rim_is_a_coating(width):
    drawn = mp.label_phases(mp.Image(coated(width) * 70), [100, 200])
    for phases in (coated(width), drawn):
        assert mp.liberation(phases)["liberated fraction"][-1] == 0
    assert mp.liberation(drawn, remove_halos=True)["liberated fraction"][-1] == 1


def test_a_saved_map_without_halos_keeps_its_real_rims(rng, tmp_path):
    grey = photographed(rng, np.array([0, 20, 100, 220])[coated_beside_grains()], 0.7)
    phases = mp.label_phases(mp.Image(grey), THRESHOLDS, remove_halos=True)
    mp.write(phases, tmp_path / "map.tif")
    np.testing.assert_equal(mp.liberation(mp.read(tmp_path / "map.tif")), mp.liberation(phases))
    assert mp.liberation(phases)["liberated fraction"][-1] == 0


def test_the_result_does_not_depend_on_the_tiles(rng):
    phases = mp.label_phases(photographed(rng, FREE_GRAINS, 1.5), THRESHOLDS)
    phases[rng.random(phases.shape) < 0.002] = 0
    scope = Scope(mp.Image(phases, labels=True), (), "luminance")
    cleaned = without_rims(scope, zero_is_phase=False, is_asked=False)
    whole = np.asarray(cleaned)
    assert (whole != phases).mean() > 0.02
    np.testing.assert_array_equal(whole == 0, phases == 0)
    for box in Box(0, 0, 160, 160).split(19, 23):
        np.testing.assert_array_equal(cleaned.raster.read((), box), whole[box.slices])
