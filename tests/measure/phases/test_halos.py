"""Halos go before particles are measured, and real thin rims stay."""

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Job
from napari_microprep.measure.liberation.measurements import Liberation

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
