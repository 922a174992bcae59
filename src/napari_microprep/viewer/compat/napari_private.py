"""Every use of napari's private names. Each has a test that fails when napari changes it.

Without them the plugin still works: each function here falls back on something public.
"""

from __future__ import annotations

from typing import Any, TypeVar

import napari

Wrapped = TypeVar("Wrapped")


def unwrapped(proxy: Wrapped) -> Wrapped:
    """The viewer or layer behind the proxy that napari gives to plugins."""
    return getattr(proxy, "__wrapped__", proxy)


def all_viewers() -> list[napari.Viewer]:
    """A reader is not told where its layer goes, and napari's public names reach one viewer."""
    viewers = getattr(napari.Viewer, "_instances", None)
    return list(filter(None, [napari.current_viewer()]) if viewers is None else viewers)


def canvas_widget(viewer: napari.Viewer) -> Any:
    """The OpenGL widget on which `viewer` draws, or None."""
    try:
        return unwrapped(viewer).window._qt_viewer.canvas.native
    except AttributeError:
        return None
