"""Keep the first shape, the first Labels layer and the first preview from making the user wait.

napari compiles the code that draws shapes and labels when it is first used, on the GUI thread.
Until numba's cache is filled, that freezes the window for many seconds. Compiling it on a thread
would not help, because numba has one lock, for which the window and our own filters would wait.
napari also has the same functions in plain NumPy, and for a few ROIs they are as quick.
"""

from __future__ import annotations

import importlib
import threading
from contextlib import suppress
from functools import cache

from napari_microprep.viewer.base.compiling import watch_compiler
from napari_microprep.viewer.compat.napari_private import (
    draw_without_compiling,
    explain_mixed_units,
)


@cache
def warm_up() -> None:
    """Start the preparations, once. Returns at once."""
    draw_without_compiling()
    explain_mixed_units()
    threading.Thread(target=_load, name="microprep-warm-up").start()


@cache
def warm_up_dask() -> None:
    """Import `distributed`, or dask will, on the GUI thread, for the first full-size view."""

    def load() -> None:
        with suppress(ImportError):
            importlib.import_module("distributed")

    threading.Thread(target=load, name="microprep-warm-up").start()


def _load() -> None:
    import numba

    numba.njit(lambda: 0)()  # numba takes most of a second over its first function
    watch_compiler()
    importlib.import_module("skimage.color.colorconv")  # for the colours of a Labels layer
