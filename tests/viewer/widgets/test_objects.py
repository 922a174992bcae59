import csv
import json

import numpy as np
import pytest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtTest import QTest

import napari_microprep as mp
from napari_microprep.filters.objects.steps import ExpandLabels
from napari_microprep.filters.tissue.steps import FindTissue
from napari_microprep.sample_nuclei import (
    PIXEL_SIZE,
    fluorescent_field,
    ki67_field,
    stained_section,
)
from napari_microprep.viewer.layers import results
from napari_microprep.viewer.widgets.objects.widget import ObjectsWidget


@pytest.fixture
def widget(viewer, settle):
    viewer.window.add_dock_widget(widget := ObjectsWidget(viewer))
    yield widget
    widget.close()
    settle(widget)


def opened(viewer, widget, image, folder):
    mp.write(image, folder / "image.ome.tif")
    layers = viewer.open(folder / "image.ome.tif", plugin="napari-microprep")
    widget.wait()
    return layers


def exported(widget, kind, path, answer_dialogs):
    answer_dialogs(path)
    widget.exports[kind].trigger()
    widget.wait()
    text = path.read_text("utf-8-sig")
    return json.loads(text) if kind == "outlines" else list(csv.DictReader(text.splitlines()))


def click(viewer, layer, place):
    canvas, camera = viewer.window._qt_viewer.canvas.native, viewer.scene.camera
    y, x = (np.subtract(layer.data_to_world(place), camera.center[-2:])) * camera.zoom
    at = QPoint(round(x + canvas.width() / 2), round(y + canvas.height() / 2))
    QTest.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=at)


def test_from_a_section_to_a_table_of_its_nuclei(viewer, widget, tmp_path, answer_dialogs):
    section = stained_section((240, 300))
    opened(viewer, widget, mp.Image(section.image, pixel_size=PIXEL_SIZE), tmp_path)
    widget.sensitivity.value = 0.45
    widget.wait()
    assert widget.preview.layer.contour == 1
    layer, listing = widget(), widget.objects
    count = len(listing.table.rows)
    assert count == pytest.approx(section.labels.max(), abs=3)
    assert layer.features["area"].tolist() == listing.table.column("area")
    assert count == np.asarray(layer.data).max() == listing.counts.column("count")[0]
    assert "haematoxylin" in widget.status.text()
    assert widget.diameter.value == "auto"
    assert widget.diameter.number.value == pytest.approx(18, abs=1.5)
    bottom = listing.view.mapTo(widget.scroll_area, listing.view.rect().bottomLeft()).y()
    assert bottom == pytest.approx(widget.scroll_area.height(), abs=12)

    cells = listing.cells(7)
    click(viewer, layer, (cells["centroid-0"], cells["centroid-1"]))
    assert (listing.selected_rows(), layer.selected_label) == ([7], cells["label"])
    widget.colour_by.value = "area"
    widget.wait()
    ids = np.array(listing.table.column("label"))[np.argsort(listing.table.column("area"))]
    assert layer.get_color(ids[0])[1] < 0.1 < 0.8 < layer.get_color(ids[-1])[1]
    widget.delete_button.click()
    widget.wait()
    assert cells["label"] not in np.asarray(listing.layer.data)
    widget(where="area >= 230")
    rows = exported(widget, "objects", tmp_path / "objects.csv", answer_dialogs)
    assert 0 < len(rows) < count - 1
    assert min(float(row["area"]) for row in rows) >= 230
    assert str(cells["label"]) not in [row["label"] for row in rows]
    features = exported(widget, "outlines", tmp_path / "a.geojson", answer_dialogs)["features"]
    assert [feature["properties"]["name"] for feature in features] == [r["label"] for r in rows]
    recipe = widget.document.recipe()
    assert [entry.declaration.name for entry in recipe.entries] == [
        *("segment", "keep_objects", "keep_objects", "measure_objects", "count_objects")
    ]
    widget.undo_button.click()
    widget.wait()
    assert len(listing.table.rows) == count - 1


def test_blobs_of_one_channel_count_the_edits_of_their_points(
    viewer, widget, tmp_path, answer_dialogs
):
    field = fluorescent_field((200, 200))
    frames = np.stack([field.image, field.image[:, ::-1]])
    layers = opened(viewer, widget, mp.Image(frames, axes="TCYX", channels=["a", "b"]), tmp_path)
    assert widget.channel.value == "a"
    points, count = widget(input=layers[0], method="blobs", radius=9), int(field.labels.max())
    assert widget.blobs.counts.column("count") == [count, count]
    points.add([1, 3, 4])
    widget.wait()
    points.selected_data = {0, 1}
    points.remove_selected()
    widget.wait()
    counts = exported(widget, "counts", tmp_path / "counts.csv", answer_dialogs)
    assert [[int(row[name]) for name in ("count", "added", "deleted")] for row in counts] == [
        [count - 2, 0, 2],
        [count + 1, 1, 0],
    ]
    rows = exported(widget, "objects", tmp_path / "blobs.csv", answer_dialogs)
    assert [row["origin"] for row in rows] == ["found"] * (2 * count - 2) + ["added"]
    widget.undo_button.click()
    widget.wait()
    assert len(widget.blobs.points.data) == 2 * count + 1
    widget.threshold.value = 300
    widget.wait()
    assert points not in viewer.layers

    widget(method="outlines", diameter=18)
    widget.objects.select(0)
    widget.delete_button.click()
    widget.wait()
    assert widget.objects.counts.column("count") == [count - 1, count]


