"""What is shown is what is measured and saved, whichever widget was used."""

import sys
import threading

import numpy as np
import pytest
from magicgui.widgets import Container
from napari.layers import Labels, Shapes
from npe2 import PluginManager
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QInputDialog, QMessageBox

import napari_microprep as mp
from napari_microprep.engine.steps.step import Step
from napari_microprep.measure.phases.fractions import AreaFractions
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer import widgets
from napari_microprep.viewer.base import panel
from napari_microprep.workflow.catalogue import our_declarations

ORE = ore_section((96, 128)).image
BASICS = "Grey, invert, crop"


@pytest.fixture
def open_file(viewer, tmp_path):
    def open_file(name, image=None):
        if image is not None:
            mp.write(image, tmp_path / name)
        return viewer.open(tmp_path / name, plugin="napari-microprep")

    return open_file


@pytest.fixture
def press(answer_dialogs, tmp_path):
    def press(widget, button, file=None):
        widget.wait()
        answer_dialogs(tmp_path / str(file))
        assert button.isEnabled()
        (button.trigger if hasattr(button, "trigger") else button.click)()
        widget.wait()
        assert widget.status.level != "error", widget.status.text()

    return press


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def test_every_widget_is_magicgui_and_every_step_is_in_one(viewer, open_widget):
    viewer.add_image(ORE)
    offered = set()
    for contribution in PluginManager.instance()["napari-microprep"].contributions.widgets:
        widget = open_widget(contribution.display_name)
        assert isinstance(widget, Container)
        offered |= {step.name for step in getattr(type(widget), "steps", ())}
        for step in widget.steps if hasattr(widget, "operation") else ():
            widget.choose(step.name)
            assert set(widget.form.asdict()) <= set(widget.asdict())
    # Measure and Objects build their steps from their own controls.
    own = [vars(m) for name, m in sys.modules.items() if name.startswith(f"{widgets.__name__}.")]
    for name, kind in our_declarations().items():
        is_built = any(module.get(kind.__name__) is kind for module in own)
        assert name in offered or is_built or not issubclass(kind, Step), name


def test_a_script_sets_fields_and_calls_the_widget(viewer, open_widget):
    widget = open_widget("Delineation")
    with pytest.raises(ValueError, match="Open an image"):
        widget()
    source = viewer.add_image(ORE)
    widget.threshold.value = 25
    first = widget()
    assert_array_equal(first.data, mp.delineate(ORE, 25))
    second = widget(input=source, threshold="auto")
    assert_array_equal(second.data, mp.delineate(ORE, "auto"))
    assert list(viewer.layers) == [source, first, second]
    widget.input.value = first
    assert widget.document.history.steps[0].threshold == 25
    with pytest.raises(ValueError, match="threshold must be greater"):
        widget(threshold=-1)


def test_pending_edits_are_applied_before_measuring_and_saving(
    viewer, open_file, open_widget, press, monkeypatch, tmp_path
):
    monkeypatch.setattr(panel, "INSTANT_BYTES", 0)  # as for a mosaic
    open_file("ore.tif", ORE)
    open_widget(BASICS)(operation="invert")
    (delineation := open_widget("Delineation"))(threshold=22)
    recipe = open_widget("Recipe")
    recipe.list.item(0).setCheckState(Qt.CheckState.Unchecked)
    recipe.list.setCurrentRow(1)
    recipe.threshold.value = 90
    recipe.wait()
    assert recipe.pending
    (measure := open_widget("Measure"))()
    assert_array_equal(measure.image(), mp.delineate(ORE, 90))
    assert_array_equal(measure.layer.data, mp.delineate(ORE, 90))
    assert [entry.enabled for entry in recipe.document.entries] == [False, True, True]

    press(recipe, recipe.buttons["Save…"], "recipe.yaml")
    viewer.layers.clear()
    open_file("ore.tif")
    press(recipe, recipe.buttons["Open…"], "recipe.yaml")
    recipe.preview.stop()
    press(delineation, delineation.save_button, "saved.tif")
    assert_array_equal(mp.read(tmp_path / "saved.tif"), mp.delineate(ORE, 90))


