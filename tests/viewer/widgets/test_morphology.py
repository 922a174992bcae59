import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image as Picture

import napari_microprep as mp


@pytest.fixture
def pixels(rng):
    return rng.integers(0, 256, (60, 80), np.uint8)


def test_each_operator_previews_and_the_last_applies(viewer, open_widget, settle, pixels):
    viewer.add_image(pixels)
    widget = open_widget("Morphology")
    widget.form.set_values({"footprint": "line:5,45", "iterations": 2})
    viewer.scene.camera.zoom = 2
    widget.preview.enabled.setChecked(True)
    for step in widget.steps:
        widget.choose(step.name)
        settle(widget)
        expected = getattr(mp, step.name)(pixels, "line:5,45", iterations=2)
        assert_array_equal(widget.preview.layer.data, expected, err_msg=step.name)
        assert widget.explanation.text() == step.summary()
    widget.apply_button.click()
    settle(widget)
    assert_array_equal(viewer.layers[-1].data, expected)


def test_a_mask_in_a_labels_layer_stays_labels(viewer, open_widget, settle, pixels):
    mask = (pixels > 200).astype(np.uint8)
    source = viewer.add_labels(mask)
    widget = open_widget("Morphology")
    widget.choose("closing")
    widget.apply_button.click()
    settle(widget)
    result = viewer.layers[-1]
    assert result is not source and type(result) is type(source)
    assert_array_equal(result.data, mp.closing(mask, "square:3"))


def test_rank_filters_and_convolution(viewer, open_widget, settle, pixels):
    viewer.add_image(pixels)
    widget = open_widget("Rank filters")
    viewer.scene.camera.zoom = 2
    widget.preview.enabled.setChecked(True)
    settle(widget)
    assert_array_equal(widget.preview.layer.data, mp.median(pixels, "square:3"))
    widget.choose("convolve")
    settle(widget)
    blurred = mp.convolve(pixels, np.outer([1, 2, 1], [1, 2, 1]) / 16)
    assert_array_equal(widget.preview.layer.data, blurred)
    assert not widget.compare.isVisible()
    widget.form.editors["kernel"].text.setPlainText("1 2\n3")
    settle(widget)
    assert "line 2" in widget.status.text()


def test_compare_shows_and_saves_nine_results(
    viewer, open_widget, settle, pixels, tmp_path, answer_dialogs
):
    widget = open_widget("Morphology")
    widget.compare.button.click()
    assert "Open an image" in widget.status.text()
    viewer.add_image(pixels)
    widget.compare.sizes.setText("5, big")
    widget.compare.button.click()
    assert "such as 5, 7, 9" in widget.status.text()
    viewer.scene.camera.zoom = 2
    widget.compare.sizes.setText("5, 7, 9")
    widget.compare.button.click()
    settle(widget)
    answer_dialogs(tmp_path / "sheet.png")
    widget.compare.sheet.save_button.click()
    sheet = np.asarray(Picture.open(tmp_path / "sheet.png"))[..., 0]
    texts = ["square:5", "square:7", "square:9", "line:5", "line:7", "line:9"]
    cells = [cell for band in np.split(sheet[:, 8:], 3) for cell in np.split(band, 4, axis=1)]
    assert_array_equal(cells[0][26:-8:6, :-8:6], pixels)
    del cells[::4]
    for cell, text in zip(cells, [*texts, "disk:2", "disk:3", "disk:4"], strict=True):
        assert_array_equal(cell[26:-8:6, :-8:6], mp.erosion(pixels, text), err_msg=text)
        assert cell[:26].min() < 100  # its caption
