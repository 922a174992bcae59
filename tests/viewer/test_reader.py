import gc
import threading
import weakref

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from napari.layers import Labels, Layer
from napari.settings import get_settings
from napari.utils.notifications import notification_manager
from npe2 import PluginManifest
from qtpy.QtWidgets import QApplication

import napari_microprep as mp
from napari_microprep.io import record
from napari_microprep.io.reading import SUFFIXES, FileRaster
from napari_microprep.viewer import reader
from napari_microprep.viewer.layers.convert import image_of
from napari_microprep.viewer.reader import choose_images, get_reader, read_layers
from napari_microprep.viewer.series_dialog import SeriesDialog

MOSAIC = np.tile(np.random.default_rng(0).integers(1000, 3000, (100, 101), np.uint16), (12, 90))


def opened(viewer, path):
    (layer,) = viewer.open(path, plugin="napari-microprep")
    return layer


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "mosaic.tif"
    tifffile.imwrite(path, MOSAIC, compression="zstd", tile=(256, 256))
    return path


@pytest.fixture
def gate(monkeypatch):
    """Files are read only once this is set, and never by the GUI thread before that."""
    gate, read = threading.Event(), FileRaster.read

    def gated(self, plane, box):
        assert gate.is_set() or threading.current_thread() is not threading.main_thread()
        assert gate.wait(60)
        return read(self, plane, box)

    monkeypatch.setattr(FileRaster, "read", gated)
    yield gate
    gate.set()


def test_only_images_are_claimed(tmp_path):
    assert get_reader(str(tmp_path / "A.SVS")) is not None
    for path in (str(tmp_path), str(tmp_path / "a.csv"), ["a.tif", "b.tif"]):
        assert get_reader(path) is None


def test_napari_offers_us_for_every_ending_that_we_read():
    (ours,) = PluginManifest.from_distribution("napari-microprep").contributions.readers
    assert set(ours.filename_patterns) == {f"*{ending}" for ending in (*SUFFIXES, ".zarr")}


def test_calibration_and_data_bar_reach_the_layer_and_the_scale_bar(viewer, tmp_path):
    for name in ("Seção 1.TIF", "a.ome.tif", "a.ome.zarr"):
        mp.write(mp.Image(MOSAIC[:50, :60], pixel_size=(0.5, 0.25), data_bar=7), tmp_path / name)
        layer = opened(viewer, tmp_path / name)
        assert (list(layer.scale), str(layer.units[0])) == ([0.5, 0.25], "micrometer")
        assert viewer.canvas.overlays.scale_bar.visible
        assert image_of(layer).data_bar == 7
        np.testing.assert_array_equal(layer.data, MOSAIC[:50, :60])


def test_the_other_images_of_a_file_are_offered_and_nothing_waits(viewer, tmp_path):
    with tifffile.TiffWriter(tmp_path / "wells.ome.tif") as file:
        for value, name in enumerate(("A1", "A2", "B1")):
            file.write(np.full((40, 50), value, np.uint8), metadata={"Name": name})
    notification_manager.records.clear()
    assert opened(viewer, tmp_path / "wells.ome.tif").name == "wells A1"
    (told,) = notification_manager.records
    assert "1 of 3 images" in told.message
    for text, ask in (("b1", told.actions[0][1]), ("A2", lambda _: choose_images(viewer))):
        ask(None)
        (dialog,) = (
            w
            for w in QApplication.topLevelWidgets()
            if isinstance(w, SeriesDialog) and w.isVisible()
        )
        dialog.search.setText(text)
        dialog.list.selectAll()
        dialog.accept()
    found = [(layer.name, int(layer.data[0, 0])) for layer in viewer.layers]
    assert found == [("wells A1", 0), ("wells B1", 2), ("wells A2", 1)]


def test_the_labels_of_a_zarr_image_open_above_it(tmp_path):
    mp.write(MOSAIC[:50, :60], tmp_path / "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr").create_group("labels")
    group.attrs.update({"labels": ["cells"], "ome": {"version": "0.5", "labels": ["cells"]}})
    mp.write(mp.Image(np.eye(50, 60, dtype="u2") * 100, labels=True), tmp_path / "cells.zarr")
    (tmp_path / "cells.zarr").rename(tmp_path / "a.zarr/labels/cells")
    (_, _, first), (ids, _, second) = read_layers(str(tmp_path / "a.zarr"))
    assert (first, second, np.unique(np.asarray(ids)).tolist()) == ("image", "labels", [0, 100])


def test_a_warning_of_the_reader_reaches_the_user(tmp_path, monkeypatch):
    told = []
    monkeypatch.setattr(reader, "show_warning", told.append)
    tifffile.imwrite(
        tmp_path / "a.tif",
        np.eye(9),
        extratags=[(record.TIFF_TAG, "s", 0, record.as_text({"version": 99}))],
    )
    read_layers(str(tmp_path / "a.tif"))
    assert "newer napari-microprep" in told[0]