def test_one_roi_for_all_widgets_that_stays_with_its_image_and_comes_back(
    viewer, open_file, open_widget, press, monkeypatch, tmp_path
):
    open_file("ore.tif", mp.Image(ORE, pixel_size=(0.5, 0.5)))
    recipe, other, basics = map(open_widget, ("Recipe", "Delineation", BASICS))
    press(basics, basics.roi.draw)
    shapes = basics.roi.value
    shapes.add_rectangles([[(10, 20), (29, 49)]])
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: ("vein {1}", True))
    press(basics, basics.roi.actions["Name the selected ROI…"])
    shapes.add_ellipses([[(60, 80), (10, 20)]])
    assert other.roi.value is shapes
    rois = other.roi.rois()
    assert [roi.describe() for roi in rois] == [
        {"rectangle": [10, 20, 29, 49], "name": "vein {1}"},
        {"ellipse": [50, 60, 70, 100]},
    ]
    assert shapes.text.values.tolist() == ["vein {1}", "ROI 2"]
    inverted = basics(operation="invert")
    assert_array_equal(inverted.data, mp.invert(ORE, roi=list(rois)))
    basics.record(AreaFractions.create(thresholds=[99], names=["resin", "ore"], roi=rois))
    press(basics, basics.roi.actions["Save as GeoJSON…"], "rois.geojson")
    press(basics, basics.save_button, "result.tif")
    press(recipe, recipe.buttons["Save…"], "recipe.yaml")

    viewer.add_image(ORE.T, name="another")
    basics.wait()
    assert (basics.roi.value, other.roi.rois(), shapes.visible) == (None, (), False)
    viewer.layers.selection.active = inverted
    basics.wait()
    assert (other.roi.value, visible(viewer)) == (shapes, ["another", "ore", inverted.name, "ROI"])

    saved = recipe.document.history.present
    for name, opened in (
        ("ore.tif", "recipe.yaml"),
        ("ore.tif", "result.tif"),
        ("result.tif", None),
    ):
        viewer.layers.clear()
        open_file(name)
        if opened:
            press(recipe, recipe.buttons["Open…"], opened)
        basics.wait()
        assert recipe.document.history.present == (saved[0][opened is None :], saved[1])
        assert isinstance(basics.roi.value, Shapes)
        assert basics.roi.value.text.values.tolist() == ["vein {1}", "ROI 2"]
    press(recipe, recipe.buttons["Edit them"])
    assert recipe.document.history.present == saved
    press(basics, basics.roi.actions["Open GeoJSON…"], "rois.geojson")
    assert basics.roi.rois()[0].name == "vein {1}"
    assert_array_equal(mp.invert(ORE, roi=basics.roi.rois()[0]), mp.invert(ORE, roi=rois[0]))


def test_a_mask_is_a_roi_and_a_steps_roi_and_marker_change_in_place(viewer, open_widget, press):
    viewer.add_image(ORE, name="ore")
    recipe, geodesic, basics = map(open_widget, ("Recipe", "Reconstruction", BASICS))
    basics.roi.value = mask = viewer.add_labels(np.zeros(ORE.shape, np.uint8))
    mask.brush_size = 15
    mask.paint((40, 40), 3)
    assert_array_equal(basics(operation="invert").data, np.where(mask.data, ~ORE, ORE))

    basics.roi.value = None
    recipe.list.setCurrentRow(0)
    press(recipe, recipe.editor.clear_roi)
    press(recipe, recipe.editor.edit_roi)
    recipe.editor.shapes.add_rectangles([[(0, 0), (9, 19)]])
    press(recipe, recipe.apply_button)
    inverted = mp.invert(ORE, roi=mp.Roi.rectangle(0, 0, 9, 19))
    assert_array_equal(recipe.layer.data, inverted)

    geodesic(operation="reconstruction", marker=[(5, 5)])
    recipe.list.setCurrentRow(1)
    press(recipe, recipe.marker.add_points)
    recipe.marker.value.add((50, 60))
    press(recipe, recipe.apply_button)
    assert_array_equal(recipe.layer.data, mp.reconstruction([(5, 5), (50, 60)], inverted))
    assert [layer.name for layer in viewer.layers if layer is not mask] == ["ore", "ore (2 steps)"]


