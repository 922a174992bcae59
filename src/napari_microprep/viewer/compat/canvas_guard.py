"""Keep napari from crashing after a layer is removed.

napari 0.9 frees a removed layer's OpenGL objects in whichever context is current, which after a
repaint is the window's and not the canvas's. Drawing the next new layer can then crash.
"""

from __future__ import annotations

from contextlib import suppress
from weakref import WeakSet, ref

from napari import Viewer

from napari_microprep.viewer.compat.napari_private import canvas_widget

_guarded: WeakSet[object] = WeakSet()


def guard_canvas(viewer: Viewer) -> None:
    """From now on, make the canvas's context current whenever a layer is about to go."""
    canvas = canvas_widget(viewer)
    if canvas is None or canvas in _guarded:
        return
    _guarded.add(canvas)
    weak = ref(canvas)

    def make_current() -> None:
        with suppress(RuntimeError):  # the window has closed
            if (alive := weak()) is not None:
                alive.makeCurrent()

    viewer.layers.events.removing.connect(make_current)
