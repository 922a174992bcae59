"""Every use of napari's private names. Each has a test that fails when napari changes it.

Without them the plugin still works: each function here falls back on something public.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, TypeVar
from weakref import WeakSet

import napari
from napari.settings import get_settings
from napari.utils.notifications import show_info, show_warning

Wrapped = TypeVar("Wrapped")

MIXED_UNITS = (
    "Some layers have a scale and some have none, so do not rely on the scale bar. "
    "Measurements use the scale of their own image."
)
_AUTOMATIC = "fastest_available"
_MANY_LABEL_PIXELS = 1 << 25
"""For a plane of more pixels than this, compiling is worth the wait."""
_SHAPES = "napari.layers.shapes."
_DISPATCH = _SHAPES + "_accelerated_triangulate_dispatch"
_PLAIN = _SHAPES + "_accelerated_triangulate_python"
_COLOURS = "napari.utils.colormaps._accelerated_cmap"
_COMPILED_NAMES = (
    (_DISPATCH, "generate_2D_edge_meshes"),
    (_DISPATCH, "is_convex"),
    (_DISPATCH, "normalize_vertices_and_edges"),
    (_DISPATCH, "reconstruct_polygons_from_edges"),
    (_SHAPES + "_shapes_models.shape", "remove_path_duplicates"),
    (_SHAPES + "_shapes_models._polygon_base", "remove_path_duplicates"),
    (_SHAPES + "_shapes_models._polygon_base", "create_box_from_bounding"),
)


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


def deliver_finished_slices() -> None:
    """Hand over now the slices that napari's slicing thread has queued for the GUI thread.

    Each holds its window. napari leaves them queued when it closes one, which then stays alive.
    """
    from qtpy.QtCore import QCoreApplication, QEvent

    with suppress(AttributeError, ImportError):
        for call in list(import_module("superqt.utils._ensure_thread").CallCallable.instances):
            if getattr(call._callable, "__name__", None) == "_on_slice_ready":
                QCoreApplication.sendPostedEvents(call, QEvent.Type.MetaCall)


def draw_without_compiling() -> bool:
    """Have napari use its plain NumPy code for shapes and labels, in place of its numba code.

    A back end that the user has chosen in the preferences stays, and so does a compiled package
    such as bermuda. Returns whether napari is as we know it.
    """
    try:
        settings = get_settings().experimental
        plain, dispatch, colours = map(import_module, (_PLAIN, _DISPATCH, _COLOURS))
        changes = []
        if settings.triangulation_backend.name == _AUTOMATIC:
            for module, name in _COMPILED_NAMES:
                changes.append((import_module(module), name, getattr(plain, f"{name}_py")))
            changes += [(dispatch, f"{kind}CACHE_WARMUP", True) for kind in ("", "UNIVERSAL_")]
        if settings.colormap_backend.name == _AUTOMATIC:
            either = (colours.zero_preserving_modulo_numpy, colours.zero_preserving_modulo)
            changes.append((colours, "zero_preserving_modulo", partial(_by_size, *either)))
        for owner, name, _ in changes:
            getattr(owner, name)
    except (AttributeError, ImportError):
        return False
    for change in changes:
        setattr(*change)
    return True


def explain_mixed_units() -> bool:
    """Say once in each window, and plainly, what napari says of units whenever a layer is added.

    Only a false scale would avoid it. Returns whether napari is as we know it.
    """
    told: WeakSet[Any] = WeakSet()

    def show(message: str) -> None:
        if not message.startswith("Inconsistent units"):
            show_warning(message)
        elif (viewer := napari.current_viewer()) is not None and viewer not in told:
            told.add(viewer)
            show_info(MIXED_UNITS)

    with suppress(ImportError):
        if hasattr(canvas := import_module("napari._vispy.canvas"), "show_warning"):
            vars(canvas)["show_warning"] = show
            return True
    return False


def _by_size(plain: Any, compiled: Any, values: Any, *others: Any, **options: Any) -> Any:
    return (compiled if values.size > _MANY_LABEL_PIXELS else plain)(values, *others, **options)