def test_the_objects_of_a_phase_and_of_a_labels_layer(viewer, widget):
    y, x = np.indices((80, 120))
    mask = np.any([np.hypot(y - 40, x - at) < 12 for at in (25, 70, 90)], axis=0)
    image = viewer.add_image(np.uint8(30 + 150 * mask))
    widget(method="phase")
    assert len(widget.objects.table.rows) == 2
    widget(split=True)
    assert len(widget.objects.table.rows) == 3
    ids = viewer.add_labels(np.uint16(700 * mask * (x < 50) + 9 * mask * (x > 50)))
    ids.features = {"index": [700, 9], "note": ["left", "right"]}
    widget.wait()
    widget(split=False, intensity=image)
    assert (widget.method.value, widget.objects.table.column("label")) == ("labels", [9, 700])
    assert widget.objects.table.column("intensity_mean") == [180, 180]
    assert (list(ids.features["note"]), len(ids.features["area"])) == (["right", "left"], 2)
    widget(where="area > 600")
    assert widget.objects.table.column("label") == [9]


def names_in(widget):
    return [entry.declaration.name for entry in widget.document.recipe().entries]


def discs(shape, *places, radius=6):
    grid = np.moveaxis(np.indices(shape), 0, -1)
    return np.any([np.linalg.norm(grid - place, axis=-1) < radius for place in places], axis=0)


def test_a_ki67_field_goes_to_its_index(viewer, widget, tmp_path, answer_dialogs):
    field = ki67_field((240, 300))
    opened(viewer, widget, mp.Image(field.image, pixel_size=PIXEL_SIZE), tmp_path)
    layer, page = widget(), widget.class_page
    widget.tabs.setCurrentIndex(2)
    page.scheme.value = "Positive and negative"
    widget.wait()
    (share,) = widget.objects.counts.column("share positive")
    assert share == pytest.approx(0.25, abs=0.04)
    assert names_in(widget) == ["segment", "classify_objects", "count_objects"]
    positive = layer.features["label"][layer.features["class"] == "positive"]
    assert layer.get_color(positive.iloc[0])[0] == 1

    canvas, median = page.plot.canvas, layer.features["mean DAB"][positive.index].median()
    start, end = (
        canvas.mapFromScene(canvas.getViewBox().mapViewToScene(QPointF(x, 1)))
        for x in (0.2, median)
    )
    QTest.mouseMove(canvas.viewport(), start)
    QTest.mousePress(canvas.viewport(), Qt.MouseButton.LeftButton, pos=start)
    for place in (start + end) / 2, end:
        QTest.mouseMove(canvas.viewport(), place, 20)
    QTest.mouseRelease(canvas.viewport(), Qt.MouseButton.LeftButton, pos=end)
    widget.wait()
    assert 0.03 < widget.objects.counts.column("share positive")[0] < 0.8 * share
    features = exported(widget, "outlines", tmp_path / "a.geojson", answer_dialogs)["features"]
    assert {f["properties"]["classification"]["name"] for f in features} == {"positive", "negative"}
    for _ in range(2):
        widget.undo_button.click()
        widget.wait()
    assert (page.scheme.value, "class" in layer.features) == ("None", False)


def test_deletions_and_other_steps_outlast_a_change(viewer, widget):
    places = [(20, 20), (20, 60), (60, 20), (60, 60)]
    pixels = np.uint8(30 + 150 * discs((80, 80), *places))
    pixels[2, 2] = 180
    image = viewer.add_image(pixels)
    layer = widget(method="phase")
    widget.objects.select(2)
    widget.delete_button.click()
    widget.wait()
    widget.use_layer(widget.objects.layer)
    results.apply_steps(widget, [ExpandLabels.create(distance=2)])
    widget.wait()
    widget.use_layer(image)
    results.apply_steps(
        widget, [mp.Recipe([{"median": {"footprint": "square:3"}}]).entries[0].declaration]
    )
    widget.wait()
    layer = widget(where="area > 50")
    assert [np.asarray(layer.data)[place] > 0 for place in places] == [True, False, True, True]
    assert "expand_labels" in names_in(widget)
    assert layer.contour == 1

    before = names_in(widget)
    with pytest.raises(ValueError, match="did you mean 'area'"):
        widget(where="aera > 500")
    widget(where="area > 500")
    assert (names_in(widget), widget.status.level) == (before, "info")
    assert widget.objects.counts.column("count") == [0]


