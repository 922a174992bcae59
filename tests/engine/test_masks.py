import numpy as np
import pytest
import tifffile
from PIL import Image as Picture
from scipy import ndimage
from skimage import data

import napari_microprep as mp
from napari_microprep.engine.masks import as_objects, is_mask

MASK = np.kron(np.indices((9, 9)).prod(axis=0) % 2, np.ones((6, 6))).astype(bool)
IDS = ndimage.label(MASK)[0].astype(np.uint8)
COLOURS = (
    np.random.default_rng(0).integers(0, 256, (256, 3), np.uint8) * (np.arange(256) > 0)[:, None]
)


@pytest.mark.parametrize(
    ("ground", "objects", "dtype"),
    [(0, 1, "u1"), (0, 255, "u1"), (0, 7, "i4"), (0, 1, "f4"), (1, 2, "u1"), (2, 1, "u1")],
)
def test_two_values_are_a_mask(ground, objects, dtype):
    found = as_objects(mp.Image(np.where(MASK, objects, ground).astype(dtype)))
    assert found.dtype == bool
    assert np.array_equal(found, MASK)


def test_two_colours_are_a_mask():
    assert np.array_equal(as_objects(mp.Image(MASK[..., None] * np.uint8([255, 0, 0]))), MASK)


def test_a_third_value_anywhere_makes_labels():
    stack = np.stack([MASK, MASK]).astype(np.uint8) * 9
    stack[1, -1, -1] = 4
    assert not is_mask(mp.Image(stack))
    assert is_mask(mp.Image(stack, nodata=4))


def test_one_object_or_two_that_fill_the_image_keep_their_ids():
    assert not is_mask(mp.Image(IDS * (IDS == 5)))
    assert not is_mask(mp.Image(np.repeat([[1, 2]], 8, axis=1)))


def test_declared_labels_are_taken_at_their_word():
    image = mp.Image(MASK.astype(np.uint8), labels=True)
    assert as_objects(image) is image
    assert is_mask(image)


@pytest.mark.parametrize("name", ["ids.png", "ids.bmp", "ids.tif"])
def test_labels_with_a_palette_open_as_their_ids(tmp_path, name):
    picture = Picture.fromarray(IDS)
    picture.putpalette(COLOURS.astype(np.uint8).tobytes())
    picture.save(tmp_path / name)
    image = mp.read(tmp_path / name)
    assert image.labels
    assert np.array_equal(image, IDS)


@pytest.mark.parametrize("colours", [16, 256])
@pytest.mark.parametrize("name", ["picture.png", "picture.tif"])
def test_a_picture_with_a_palette_stays_colour(tmp_path, name, colours):
    picture = Picture.fromarray(data.astronaut()).resize((900, 900)).quantize(colours)
    picture.save(tmp_path / name)
    assert np.array_equal(mp.read(tmp_path / name), picture.convert("RGB"))


@pytest.mark.parametrize("name", ["mask.tif", "mask.ome.tif"])
def test_a_mask_saved_by_tifffile_is_not_inverted(tmp_path, name):
    tifffile.imwrite(tmp_path / name, MASK)
    assert np.array_equal(mp.read(tmp_path / name), MASK)


def test_imagej_files(shared_data):
    mask = as_objects(mp.read(shared_data / "instruments/imagej_mask.tif"))
    assert ndimage.label(np.asarray(mask), np.ones((3, 3)))[1] == 1319
    labels = mp.read(shared_data / "instruments/imagej_labels_glasbey.tif")
    assert labels.labels
    assert len(np.unique(labels)) == 8


def test_a_palette_whose_black_is_not_the_first_gives_the_mask_that_it_shows(tmp_path):
    picture = Picture.fromarray((~MASK).astype(np.uint8))
    picture.putpalette([255, 0, 0, 0, 0, 0])
    picture.save(tmp_path / "mask.png")
    assert np.array_equal(as_objects(mp.read(tmp_path / "mask.png")), MASK)
