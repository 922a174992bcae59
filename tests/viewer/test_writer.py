import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.components import LayerList
from napari.layers import Image, Labels, Layer
from napari.utils.notifications import notification_manager
from npe2 import PluginManager
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_microprep as mp
from napari_microprep.engine.execution.tiling import compute
from napari_microprep.viewer.layers.convert import layers_of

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


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_channel_layers_are_saved_as_the_one_file_that_they_came_from(tmp_path, rng, name):
    pixels = rng.integers(0, 999, (2, 3, 20, 30), "uint16")
    image = mp.Image(pixels, axes="ZCYX", pixel_size=(0.5, 0.5), nodata=0)
    image = image.replace(
        channels=["DAPI", "CD3", "Ki67"],
        channel_colours=["#0000ff", None, None],
        position={"X": 12.5},
    )
    layers = LayerList([Layer.create(*each) for each in reversed(layers_of(image))])
    layers[0].name, layers[0].colormap = "Mib1", "red"
    layers.save(str(tmp_path / name), plugin=PLUGIN)
    saved = mp.read(tmp_path / name)
    np.testing.assert_array_equal(np.asarray(saved), pixels, strict=True)
    assert (saved.channels, saved.nodata) == (("DAPI", "CD3", "Mib1"), 0)
    assert saved.channel_colours == ("#0000ff", None, "#ff0000")
    assert (saved.axes, saved.pixel_size, saved.position) == ("ZCYX", (0.5, 0.5), {"X": 12.5})
    layers[1].save(str(tmp_path / f"one{name}"), plugin=PLUGIN)
    one = mp.read(tmp_path / f"one{name}")
    np.testing.assert_array_equal(np.asarray(one), pixels[:, 1])
    assert one.channels == ("CD3",)


def test_other_layers_become_channels_if_they_fit_together(tmp_path, rng):
    pixels = rng.random((2, 20, 30), "float32")
    layers = LayerList([Image(pixels[0], name="a", colormap="cyan"), Image(pixels[1], name="b")])
    layers.save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    saved = mp.read(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(np.asarray(saved), pixels)
    assert (saved.channels, saved.channel_colours) == (("a", "b"), ("#00ffff", None))
    layers[1].translate = 0, 4
    with pytest.raises(OSError, match="different places along X"):
        layers.save(str(tmp_path / "b.ome.tif"), plugin=PLUGIN)


def test_a_stack_from_naparis_own_reader_keeps_its_axes_and_a_rotation_is_told(viewer, tmp_path):
    pixels = np.arange(2 * 5 * 3 * 20 * 24, dtype="uint16").reshape(2, 5, 3, 20, 24)
    tifffile.imwrite(tmp_path / "in.tif", pixels, imagej=True, metadata={"axes": "TZCYX"})
    (layer,) = viewer.open(tmp_path / "in.tif", plugin="napari")
    layer.rotate = 10
    layer.save(str(tmp_path / "out.ome.tif"), plugin=PLUGIN)
    assert mp.read(tmp_path / "out.ome.tif").axes == "TZCYX"
    assert "without the rotation" in notification_manager.records[-1].message


def test_the_pyramid_of_a_labels_layer_invents_no_label(tmp_path, rng):
    Labels(rng.choice([0, 50], (8, 5000))).save(str(tmp_path / "a.zarr"), plugin=PLUGIN)
    assert set(np.unique(compute(mp.read(tmp_path / "a.zarr").levels[0]))) == {0, 50}


def test_a_refusal_keeps_its_words(tmp_path):
    layer = Image(np.eye(9, dtype="float32"))
    with pytest.raises(OSError, match="PNG cannot hold float32"):
        layer.save(str(tmp_path / "a.png"), plugin=PLUGIN)


def test_a_layer_is_not_saved_onto_its_own_file(tmp_path):
    mp.write(np.eye(9), tmp_path / "a.tif")
    ((data, options, _),) = layers_of(mp.read(tmp_path / "a.tif"))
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