def test_a_step_on_one_channel_neither_adds_to_it_nor_hides_the_others(
    viewer, open_file, open_widget, press, tmp_path
):
    pixels = np.stack([ORE, ORE[::-1], ORE[:, ::-1]])
    sources = open_file("cells.ome.tif", mp.Image(pixels, channels=["DAPI", "CD3", "CD8"]))
    viewer.layers.selection.active = sources[1]
    widget = open_widget(BASICS)
    widget.choose("invert")
    press(widget, widget.preview.enabled)
    assert visible(viewer) == [sources[0].name, sources[2].name, "Preview"]
    assert widget.preview.layer.blending == "additive"
    widget()
    shown = [layer for layer in viewer.layers if layer.visible]
    expected = np.stack([pixels[0], ~pixels[1], pixels[2]])
    assert_array_equal([layer.data for layer in shown], expected)
    assert [layer.colormap for layer in shown] == [layer.colormap for layer in sources]
    widget(only_channel=None)
    press(widget, widget.save_button, "saved.ome.tif")
    assert_array_equal(mp.read(tmp_path / "saved.ome.tif"), ~expected)

    mask = open_widget("Rank filters")(operation="local_threshold", only_channel="DAPI", size=15)
    assert isinstance(mask, Labels) and len(visible(viewer)) == 4
    assert_array_equal(mask.data, mp.local_threshold(~ORE, 15))
    for _ in range(3):
        press(widget, widget.undo_button)
    assert visible(viewer) == [layer.name for layer in viewer.layers] == [s.name for s in sources]


def test_the_scale_the_data_bar_and_no_data_describe_the_source(viewer, open_widget, press):
    layer = viewer.add_image(ORE)
    widget = open_widget(BASICS)
    press(widget, widget.roi.draw)
    widget.roi.value.add_rectangles([[(10, 20), (29, 49)]])
    widget.choose("set_scale")
    press(widget, widget.scale_line.draw)
    widget.scale_line.line.add_lines([[(90, 10), (90, 50)]])
    widget.scale_line.length.setText("0.01 mm")
    widget()
    assert (tuple(layer.scale), widget.image().pixel_size) == ((0.25, 0.25), (0.25, 0.25))
    assert tuple(widget.roi.value.data_to_world(widget.roi.value.data[0][0])) == (2.5, 5)

    widget.choose("data_bar")
    press(widget, widget.edge.show)
    widget.edge.line.data = [[(79.6, 0), (79.6, 127)]]
    widget()
    widget(operation="no_data", roi=None, value=0)
    assert (widget.layer, widget.image().data_bar, widget.image().nodata) == (layer, 16, 0)
    for _ in range(3):
        press(widget, widget.undo_button)
    assert (tuple(layer.scale), widget.image().pixel_size) == ((1, 1), None)
    assert [each.name for each in viewer.layers] == [layer.name, "ROI"]


def test_a_result_that_is_kept_or_painted_leaves_the_recipe(viewer, open_widget, press):
    viewer.add_labels(ORE > 100)
    recipe, widget = open_widget("Recipe"), open_widget("Morphology")
    widget()
    press(recipe, recipe.buttons["Keep a copy"])
    kept = viewer.layers[-1]
    result = widget()
    assert_array_equal(kept.data, mp.erosion(ORE > 100, "square:3"))
    result.paint((5, 5), 0)
    widget.wait()
    assert (widget.layer, widget.document.entries, widget.image().steps) == (result, (), ())


def test_quitting_during_a_save_says_so(viewer, open_widget, monkeypatch):
    viewer.add_image(ORE)
    widget, released, asked = open_widget(BASICS), threading.Event(), []
    monkeypatch.setattr(QMessageBox, "exec", lambda box: asked.append(box.text()))
    widget.run(lambda: released.wait(60), lambda _: "", saving="ore.tif")
    try:
        assert not widget.native.window().close()
    finally:
        released.set()
    assert asked == ["ore.tif is still being saved. If you quit now, that work is lost."]
