import imagecodecs
import numpy as np
import pytest
from PIL import Image as Pillow
from PIL.PngImagePlugin import PngInfo

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.metadata import LabelClass

GREYS = np.random.default_rng(0).integers(0, 256, (37, 53), np.uint8)
COLOURS = ["#101010", "#2f9be0", "#e8c33a"]


def phase_map(colours=COLOURS):
    image = mp.Image(GREYS, pixel_size=(0.5, 0.5), data_bar=3)
    names = ["resin", "<b>石英</b>", "$pyrite$"]
    return mp.label_phases(image, [80, 170], names=names, colours=colours, medium=1)


@pytest.mark.parametrize("colours", [COLOURS, ["#202020", "#808080", "#808080"]])
def test_a_phase_map_shows_its_colours_and_reads_back_as_the_same_labels(tmp_path, colours):
    labels, path = phase_map(colours), tmp_path / "map.png"
    mp.write(labels, path)
    ids = np.digitize(GREYS, [80, 170]) + 1
    ids[-3:] = 0
    table = np.array([list(bytes.fromhex(each[1:])) for each in ["#ffffff", *colours]])
    np.testing.assert_array_equal(imagecodecs.png_decode(path.read_bytes()), table[ids])
    again = mp.read(path)
    np.testing.assert_array_equal(again, ids)
    assert again.dtype == np.uint8
    assert again.metadata == labels.metadata


@pytest.mark.parametrize(("highest", "mode"), [(255, "P"), (256, "I;16")])
def test_wide_labels_get_colours_if_they_fit_and_other_programs_get_the_ids(
    tmp_path, highest, mode
):
    ids = np.array([[0, 1, 2], [9, 7, highest]], np.uint16)
    with Job().active() as job:
        mp.write(mp.Image(ids, labels=True), tmp_path / "ids.png")
    assert any("look dark" in note for note in job.notes) == (mode != "P")
    with Pillow.open(tmp_path / "ids.png") as picture:
        assert picture.mode == mode
        np.testing.assert_array_equal(picture, ids)
    again = mp.read(tmp_path / "ids.png")
    assert (again.labels, again.dtype) == (True, np.uint16)
    np.testing.assert_array_equal(again, ids)


def test_a_map_whose_palette_another_program_reordered_is_read_as_colours(tmp_path):
    mp.write(phase_map(), tmp_path / "map.png")
    with Pillow.open(tmp_path / "map.png") as picture:
        text = PngInfo()
        text.add_text(*next(iter(picture.text.items())))
        colours = np.asarray(picture.convert("RGB"))
        picture.remap_palette([3, 2, 1, 0]).save(tmp_path / "other.png", pnginfo=text)
    other = mp.read(tmp_path / "other.png")
    assert not other.labels
    np.testing.assert_array_equal(other, colours)


def test_a_record_longer_than_pillow_takes_and_a_wrong_colour_do_no_harm(tmp_path):
    classes = (LabelClass(1, "x" * (2 << 20), "red; url(x)"),)
    mp.write(mp.Image(GREYS % 2, labels=True).replace(classes=classes), tmp_path / "map.png")
    again = mp.read(tmp_path / "map.png")
    np.testing.assert_array_equal(again, GREYS % 2)
    assert again.classes == classes
