"""Whole jobs, from a file to a file, through the widgets alone."""

import csv
import gc
import threading
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_microprep as mp
from napari_microprep.engine import pyramid
from napari_microprep.engine.execution.job import current_job
from napari_microprep.io.storage import scratch
from napari_microprep.sample_data import ore_section


@pytest.fixture
def open_file(viewer, tmp_path):
    def open_file(name, pixels, **calibration):
        mp.write(mp.Image(pixels, **calibration), tmp_path / name, pyramid=False)
        return viewer.open(tmp_path / name, plugin="napari-microprep")[0]

    return open_file


@pytest.fixture
def press(settle):
    def press(widget, button):
        settle(widget)
        assert button.isEnabled()
        button.click()
        settle(widget)
        assert widget.status.level != "error", widget.status.text()

    return press


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_phase_fractions_of_an_ore(viewer, open_file, open_widget, press, answer_dialogs, tmp_path):
    ore = ore_section((512, 512))
    open_file("ore.tif", ore.image, pixel_size=(0.5, 0.5))
    for name in ("Illumination", "Delineation"):
        widget = open_widget(name)
        press(widget, widget.preview.enabled)
        press(widget, widget.apply_button)
    measure = open_widget("Measure")
    answer_dialogs(tmp_path / "phases.csv")
    press(measure, measure.export_button)

    rows = rows_of(tmp_path / "phases.csv")
    pixels = np.array([int(row["pixels"]) for row in rows])
    assert pixels.sum() == ore.image.size
    np.testing.assert_allclose(pixels, np.bincount(ore.phases.ravel()), atol=0.01 * pixels.sum())
    np.testing.assert_allclose([float(row["area (µm²)"]) for row in rows], pixels / 4)
    assert [layer.name for layer in viewer.layers] == ["ore", "ore (2 steps)"]


def test_one_background_for_a_folder(open_widget, press, tmp_path):
    y, x = np.mgrid[-1:1:192j, -1:1:256j]
    light = 1 - 0.25 * ((y - 0.2) ** 2 + x**2)
    scenes = [ore_section(light.shape, vignette=0, seed=seed).image for seed in range(6)]
    for number, scene in enumerate(scenes):
        tifffile.imwrite(tmp_path / f"tile {number}.tif", (100 * light * scene).astype(np.uint16))

    batch = open_widget("Batch")
    batch.source.value = str(tmp_path)
    batch.background.value = "stack"
    press(batch, batch.run_button)

    results = tmp_path / "processed"
    assert [row["status"] for row in rows_of(results / "report.csv")] == ["done"] * 6
    assert len(list(results.glob("*.background"))) == 1
    for number, scene in enumerate(scenes):
        gain = (tifffile.imread(results / f"tile {number}.tif") / scene)[scene > 60]
        assert gain.std() / gain.mean() < 0.02 < 0.1 < light.std() / light.mean()


def delineated(image, threshold):
    low, high = ndimage.minimum_filter(image, 3), ndimage.maximum_filter(image, 3)
    nearer = np.where(image - low < high - image, low, high)
    return np.where(high - low < threshold, image, nearer)


def test_a_mosaic_larger_than_memory(
    viewer, open_file, open_widget, press, settle, answer_dialogs, monkeypatch, qtbot, tmp_path
):
    monkeypatch.setattr(pyramid, "LARGE_SIDE", 1024)
    monkeypatch.setattr(scratch, "MEMORY_BYTES", 1000)
    monkeypatch.setenv(scratch.FOLDER_VARIABLE, str(tmp_path / "scratch"))
    mosaic = np.tile(ore_section((300, 300)).image, (4, 7))

    def stored():
        return sum(path.stat().st_size for path in (tmp_path / "scratch").rglob("pixels"))

    assert open_file("mosaic.tif", mosaic).multiscale
    widget = open_widget("Delineation")
    viewer.scene.camera.zoom = 4
    widget.threshold.number.slider.setValue(30)
    press(widget, widget.preview.enabled)
    preview, expected = widget.preview.latest, delineated(mosaic, 30)
    (y, x), (rows, columns) = map(int, preview.corner), preview.after.shape
    np.testing.assert_array_equal(preview.after, expected[y : y + rows, x : x + columns])

    with monkeypatch.context() as patch:  # so that Cancel comes while the files are being written
        writing = threading.Event()
        write = scratch.ScratchRaster.write

        def slow_write(*arguments):
            writing.set()
            current_job().stop.wait(5)
            write(*arguments)

        patch.setattr(scratch.ScratchRaster, "write", slow_write)
        widget.apply_button.click()
        qtbot.waitUntil(writing.is_set, timeout=60_000)
        widget.status.cancel.click()
        settle(widget)
    assert (widget.status.text(), len(viewer.layers), stored()) == ("Cancelled.", 1, 0)

    press(widget, widget.apply_button)
    one_result = stored()
    assert mosaic.size < one_result < 1.4 * mosaic.size
    with monkeypatch.context() as patch:  # nothing can be freed yet, and collecting is slow
        patch.setattr(gc, "collect", collect := Mock())
        press(widget, widget.apply_button)
        qtbot.wait(700)
    assert (stored(), collect.call_count) == (2 * one_result, 0)
    for button in (widget.apply_button, *[widget.undo_button] * 2):
        press(widget, button)
        qtbot.waitUntil(lambda: stored() == 2 * one_result)  # with the one before, for Undo
    answer_dialogs(tmp_path / "clean.tif")
    press(widget, widget.save_button)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "clean.tif"), expected)

    viewer.layers.pop()
    settle(widget)
    qtbot.waitUntil(lambda: stored() == 0)
