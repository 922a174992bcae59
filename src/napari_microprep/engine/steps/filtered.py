"""The lazy result of a step. Reading it reads the source once, with the step's margin."""

from __future__ import annotations

import copy
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage, Covered
from napari_microprep.engine.execution.job import check_cancelled, counting_only, without_counts
from napari_microprep.engine.raster import Array, Plane, Raster, Region
from napari_microprep.engine.roi import union_bounds, union_mask
from napari_microprep.engine.sampling import Rescaled
from napari_microprep.engine.steps.applying import apply_step, nan_at
from napari_microprep.engine.steps.each_label import label_margin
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
        self.chosen: dict[str, Any] = {}

    def state(self) -> Any:
        while not self._state:
            check_cancelled()
            if self._lock.acquire(timeout=0.1):
                try:
                    if not self._state:
                        self._state.append(self._prepared())
                finally:
                    self._lock.release()
        return self._state[0]

    def _prepared(self) -> Any:
        self._image.raster.prepare()
        self._image.coverage.prepare()
        for given in self._step.inputs().values():
            given.image.raster.prepare()
        with without_counts() as job:
            state = self._step.prepare(self._image)
        self.chosen.update(job.choices)
        return state

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


class Filtered(Covered):
    """`step` applied to `image`.

    Attributes
    ----------
    chosen
        The values that the step chose for "auto"; empty until it is prepared.
    """

    def __init__(self, image: Image, step: Step) -> None:
        self._preparation = _Preparation(step, image.without_data_bar())
        self.chosen = self._preparation.chosen
        self._metadata = image.metadata
        self._each_label = image.labels and step.on_labels == "each"
        self._channel = _channel_to_change(image, step)
        self._bind(image.raster, image.coverage, step, image.content, (1.0, 1.0))

    def _bind(
        self,
        source: Raster,
        coverage: Coverage,
        step: Step,
        content: Box,
        scale: tuple[float, float],
    ) -> None:
        samples, dtype = step.result_samples(source.samples), step.result_dtype(source.dtype)
        super().__init__(source, samples=samples, dtype=dtype)
        self.cover(coverage)
        self.step, self.content, self.scale = step, content, scale
        self._inputs = {
            name: given.image.raster
            if scale == (1, 1)
            else Rescaled((given.image.raster, *given.image.levels), scale)
            for name, given in step.inputs().items()
        }
        self.worker_readable &= all(raster.worker_readable for raster in self._inputs.values())
        self._margin = label_margin(step.margin()) if self._each_label else step.margin()
        self._block_shape = step.block_shape(content)
        self.block = self._block_shape or source.block
        self.reach = source.reach[0] + self._margin[0], source.reach[1] + self._margin[1]

    def on_level(self, level: Raster) -> Filtered:
        """An approximation on a coarser copy of the source, with the exact result's state."""
        scale = self.height / level.height, self.width / level.width
        rois = tuple(roi.at_scale(scale) for roi in self.step.roi)
        step = self.step.at_scale(max(scale)).model_copy(update={"roi": rois})
        content = Box(0, 0, max(round(self.content.y1 / scale[0]), 1), level.width)
        gaps = self.coverage.gaps and Rescaled([self.coverage.gaps], scale)
        twin = copy.copy(self)
        twin._bind(level, replace(self.coverage, gaps=gaps), step, content, scale)
        return twin

    def prepare(self) -> None:
        self._preparation.state()

    def needs(self, box: Box) -> Box:
        target = self._target(box)
        return self._surround(target) | box if target.area else box

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        values = {name: value for name, value in self.step if name not in self._inputs}
        inputs = [
            (given.image.raster, given.image.metadata) for given in self.step.inputs().values()
        ]
        known = self._metadata, self.coverage.gaps, self.content, self.scale
        return type(self.step).__qualname__, tokenize(self.source, values, inputs, known)

    def regions(self, plane: Plane, box: Box) -> Iterator[Region]:
        if self._block_shape:  # its state reads whole cells, by itself
            return
        for each in self._slices_round(plane):
            yield from super().regions(each, box)
        for raster in self._inputs.values():
            yield raster, plane[: len(raster.planes)], self.needs(box) & raster.bounds

    def _slices_round(self, plane: Plane) -> list[Plane]:
        if not (depth := self.step.depth()):
            return [plane]
        z = self._metadata.axes.index("Z")
        near = range(max(plane[z] - depth, 0), min(plane[z] + depth + 1, self.planes[z]))
        return [(*plane[:z], index, *plane[z + 1 :]) for index in near]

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
        if self._channel is not None and plane[self._metadata.axes.index("C")] != self._channel:
            self.source.read_into(plane, box, out)
            return
        state = self._preparation.state()
        needed, target = self.needs(box), self._target(box)
        if self._block_shape and target == box and not (self.step.roi or self.coverage):
            state.read_into(plane, box, out)
            return
        with counting_only(box) as counted:
            pixels = self.source.read(plane, needed)
        inside = union_mask(self.step.roi, target) if self.step.roi else None
        surround = self._surround(target) if target.area else target
        own, pixels = pixels[box.within(needed).slices], pixels[surround.within(needed).slices]
        gaps = self.coverage.declared(pixels, plane, surround) if target.area else None
        if gaps is not None:
            has_data = ~gaps[target.within(surround).slices]
            inside = has_data if inside is None else inside & has_data
        if inside is not None and inside.all():
            inside = None
        whole = target == box and inside is None
        if not whole:
            self.step.pass_through(own, out)
        if not target.area or (inside is not None and not inside.any()):
            return
        counted &= target
        place = surround, target, plane, 0
        tile = Tile(pixels, *place, state, self.scale, counted, inside, gaps, self._inputs)
        tile = self._with_slices(tile)
        result = out if whole and out.flags.c_contiguous else self.empty(target)
        apply_step(self.step, tile, result, each_label=self._each_label)
        if result is not out:
            where = True if inside is None else inside[..., np.newaxis] if self.samples else inside
            np.copyto(out[target.within(box).slices], result, where=where)

    def _with_slices(self, tile: Tile) -> Tile:
        if not self.step.depth():
            return tile
        planes, slices = self._slices_round(tile.plane), []
        for plane in planes:
            with counting_only(Box(0, 0, 0, 0)):
                pixels = tile.pixels if plane == tile.plane else self.source.read(plane, tile.box)
            gaps = self.coverage.declared(pixels, plane, tile.box)
            slices.append(pixels if gaps is None else nan_at(pixels, gaps))
        return replace(tile, slices=np.stack(slices), middle=planes.index(tile.plane))


def _channel_to_change(image: Image, step: Step) -> int | None:
    """None for all."""
    if step.only_channel is None:
        return None
    if image.raster.samples and "C" not in image.axes:
        raise ValueError("the colours of an RGB image are filtered together, not one by one")
    count = image.shape[image.axes.index("C")] if "C" in image.axes else 1
    index = image.metadata.channel_index(step.only_channel, count)
    return index if "C" in image.axes else None
