"""The arrays of a layer. Full resolution is always true; coarser levels may start rough."""

from __future__ import annotations

import math
import weakref
from functools import cache, cached_property
from typing import Any

import napari
import numpy as np
from napari.layers import Layer
from napari.utils.notifications import show_warning
from qtpy.QtCore import QCoreApplication, QMetaObject, Qt, QTimer

from napari_microprep.display.contrast import value_range
from napari_microprep.display.overview import VIEW_BYTES, Overview
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.dask_arrays import to_dask
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.pyramid import is_large
from napari_microprep.engine.raster import Array, ArrayRaster, Derived, Plane, Raster
from napari_microprep.viewer.compat.canvas_guard import guard_canvas
from napari_microprep.viewer.compat.napari_private import all_viewers
from napari_microprep.viewer.compat.warm_up import warm_up_dask

# napari reads whole chunks, so small ones keep panning quick.
_CHUNK = (512, 512)
_QUICK_BYTES = 8 << 20
"""A plane of up to this size is decoded faster than a user would notice."""
_WHOLE_BYTES = 64 << 20
"""A plane of up to this size stays one plain array, which is what other plugins expect."""
_PATIENCE = 0.02
"""Seconds to wait for the true pixels, so that a quick file shows no blur."""
_TICK_MILLISECONDS = 40
_STATUS = "Refining the overview"


def displayable(pixels: Array) -> Array:
    """`pixels` of one plane in a form that napari can draw: grey with alpha becomes RGBA."""
    return pixels[..., [0, 0, 0, 1]] if pixels.shape[2:] == (2,) else pixels


def needs_overview(image: Image) -> bool:
    """Whether a plane is too large to be read whole for a first picture."""
    raster = image.raster
    size = raster.bounds.area * raster.pixel_bytes
    return is_large(raster) or size > (_QUICK_BYTES if image.levels else _WHOLE_BYTES)


def in_memory(raster: Raster) -> Array | None:
    """The NumPy array behind `raster`, or behind the channel that it selects."""
    if isinstance(raster, Selected) and isinstance(raster.indices, int):
        whole = in_memory(raster.source)
        return None if whole is None else np.moveaxis(whole, raster.axis, 0)[raster.indices]
    is_array = isinstance(raster, ArrayRaster) and isinstance(raster.array, np.ndarray)
    return raster.array if is_array else None  # type: ignore[attr-defined]


def as_array(raster: Raster, *, labels: bool) -> Any:
    """The true pixels as a NumPy or dask array. A Labels layer takes a mask as bytes."""
    as_bytes = labels and raster.dtype == bool
    if raster.samples != 2 and (array := in_memory(raster)) is not None:
        return array.view(np.uint8) if as_bytes else array
    drawn = _Drawn(raster, as_bytes=as_bytes) if as_bytes or raster.samples == 2 else raster
    return to_dask(drawn, _CHUNK, keyed=False)


class _Drawn(Derived):
    def __init__(self, source: Raster, *, as_bytes: bool) -> None:
        super().__init__(
            source, samples=4 if source.samples else 0, dtype="u1" if as_bytes else None
        )

    def read(self, plane: Plane, box: Box) -> Array:
        return displayable(self.source.read(plane, box)).astype(self.dtype, copy=False)


class ProgressiveLoader:
    """Gives an image a whole pyramid at once, and redraws its layers as that improves.

    Parameters
    ----------
    provisional_limits
        Contrast limits to replace once there are pixels to go by, unless the user has by then.

    Attributes
    ----------
    levels
        The rasters below full resolution.
    """

    def __init__(self, image: Image, provisional_limits: tuple[float, float] | None) -> None:
        self.overview = Overview(image)
        self.levels = self.overview.approximate_levels()
        self._limits, self._nodata = provisional_limits, image.nodata
        self._drawn = self._told = 0
        self._was_shown = False
        self._share = 1.0
        self._plane: Plane | None = None
        self._timer = _timer(app) if (app := QCoreApplication.instance()) else None
        _loaders.add(self)
        weakref.finalize(self, self.overview.stop)

    def arrays(self, *, labels: bool) -> list[Any]:
        """The data of a multiscale layer."""
        full, *coarser = (
            as_array(raster, labels=labels) for raster in (self.overview.levels[0], *self.levels)
        )
        return [full, *(CoarseLevel(self, n, array) for n, array in enumerate(coarser, 1))]

    def read_best_available(self, level: int, plane: Plane, box: Box) -> Array:
        self._plane = plane
        pixels = displayable(self.overview.read_best_available(level, plane, box, _PATIENCE))
        if self._timer is not None and not self._timer.isActive():
            QMetaObject.invokeMethod(self._timer, "start")  # napari may slice on another thread
        return pixels

    def update(self) -> bool:
        """Show what has changed. Returns whether more is to come."""
        busy, changes = self.overview.is_busy, self.overview.changes
        places = [(v, layer) for v in all_viewers() for layer in v.layers if self._feeds(layer)]
        if self._was_shown and not places:
            self.overview.stop()
        self._was_shown = bool(places)
        for viewer, _ in places:
            guard_canvas(viewer)  # a redraw of ours may be under way when the window closes
        for message in self.overview.problems[self._told :]:
            self._told += 1
            show_warning(message)
        if places and changes != self._drawn:
            self._drawn = changes
            warm_up_dask()  # only now, since it would delay the first picture
            self._fit_contrast([layer for _, layer in places])
            for _, layer in places:
                # Full resolution was right from the start, and would only be read again.
                layer.refresh(extent=False, data_displayed=layer.data_level > 0)
        self._show_progress([viewer for viewer, _ in places], busy=busy)
        return busy or self.overview.is_busy

    def _feeds(self, layer: Layer) -> bool:
        data = layer.data[-1] if getattr(layer, "multiscale", False) else None
        return isinstance(data, CoarseLevel) and data.loader is self

    def _fit_contrast(self, layers: list[Layer]) -> None:
        if self._limits is None or self._plane is None:
            return
        draft = self.overview.draft(self._plane)
        if draft.sketched.is_set():
            pixels, level = draft.arrays[-1], draft.finest
            colours = pixels[..., : level.colours] if level.samples else pixels
            limits = value_range(colours, self._nodata)
            for layer in layers:
                if tuple(layer.contrast_limits) == self._limits:
                    layer.contrast_limits_range = layer.contrast_limits = limits
            self._limits = None

    def _show_progress(self, viewers: list[napari.Viewer], *, busy: bool) -> None:
        share = math.floor(10 * self.overview.share_refined) / 10 if busy and viewers else 1
        if share == self._share:  # the status line is also needed for the cursor's value
            return
        self._share = share
        for viewer in viewers if share < 1 else all_viewers():
            if share < 1:
                viewer.status = f"{_STATUS}: {100 * share:.0f} %"
            elif str(viewer.status).startswith(_STATUS):
                viewer.status = "Ready"


