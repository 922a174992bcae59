import numpy as np
import pytest

import napari_microprep as mp
from napari_microprep.sample_data import ore_section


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
    batch.format.setCurrentText("PNG")
    batch.run_button.click()
    settle(batch)
    assert "3 done, 1 failed" in batch.status.text()
    assert batch.images.item(3).text().endswith("failed")
    np.testing.assert_array_equal(
        mp.read(fields / "processed" / "field 0.png"), delineation.layer.data
    )


def test_it_says_what_is_missing(open_widget, settle, answer_dialogs, fields):
    batch = open_widget("Batch")

    def message_after(button):
        button.click()
        settle(batch)
        return batch.status.text()

    assert "Choose the images" in message_after(batch.run_button)
    batch.source.setText(str(fields / "*.tif"))
    assert "Choose a folder" in message_after(batch.run_button)
    batch.folder.setText(str(fields / "out"))
    assert "Open a recipe" in message_after(batch.run_button)
    (recipe := fields / "recipe.yaml").write_text("version: 1\nsteps: [invrt]")
    answer_dialogs(recipe)
    assert "did you mean 'invert'" in message_after(batch.browse["recipe"])
    recipe.write_text("version: 1\nsteps: [invert]")
    batch.browse["recipe"].click()
    assert "3 done" in message_after(batch.run_button)
