import runpy

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

import napari_microprep as mp
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.widgets import declared
from napari_microprep.workflow.catalogue import our_declarations
from tests.workflow.test_catalogue import required_values


@pytest.fixture(scope="module")
def ore():
    return ore_section((120, 160)).image


@pytest.fixture
def chain(viewer, open_widget, settle, ore, tmp_path):
    """The Recipe widget, after delineating and inverting in two other widgets."""
    mp.write(ore, tmp_path / "ore.tif")
    viewer.open(tmp_path / "ore.tif", plugin="napari-microprep")
    delineation, basics, recipe = map(open_widget, ("Delineation", "Grey, invert, crop", "Recipe"))
    basics.choose("invert")
    for widget in (delineation, basics):
        widget.apply_button.click()
        settle(widget)
    return recipe


def test_every_edit_of_the_chain_gives_its_pixels_in_one_layer(viewer, chain, settle, ore):
    def shows(expected):
        settle(chain)
        assert len(viewer.layers) == (1 if expected is ore else 2)
        np.testing.assert_array_equal(viewer.layers[0].data, ore)
        np.testing.assert_array_equal(viewer.layers[-1].data, expected)

    both = 255 - mp.delineate(ore)
    shows(both)
    assert chain.list.item(0).text() == "1. Delineate: threshold 40"
    chain.buttons["Undo"].click()
    shows(255 - both)
    chain.buttons["Redo"].click()
    shows(both)
    chain.list.setCurrentRow(0)
    chain.buttons["Down"].click()
    shows(mp.delineate(255 - ore))
    chain.list.item(1).setCheckState(Qt.CheckState.Unchecked)
    shows(255 - ore)
    chain.list.setCurrentRow(0)
    chain.buttons["Remove"].click()
    shows(ore)
    chain.buttons["Undo"].click()
    shows(255 - ore)
    chain.buttons["Reset"].click()
    shows(ore)
    assert chain.list.count() == 0


def test_a_changed_parameter_previews_the_whole_chain_until_applied(viewer, chain, settle, ore):
    viewer.scene.camera.zoom = 1
    chain.list.setCurrentRow(0)
    for threshold in (60, 80, 100):
        chain.threshold.value = threshold
    settle(chain)
    expected = 255 - mp.delineate(ore, 100)
    np.testing.assert_array_equal(viewer.layers["Preview"].data, expected)
    chain.apply_button.click()
    settle(chain)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)
    chain.buttons["Undo"].click()
    settle(chain)
    np.testing.assert_array_equal(viewer.layers[-1].data, 255 - mp.delineate(ore, 40))


def test_the_saved_recipe_and_the_script_repeat_the_widgets(
    viewer, chain, settle, answer_dialogs, tmp_path, ore
):
    expected = np.array(chain.layer.data)
    answer_dialogs(tmp_path / "recipe.yaml")
    chain.buttons["Save…"].click()
    settle(chain)
    np.testing.assert_array_equal(mp.Recipe.load(tmp_path / "recipe.yaml")(ore), expected)
    chain.buttons["Copy as Python"].click()
    settle(chain)
    script = QApplication.clipboard().text()
    assert "mp.delineate(image, threshold=40" in script
    (tmp_path / "script.py").write_text(script, encoding="utf-8")
    runpy.run_path(str(tmp_path / "script.py"))
    np.testing.assert_array_equal(mp.read(tmp_path / "ore-processed.ome.tif"), expected)
    chain.buttons["Discard"].click()
    settle(chain)
    assert len(viewer.layers) == 1
    chain.buttons["Open…"].click()
    chain.apply_button.click()
    settle(chain)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_the_form_of_every_declaration_gives_back_what_it_was_shown(qtbot):
    for name, declaration in our_declarations().items():
        original, form = declaration.create(**required_values(name)), Form(declaration)
        qtbot.addWidget(form.native)
        form.load(original)
        assert original.changed(**form.values()) == original


def test_a_step_needs_no_widget_code(viewer, settle, ore):
    viewer.add_image(ore)
    viewer.window.add_dock_widget(widget := declared.invert(viewer))
    widget.apply_button.click()
    settle(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, 255 - ore)
