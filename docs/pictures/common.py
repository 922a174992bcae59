"""Saving sheets and screenshots into ``docs/images``."""

import time
from contextlib import contextmanager
from pathlib import Path

from PIL import Image

from napari_microprep.display.contact_sheet import contact_sheet

IMAGES = Path(__file__).parents[1] / "images"


def save(name, pixels):
    """Save with a palette, which keeps the repository small."""
    picture = Image.fromarray(pixels).convert("RGB")
    picture.quantize(256, dither=Image.Dither.NONE).save(IMAGES / f"{name}.png", optimize=True)


def sheet(name, panels, **options):
    """Save captioned panels; `options` are those of `contact_sheet`."""
    save(name, contact_sheet(panels, **{"width": 280, **options}))


@contextmanager
def window(size=(1366, 768)):
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(*size)
    try:
        yield viewer
    finally:
        viewer.close()


def settle(widget):
    """Let the window run until `widget` has been idle for a moment."""
    from qtpy.QtCore import QEvent
    from qtpy.QtWidgets import QApplication

    idle_since = time.monotonic()
    while time.monotonic() - idle_since < 0.4:
        QApplication.processEvents()
        # Only a running event loop deletes widgets, and napari's spinner turns until then.
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.005)
        if widget.busy:
            idle_since = time.monotonic()


def screenshot(name, viewer, widget):
    """Save the whole window once `widget` is idle."""
    settle(widget)
    save(name, viewer.screenshot(canvas_only=False, flash=False))
