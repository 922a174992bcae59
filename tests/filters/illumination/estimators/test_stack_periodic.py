import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import (
    Stack,
    fields_disagree,
)
from napari_microprep.filters.illumination.estimators.fields.tile_grid import read_profiles
from napari_microprep.filters.illumination.parameter import with_dark
from tests.filters.illumination import scenes
from tests.filters.illumination.scenes import (
    LIGHTS,
    crops,
    discs,
    error,
    heard,
    light,
    lit,
    phases,
    tile_light,
)

FIELD = light("cos4", (128, 128))


def small_stack(count=12):
    return crops(phases(), count, side=128)


@pytest.mark.parametrize("name", LIGHTS)
def test_24_crops_give_the_light_and_no_dark_field(name):
    field = light(name, (256, 256))
    background = mp.stack_background(lit(crops(phases(1024), 24), field))
    assert error(background, field) <= 0.0025
    assert background.dark is None


def test_the_seams_of_the_real_mosaic_close(shared_data):
    tiles = np.load(shared_data / "illumination" / "wsi_brain.npz")["images"]
    corrected = mp.correct_illumination(tiles.astype(np.float32), mp.stack_background(tiles))
    assert scenes.seam_mismatch(corrected) / scenes.seam_mismatch(tiles) <= 0.25


def test_a_stack_a_list_paths_and_a_folder_are_alike(tmp_path):
    stack = lit(small_stack(6), FIELD)
    paths = [tmp_path / f"{index}.tif" for index in range(6)]
    for field, path in zip(stack, paths, strict=True):
        mp.write(field, path)
    (tmp_path / "notes.txt").write_text("not an image")
    expected = mp.stack_background(stack, dark=None)
    for images in (list(stack), iter(stack), map(mp.read, paths), paths, tmp_path):
        assert mp.stack_background(images, dark=None) == expected


@pytest.mark.parametrize(
    ("part", "pitch", "origin"),
    [
        (np.s_[1900:2924, 700:1724], (302.4, 175.4), (26, 86)),  # the JPEG blocks are sharper
        (np.s_[400:1900, 600:1900], (292.1, 302.8), (92, 38)),  # every second seam repeats too
        (np.s_[400:1900, 600:1900], (160.4, 391.3), (64, 54)),  # too few for the spectrum
    ],
)
def test_the_pitch_is_found_on_a_compressed_slide(shared_data, part, pitch, origin):
    slide = np.asarray(mp.read(shared_data / "histology" / "CMU-1-Small-Region.svs"))[*part, 1]
    background = mp.periodic_background(lit(slide, tile_light(slide.shape, pitch, origin), 1))
    assert background.record["pitch"] == pytest.approx(pitch, abs=0.5)


def test_the_blocks_of_jpeg_are_not_tiles():
    rng = np.random.default_rng(0)
    blocks = np.kron(rng.normal(150, 12, (96, 96)), np.ones((8, 8)))
    background = mp.periodic_background(lit(blocks, tile_light(blocks.shape, (221, 187), (30, 17))))
    assert background.record["pitch"] == pytest.approx((221, 187), abs=1)


def test_the_texture_of_one_material_is_not_taken_for_a_dark_field(shared_data):
    alloy = np.asarray(mp.read(sorted((shared_data / "labelled" / "alloy").rglob("*.png"))[0]))
    alloy = np.pad(alloy, ((0, 1024), (0, 1024)), "symmetric")
    corners = itertools.product(range(0, 900, 225), repeat=2)
    field = light("cos4", (256, 256))
    background = mp.stack_background(
        np.array([alloy[y:, x:][:256, :256] * field for y, x in corners])
    )
    assert background.dark is None
    assert error(background, field) < 0.02


@pytest.mark.parametrize("given", [True, False])
def test_a_dark_field_is_used_if_given_and_else_estimated(given):
    scene = small_stack(24)
    dark = 40 * (1 - light("tilted", FIELD.shape))
    stack = lit(scene * FIELD + dark, 1, noise=1)
    background = mp.stack_background(stack, dark=dark if given else "auto")
    assert error(background, FIELD) <= 0.01
    corrected = mp.correct_illumination(stack.astype(np.float32), background)
    assert np.std((corrected - scene * FIELD.mean()).mean(axis=0)) < 0.5


