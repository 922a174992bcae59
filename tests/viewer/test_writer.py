import threading

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image, Labels
from npe2 import PluginManager
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_microprep as mp
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.viewer.layers.convert import layer_data

PLUGIN = "napari-microprep"


@pytest.fixture(autouse=True)
def plugins():
    """Without a viewer, nothing else looks for them."""
    PluginManager.instance().discover()


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_full_resolution_and_scale_are_saved(tmp_path, rng, name):
    pixels = rng.integers(0, 999, (3, 40, 50), "uint16")
    layer = Image([pixels, pixels[:, ::2, ::2]], scale=(300, 100, 100), units=["nm"] * 3)
    assert layer.save(str(tmp_path / name), plugin=PLUGIN) == [str(tmp_path / name)]
    image = mp.read(tmp_path / name)
    np.testing.assert_array_equal(np.asarray(image), pixels, strict=True)
    assert image.pixel_size == pytest.approx((0.1, 0.1))
    assert image.spacing == pytest.approx({"Z": 0.3})


def test_the_pyramid_of_a_labels_layer_invents_no_label(tmp_path, rng):
    Labels(rng.choice([0, 50], (8, 5000))).save(str(tmp_path / "a.zarr"), plugin=PLUGIN)
    assert set(np.unique(compute(mp.read(tmp_path / "a.zarr").levels[0]))) == {0, 50}


def test_a_refusal_keeps_its_words(viewer, tmp_path):
    layer = viewer.add_image(np.eye(9, dtype="float32"))
    with pytest.raises(OSError, match="PNG cannot hold float32"):
        layer.save(str(tmp_path / "a.png"), plugin=PLUGIN)


def test_a_layer_is_not_saved_onto_its_own_file(tmp_path):
    mp.write(np.eye(9), tmp_path / "a.tif")
    data, options, _ = layer_data(mp.read(tmp_path / "a.tif"))
    with pytest.raises(OSError, match="would change the input"):
        Image(data, **options).save(str(tmp_path / "a.tif"), plugin=PLUGIN)


def test_the_format_chosen_in_the_dialog_gives_the_ending(viewer, tmp_path, monkeypatch):
    def answer(*_, filter, **__):
        return str(tmp_path / "field 1.5"), next(f for f in filter.split(";;") if "OME-Zarr" in f)

    monkeypatch.setattr(QFileDialog, "getSaveFileName", answer)
    viewer.add_image(np.eye(9))
    viewer.window._qt_viewer._save_layers_dialog(selected=True)
    assert mp.read(tmp_path / "field 1.5.ome.zarr").shape == (9, 9)
    with pytest.raises(FileExistsError):  # the dialog never asked about this name
        viewer.window._qt_viewer._save_layers_dialog(selected=True)


@pytest.mark.parametrize("cancel", [False, True])
def test_a_long_save_keeps_the_window_alive(viewer, tmp_path, cancel):
    def slowly(block):
        released.wait(60)
        return block

    def look():
        if dialog := QApplication.activeModalWidget():
            if cancel:
                dialog.status.cancel.click()
            shown.append(dialog.status.bar.isVisible())
            released.set()

    released, shown, timer = threading.Event(), [], QTimer()
    released.set()
    layer = viewer.add_image(da.ones((40, 40), dtype="uint8").map_blocks(slowly))
    released.clear()
    timer.timeout.connect(look)
    timer.start(20)
    if cancel:
        with pytest.raises(OSError, match="was cancelled"):
            layer.save(str(tmp_path / "a.tif"), plugin=PLUGIN)
    else:
        layer.save(str(tmp_path / "a.tif"), plugin=PLUGIN)
    timer.stop()
    assert shown[0]
    assert [path.name for path in tmp_path.iterdir()] == ([] if cancel else ["a.tif"])
