"""The Delineation widget, and through it the code that all widgets share."""

import gc
import threading
import weakref

import dask.array as da
import numpy as np
import pytest
from napari.layers import Labels

import napari_microprep as mp
from napari_microprep.engine.raster import ArrayRaster
from napari_microprep.engine.steps import preview as previews
from napari_microprep.sample_data import ore_section
from napari_microprep.viewer.layers.convert import layers_of


@pytest.fixture(scope="module")
def ore():
    return ore_section((300, 400)).image


@pytest.fixture
def widget(open_widget):
    return open_widget("Delineation")


def look_at(viewer, centre, zoom):
    viewer.scene.camera.center, viewer.scene.camera.zoom = centre, zoom


def under_preview(viewer, layer, pixels):
    """The part of `pixels` that the preview layer covers, by napari's own transforms."""
    preview = viewer.layers["Preview"]
    y, x = np.round(layer.world_to_data(preview.data_to_world((0, 0)))[-2:]).astype(int)
    return pixels[y : y + preview.data.shape[0], x : x + preview.data.shape[1]]


def test_the_preview_follows_parameters_and_the_view_and_equals_the_result(
    viewer, widget, settle, ore
):
    layer = viewer.add_image(ore, scale=(0.5, 0.5), translate=(10, 20), colormap="magma")
    widget.preview.enabled.click()
    for centre, threshold in (((60, 90), 40), ((120, 150), 40), ((120, 150), 90)):
        look_at(viewer, centre, 12)
        widget.threshold.number.slider.setValue(threshold)
        settle(widget)
        preview = viewer.layers["Preview"]
        assert preview.data.size < ore.size / 4
        assert (preview.extent.world.mean(axis=0) - centre) == pytest.approx([0, 0], abs=0.6)
        np.testing.assert_array_equal(
            preview.data, under_preview(viewer, layer, mp.delineate(ore, threshold))
        )
    assert "exact" in widget.status.text()
    assert (preview.colormap.name, viewer.layers.selection.active) == ("magma", layer)
    before, after = widget.histogram.curves
    assert before.counts.sum() == after.counts.sum() == preview.data.size
    widget.preview.before.click()
    assert not preview.visible
    widget.preview.enabled.click()
    settle(widget)
    assert list(viewer.layers) == [layer]


def test_the_preview_shows_the_current_plane_of_a_colour_stack(viewer, widget, settle, rng):
    stack = rng.integers(0, 255, (3, 40, 50, 3), np.uint8)
    viewer.add_image(stack, rgb=True, scale=(2, 1, 1))
    widget.preview.enabled.click()
    for plane in (0, 2):
        viewer.dims.set_current_step(0, plane)
        settle(widget)
        np.testing.assert_array_equal(viewer.layers["Preview"].data, mp.delineate(stack[plane]))
    viewer.dims.order = (1, 0, 2)
    settle(widget)
    assert "2D view" in widget.status.text()


def test_a_multiscale_layer_previews_approximately_and_applies_exactly(
    viewer, widget, settle, ore, monkeypatch
):
    monkeypatch.setattr(previews, "EXACT_AREA", 50_000)
    monkeypatch.setattr(previews, "COARSE_AREA", 50_000)
    viewer.add_image([da.from_array(ore[::n, ::n], 128) for n in (1, 2, 4)])
    widget.preview.enabled.click()
    settle(widget)
    assert "approximate" in widget.status.text()
    assert list(viewer.layers["Preview (approximate)"].scale) == [2, 2]
    widget.apply_button.click()
    settle(widget)
    np.testing.assert_array_equal(widget.layer.data, mp.delineate(ore))


def test_apply_adds_a_layer_like_its_source_and_saves_it(
    viewer, widget, settle, ore, answer_dialogs, tmp_path
):
    pixels = ore.astype(np.uint16) * 100
    options = {
        "scale": (250, 250),
        "translate": (7, 9),
        "units": "nm",
        "contrast_limits": (0, 25500),
    }
    source = viewer.add_image(pixels.copy(), name="<b>ore</b>", colormap="green", **options)
    assert widget.threshold.value == 4000  # the default, on this image's scale
    widget.apply_button.click()
    settle(widget)
    result = viewer.layers[-1]
    assert len(viewer.layers) == 2
    assert "<b>ore</b> (delineate)" in widget.status.text()
    np.testing.assert_array_equal(result.data, mp.delineate(pixels, 4000))
    np.testing.assert_array_equal(source.data, pixels)
    for name in (*options, "colormap"):
        assert np.all(getattr(result, name) == getattr(source, name))
    answer_dialogs(tmp_path / "saved")
    widget.save_button.click()
    settle(widget)
    saved = mp.read(tmp_path / "saved.tif")
    assert saved.pixel_size == pytest.approx((0.25, 0.25))
    np.testing.assert_array_equal(mp.Recipe.load(tmp_path / "saved.tif")(pixels), saved)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_roi_covers_the_pixels_that_it_is_drawn_over(viewer, widget, settle, ore, order):
    layer = viewer.add_image(ore, scale=(0.5, 0.5), translate=(10, 20))
    viewer.dims.order = order
    shapes = viewer.add_shapes([[[30.2, 50.2], [80.2, 150.2]]], shape_type="rectangle")
    widget.roi.shapes.choose(shapes)
    viewer.scene.camera.zoom /= 2
    widget.preview.enabled.click()
    settle(widget)
    expected, inside = ore.copy(), np.s_[41:141, 61:261]
    expected[inside] = mp.delineate(ore)[inside]
    np.testing.assert_array_equal(viewer.layers["Preview"].data, expected)
    assert widget.histogram.curves[0].counts.sum() == 100 * 200
    widget.apply_button.click()
    settle(widget)
    np.testing.assert_array_equal(widget.layer.data, expected)
    widget.use_layer(layer)
    widget.roi.mode.setCurrentText("Crop to it")
    widget.apply_button.click()
    settle(widget)
    np.testing.assert_array_equal(widget.layer.data, expected[inside])
    assert widget.layer.data_to_world((0, 0)) == layer.data_to_world((41, 61))


