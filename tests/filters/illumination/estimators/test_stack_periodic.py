import tracemalloc

import numpy as np
import pytest

import napari_microprep as mp
from tests.filters.illumination import scenes
from tests.filters.illumination.scenes import LIGHTS, crops, error, light, lit, phases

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
    stack = np.broadcast_to(lit(200, light("cos4", (512, 512))), (500, 512, 512))
    mp.stack_background(stack[:4])
    tracemalloc.start()
    background = mp.stack_background(stack)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert error(background, light("cos4", (512, 512))) <= 0.0025


def test_bad_stacks_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"\(8, 9\) and the first \(8, 8\)"):
        mp.stack_background([np.ones((8, 8)), np.ones((8, 9))])
    with pytest.raises(ValueError, match=r"dark frame has shape \(2, 2\) and the field \(8, 8\)"):
        mp.stack_background(np.ones((5, 8, 8)), dark=np.ones((2, 2)))
    for nothing in ([], tmp_path):
        with pytest.raises(ValueError, match="no images"):
            mp.stack_background(nothing)
    with pytest.warns(UserWarning, match="only 2 field"):
        mp.stack_background(np.ones((2, 8, 8)))


@pytest.mark.parametrize(("pitch", "origin"), [((128, 128), (0, 0)), ((100.5, 140.25), (30, -17))])
def test_a_mosaic_gets_one_field_in_every_tile(pitch, origin):
    y, x = ((np.arange(512) + 0.5 - o) % p / p for p, o in zip(pitch, origin, strict=True))
    field = 1 / (1 + 0.7 * np.add.outer((y - 0.4) ** 2, (x - 0.6) ** 2)) ** 2
    background = mp.periodic_background(lit(phases(), field), pitch=pitch, origin=origin)
    assert error(background, field) <= 0.005
    assert background.level((0,)) == pytest.approx(np.mean(background), rel=1e-5)


def test_a_pitch_beyond_the_image_is_refused():
    with pytest.raises(ValueError, match="larger than the image"):
        mp.periodic_background(np.ones((50, 50)), pitch=64)
