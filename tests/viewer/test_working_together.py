"""What happens between several widgets, and between them and napari's own controls."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLineEdit

import napari_microprep as mp
from napari_microprep.filters.illumination.steps import CorrectIllumination
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.compat.docking import in_front
from napari_microprep.viewer.editors.form import Form
from napari_microprep.viewer.layers.results import apply_steps


@pytest.fixture
def ore(viewer):
    return viewer.add_image(ore_section((120, 160)).image, name="ore", scale=(2, 2), units="µm")


@pytest.fixture
def from_menu(viewer, settle):
    """Unlike `open_widget`, leaves the docking to the widget, as napari's menu does."""
    opened = []

    def from_menu(name):
        dock, widget = viewer.window.add_plugin_dock_widget("napari-microprep", name)
        opened.append(widget)
        settle(widget)
        return dock, widget

    yield from_menu
    for widget in opened:
        widget.close()
        settle(widget)


def test_widgets_open_as_tabs_and_fit_a_small_screen(ore, from_menu, qtbot):
    names = "Illumination", "Morphology", "Reconstruction", "Measure", "Recipe"
    docks = []
    for name in names:
        dock, widget = from_menu(name)
        docks.append(dock)
        qtbot.waitUntil(lambda: [d for d in docks if in_front(d)] == docks[-1:])
        qtbot.waitUntil(lambda widget=widget: widget.height > 500)
        assert widget.scroll_area.horizontalScrollBar().maximum() == 0
    assert dock.window().height() <= 768
    assert [dock.isHidden() for dock in docks] == [True, False, False, False, False]
    for dock in docks[1::-1]:  # the menu hides an open widget, and shows a hidden one
        dock.setVisible(dock.isHidden())
        qtbot.waitUntil(lambda dock=dock: in_front(dock))


def test_a_covered_widget_takes_its_layers_off_the_image(viewer, ore, from_menu, settle, qtbot):
    def shown():
        return {layer.name for layer in viewer.layers if layer.visible}

    dock, widget = from_menu("Illumination")
    widget.kind.setCurrentText("Samples")
    settle(widget)
    widget.preview.enabled.click()
    settle(widget)
    assert shown() == {"ore", "Grid", "Samples", "Preview"}
    from_menu("Delineation")
    qtbot.waitUntil(lambda: shown() == {"ore"})
    dock.raise_()
    qtbot.waitUntil(lambda: shown() == {"ore", "Grid", "Samples"})


def test_shapes_from_naparis_own_button_become_the_roi(viewer, ore, open_widget, settle):
    widget = open_widget("Grey, invert, crop")
    widget.choose("invert")
    shapes = viewer.add_shapes(scale=ore.scale, units=ore.units)
    settle(widget)
    shapes.add_rectangles([[10, 10], [19, 29]])
    assert shapes.face_color[0, 3] == 0
    widget.apply_button.click()
    settle(widget)
    assert np.count_nonzero(widget.layer.data != ore.data) == 200


def test_shapes_that_may_be_a_marker_are_not_taken_for_the_roi(viewer, ore, open_widget, settle):
    widget = open_widget("Reconstruction")
    widget.choose("reconstruction")
    viewer.add_shapes()
    settle(widget)
    assert widget.roi.shapes.layer is None


def test_a_picked_result_is_followed_and_shown_when_it_is_updated(viewer, ore, open_widget, settle):
    measure, widget = open_widget("Measure"), open_widget("Delineation")
    widget.apply_button.click()
    settle(widget)
    result = widget.layer
    measure.input.box.activated.emit(measure.input.box.currentIndex())
    viewer.add_image(ore.data, name="another")
    widget.use_layer(result)
    widget.apply_button.click()
    settle(widget)
    assert measure.layer is widget.layer
    assert len(measure.image().steps) == 2
    assert viewer.layers[-1] is widget.layer  # not hidden beneath the other image


def test_the_recipe_shows_backgrounds_and_markers_in_words(ore, open_widget, settle):
    recipe = open_widget("Recipe")
    steps = [
        {"correct_illumination": {"background": "gaussian:31,2"}},
        {"reconstruction": {"marker": [(5, 5), (50, 50)]}},
        {"delineate": {"threshold": 10280}},
        "complex_diffusion",
    ]
    apply_steps(recipe, [entry.declaration for entry in mp.Recipe(steps).entries])
    settle(recipe)
    for row, words in enumerate(("Gaussian, L 31", "2 points", "threshold 10280")):
        recipe.list.setCurrentRow(row)
        assert words in recipe.list.item(row).text()
        assert not any("{" in field.text() for field in recipe.native.findChildren(QLineEdit))
    recipe.list.setCurrentRow(3)
    assert "complex" not in recipe.output.choices
    recipe.list.item(3).setCheckState(Qt.CheckState.Unchecked)
    settle(recipe)
    recipe.list.setCurrentRow(0)
    recipe.background.form.size.value = 41
    recipe.apply_button.click()
    settle(recipe)
    background = recipe.document.history.steps[0].background
    assert (background.size, background.passes) == (41, 2)


def test_the_pitch_of_a_mosaic_can_be_edited_in_a_recipe(qtbot):
    step = CorrectIllumination.create(background="periodic:460x460")
    qtbot.addWidget((form := Form(CorrectIllumination)).native)
    form.load(step)
    form.editors["background"].form.editors["pitch"].field.value = "450.5, 470"
    assert step.changed(**form.values()).background.pitch == (450.5, 470)


def test_a_fault_in_showing_a_result_leaves_the_widget_usable(ore, open_widget, settle, qtbot):
    widget = open_widget("Delineation")
    with qtbot.captureExceptions() as faults:
        widget.run(lambda: 0, lambda zero: 1 / zero)
        settle(widget)
    assert len(faults) == 1
    assert widget.apply_button.isEnabled()
    faults.clear()


def test_a_mask_does_not_show_through_its_erosion(viewer, ore, open_widget, settle):
    mask = viewer.add_labels(ore.data > 100)
    widget = open_widget("Morphology")
    switches = widget.preview.enabled, widget.preview.before, widget.preview.before
    for button, visible in zip(
        (*switches, widget.preview.enabled, widget.preview.enabled, widget.apply_button),
        (False, True, False, True, False, False),
        strict=True,
    ):
        button.click()
        settle(widget)
        assert mask.visible == visible


def test_the_input_is_not_saved_in_place_of_a_preview(ore, open_widget, answer_dialogs, tmp_path):
    widget = open_widget("Delineation")
    widget.preview.enabled.click()
    answer_dialogs(tmp_path / "clean.tif")
    widget.save_button.click()
    assert "press Apply first" in widget.status.text()
    assert not widget.worker.busy