def test_the_histogram_leaves_out_pixels_without_data(viewer, widget, settle, ore):
    padded = np.ma.masked_equal(np.pad(ore[:50, :60] | 1, 9), 0)
    data, options, _ = layers_of(mp.Image(padded))[0]
    viewer.add_image(data, **options)
    viewer.scene.camera.zoom /= 2
    widget.preview.enabled.click()
    settle(widget)
    assert [curve.counts.sum() for curve in widget.histogram.curves] == [3000, 3000]


def test_suggest_fills_in_the_automatic_threshold(viewer, widget, settle, ore):
    viewer.add_image(ore)
    widget.suggest_button.click()
    settle(widget)
    assert widget.threshold.value != 40
    np.testing.assert_array_equal(
        mp.delineate(ore, widget.threshold.value), mp.delineate(ore, "auto")
    )


def test_bad_input_gets_a_plain_message(viewer, widget, settle, ore):
    def message_after(button):
        button.click()
        settle(widget)
        assert widget.status.level == "error"
        return widget.status.text()

    for button in (widget.apply_button, widget.suggest_button, widget.roi.draw, widget.save_button):
        assert "Open an image" in message_after(button)
    viewer.add_image(ore)
    widget.roi.draw.click()
    assert "is empty" in message_after(widget.apply_button)
    widget.roi.shapes.layer.add_rectangles([[[-90, -90], [-50, -50]]])
    assert "outside the image" in message_after(widget.preview.enabled)
    assert "outside the image" in message_after(widget.apply_button)
    assert len(viewer.layers) == 2


class Slow(ArrayRaster):
    """Holds up reads from the background until released."""

    def __init__(self, array):
        super().__init__(array)
        self.reached, self.released = threading.Event(), threading.Event()
        self.released.set()
        self.array = memoryview(array)  # so that napari gets it as a lazy array

    def read(self, plane, box):
        self.reached.set()
        assert self.released.wait(60)
        return np.asarray(self.array)[box.slices]


@pytest.mark.parametrize("interruption", ["cancel", "delete the layer", "close the widget"])
def test_an_interrupted_apply_stops_cleanly(viewer, widget, settle, ore, interruption):
    data, options, _ = layers_of(mp.Image(slow := Slow(ore)))[0]
    layer = viewer.add_image(data, **options)
    slow.released.clear()
    slow.reached.clear()
    widget.apply_button.click()
    assert slow.reached.wait(60)
    assert widget.status.cancel.isVisible()
    assert not widget.apply_button.isEnabled()
    if interruption == "cancel":
        widget.status.cancel.click()
    elif interruption == "delete the layer":
        viewer.layers.remove(layer)
    else:
        viewer.window.remove_dock_widget(widget.native)
    slow.released.set()
    settle(widget)
    assert list(viewer.layers) == ([] if interruption == "delete the layer" else [layer])
    assert widget.status.level == "info"
    assert widget.apply_button.isEnabled()


def test_closing_the_widget_takes_its_preview_away(viewer, widget, settle, ore):
    viewer.add_image(ore)
    widget.preview.enabled.click()
    settle(widget)
    viewer.window.remove_dock_widget(widget.native)
    settle(widget)
    assert len(viewer.layers) == 1


def test_a_deleted_layer_is_not_kept_alive(viewer, widget, settle, ore, qtbot):
    viewer.add_image(ore)
    widget.apply_button.click()
    settle(widget)
    widget.preview.enabled.click()
    settle(widget)
    pixels = weakref.ref(widget.layer.data)
    viewer.layers.remove(widget.layer)
    settle(widget)
    qtbot.waitUntil(lambda: gc.collect() is not None and pixels() is None)


def test_the_samples_open_and_a_gigapixel_one_previews(viewer, widget, settle):
    truth, section = viewer.open_sample("napari-microprep", "ore_section")
    assert isinstance(truth, Labels)
    assert widget.layer is section
    viewer.layers.clear()
    (mosaic,) = viewer.open_sample("napari-microprep", "ore_mosaic")
    look_at(viewer, (10000, 21000), 2)
    widget.preview.enabled.click()
    settle(widget)
    expected = under_preview(viewer, mosaic, mp.delineate(mosaic.data[0]))
    np.testing.assert_array_equal(viewer.layers["Preview"].data, expected)