def test_a_stretching_palette_sets_the_contrast(tmp_path):
    stretch = np.uint16([np.clip((np.arange(256) - 30) * 5, 0, 255)] * 3) * 257
    tifffile.imwrite(tmp_path / "a.tif", np.eye(40, dtype="u1"), colormap=stretch)
    assert read_layers(str(tmp_path / "a.tif"))[0][1]["contrast_limits"] == (30, 81)


@pytest.mark.parametrize("slices_on_a_thread", [False, True])
def test_a_slow_mosaic_opens_unread_and_fills_in(
    viewer, qtbot, mosaic, gate, request, slices_on_a_thread
):
    get_settings().experimental.async_ = slices_on_a_thread
    layer = opened(viewer, mosaic)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (600, 5000), 0.4
    qtbot.waitUntil(lambda: layer.data_level == 1, timeout=30_000)
    gate.set()

    def shows(level, expected):
        values = [layer.get_value((600, x)) for x in range(4990, 5010, 2)]
        assert values == [(level, value) for value in expected]
        assert 1000 <= layer.contrast_limits[0] < layer.contrast_limits[1] <= 3000

    means = np.floor(MOSAIC[600:602, 4990:5010].reshape(2, 10, 2).mean(axis=(0, 2)) + 0.5)
    qtbot.waitUntil(lambda: shows(1, means), timeout=60_000)
    viewer.scene.camera.zoom = 2
    qtbot.waitUntil(lambda: shows(0, MOSAIC[600, 4990:5010:2]), timeout=60_000)

    def redraw_just_before_closing():
        """napari's fixture then checks that the window is freed."""
        layer.refresh()
        viewer._layer_slicer.wait_until_idle(60)

    request.addfinalizer(redraw_just_before_closing)


def test_a_saved_mask_opens_as_labels_and_fills_in_too(viewer, qtbot, tmp_path, gate):
    mp.write(MOSAIC > 0, tmp_path / "mask.tif", pyramid=False)
    layer = opened(viewer, tmp_path / "mask.tif")
    assert isinstance(layer, Labels)
    gate.set()
    qtbot.waitUntil(lambda: layer.get_value((600, 5000))[1] == 1, timeout=60_000)


def test_full_resolution_is_a_plain_array_of_the_true_pixels(mosaic):
    ((levels, options, kind),) = read_layers(str(mosaic))
    assert type(levels[0]) is da.Array
    np.testing.assert_array_equal(levels[0], MOSAIC)
    assert isinstance(image_of(Layer.create(levels, options, kind)).raster, FileRaster)


def test_a_refined_level_is_indexed_like_any_array(qtbot, tmp_path, rng):
    pixels = rng.integers(0, 256, (2, 3, 20, 4200), np.uint8)
    mp.write(mp.Image(pixels, axes="ZCYX"), tmp_path / "a.tif", pyramid=False)
    levels, options, kind = read_layers(str(tmp_path / "a.tif"))[1]
    half, overview = levels[1], levels[1].loader.overview
    np.asarray(half[0]), np.asarray(half[1])
    qtbot.waitUntil(lambda: not overview.is_busy, timeout=30_000)
    expected = np.floor(pixels[:, 1].reshape(2, 10, 2, 2100, 2).mean(axis=(2, 4)) + 0.5)
    for key in np.s_[:, 1, (1, slice(2, 7), -1), (..., 5), (0, slice(None, None, -2)), (1, 3, 4)]:
        np.testing.assert_array_equal(np.asarray(half[key]), expected[key])
    assert half.max().compute() == expected.max()
    whole = image_of(Layer.create(levels, options, kind)).levels[0]
    np.testing.assert_array_equal(whole.read((1, 1), whole.bounds), expected[1])


def test_refinement_stops_and_memory_goes_with_the_layer(viewer, qtbot, mosaic, gate):
    layer = opened(viewer, mosaic)
    loader = layer.data[-1].loader
    loader.update()
    viewer.layers.remove(layer)
    loader.update()
    gate.set()
    overview = weakref.ref(loader.overview)
    qtbot.waitUntil(lambda: not overview().is_busy, timeout=30_000)
    assert overview().share_refined < 1
    del layer, loader
    qtbot.waitUntil(lambda: gc.collect() >= 0 and overview() is None, timeout=30_000)


def test_damage_found_in_the_background_is_told(viewer, qtbot, mosaic, tmp_path):
    data = bytearray(mosaic.read_bytes())
    data[len(data) // 2 :] = bytes(len(data) - len(data) // 2)
    (tmp_path / "holed.tif").write_bytes(data)
    opened(viewer, tmp_path / "holed.tif")
    told = notification_manager.records
    qtbot.waitUntil(lambda: any("holed.tif is damaged" in str(n) for n in told), timeout=30_000)
