import subprocess
import sys
import threading

import numba
import numpy as np

from napari_microprep.viewer import rehearsal
from napari_microprep.viewer.base.compiling import watch_compiler


def test_the_rehearsal_runs_to_its_end_and_is_then_not_repeated(monkeypatch):
    rehearsal._stamp().unlink(missing_ok=True)
    subprocess.run([sys.executable, "-m", rehearsal.__name__], check=True)
    started = []
    monkeypatch.setattr(rehearsal.psutil, "Popen", lambda *words, **_: started.append(words))
    rehearsal.rehearse_soon.__wrapped__()
    assert started == []


def test_whoever_waits_for_the_compiler_is_told(viewer, open_widget, qtbot, settle):
    viewer.add_image(np.zeros((8, 8)))
    widget, go_on = open_widget("Delineation"), threading.Event()
    watch_compiler()

    def slow():
        pass

    @numba.extending.overload(slow)
    def _typed():
        go_on.wait(120)
        return lambda: None

    widget.run(numba.njit(lambda: slow()), lambda _: "Done")
    try:
        qtbot.waitUntil(lambda: widget.status.text().startswith("Compiling"), timeout=120_000)
    finally:
        go_on.set()
    settle(widget)
    assert widget.status.text() == "Done."
