"""The mosaic in the Delineation widget, with a cold kernel cache. Needs a display."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Figure
from benchmarks.inputs import WORK, mosaic_file


def run():
    command = [sys.executable, "-m", "benchmarks.bench_widgets", str(mosaic_file())]
    with tempfile.TemporaryDirectory(dir=WORK) as cache:
        cold = {**os.environ, "NUMBA_CACHE_DIR": cache}
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=cold)
    for job, (seconds, hold, _) in json.loads(done.stdout.splitlines()[-1]).items():
        yield Figure(
            f"{job}: time taken; longest hold of the GUI thread, with napari's own work",
            f"{seconds:.2f} s; {1000 * hold:.0f} ms",
        )


def _use(path, folder):
    """For each action: its seconds, its longest hold, and the most CPU time of any one hold."""
    import napari
    from qtpy.QtCore import QEvent
    from qtpy.QtWidgets import QApplication, QFileDialog

    viewer = napari.Viewer()
    viewer.window.resize(1920, 1080)
    _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Delineation")
    (layer,) = viewer.open(path, plugin="napari-microprep")
    QFileDialog.getSaveFileName = lambda *_: (str(Path(folder, "saved.ome.zarr")), "")
    seen, holds = {}, []

    def timed(action):
        wall, cpu = time.perf_counter(), time.thread_time()
        action()
        holds.append((time.perf_counter() - wall, time.thread_time() - cpu))

    def wait(until):
        while not until():
            timed(QApplication.processEvents)
            QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
            time.sleep(0.002)

    def measure(job, action):
        holds.clear()
        start = time.perf_counter()
        timed(action)
        wait(lambda: not widget.busy)
        timed(QApplication.processEvents)  # the picture is drawn
        assert widget.status.level == "info", widget.status.text()
        seen[job] = time.perf_counter() - start, *map(max, zip(*holds, strict=True))

    def draw():
        widget.roi.draw.click()
        widget.roi.value.add_rectangles([[(0, 0), (500, 500)]])

    viewer.scene.camera.center, viewer.scene.camera.zoom = layer.extent.world.mean(axis=0), 1
    refined = time.monotonic() + 8
    wait(lambda: time.monotonic() > refined)
    measure("First preview", widget.preview.enabled.click)
    measure("Move the threshold", lambda: widget.threshold.set_value(60))
    measure("First ROI", draw)
    widget.roi.value = None
    measure("Apply", widget.apply_button.click)
    measure("Apply a second step", widget.apply_button.click)
    measure("Undo it", widget.undo_button.click)
    measure("Save as OME-Zarr", widget.save_button.click)
    viewer.close()
    return seen


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        print(json.dumps(_use(sys.argv[1], folder)))