_loaders: weakref.WeakSet[ProgressiveLoader] = weakref.WeakSet()


@cache
def _timer(app: QCoreApplication) -> QTimer:
    """One for all loaders: the collector may end a loader on any thread, but not a timer."""
    timer = QTimer()
    timer.setInterval(_TICK_MILLISECONDS)
    timer.moveToThread(app.thread())

    def tick() -> None:
        timer.stop()  # first, so that a read from another thread starts it again
        if sum(loader.update() for loader in list(_loaders)):
            timer.start()

    # A function belongs to the thread that connects it, and that may be a worker, which ends.
    timer.timeout.connect(tick, Qt.ConnectionType.DirectConnection)
    return timer


class CoarseLevel:
    """A level below full resolution, or a part of one, that never keeps its reader waiting.

    Everyone gets the same pixels from it: the best that are at hand.
    """

    def __init__(
        self,
        loader: ProgressiveLoader,
        level: int,
        whole: Any,
        index: tuple[range | int, ...] | None = None,
    ) -> None:
        self.loader, self._level, self._whole = loader, level, whole
        self._index = tuple(map(range, whole.shape)) if index is None else index
        self.shape = tuple(len(part) for part in self._index if isinstance(part, range))
        self.dtype, self.ndim, self.size = whole.dtype, len(self.shape), math.prod(self.shape)
        self.chunks = getattr(whole, "chunks", None) if index is None else None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        keys = list(key) if isinstance(key, tuple) else [key]
        if len(keys) > self.ndim or not all(isinstance(k, slice | int | np.integer) for k in keys):
            return self._lazy[key]
        index = tuple(
            part[keys.pop(0)] if isinstance(part, range) and keys else part for part in self._index
        )
        return CoarseLevel(self.loader, self._level, self._whole, index)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        level = self.loader.overview.levels[self._level]
        spans = [range(at, at + 1) if isinstance(at, int) else at for at in self._index]
        count = len(level.planes)
        *planes, rows, columns = spans[: count + 2]
        box = Box(rows.start, columns.start, rows.stop, columns.stop)
        is_view = all(len(span) == 1 for span in planes) and rows.step == columns.step == 1
        if not (is_view and 0 < box.area * level.pixel_bytes <= VIEW_BYTES):
            return np.asarray(self._lazy, dtype)  # a volume, a cross-section or a whole level
        # napari keeps the coarsest level for good, so this must be the buffer being refined.
        pixels = self.loader.read_best_available(self._level, tuple(p[0] for p in planes), box)
        kept = [0 if isinstance(at, int) else slice(None) for at in self._index[: count + 2]]
        pixels = pixels.view(self.dtype)[(np.newaxis,) * count]
        pixels = pixels[(*kept, *map(_as_key, self._index[count + 2 :]))]
        return np.array(pixels, dtype, copy=copy or None)

    @cached_property
    def _lazy(self) -> Any:
        return self._whole[tuple(map(_as_key, self._index))]

    def __getattr__(self, name: str) -> Any:
        """The methods of a dask array, for other plugins."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._lazy, name)

    def __deepcopy__(self, memo: Any) -> CoarseLevel:
        return self


def _as_key(part: range | int) -> slice | int:
    if isinstance(part, int):
        return part
    return slice(part.start, None if part.stop < 0 else part.stop, part.step) if part else slice(0)
