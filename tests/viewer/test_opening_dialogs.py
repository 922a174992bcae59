import numpy as np
import pytest
import tifffile
from napari.utils.notifications import notification_manager
from qtpy.QtWidgets import QApplication

import napari_microprep as mp
from napari_microprep.viewer.layers.convert import image_of
from napari_microprep.viewer.layers.workspace import workspace_of
from napari_microprep.viewer.opening_dialogs import NamesDialog, PagesDialog

PAGES = np.random.default_rng(0).integers(0, 255, (5, 40, 50), np.uint8)


def showing(kind):
    QApplication.processEvents()
    return [w for w in QApplication.topLevelWidgets() if isinstance(w, kind) and w.isVisible()]


def drop(viewer, path):
    viewer.open(path, plugin="napari-microprep")


@pytest.mark.parametrize(
    ("pages", "axes"),
    [("slices", "ZYX"), ("times", "TYX"), ("channels", "CYX"), ("separate", "ZYX")],
)
def test_it_is_asked_once_what_pages_are_and_the_recipe_keeps_it(viewer, tmp_path, pages, axes):
    tifffile.imwrite(path := tmp_path / "a.tif", PAGES)
    drop(viewer, path)
    (dialog,) = showing(PagesDialog)
    dialog.buttons[pages].click()
    for _ in range(2):
        assert not showing(PagesDialog)
        recipe = workspace_of(viewer).document_of(viewer.layers[0]).document.recipe()
        for image in (image_of(viewer.layers[0]), recipe(mp.read(path))):
            assert (image.axes, image.is_volume()) == (axes, pages == "slices")
        viewer.layers.clear()
        drop(viewer, path)


def test_stated_slices_raise_no_question(viewer, tmp_path):
    mp.write(mp.Image(PAGES, axes="ZYX"), tmp_path / "a.tif")
    drop(viewer, tmp_path / "a.tif")
    assert not showing(PagesDialog)


def test_a_dropped_plate_opens_its_first_field_and_says_what_was_understood(viewer, tmp_path):
    for number, name in enumerate(("A01_w1", "A01_w2", "B01_w1", "B01_w2")):
        tifffile.imwrite(tmp_path / f"{name}.tif", PAGES[number])
    notification_manager.records.clear()
    drop(viewer, tmp_path)
    assert np.array_equal([layer.data for layer in viewer.layers], PAGES[:2])
    (told,) = notification_manager.records
    assert "'{well}_w{C}.tif': 2 images, by well" in told.message


def test_unclear_names_are_asked_for(viewer, tmp_path):
    for first, second in np.ndindex(2, 2):
        tifffile.imwrite(tmp_path / f"img_{first}_{second}.tif", PAGES[2 * first + second])
    drop(viewer, tmp_path)
    assert not viewer.layers
    (dialog,) = showing(NamesDialog)
    dialog.pattern.setText("img_{C")
    assert not dialog.open_button.isEnabled()
    dialog.pattern.setText("img_{C}_{Z}.tif")
    assert "2 channels (C0, C1), 2 slices" in dialog.result_text.text()
    dialog.open_button.click()
    assert np.array_equal(np.asarray(viewer.layers[1].data), PAGES[2:4])
