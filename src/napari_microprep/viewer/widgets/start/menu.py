"""Entries of napari's Layers menu that open a widget at one step."""

from __future__ import annotations

from collections.abc import Callable

import napari

from napari_microprep.viewer.compat.napari_private import unwrapped
from napari_microprep.viewer.widgets.start.places import open_step
from napari_microprep.workflow.catalogue import our_declaration


def __getattr__(name: str) -> Callable[[napari.Viewer], None]:
    if name.startswith("_") or our_declaration(name) is None:
        raise AttributeError(f"there is no step called {name!r}")

    def command(viewer: napari.Viewer) -> None:
        open_step(unwrapped(viewer), name)

    return command
