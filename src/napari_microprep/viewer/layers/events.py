"""Events about layers that the widgets share."""

from __future__ import annotations

from typing import Any

from napari.layers import Layer
from napari.utils.events import EventEmitter

changed = EventEmitter(type_name="changed")
"""Fires when any document, or the layers that show it, have changed."""
replaced = EventEmitter(type_name="replaced")
"""Fires with `old` and `new` while both are in the viewer, so that a choice of one can move on.

They are the same layer if it was only given other pixels.
"""
filtered = EventEmitter(type_name="filtered")
"""Fires with `old` and `new` when a source has a new result, which is then the one to work on."""

_EDITS = ("data", "paint", "scale", "translate", "rotate", "affine", "units")


def edit_emitters(layer: Layer | None) -> list[Any]:
    """Those of napari's events that say that the data or the place of `layer` has changed."""
    return [] if layer is None else [layer.events[n] for n in _EDITS if n in layer.events]
