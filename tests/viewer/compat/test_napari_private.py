"""These fail when napari changes a private name that we use."""

import re
from pathlib import Path

import numpy as np
from napari.layers import Labels, Shapes
from napari.utils._proxies import PublicOnlyProxy
from numba.core.dispatcher import Dispatcher

import napari_microprep
from napari_microprep.viewer.compat import napari_private


def test_the_viewer_its_canvas_and_its_proxy(make_napari_viewer):
    first, second = make_napari_viewer(), make_napari_viewer()
    assert napari_private.unwrapped(PublicOnlyProxy(first)) is first
    assert {first, second} <= set(napari_private.all_viewers())
    assert callable(napari_private.canvas_widget(first).makeCurrent)


def test_shapes_and_labels_are_drawn_without_numba(monkeypatch):
    def refuse(*_):
        raise AssertionError("napari called for the compiler")

    assert napari_private.draw_without_compiling()
    monkeypatch.setattr(Dispatcher, "compile", refuse)
    box, arrow = (
        np.array([[0, 0], [0, 9], [9, 9], [9, 0]]),
        np.array([[0, 0], [8, 4], [0, 8], [2, 4]]),
    )
    shapes = Shapes()
    shapes.add([box, box, arrow, arrow], shape_type=["rectangle", "ellipse", "polygon", "path"])
    assert shapes.get_value((4.5, 8.5))[0] is not None
    assert Labels(np.eye(8, dtype=np.uint32) * 70_000).thumbnail[..., :3].any()


def test_no_other_module_looks_inside_napari_or_at_its_caller():
    inside = re.compile(
        r"__wrapped__|_getframe|\bnapari(\.\w+)*\._[a-z]|\b(viewer|window|layers?|shapes)\._[a-z]"
    )
    modules = (Path(napari_microprep.__file__).parent / "viewer").rglob("*.py")
    assert [m.name for m in modules if inside.search(m.read_text("utf-8"))] == ["napari_private.py"]