def test_channels_keep_their_own_light():
    fields = np.stack([FIELD, light("tilted", FIELD.shape)])
    stack = lit(np.stack([small_stack(6)] * 2), fields[:, np.newaxis])
    image = mp.Image(stack, axes="CZYX")
    background = mp.stack_background(image, dark=None)
    assert background.shape == fields.shape
    assert max(map(error, np.asarray(background), fields)) <= 0.005
    expected = mp.correct_illumination(stack[1], np.asarray(background)[1])
    assert (
        np.abs(np.asarray(mp.correct_illumination(image, background))[1] - 1.0 * expected).max()
        <= 1
    )


def test_500_fields_take_little_memory():
    stack = np.broadcast_to(lit(200, light("cos4", (256, 256))), (500, 256, 256))
    mp.stack_background(stack[:4])
    tracemalloc.start()
    background = mp.stack_background(stack)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert error(background, light("cos4", (256, 256))) <= 0.0025


def test_bad_stacks_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"\(8, 9\) and the first \(8, 8\)"):
        mp.stack_background([np.ones((8, 8)), np.ones((8, 9))])
    with pytest.raises(ValueError, match=r"dark frame has shape \(2, 2\) and the field \(8, 8\)"):
        mp.stack_background(np.ones((5, 8, 8)), dark=np.ones((2, 2)))
    for nothing in ([], tmp_path):
        with pytest.raises(ValueError, match="no images"):
            mp.stack_background(nothing)
    with pytest.warns(UserWarning, match="only 2 fields"):
        mp.stack_background(np.ones((2, 8, 8)))


@pytest.mark.parametrize(
    ("pitch", "origin", "centre"),
    [((128, 96), (0, 0), (0.5, 0.5)), ((100.5, 140.25), (30, 123), (0.4, 0.6))],
)
def test_the_tiles_of_a_mosaic_are_found_and_get_one_field(pitch, origin, centre):
    field = tile_light((512, 512), pitch, origin, centre)
    image = lit(phases(), field)
    background, job = heard(lambda: mp.periodic_background(image))
    assert job.choices["pitch"] == pytest.approx(pitch, abs=0.25)
    assert job.choices["origin"] == pytest.approx(origin, abs=1)
    assert not job.warnings
    assert error(background, field) <= 0.005
    assert background.level((0,)) == pytest.approx(np.mean(background), rel=1e-5)


def test_auto_finds_tiles_and_a_trend_across_them(tmp_path):
    field = tile_light((512, 512), (128, 128)) * light("tilted", (512, 512)) ** 0.4
    background = mp.auto_background(lit(phases(), field))
    assert error(background, field) <= 0.01
    background.save(tmp_path / "mosaic.background")
    assert mp.Background.load(tmp_path / "mosaic.background") == background
    np.testing.assert_allclose(mp.mean_background([background] * 2), background)


def test_the_pitch_of_the_real_mosaic_is_found(shared_data):
    tiles = np.load(shared_data / "illumination" / "wsi_brain.npz")["images"].reshape(
        7, 9, 128, 128
    )
    tiles[::2] = tiles[::2, ::-1].copy()
    mosaic = np.block([list(row) for row in tiles[..., :115, :115]])[20:, 33:]
    found = [profile.find()[:2] for profile in read_profiles(mp.Image(mosaic))]
    assert found == [(115, 95), (115, 82)]


def test_a_wrong_grid_and_an_image_without_tiles_are_reported():
    image = lit(phases()[:256, :256], tile_light((256, 256), (64, 64)))
    with pytest.warns(UserWarning, match="pitch does not fit.*64 x 64"):
        mp.periodic_background(image, pitch=71)
    with pytest.warns(UserWarning, match="origin does not fit"):
        mp.periodic_background(image, pitch=64, origin=(20, 0))
    plain = lit(phases(), light("cos4", (512, 512)))
    with pytest.warns(UserWarning, match="no tile pitch was found"):
        np.testing.assert_array_equal(mp.correct_illumination(plain, "periodic"), plain)


def test_steps_between_tiles_are_evened_out_on_request(rng, tmp_path):
    gains = np.kron(rng.uniform(0.85, 1.15, (5, 5)), np.ones((128, 128)))[40:552, 90:602]
    field = gains * tile_light((512, 512), (128, 128), (88, 38))
    image = lit(0.8 * phases(), field)
    image[88:216, 166:294] = 0  # a missing tile
    background = mp.periodic_background(image, even_tiles=True)
    assert error(np.asarray(background)[image > 20], field[image > 20]) <= 0.012
    background.save(tmp_path / "steps.background")
    np.testing.assert_array_equal(mp.Background.load(tmp_path / "steps.background"), background)
    assert error(background.resized(256, 256), np.asarray(background)[::2, ::2]) < 0.01


