import gc
import importlib

import pytest
from qtpy.QtWidgets import QFileDialog


@pytest.fixture(scope="session", autouse=True)
def quick_collections():
    """napari collects garbage whenever a layer goes. Spare it all that is only imported."""
    for name in ("napari.qt", "numba", "dask.array", "napari_microprep.viewer.base.step_widget"):
        importlib.import_module(name)
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def viewer(make_napari_viewer):
    """A real napari window of a small laptop's size."""
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1366, 768)
    return viewer


@pytest.fixture
def open_widget(viewer, settle):
    """Opens a widget by its name in the manifest, as the Plugins menu does."""
    opened = []

    def open_widget(name):
        _, widget = viewer.window.add_plugin_dock_widget("napari-microprep", name, tabify=True)
        opened.append(widget)
        return widget

    yield open_widget
    for widget in opened:
        widget.close()
        settle(widget)


@pytest.fixture
def settle(qtbot):
    """Waits until a widget has finished its work and its preview."""

    def settle(widget):
        qtbot.waitUntil(lambda: not widget.busy, timeout=300_000)

    return settle


@pytest.fixture
def answer_dialogs(monkeypatch):
    """Makes the file dialogs return a path at once."""

    def answer(path):
        for name in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, name, lambda *_, **__: (str(path), ""))
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_, **__: str(path))

    return answer
