"""Padding and data bars are left out; a ground that is clipped to black is not."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job

Y, X = np.indices((240, 240))
ROUND = np.hypot(Y - 119.5, X - 119.5) <= 119
STEPS = ((Y > 6) | (X < 100)) & ((Y < 150) | (X < 130)) & ((X > 4) | (Y < 90))
FRAMED = (Y >= 2) & (X < 170)
NOTCHED = (np.abs(Y - 120) > 40) | (X < 160)
TURNED = ndimage.rotate(np.ones((187, 187)), 20, order=0)[:240, :240] > 0
SHEARED = (X >= 0.15 * Y) & (X < 203 + 0.15 * Y)


def rock(rng, grain=5):
    is_bright = ndimage.gaussian_filter(rng.normal(size=Y.shape), grain) > -0.02
    return rng.normal(60 + 60 * is_bright, 4).astype("u1")


@pytest.mark.parametrize("inside", [FRAMED, STEPS, NOTCHED, ROUND, TURNED, SHEARED])
@pytest.mark.parametrize("value", [0, 255])
def test_padding_of_any_drawn_outline_is_left_out(rng, inside, value):
    grey = np.where(inside, rock(rng), value).astype("u1")
    with Job().active() as job:
        labels = mp.label_phases(grey, [90])
    assert (labels.astype(bool) != inside).mean() < 0.002
    assert (job.warnings, len(job.notes)) == ([], 1)
    shares = mp.area_fractions(da.from_array(grey, 70), "auto")
    assert shares[1] == pytest.approx((grey[inside] >= 90).mean(), abs=0.003)
    assert mp.area_fractions(grey, [90], whole_frame=True)[1] == (grey >= 90).mean()


@pytest.mark.parametrize("inside", [FRAMED, ROUND])
def test_black_pores_inside_black_padding_still_count(rng, inside):
    grey = rock(rng, 2)
    grey[(grey < 90) | ~inside] = 0
    assert mp.area_fractions(grey, [90])[1] == pytest.approx((grey[inside] > 0).mean(), abs=0.02)


@pytest.mark.parametrize(
    "solid",
    [
        None,
        np.hypot(Y - 100, X - 130) < 70,
        (Y % 60 > 20) & (X % 60 > 20) & (Y < 230) & (X < 230),
        np.hypot(Y % 40 - 20, X % 40 - 20) < 12,
        60 + 6 * np.sin(X / 9) < Y,
    ],
)
def test_resin_that_is_clipped_to_black_is_no_padding(rng, solid):
    for _ in range(8 if solid is None else 1):
        grey = rock(rng, 12)
        grey *= grey >= 90 if solid is None else solid
        assert mp.area_fractions(grey, [30])[1] == (grey > 0).mean()


def test_each_slice_has_its_own_padding(rng):
    stack = np.stack([rock(rng) * (shift <= X) for shift in (0, 7, 30)])
    assert (mp.label_phases(stack, [90]) > 0).sum(axis=(1, 2)).tolist() == [57600, 55920, 50400]


@pytest.mark.parametrize("name", ["JEOL SEM - etched sidewall 01", "test_tiff_Zeiss_SEM_1k"])
def test_the_data_bar_of_an_array_is_left_out(shared_data, name):
    image = mp.read(shared_data / "sem" / f"{name}.tif")
    assert image.data_bar
    thresholds = [np.median(np.asarray(image))]
    bare = mp.area_fractions(np.asarray(image), thresholds)
    np.testing.assert_allclose(bare, mp.area_fractions(image, thresholds), atol=0.002)


def test_a_lost_tile_inside_a_mosaic_is_left_out_unless_black_is_a_phase(rng):
    grey, inside = rock(rng), (np.abs(Y - 120) > 30) | (np.abs(X - 90) > 40)
    np.testing.assert_array_equal(mp.label_phases(grey * inside, [90]) > 0, inside)
    assert len(mp.suggest_thresholds(grey * inside)) == 1
    assert mp.label_phases(grey * inside * (np.hypot(Y - 30, X - 180) > 15), [90]).all()


@pytest.mark.parametrize("inside", [FRAMED, STEPS, ROUND, TURNED])
def test_the_padding_of_a_bare_map_is_no_phase(rng, inside):
    grey = rock(rng) * inside
    phases, wanted = mp.label_phases(grey, [90]), mp.area_fractions(grey, [90])
    assert mp.area_fractions(phases) == pytest.approx(wanted)
    assert mp.area_fractions(mp.Image(phases, labels=True)) == pytest.approx(wanted)
    assert mp.porosity(phases, 1)["total porosity"] == pytest.approx(wanted[0])
    assert len(mp.area_fractions(phases, whole_frame=True)) == 3


@pytest.mark.parametrize("inside", [FRAMED, ROUND])
def test_the_outside_of_a_segmented_core_is_no_pore(rng, inside):
    solid = (rock(rng, 2) >= 90) & inside
    wanted = pytest.approx(1 - solid[inside].mean(), abs=0.02)
    assert mp.area_fractions(solid * np.uint8(255))[0] == wanted
    assert mp.porosity(solid, False)["total porosity"] == wanted
    assert mp.porosity(solid, False, whole_frame=True)["total porosity"] == (~solid).mean()


def test_a_segmented_picture_keeps_its_ground(rng):
    disc = np.hypot(Y - 120, X - 120) < 40
    for picture in (
        X // 80,
        (Y // 80 + X // 80) % 3,
        ROUND * (1 + disc),
        np.pad(1 + disc, 20),
        np.hypot(Y % 40 - 20, X % 40 - 20) < 12,
        rock(rng, 12) >= 90,
        np.pad(rock(rng, 2) >= 90, 2),
    ):
        counts = np.bincount(picture.ravel())
        assert mp.area_fractions(picture).tolist() == (counts / counts.sum()).tolist()
