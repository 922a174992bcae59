import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.sample_data import ore_section
from tests.workflow.batch.test_plates import STEPS, write_plate


@pytest.fixture
def fields(tmp_path):
    for seed in range(3):
        mp.write(ore_section((96, 128), seed=seed).image, tmp_path / f"field {seed}.tif")
    (tmp_path / "field 3.tif").write_text("no image")
    return tmp_path


def test_the_steps_of_a_result_run_on_a_folder(viewer, open_widget, settle, answer_dialogs, fields):
    viewer.open(fields / "field 0.tif", plugin="napari-microprep")
    batch, delineation = open_widget("Batch"), open_widget("Delineation")
    delineation.apply_button.click()
    settle(delineation)
    assert batch.steps.text() == "Delineate"
    answer_dialogs(fields)
    batch.browse["folder"].click()
    settle(batch)
    assert batch.images.count() == 4
    assert batch.preview.before.pixmap().toImage() != batch.preview.after.pixmap().toImage()
    batch.images.setCurrentRow(3)
    settle(batch)
    assert "field 3.tif is not" in batch.preview.caption.text()
    batch.format.value = "png"
    batch.run_button.click()
    settle(batch)
    assert "3 done, 1 failed" in batch.status.text()
    assert batch.images.item(3).text().endswith("failed")
    np.testing.assert_array_equal(
        mp.read(fields / "processed" / "field 0.png"), delineation.layer.data
    )


def test_the_warnings_of_single_images_are_shown(open_widget, settle, answer_dialogs, fields):
    batch = open_widget("Batch")
    mp.write(np.zeros((9, 9), np.uint8), fields / "field 0.tif", overwrite=True)
    mp.Recipe([{"convolve": {"kernel": [[9]]}}]).save(recipe := fields / "recipe.yaml")
    batch.source.value, batch.recipe_file.value = str(fields / "*.tif"), str(recipe)
    settle(batch)
    batch.run_button.click()
    settle(batch)
    assert "field 1.tif and 1 more, with other figures: " in batch.status.text()
    assert "were clipped" in batch.status.text()
    statuses = [batch.images.item(index).text().split(" – ")[1] for index in range(2)]
    assert statuses == ["done", "done, with a warning"]


def test_it_says_what_is_missing(open_widget, settle, answer_dialogs, fields):
    batch = open_widget("Batch")

    def message_after(button):
        button.click()
        settle(batch)
        return batch.status.text()

    assert "Choose the images" in message_after(batch.run_button)
    batch.source.value = str(fields / "*.tif")
    settle(batch)
    batch.folder.value = ""
    assert "Choose a folder" in message_after(batch.run_button)
    batch.folder.value = str(fields / "out")
    assert "Open a recipe" in message_after(batch.run_button)
    (recipe := fields / "recipe.yaml").write_text("version: 1\nsteps: [invrt]")
    answer_dialogs(recipe)
    assert "did you mean 'invert'" in message_after(batch.browse["recipe"])
    recipe.write_text("version: 1\nsteps: [invert]")
    batch.browse["recipe"].click()
    assert "3 done" in message_after(batch.run_button)


def test_it_shows_what_was_made_for_one_image_and_can_drop_it(open_widget, settle, fields):
    batch = open_widget("Batch")
    mp.Recipe([{"invert": {"roi": "rectangle:0,0,9,9"}}]).save(fields / "recipe.yaml")
    out = batch(
        source=str(fields), recipe_file=str(fields / "recipe.yaml"), folder=str(fields / "o")
    )
    assert "The ROI of step 1" in batch.own_parts.text() and batch.own_parts.isVisible()
    assert "only inside the ROIs" in batch.status.text()
    batch(general=True)
    expected = mp.invert(mp.read(fields / "field 1.tif"))
    np.testing.assert_array_equal(mp.read(out / "field 1.tif"), expected)


def test_a_plate_of_two_channels_goes_to_a_table_by_well(open_widget, settle, tmp_path):
    batch = open_widget("Batch")
    mp.Recipe(STEPS).save(tmp_path / "recipe.yaml")
    batch.source.value = str(write_plate(tmp_path / "plate"))
    batch.recipe_file.value = str(tmp_path / "recipe.yaml")
    settle(batch)
    assert "12 images. Join the files to measure w1, w2 together" in batch.status.text()
    batch.sets.value = True
    settle(batch)
    assert "6 images, by well and field" in batch.status.text()
    assert batch.preview.caption.text() == "Before and after"
    out = batch(save="mask")
    assert len(list(out.glob("*-mask.tif"))) == 6 and "groups.csv" in batch.status.text()
    table, figure = batch.figures.table, batch.figures.figure
    figure.setCurrentText("objects")
    figure.activated.emit(figure.currentIndex())
    assert table.isVisible()
    cells = [[table.item(row, column).text() for column in range(5)] for row in range(2)]
    assert cells[0] == ["A01", "3", "12", "4", "0 to 10.57"]
    assert cells[1][:3] == ["B01", "3", "14"]
