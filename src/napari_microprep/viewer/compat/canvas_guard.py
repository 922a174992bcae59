"""Keep napari from crashing or leaking when a layer is removed.

napari 0.9 frees a removed layer's OpenGL objects in whichever context is current, which after a
repaint is the window's and not the canvas's. Drawing the next new layer can then crash.
It also never frees a window that closes while a finished slice is on its way there.
"""

from __future__ import annotations

from contextlib import suppress
from weakref import WeakSet, ref

from napari import Viewer

from napari_microprep.viewer.compat.napari_private import canvas_widget, deliver_finished_slices

_guarded: WeakSet[object] = WeakSet()


def guard_canvas(viewer: Viewer) -> None:
    """From now on, prepare the canvas whenever a layer is about to go."""
    canvas = canvas_widget(viewer)
    if canvas is None or canvas in _guarded:
        return
    _guarded.add(canvas)
    weak = ref(canvas)

    def prepare() -> None:
        with suppress(RuntimeError):  # the window has closed
            deliver_finished_slices()
            if (alive := weak()) is not None:
                alive.makeCurrent()

    viewer.layers.events.removing.connect(prepare)
