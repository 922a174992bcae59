import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_microprep as mp
from napari_microprep.filters.reconstruction import base


@pytest.fixture
def grains():
    image = np.zeros((80, 100), np.uint8)
    image[:12, 5:15], image[30:60, 20:60], image[65:75, 80:90] = 50, 120, 200
    image[40:44, 30:34] = 10
    return image


@pytest.fixture
def widget(viewer, open_widget, grains):
    viewer.add_image(grains, name="grains", scale=(0.5, 0.5), translate=(10, 20))
    return open_widget("Reconstruction")


@pytest.fixture
def applied(viewer, widget, settle):
    def applied():
        source = widget.layer
        widget.apply_button.click()
        settle(widget)
        assert widget.layer is not source, widget.status.text()
        result = np.asarray(widget.layer.data)
        widget.use_layer(source)
        return result

    return applied


def test_operators_without_a_marker(widget, applied, grains):
    assert not hasattr(widget, "marker")
    widget.form.set_values({"footprint": "disk:7", "connectivity": "cross:5"})
    expected = mp.opening_by_reconstruction(grains, "disk:7", connectivity="cross:5")
    assert_array_equal(applied(), expected)
    widget.choose("fill_holes")
    assert widget.step_values() == {"connectivity": 4, "volume": False}
    assert_array_equal(applied(), np.where(grains == 10, 120, grains))


def test_the_preview_follows_the_points(viewer, widget, settle, applied, grains):
    widget.choose("reconstruction")
    assert "Add points" in widget.status.text()
    widget.marker.add_points.click()
    viewer.scene.camera.zoom /= 4
    widget.preview.enabled.setChecked(True)
    settle(widget)
    assert "is empty" in widget.status.text()
    for point, kept in (((70, 85), [200]), ((5, 10), [200, 50])):
        widget.marker.value.add(point)
        settle(widget)
        assert_array_equal(widget.preview.layer.data, grains * np.isin(grains, kept))
    assert widget.status.text() == "Preview: exact."
    assert_array_equal(applied(), grains * np.isin(grains, [200, 50]))
    assert "Seeds" not in viewer.layers
    assert widget.marker.layers.box.currentText() == "2 points"


def test_seeds_cover_what_they_are_drawn_over(viewer, widget, applied, grains):
    widget.choose("reconstruction")
    widget.marker.set_value(viewer.add_points([(10 + 35, 20 + 42)]))
    assert_array_equal(applied(), grains * (grains == 200))
    widget.marker.add_shapes.click()
    widget.marker.value.add_lines([[(70, 70), (70, 99)]])
    widget.marker.value.add_rectangles([[(8, 0), (20, 8)]])
    assert_array_equal(applied(), grains * np.isin(grains, [200, 50]))


def test_painted_labels_and_an_image_as_marker(viewer, widget, settle, applied, grains):
    widget.choose("reconstruction")
    labels = viewer.add_labels(np.zeros(grains.shape, np.uint8))
    widget.marker.set_value(labels)
    assert widget.layer.name == "grains"
    widget.preview.enabled.setChecked(True)
    settle(widget)
    labels.paint((70, 85), 1)
    settle(widget)
    assert widget.preview.layer.data.max() == 200
    widget.marker.set_value(viewer.add_image(grains // 2))
    assert_array_equal(applied(), mp.reconstruction(grains // 2, grains))


def test_masks_in_labels_layers(viewer, widget, applied, grains):
    mask = grains > 20
    marker = viewer.add_labels(da.from_array(mp.dilation(mask, "square:7"), 32))
    viewer.add_labels(mask)
    widget.choose("reconstruction")
    widget.marker.set_value(marker)
    assert_array_equal(applied(), mask)
    widget.form.set_values({"method": "erosion"})
    assert_array_equal(applied(), grains > 0)


def test_a_watershed_from_points_inside_a_mask(viewer, widget, grains):
    image, mask = widget.layer, viewer.add_labels(grains > 0, scale=(0.5, 0.5), translate=(10, 20))
    widget.input.value = image
    widget.choose("watershed")
    widget.markers.add_points.click()
    widget.markers.value.add(points := [(35, 25), (55, 55), (70, 85)])
    labels = widget(mask=mask)
    assert_array_equal(labels.data, mp.watershed(grains, points, mask=grains > 0))
    assert widget.layer is image


def test_a_deleted_marker_is_asked_for_again(viewer, widget):
    widget.choose("geodesic_dilation")
    widget.marker.add_points.click()
    widget.marker.value.add((70, 85))
    assert widget.current_steps()
    viewer.layers.remove("Seeds")
    widget.apply_button.click()
    assert "Choose a layer under Marker" in widget.status.text()


def test_a_local_preview_says_that_it_is_approximate(widget, settle, monkeypatch):
    monkeypatch.setattr(base, "EXACT_PREVIEW_BYTES", 0)
    widget.preview.enabled.setChecked(True)
    settle(widget)
    assert "approximate" in widget.status.text()
