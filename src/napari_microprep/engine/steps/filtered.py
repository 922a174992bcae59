"""The lazy result of a step. Reading it reads the source once, with the step's margin."""

from __future__ import annotations

import copy
import threading
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled, counting_only, without_counts
from napari_microprep.engine.raster import Array, Derived, Plane, Raster, readonly_contiguous
from napari_microprep.engine.roi import union_bounds, union_mask
from napari_microprep.engine.steps.tile import Tile

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image
    from napari_microprep.engine.steps.step import Step


class _Preparation:
    """A step's state, worked out by whichever thread first needs it."""

    def __init__(self, step: Step, image: Image) -> None:
        self._step, self._image = step, image
        self._state: list[Any] = []
        self._lock = threading.Lock()

    def state(self) -> Any:
        while not self._state:
            check_cancelled()
            if self._lock.acquire(timeout=0.1):
                try:
                    if not self._state:
                        self._image.raster.prepare()
                        with without_counts():
                            self._state.append(self._step.prepare(self._image))
                finally:
                    self._lock.release()
        return self._state[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


class Filtered(Derived):
    """`step` applied to `image`."""

    def __init__(self, image: Image, step: Step) -> None:
        self._preparation = _Preparation(step, image.without_data_bar())
        self._bind(image.raster, step, image.content, (1.0, 1.0))

    def _bind(self, source: Raster, step: Step, content: Box, scale: tuple[float, float]) -> None:
        samples, dtype = step.result_samples(source.samples), step.result_dtype(source.dtype)
        super().__init__(source, samples=samples, dtype=dtype)
        self.step, self.content, self.scale = step, content, scale
        self._margin = step.margin()
        self._block_shape = step.block_shape(content)
        self.block = self._block_shape or source.block
        self.reach = source.reach[0] + self._margin[0], source.reach[1] + self._margin[1]

    def on_level(self, level: Raster) -> Filtered:
        """An approximation on a coarser copy of the source, with the exact result's state."""
        scale = self.height / level.height, self.width / level.width
        rois = tuple(roi.at_scale(scale) for roi in self.step.roi)
        step = self.step.at_scale(max(scale)).model_copy(update={"roi": rois})
        content = Box(0, 0, max(round(self.content.y1 / scale[0]), 1), level.width)
        twin = copy.copy(self)
        twin._bind(level, step, content, scale)
        return twin

    def prepare(self) -> None:
        self._preparation.state()

    def needs(self, box: Box) -> Box:
        target = self._target(box)
        return self._surround(target) | box if target.area else box

    def _target(self, box: Box) -> Box:
        """The part of `box` that the step may change."""
        part = box & self.content
        return union_bounds(self.step.roi, part) if self.step.roi else part

    def _surround(self, target: Box) -> Box:
        return target if self._block_shape else target.grown(*self._margin) & self.content

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        state = self._preparation.state()
        needed, target = self.needs(box), self._target(box)
        if self._block_shape and target == box and not self.step.roi:
            state.read_into(plane, box, out)
            return
        with counting_only(box) as counted:
            pixels = self.source.read(plane, needed)
        inside = union_mask(self.step.roi, target) if self.step.roi else None
        if inside is not None and inside.all():
            inside = None
        whole = target == box and inside is None
        if not whole:
            self.step.pass_through(pixels[box.within(needed).slices], out)
        if not target.area or (inside is not None and not inside.any()):
            return
        surround = self._surround(target)
        pixels = pixels[surround.within(needed).slices]
        tile = Tile(pixels, surround, target, plane, 0, state, self.scale, counted & target, inside)
        result = out if whole and out.flags.c_contiguous else self.empty(target)
        self._apply(tile, result)
        if result is not out:
            where = True if inside is None else inside[..., np.newaxis] if self.samples else inside
            np.copyto(out[target.within(box).slices], result, where=where)

    def _apply(self, tile: Tile, out: Array) -> None:
        if not (self.source.samples and self.step.per_channel):
            self.step.apply(replace(tile, pixels=readonly_contiguous(tile.pixels)), out)
            return
        result = np.empty(tile.target.shape, self.dtype)
        for channel in range(self.source.colours):
            pixels = readonly_contiguous(tile.pixels[..., channel])
            self.step.apply(replace(tile, pixels=pixels, channel=channel), result)
            out[..., channel] = result
        if self.source.colours < self.source.samples:
            out[..., -1] = self.step.convert_alpha(tile.pixels[(*tile.window.slices, -1)])
