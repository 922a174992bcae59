import numpy as np
import pytest
import tifffile

import napari_microprep as mp
from napari_microprep.engine.box import Box
from napari_microprep.mosaic.functions import stitch
from tests.mosaic.scenes import cut, error_against, lit, real_set, side_by_side, texture

CELLS = list(np.ndindex(4, 4))


def test_vignette_and_gains_are_removed_without_a_trend():
    tiles, _, true = cut(texture(), CELLS, (128, 128))
    shaded = lit(tiles)
    assert error_against(texture(), stitch(shaded, true, False, None), true) > 0.04
    assert error_against(texture(), stitch(shaded, true, False), true) < 0.015


def test_the_brightest_matter_tells_a_tilt_from_a_trend_in_the_gains():
    scene = np.minimum(texture(), np.percentile(texture(), 95)).astype(np.uint8)
    tiles, _, true = cut(scene, CELLS, (128, 128))
    for seed in range(4):
        shaded = lit(tiles, centre=(0.15, -0.2), seed=seed)
        assert error_against(scene, stitch(shaded, true, False), true) < 0.008


def test_a_real_trend_of_the_specimen_stays():
    scene = (texture() * np.linspace(0.5, 1, texture().shape[1])).astype(np.uint8)
    tiles, _, true = cut(scene, CELLS, (128, 128))
    assert error_against(scene, stitch(lit(tiles, gain=0.02), true, False), true) < 0.015


@pytest.mark.parametrize("centre", [(0, 0), (0.15, -0.2)])
def test_dense_tissue_comes_out_true(shared_data, centre):
    scene = tifffile.imread(shared_data / "histology" / "he_example1.tif")[..., 1]
    tiles, _, true = cut(scene, CELLS, (256, 256), overlap=0.12)
    for seed in range(3):
        shaded = lit(tiles, centre=centre, seed=seed)
        assert error_against(scene, stitch(shaded, true, False), true) < 0.015


def test_clipping_is_reported():
    field = np.tile(np.linspace(0.5, 1.5, 40), (30, 1))
    with pytest.warns(UserWarning, match="about 30% of the pixels too bright for uint8"):
        stitch([np.full((30, 40), 200, np.uint8)], register=False, illumination=field)


def test_a_failed_frame_does_not_change_the_others():
    scene = np.where(texture() > 120, 200, 40).astype(np.uint8)
    tiles, _, true = cut(scene, CELLS[:3], jitter=0)
    tiles[2] = np.full_like(tiles[2], 20)
    mosaic = np.asarray(stitch(tiles, true, False))
    np.testing.assert_array_equal(mosaic[:, :170], scene[:96, :170])


def test_even_tiles_are_left_exactly_as_they_are():
    tiles, _, true = cut(texture(), CELLS[:8], jitter=0)
    mosaic = np.asarray(stitch(tiles, true, False))
    np.testing.assert_array_equal(mosaic, texture()[: mosaic.shape[0], : mosaic.shape[1]])


def test_a_given_background_and_its_dark_field_are_used():
    tiles, _, true = cut(texture(), CELLS[:2], jitter=0)
    field = np.add.outer(np.linspace(-0.2, 0.2, 96), np.linspace(0.9, 1.1, 112))
    background = mp.measured_background(100 * field + 7, dark=7)
    mosaic = np.asarray(stitch([tile * field + 7 for tile in tiles], true, False, background))
    np.testing.assert_allclose(mosaic, texture()[:96, : mosaic.shape[1]], rtol=1e-4)


def test_without_overlaps_the_light_is_not_guessed():
    tiles, _, true = cut(texture(), CELLS[:2], overlap=0, jitter=0)
    mosaic = stitch(tiles, true, False)
    np.testing.assert_array_equal(mosaic, np.hstack(tiles))
    assert "light was left as it is" in str(mosaic.messages)


@pytest.mark.parametrize(("gain", "vignette"), [(0, 0), (0.1, 0), (0.05, 0.2)])
def test_tiles_may_differ_by_an_offset_too(rng, gain, vignette):
    scene = 60 + 50 * np.digitize(texture(), [110, 130]).astype(np.uint8)
    tiles, _, true = cut(scene, CELLS, (128, 128))
    shaded = [tile + rng.uniform(-25, 35) for tile in lit(tiles, vignette, gain)]
    mosaic, (top, left) = np.asarray(stitch(shaded, true, False)), true.min(axis=0)
    levels = [
        [mosaic[y - top :, x - left :][:128, :128][tile == grey].mean() for grey in (60, 160)]
        for tile, (y, x) in zip(tiles, true, strict=True)
    ]
    assert np.ptp(levels, axis=0).max() < 4


def test_one_spot_of_real_sem_tiles_has_the_same_share_of_bright_phase_in_each(shared_data):
    mosaic = stitch(*real_set(shared_data / "tiles" / "sem_gain_steps")).raster.mosaic
    whole, shares = Box(0, 0, *mosaic.tiles.size), []
    threshold = np.percentile(mosaic.image(), 97)
    for pair in side_by_side(mosaic.corners, mosaic.tiles.size):
        y, x = (mosaic.corners[pair[1]] - mosaic.corners[pair[0]]).tolist()
        for index, box in zip(pair, (whole.shifted(y, x), whole.shifted(-y, -x)), strict=True):
            values = mosaic.tiles.binned(index, box & whole, 1, 0)
            mosaic.light.correct(values, index, 0, box & whole)
            shares.append(np.mean(values > threshold))
    assert np.abs(np.subtract(shares[::2], shares[1::2])).max() < 0.004