def fluorescence(rng, ground, offset, count=30, brightness=lambda: 1500):
    shading = light("cos4", (192, 192))
    scenes = [discs(192, rng.uniform(0, 192, (10, 2)), 6) * brightness() for _ in range(count)]
    return (rng.poisson((np.array(scenes) + ground) * shading) + offset).astype(np.uint16), shading


@pytest.mark.parametrize(("ground", "offset"), [(5, 100), (100, 100), (100, 0)])
def test_the_camera_offset_is_estimated(rng, ground, offset):
    stack, shading = fluorescence(rng, ground, offset)
    background, job = heard(lambda: mp.stack_background(stack))
    assert job.choices["dark"] == pytest.approx(offset, abs=0.1 * ground)
    assert error(background, shading) <= 0.02
    assert not job.warnings


def test_the_camera_offset_is_estimated_also_where_nuclei_have_been_everywhere(shared_data):
    paths = [shared_data / "labelled/fluo" / f"{n}.png" for n in ("b1f23c4d27af", "3ebd2ab34ba8")]
    nuclei, shading = [np.asarray(mp.read(path)) for path in paths], light("cos4", (256, 256))
    scenes = [np.rot90(crops(nuclei[i % 2], 1, seed=i)[0], i) for i in range(60)]
    stack = np.rint(16 * np.array(scenes, float) * shading + 80).astype(np.uint16)
    background, job = heard(lambda: mp.stack_background(stack))
    assert job.choices["dark"] == pytest.approx(80, abs=20)
    assert error(background, shading) <= 0.05


def test_stray_light_is_subtracted_and_the_shading_under_it_divided_by(rng):
    stack, shading = fluorescence(rng, 100, 0)
    stray = 40 * np.linspace(0, 1, 192)[:, np.newaxis]
    background = mp.stack_background(stack + stray, dark=0)
    assert error(background, shading) < 0.03
    ground = np.median(mp.correct_illumination(stack + stray, background), axis=0)
    assert ndimage.uniform_filter(ground, 9).std() < 0.02 * ground.mean()


def test_the_camera_offset_is_asked_for_if_the_fields_cannot_tell(rng):
    stack, shading = fluorescence(
        np.random.default_rng(0), 60, 100, 5, lambda: 600 * rng.lognormal(0, 0.8)
    )
    assert any("(--dark)" in note for note in heard(lambda: mp.stack_background(stack))[1].notes)
    background, job = heard(lambda: with_dark(Stack.create(), "100").estimate(stack))
    assert error(background, shading) <= 0.01
    assert not job.warnings


def test_fields_in_two_lights_are_told_from_fields_in_one():
    fields = [
        lit(scene, light(name, (128, 128))) for scene in small_stack(6) for name in LIGHTS[:2]
    ]
    with pytest.warns(UserWarning, match="not all taken in one light.*--group"):
        mp.stack_background(fields)
    assert not fields_disagree(fields[::2])


def test_late_colonies_leave_no_ghost_in_early_frames(rng):
    centres = rng.uniform(0, 128, (14, 2))
    colonies = np.array([discs(128, centres, 1.6 * frame) for frame in range(30)])
    stack = rng.poisson((200 + 900 * colonies) * FIELD) + 150.0
    first = heard(lambda: mp.correct_illumination(stack, "stack"))[0][0]
    detail = ndimage.gaussian_filter(first, 2) - ndimage.gaussian_filter(first, 6)
    noise = ndimage.gaussian_filter(stack[0], 2) - ndimage.gaussian_filter(stack[0], 6)
    assert detail[12:-12, 12:-12].std() < 1.2 * noise[12:-12, 12:-12].std()
    assert abs(np.corrcoef(first.ravel(), colonies.sum(axis=0).ravel())[0, 1]) < 0.15


def test_a_pitch_beyond_the_image_is_refused():
    with pytest.raises(ValueError, match="larger than the image"):
        mp.periodic_background(np.ones((50, 50)), pitch=64)
