import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow
from PIL import ImageDraw

import napari_microprep as mp
from napari_microprep.engine.execution.job import Job
from napari_microprep.io.metadata.data_bar import suggest_data_bar
from napari_microprep.io.reading import open_image

FIELD = np.random.default_rng(0).integers(70, 190, (384, 512), np.uint8)


def captioned(field, rows, ground=0, ink=255, text="15.0 kV  x200  BSE  WD 7.7 mm  200 um"):
    picture = Pillow.fromarray(field).copy()
    draw, top = ImageDraw.Draw(picture), len(field) - rows
    draw.rectangle((0, top, *picture.size), fill=ground)
    draw.text((10, top + rows // 4), text, fill=ink, font_size=rows // 2)
    return np.asarray(picture)


@given(st.integers(24, 100), st.sampled_from([(0, 255), (255, 0), (50, 255)]), st.integers(0, 2))
def test_a_band_with_text_is_found_to_the_row(rows, colours, form):
    pixels = captioned(FIELD, rows, *colours)
    pixels = (pixels, pixels * np.uint16(257), np.dstack([pixels] * 3))[form]
    assert suggest_data_bar(mp.Image(pixels)) == rows


@given(st.integers(1, 127), st.sampled_from([0, 255]), st.sampled_from([0, 0.001, 0.05, 0.3]))
def test_padding_is_no_bar_even_with_specks_in_it(rows, ground, specks):
    pixels = FIELD.copy()
    pixels[-rows:] = ground
    pixels[np.random.default_rng(1).random(pixels.shape) < specks] = 255 - ground
    assert suggest_data_bar(mp.Image(pixels)) == 0


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_reading_leaves_out_a_bar_and_says_so(tmp_path, name):
    options = {"quality": 90} if name == "a.jpg" else {}
    Pillow.fromarray(captioned(FIELD, 43)).save(tmp_path / name, **options)
    with Job().active() as job:
        assert mp.read(tmp_path / name).data_bar == 43
    assert "43 rows" in job.notes[0]
    assert not job.warnings


def test_a_mask_has_no_bar(tmp_path):
    mask = captioned(np.full_like(FIELD, 255), 43) > 127
    Pillow.fromarray(mask * np.uint8(255)).save(tmp_path / "mask.png")
    assert mp.read(tmp_path / "mask.png").data_bar == 0


def test_real_bars_are_found_without_their_headers_and_no_other_image_has_one(shared_data):
    bars = 0
    with warnings.catch_warnings(action="ignore"):
        for path in sorted(shared_data.rglob("*")):
            if (
                path.suffix.lower() in (".tif", ".tiff", ".png", ".jpg")
                and "training" not in path.parts
            ):
                image = open_image(path)
                # A figure from a paper, which shows a Zeiss bar and has no header.
                expected = (
                    pytest.approx(50, abs=2) if path.name == "1b3c6536a3.png" else image.data_bar
                )
                assert suggest_data_bar(image) == expected, path
                bars += image.data_bar > 0
    assert bars >= 10
