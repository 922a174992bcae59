import gc
import threading
import weakref

import numpy as np
import pytest
import tifffile
from napari.layers import Labels
from napari.settings import get_settings
from napari.utils.notifications import notification_manager

import napari_microprep as mp
from napari_microprep.io.reading import FileRaster
from napari_microprep.viewer.layers.convert import image_of
from napari_microprep.viewer.reader import get_reader

MOSAIC = np.tile(np.random.default_rng(0).integers(1000, 3000, (100, 101), np.uint16), (12, 90))


def opened(viewer, path):
    (layer,) = viewer.open(path, plugin="napari-microprep")
    return layer


def display_of(layer):
    return (layer.data[0] if layer.multiscale else layer.data).window.display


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


@pytest.mark.parametrize("name", ["Seção 1.TIF", "a.ome.tif", "a.ome.zarr"])
def test_calibration_and_data_bar_reach_the_layer_and_the_scale_bar(viewer, tmp_path, name):
    mp.write(mp.Image(MOSAIC[:50, :60], pixel_size=(0.5, 0.25), data_bar=7), tmp_path / name)
    layer = opened(viewer, tmp_path / name)
    assert (list(layer.scale), str(layer.units[0])) == ([0.5, 0.25], "micrometer")
    assert viewer.canvas.overlays.scale_bar.visible
    assert image_of(layer).data_bar == 7
    np.testing.assert_array_equal(layer.data, MOSAIC[:50, :60])


def test_a_stretching_palette_sets_the_contrast(viewer, tmp_path):
    stretch = np.uint16([np.clip((np.arange(256) - 30) * 5, 0, 255)] * 3) * 257
    tifffile.imwrite(tmp_path / "a.tif", np.eye(40, dtype="u1"), colormap=stretch)
    assert opened(viewer, tmp_path / "a.tif").contrast_limits == [30, 81]


@pytest.mark.parametrize("slices_on_a_thread", [False, True])
def test_a_slow_mosaic_opens_unread_and_fills_in(viewer, qtbot, mosaic, gate, slices_on_a_thread):
    get_settings().experimental.async_ = slices_on_a_thread
    layer = opened(viewer, mosaic)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (600, 5000), 2
    qtbot.waitUntil(lambda: layer.data_level == 0, timeout=30_000)
    gate.set()

    def shows_the_truth():
        values = [layer.get_value((600, x)) for x in range(4990, 5010)]
        assert values == [(0, value) for value in MOSAIC[600, 4990:5010]]
        assert 1000 <= layer.contrast_limits[0] < layer.contrast_limits[1] <= 3000

    qtbot.waitUntil(shows_the_truth, timeout=60_000)


def test_a_saved_mask_opens_as_labels_and_fills_in_too(viewer, qtbot, tmp_path, gate):
    mp.write(MOSAIC > 0, tmp_path / "mask.tif", pyramid=False)
    layer = opened(viewer, tmp_path / "mask.tif")
    assert isinstance(layer, Labels)
    gate.set()
    qtbot.waitUntil(lambda: layer.get_value((600, 5000))[1] == 1, timeout=60_000)


def test_everyone_but_the_canvas_gets_true_pixels(viewer, mosaic):
    layer = opened(viewer, mosaic)
    np.testing.assert_array_equal(layer.data[0][900:, 8000:], MOSAIC[900:, 8000:])
    assert isinstance(image_of(layer).raster, FileRaster)
    np.testing.assert_array_equal(layer.data[0], MOSAIC)


def test_a_large_colour_stack_below_the_size_for_pyramids(viewer, qtbot, tmp_path):
    pixels = np.zeros((2, 1700, 1700, 3), np.uint8)
    pixels[1] = 10, 20, 30
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression="zstd")
    layer = opened(viewer, tmp_path / "a.tif")
    viewer.dims.set_current_step(0, 1)
    assert not layer.multiscale
    qtbot.waitUntil(lambda: list(layer.get_value((1, 9, 1600))) == [10, 20, 30], timeout=30_000)
    viewer.dims.ndisplay = 3
    assert layer.loaded


def test_refinement_stops_and_memory_goes_with_the_layer(viewer, qtbot, mosaic, gate):
    layer = opened(viewer, mosaic)
    display = display_of(layer)
    display.update()
    viewer.layers.remove(layer)
    display.update()
    gate.set()
    overview = weakref.ref(display.overview)
    qtbot.waitUntil(lambda: not overview().is_busy, timeout=30_000)
    assert overview().share_refined < 1
    del layer, display
    qtbot.waitUntil(lambda: gc.collect() >= 0 and overview() is None, timeout=30_000)


def test_damage_found_in_the_background_is_told(viewer, qtbot, mosaic, tmp_path):
    data = bytearray(mosaic.read_bytes())
    data[len(data) // 2 :] = bytes(len(data) - len(data) // 2)
    (tmp_path / "holed.tif").write_bytes(data)
    opened(viewer, tmp_path / "holed.tif")
    told = notification_manager.records
    qtbot.waitUntil(lambda: any("holed.tif is damaged" in str(n) for n in told), timeout=30_000)
