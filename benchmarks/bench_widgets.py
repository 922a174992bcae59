"""The mosaic in the Delineation widget: preview, Apply, Cancel and Save. Needs a display."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Figure
from benchmarks.inputs import WORK, mosaic_file


def run():
    command = [sys.executable, "-m", "benchmarks.bench_widgets", str(mosaic_file())]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    for job, (seconds, hold) in json.loads(output.splitlines()[-1]).items():
        value = f"{seconds:.2f} s; {1000 * hold:.0f} ms"
        yield Figure(
            f"{job}: time taken; longest hold of the GUI thread by our code",
            value,
            "at most 100 ms",
        )


class OwnTime:
    """Notes the longest stretch of our code on the GUI thread, without what it asks of napari."""

    def __init__(self):
        self.longest = self._spent = self._since = 0.0
        self._ours = []

    def __call__(self, frame, event, _):
        if event == "call":
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            if package == "napari_microprep" or (package == "napari" and self._ours):
                self._settle()
                self._ours.append((frame, package == "napari_microprep"))
        elif event == "return" and self._ours and self._ours[-1][0] is frame:
            self._settle()
            self._ours.pop()
            if not self._ours:
                self.longest, self._spent = max(self.longest, self._spent), 0.0

    def _settle(self):
        now = time.perf_counter()
        if self._ours and self._ours[-1][1]:
            self._spent += now - self._since
        self._since = now


def _use(path, folder):
    import napari
    from qtpy.QtWidgets import QApplication, QFileDialog

    viewer = napari.Viewer()
    viewer.window.resize(1920, 1080)
    _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", "Delineation")
    viewer.open(path, plugin="napari-microprep")
    QFileDialog.getSaveFileName = lambda *_: (str(Path(folder, "saved.ome.zarr")), "")
    seen = {}

    def wait(until):
        while not until():
            QApplication.processEvents()
            time.sleep(0.002)

    def measure(job, action):
        start = time.perf_counter()
        sys.setprofile(own := OwnTime())
        action()
        wait(lambda: not widget.busy)
        sys.setprofile(None)
        assert widget.status.level == "info", widget.status.text()
        seen[job] = time.perf_counter() - start, own.longest

    viewer.scene.camera.center, viewer.scene.camera.zoom = (9000, 20000), 1
    refined = time.monotonic() + 8
    wait(lambda: time.monotonic() > refined)
    measure("First preview", widget.preview.enabled.click)
    measure("Move the threshold", lambda: widget.threshold.number.slider.setValue(60))
    widget.apply_button.click()
    wait(lambda: widget.status.bar.value() > 20)
    measure("Cancel an Apply", widget.status.cancel.click)
    measure("Apply", widget.apply_button.click)
    measure("Save as OME-Zarr", widget.save_button.click)
    viewer.close()
    return seen


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        print(json.dumps(_use(sys.argv[1], folder)))
