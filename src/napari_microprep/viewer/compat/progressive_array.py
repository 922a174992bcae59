"""Layer data that never keeps napari waiting, and is drawn again as better pixels arrive."""

from __future__ import annotations

import math
import sys
import weakref
from functools import cache
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.layers import Layer
from napari.utils.notifications import show_warning
from qtpy.QtCore import QCoreApplication, QMetaObject, QTimer

from napari_microprep.display.overview import VIEW_BYTES, Overview
from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.viewer.layers.convert import displayable, value_range

_PATIENCE = 0.02
"""Seconds to wait for the true pixels, so that a quick file shows no blur."""
_TICK_MILLISECONDS = 40
_STATUS = "Refining the overview"


class ProgressiveLoader:
    """Keeps the layers that show one overview up to date.

    Parameters
    ----------
    provisional_limits
        Contrast limits to replace once there are pixels to go by, unless the user has by then.
    """

    def __init__(self, overview: Overview, provisional_limits: tuple[float, float] | None) -> None:
        self.overview = overview
        self._limits = provisional_limits
        self._drawn = self._told = 0
        self._was_shown = False
        self._share = 1.0
        self._plane: Plane | None = None
        self._timer = _timer(app) if (app := QCoreApplication.instance()) else None
        _displays.add(self)
        weakref.finalize(self, overview.stop)

    def wrapped(self, array: da.Array, level: int) -> da.Array:
        """`array`, which holds that level of the overview, made quick for napari."""
        quick = ProgressiveArray(array.dask, array.name, array.chunks, meta=array)
        quick.window = _Window(self, level, tuple(map(range, array.shape)), array)
        return quick

    def read_best_available(self, level: int, plane: Plane, box: Box) -> Array:
        self._plane = plane
        pixels = displayable(self.overview.read_best_available(level, plane, box, _PATIENCE))
        if self._timer is not None and not self._timer.isActive():
            QMetaObject.invokeMethod(self._timer, "start")  # napari may slice on another thread
        return pixels

    def update(self) -> bool:
        """Show what has changed. Returns whether more is to come."""
        busy, changes = self.overview.is_busy, self.overview.changes
        places = [(v, layer) for v in _viewers() for layer in v.layers if self._feeds(layer)]
        if self._was_shown and not places:
            self.overview.stop()
        self._was_shown = bool(places)
        for message in self.overview.problems[self._told :]:
            self._told += 1
            show_warning(message)
        if places and changes != self._drawn:
            self._drawn = changes
            self._fit_contrast([layer for _, layer in places])
            for _, layer in places:
                layer.refresh(extent=False)
        self._show_progress([viewer for viewer, _ in places], busy=busy)
        return busy or self.overview.is_busy

    def _feeds(self, layer: Layer) -> bool:
        data = layer.data[0] if getattr(layer, "multiscale", False) else layer.data
        return isinstance(data, ProgressiveArray) and data.window.display is self

    def _fit_contrast(self, layers: list[Layer]) -> None:
        if self._limits is None or self._plane is None:
            return
        draft = self.overview.draft(self._plane)
        if draft.sketched.is_set():
            pixels, level = draft.arrays[-1], draft.finest
            limits = value_range(pixels[..., : level.colours] if level.samples else pixels)
            for layer in layers:
                if tuple(layer.contrast_limits) == self._limits:
                    layer.contrast_limits_range = layer.contrast_limits = limits
            self._limits = None

    def _show_progress(self, viewers: list[napari.Viewer], *, busy: bool) -> None:
        share = math.floor(10 * self.overview.share_refined) / 10 if busy and viewers else 1
        if share == self._share:  # the status line is also needed for the cursor's value
            return
        self._share = share
        for viewer in viewers if share < 1 else _viewers():
            if share < 1:
                viewer.status = f"{_STATUS}: {100 * share:.0f} %"
            elif str(viewer.status).startswith(_STATUS):
                viewer.status = "Ready"


_displays: weakref.WeakSet[ProgressiveLoader] = weakref.WeakSet()


@cache
def _timer(app: QCoreApplication) -> QTimer:
    """One for all displays: the collector may end a display on any thread, and a timer not."""
    timer = QTimer()
    timer.setInterval(_TICK_MILLISECONDS)
    timer.moveToThread(app.thread())

    def tick() -> None:
        timer.stop()  # first, so that a glance from another thread starts it again
        if sum(display.update() for display in list(_displays)):
            timer.start()

    timer.timeout.connect(tick)
    return timer


def _viewers() -> list[napari.Viewer]:
    """A reader is not told where its layer goes, and napari's public names reach one viewer."""
    return list(
        getattr(napari.Viewer, "_instances", None) or filter(None, [napari.current_viewer()])
    )


class ProgressiveArray(da.Array):
    """A dask array to everyone but the code with which napari draws.

    Only that code may be given stand-ins: other plugins and the console must get true pixels.
    If a later napari is not recognised, it gets them too, and is merely slower.
    """

    window: _Window

    def __getitem__(self, index: Any) -> Any:
        return self.window[index] if _caller_is_drawing() else super().__getitem__(index)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if _caller_is_drawing():
            # napari keeps the coarsest level for good, so this must be the buffer being refined.
            return np.asarray(self.window, dtype)
        return np.asarray(self.compute(), dtype)

    def view(self, dtype: Any = None, order: str = "C") -> da.Array:
        """A Labels layer keeps, of a mask, only a view as bytes."""
        viewed = super().view(dtype, order)
        is_mask = self.dtype == bool and viewed.shape == self.shape
        return self.window.display.wrapped(viewed, self.window.level) if is_mask else viewed


def _caller_is_drawing() -> bool:
    return sys._getframe(2).f_globals.get("__name__", "").startswith("napari.layers._scalar_field.")


class _Window:
    """Part of a level. napari slices twice before it wants pixels."""

    def __init__(
        self,
        display: ProgressiveLoader,
        level: int,
        index: tuple[range | int, ...],
        exact: da.Array,
    ) -> None:
        self.display, self.level, self._index, self._exact = display, level, index, exact

    def __getitem__(self, key: Any) -> _Window:
        keys = iter(key if isinstance(key, tuple) else [key])
        index = tuple(
            part[next(keys, slice(None))] if isinstance(part, range) else part
            for part in self._index
        )
        return _Window(self.display, self.level, index, self._exact)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        level = self.display.overview.levels[self.level]
        spans = [range(at, at + 1) if isinstance(at, int) else at for at in self._index]
        *planes, rows, columns = spans[: len(level.planes) + 2]
        box = Box(rows.start, columns.start, rows.stop, columns.stop)
        is_view = all(len(span) == 1 for span in planes) and rows.step == columns.step == 1
        if is_view and 0 < box.area * level.pixel_bytes <= VIEW_BYTES:
            pixels = self.display.read_best_available(
                self.level, tuple(span[0] for span in planes), box
            )
            pixels = pixels.view(self._exact.dtype)
            kept = tuple(0 if isinstance(at, int) else slice(None) for at in self._index)
            return np.asarray(pixels[(np.newaxis,) * len(planes)][kept], dtype)
        # A volume, a cross-section or a whole level, which the user has asked for on purpose.
        key = [
            slice(at.start, at.stop, at.step) if isinstance(at, range) else at for at in self._index
        ]
        return np.asarray(self._exact[tuple(key)], dtype)
