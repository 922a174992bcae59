import numpy as np
import tifffile

import napari_microprep as mp
from napari_microprep.mosaic.sample_tiles import write_ore_tiles
from napari_microprep.viewer.layers import progressive
from napari_microprep.viewer.layers.convert import image_of
from napari_microprep.viewer.widgets import declared
from napari_microprep.viewer.widgets.mosaic.widget import MosaicWidget
from tests.mosaic.scenes import texture
from tests.mosaic.test_sets import save


def test_from_a_folder_to_a_saved_mosaic(viewer, settle, answer_dialogs, tmp_path, rng):
    folder = tmp_path / "ore"
    files = write_ore_tiles(folder, (2, 2), (160, 192), overlap=0.3)
    true = np.array(list(files.values()))
    tifffile.imwrite([*files][3], rng.normal(60, 3, (160, 192)).astype(np.uint8))
    widget = MosaicWidget(viewer)
    viewer.window.add_dock_widget(widget)

    def corners():
        return np.array([vertices.min(axis=0) + 0.5 for vertices in widget.outlines.data])

    answer_dialogs(folder)
    widget._choose_folder()
    settle(widget)
    assert viewer.layers[0].name == "ore mosaic (not registered)"
    assert "2 x 2" in widget.layout_text.text()
    assert not widget.save_button.isEnabled()
    assert viewer.canvas.overlays.scale_bar.visible

    layer = widget(illumination=False, seams="cut")
    assert (layer.name, tuple(layer.scale)) == ("ore mosaic", (0.5, 0.5))
    assert list(widget.outlines.features["fit"]) == ["good fit"] * 3 + ["blank"]
    assert (widget.status.level, "ore_r2_c2.tif" in widget.status.text()) == ("info", True)
    assert not widget.legend.isHidden()
    widget.hidden.emit()
    assert (widget.outlines.visible, viewer.layers.selection.active) == (False, layer)
    widget.revealed.emit()
    assert (widget.outlines.visible, widget.outlines.mode) == (True, "select")
    before = corners()
    np.testing.assert_array_equal(before[:3] - before[0], true[:3] - true[0])

    # A tile with detail snaps back, and a blank one stays where it is put.
    moves = [(0, 0), (4, -5), (0, 0), (9, 12)]
    widget.outlines.data = [v + move for v, move in zip(widget.outlines.data, moves, strict=True)]
    widget.save_button.click()
    assert "Solve again" in widget.status.text()
    widget.solve_button.click()
    settle(widget)
    np.testing.assert_allclose(corners() - before, [(0, 0)] * 3 + [(9, 12)], atol=1)
    after = corners()
    layer = widget(seams="blend")
    np.testing.assert_array_equal(corners(), after)

    for button, name in ((widget.save_button, "ore.ome.tif"), (widget.export_button, "p.csv")):
        answer_dialogs(tmp_path / name)
        button.click()
        settle(widget)
    np.testing.assert_array_equal(mp.read(tmp_path / "ore.ome.tif"), image_of(layer))
    assert "ore_r2_c2.tif" in str(mp.read(tmp_path / "ore.ome.tif").messages)
    exported = np.loadtxt(tmp_path / "p.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    np.testing.assert_allclose(exported, after, atol=0.5)

    viewer.layers.selection.active = layer
    viewer.window.add_dock_widget(scaling := declared.set_scale(viewer))
    scaling(pixel_size="2um")
    settle(scaling)
    assert tuple(widget.outlines.scale) == (2, 2)

    widget["grid"].value = "four"
    assert "rows by columns" in widget.status.text()
    viewer.window.remove_dock_widget(widget.native)
    assert "Tile outlines" not in viewer.layers
    assert layer in viewer.layers


def test_a_large_mosaic_is_drawn_once_its_overview_is_there(
    viewer, settle, qtbot, tmp_path, monkeypatch
):
    progressive._timer.cache_clear()  # so that the widget's thread is the first to want it
    monkeypatch.setattr(progressive, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(progressive, "_PATIENCE", 0)
    write_ore_tiles(tmp_path, (1, 4), (160, 400), overlap=0.3)
    redrawn = []
    monkeypatch.setattr(progressive.ProgressiveLoader, "update", lambda _: redrawn.append(1) or 0)
    widget = MosaicWidget(viewer)
    viewer.window.add_dock_widget(widget)
    widget["tiles"].value = str(tmp_path)
    settle(widget)
    qtbot.waitUntil(lambda: bool(redrawn))


def test_a_plate_is_stitched_well_by_well(viewer, settle, tmp_path):
    wells = {
        well: save(tmp_path, well + "_s{n}.tif", texture(seed=k))
        for k, well in enumerate(["A01", "B07"])
    }
    widget = MosaicWidget(viewer)
    viewer.window.add_dock_widget(widget)
    widget["tiles"].value = str(tmp_path)
    settle(widget)
    assert widget["well"].choices == tuple(wells)
    for well, expected in wells.items():
        np.testing.assert_array_equal(image_of(widget(well=well)), expected)
    assert [well in layer.name for well, layer in zip(wells, viewer.layers, strict=False)] == [1, 1]


def test_a_time_lapse_is_aligned_in_a_widget(viewer, settle):
    frames = np.array([texture()[y : y + 96, y : y + 96] for y in (0, 4)])
    viewer.add_image(frames)
    viewer.window.add_dock_widget(widget := declared.align(viewer))
    np.testing.assert_array_equal(np.asarray(image_of(widget()))[1, 4:, 4:], frames[0, 4:, 4:])
    settle(widget)
    assert "shifted by up to 5.7 pixels" in widget.status.text()