def test_the_intensity_of_another_channel_is_that_of_each_field(viewer, widget, tmp_path):
    mask = discs((50, 80), (25, 20), (25, 60))
    fields = [
        mp.Image(np.uint16([100 * mask, 40 + level * mask]), axes="CYX", channels=["DAPI", "GFP"])
        for level in (40, 160)
    ]
    layers = opened(viewer, widget, fields[0], tmp_path)
    assert widget.channel.value == "DAPI"
    widget(diameter=12)
    widget.use_layer(layers[0])
    widget.intensity.value, widget.ring.value = layers[1], 3
    widget.wait()
    widget.maps.cells_button.click()
    widget.wait()
    assert np.count_nonzero(viewer.layers[-1].data) > 1.5 * mask.sum()
    table = widget.document.recipe().measure(fields[1])[:2]
    assert [row["max GFP"] for row in table] == [200, 200]
    assert [row["ring median GFP"] for row in table] == [40, 40]
    viewer.add_image(np.uint8(mask) * 200)
    widget.wait()
    assert (widget.channel.value, widget.intensity.value) == ("auto", None)


@pytest.mark.filterwarnings("error:Contours are not displayed")
def test_one_switch_says_slices_or_volume(viewer, widget, tmp_path):
    mask = discs((20, 30, 50), (8, 15, 12), (11, 15, 35))
    stack = mp.Image(np.uint8(mask), axes="ZYX", pixel_size=(0.5, 0.5), spacing={"Z": 2})
    opened(viewer, widget, stack, tmp_path)
    widget(method="phase")
    assert widget.objects.table.column("volume_um3") == [mask.sum() / 4] * 2
    widget.objects.select(1)
    assert viewer.dims.current_step[0] == 11
    widget.delete_button.click()
    widget.wait()
    assert widget.objects.counts.column("count") == [1]
    for ndisplay in 3, 2:
        viewer.dims.ndisplay = ndisplay
        widget.wait()
        assert tuple(widget.objects.layer.scale) == (2, 0.5, 0.5)
    widget.undo_button.click()
    widget(volume=False)
    assert len(widget.objects.table.rows) == 22


@pytest.mark.parametrize("by_button", [True, False])
def test_tissue_and_density_come_after_the_objects(rng, viewer, widget, tmp_path, by_button):
    glass = rng.normal(246, 2, (200, 200, 3)).clip(0, 255).astype(np.uint8)
    pixels = np.hstack([stained_section((200, 200)).image, glass])
    (image,) = opened(viewer, widget, mp.Image(pixels, pixel_size=PIXEL_SIZE), tmp_path)
    widget()
    (before,) = widget.objects.counts.column("count_per_mm2")
    if by_button:
        widget.tissue.button.click()
    else:
        results.apply_steps(widget, [FindTissue.create()])
    widget.wait()
    widget()
    in_tissue = before / np.mean(pixels[..., 1] < 230)
    assert widget.objects.counts.column("count_per_mm2") == pytest.approx([in_tissue], rel=0.05)
    widget.maps.density_button.click()
    widget.wait()
    assert names_in(widget) == [
        "find_tissue",
        "segment",
        "measure_objects",
        "count_objects",
        "density_map",
    ]
    assert (widget.layer, len(viewer.layers), widget.status.level) == (image, 4, "info")
    assert np.asarray(widget.objects.layer.data).max() == widget.objects.counts.column("count")[0]


def test_a_layer_of_zeros_and_ones_is_a_mask_that_stays(viewer, widget):
    layer = viewer.add_labels(np.uint8(discs((40, 80), (20, 20), (20, 50), (20, 60))))
    layer.features = {"index": [1], "note": ["mine"]}
    widget.wait()
    assert len(widget().features) == 2
    assert len(widget(split=True, where="area > 5").features) == 3
    assert names_in(widget) == [
        "split_touching",
        "keep_objects",
        "measure_objects",
        "count_objects",
    ]
    assert (layer.data.max(), list(layer.features["note"])) == (1, ["mine"])


def test_a_refusal_stays_beside_the_objects_of_before(viewer, widget, settle):
    cells = [(y, x) for y in range(60, 480, 120) for x in range(60, 480, 120)]
    dots = [(y + dy, x + 60) for y, x in cells for dy in range(-60, 60, 20)]
    viewer.add_image(200.0 * (discs((480, 500), *cells, radius=36) | discs((480, 500), *dots)))
    widget(diameter=72)
    widget.diameter.value = "auto"
    widget.find_button.click()
    settle(widget)
    assert len(widget.objects.table.rows) == len(cells)
    assert (widget.status.level, "two sizes" in widget.status.text()) == ("error", True)
    widget(diameter=12)
    assert widget.status.level == "info"
