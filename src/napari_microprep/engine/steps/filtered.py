"""The lazy result of a step. Reading it reads the source once, with the step's margin."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import by_slices, solved_once
from napari_microprep.engine.coverage import Coverage, Covered
from napari_microprep.engine.execution.job import (
    Messages,
    check_cancelled,
    counting_only,
    without_counts,
)
from napari_microprep.engine.image import Image
from napari_microprep.engine.memory import check_memory
from napari_microprep.engine.once import Once
from napari_microprep.engine.raster import Array, Plane, Raster, Region, fetched
from napari_microprep.engine.roi import laid_over, union_bounds, union_slab
from napari_microprep.engine.sampling import Rescaled
from napari_microprep.engine.selecting import select
from napari_microprep.engine.slices import Slices, counted_slices, counting_slices
from napari_microprep.engine.steps.applying import apply_step
from napari_microprep.engine.steps.each_label import label_margin
from napari_microprep.engine.steps.hooks import Converting
from napari_microprep.engine.steps.tile import Tile

if TYPE_CHECKING:
    from napari_microprep.engine.steps.step import Step

_NOTHING = Box(0, 0, 0, 0)
_WORKING_BYTES = 24
"""For each voxel of a slab: a diffusion keeps three pairs of floats."""


class _Preparation:
    """A step's state, worked out by whichever thread first needs it."""

    def __init__(self, step: Step, image: Image) -> None:
        self._step, self._image = step, image
        self._state: Once[Any] = Once()
        self.chosen: dict[str, Any] = {}
        self.said: list[Messages] = []

    def state(self) -> Any:
        return self._state.get(self._prepared)

    def _prepared(self) -> Any:
        self._image.raster.prepare()
        self._image.coverage.prepare()
        for given in self._step.inputs().values():
            given.image.raster.prepare()
        for roi in self._step.roi:
            roi.prepare()
        image = self._image
        by_cells = self._step.block_shape(image.content)
        if image.raster.depth and by_cells:
            image = image.replace(raster=by_slices(image.raster))
        with without_counts() as job, counting_slices(None):
            state = self._step.prepare(image)
        self.chosen.update(job.choices)
        self.said.append(job.said())
        return solved_once(state) if by_cells else state


class Filtered(Covered):
    """`step` applied to `image`.

    Attributes
    ----------
    chosen, said
        The values that the step chose for "auto", and its messages; empty until it is prepared.
    """

    def __init__(self, image: Image, step: Step) -> None:
        step = step.fitted(image)
        if not all(roi.is_flat for roi in step.roi):
            step = step.model_copy(update={"roi": laid_over(step.roi, image)})
        self._axis = image.axes.index("Z") if step.depth() else 0
        self._voxel = image.voxel if step.depth() else (1.0, 1.0, 1.0)
        self._preparation = _Preparation(step, image.without_data_bar())
        self.chosen, self.said = self._preparation.chosen, self._preparation.said
        self._metadata = image.metadata
        self._each_label = image.labels and step.on_labels == "each"
        self._channel = _channel_to_change(image, step)
        self._bind(image.raster, image.coverage, step, image.content, (1.0, 1.0))
        if self._depth:
            self._check_smallest_slab(step)

    def _check_smallest_slab(self, step: Step) -> None:
        """A margin may be so wide that even one voxel of the result takes too much memory."""
        lengths, reaches = (self.planes[self._axis], *self.bounds.shape), (self.depth, *self.reach)
        shape = tuple(min(2 * reach + 1, n) for reach, n in zip(reaches, lengths, strict=True))
        check_memory(step.name, shape, self.source.pixel_bytes + _WORKING_BYTES)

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
        reaches = step.depth(), *step.margin()
        if self._each_label:
            reaches = label_margin(reaches, self._voxel)
        self._depth, self._margin = reaches[0], reaches[1:]
        self._block_shape = step.block_shape(content)
        self.block = self._block_shape or source.block
        self.reach = source.reach[0] + self._margin[0], source.reach[1] + self._margin[1]
        deepest = max([source, *self._inputs.values()], key=lambda raster: raster.depth)
        self.depth = deepest.depth + self._depth
        self.depth_axis = self._axis if self._depth else deepest.depth_axis
        if self._block_shape and not (step.roi or coverage):  # only its state is read
            self.depth = 0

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
        return self._boxes(box)[2]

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
                yield raster, each[: len(raster.planes)], self.needs(box) & raster.bounds

    def _slices_round(self, plane: Plane) -> list[Plane]:
        return self._around(self._slice_of(plane)).planes(plane) if self._depth else [plane]

    def _slice_of(self, plane: Plane) -> Slices:
        return Slices(self._axis, plane[self._axis], plane[self._axis] + 1)

    def _around(self, slices: Slices) -> Slices:
        return slices.grown(self._depth, self.planes[self._axis])

    def _boxes(self, box: Box) -> tuple[Box, Box, Box]:
        """The part of `box` that the step may change, that with its margin, and all to be read."""
        target = box & self.content
        if self.step.roi:
            target = union_bounds(self.step.roi, target)
        if not target.area:
            return target, target, box
        surround = target if self._block_shape else target.grown(*self._margin) & self.content
        return target, surround, surround if target == box else surround | box

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        if self._depth:
            self.read_slab_into(plane, self._slice_of(plane), box, out[np.newaxis])
        elif self._leaves(plane):
            self.source.read_into(plane, box, out)
        else:
            self._compute(plane, None, box, out)

    def read_slab_into(self, plane: Plane, slices: Slices, box: Box, out: Array) -> None:
        if self._depth and slices.axis != self._axis:
            Raster.read_slab_into(self, plane, slices, box, out)
        elif all(map(self._leaves, slices.planes(plane))):
            self.source.read_slab_into(plane, slices, box, out)
        elif self._depth:
            self._compute(plane, slices, box, out)
        else:
            ready = copy.copy(self) if self.depth else self
            if self.depth:
                ready.fetch_slab(plane, slices, box)
            counted = counted_slices(slices)
            for each, place in zip(slices.planes(plane), out, strict=True):
                check_cancelled()
                counts = counted.start <= each[slices.axis] < counted.stop
                with counting_only(box if counts else _NOTHING):
                    ready.read_into(each, box, place)

    def fetch_slab(self, plane: Plane, slices: Slices, box: Box) -> None:
        with counting_only(box):
            super().fetch_slab(plane, slices, box)
        with counting_only(_NOTHING):
            self._inputs = {
                name: fetched(raster, plane, slices, self.needs(box) & raster.bounds)
                for name, raster in self._inputs.items()
            }

    def _leaves(self, plane: Plane) -> bool:
        """Whether `plane` is of a channel that the step does not change."""
        return self._channel is not None and plane[self._metadata.axes.index("C")] != self._channel

    def _compute(self, plane: Plane, slices: Slices | None, box: Box, out: Array) -> None:
        """Fill `out` for one plane, or for `slices` if the step has a depth."""
        state = self._preparation.state()
        target, surround, needed = self._boxes(box)
        if self._block_shape and target == box and not (self.step.roi or self.coverage):
            state.read_into(plane, box, out)
            return
        around = slices and self._around(slices)
        every: tuple[slice, ...] = ()  # what comes before a box in an index: all slices,
        wanted: tuple[slice, ...] = ()  # or those of `out`
        with counting_only(box) as counted:
            if slices and around:
                every, wanted = (slice(None),), (slices.within(around),)
                with counting_slices(slices):
                    pixels = self.source.read_slab(plane, around, needed)
            else:
                pixels = self.source.read(plane, needed)
        inside = None
        if self.step.roi:
            inside = union_slab(self.step.roi, target, slices.planes(plane) if slices else [plane])
            inside = inside if slices else inside[0]
        own = pixels[wanted + box.within(needed).slices]
        if surround != needed:
            pixels = pixels[every + surround.within(needed).slices]
        gaps = _gaps(self.coverage, pixels, plane, around, surround) if target.area else None
        if gaps is not None:
            has_data = ~gaps[wanted + target.within(surround).slices]
            inside = has_data if inside is None else inside & has_data
        if inside is not None and inside.all():
            inside = None
        if not target.area or (inside is not None and not inside.any()):
            self._pass_through(own, out, slices)
            return
        thickness = out.shape[: len(every)]
        if inside is not None:
            inside = np.broadcast_to(inside, thickness + target.shape)
        place = surround, target, plane, 0, state, self.scale, counted & target
        tile = Tile(pixels, *place, inside, gaps, self._inputs, around, slices, self._voxel)
        direct = target == box and out.flags.c_contiguous
        result = out if direct else np.empty(thickness + self.shape_of(target), self.dtype)
        apply_step(self.step, tile, result, each_label=self._each_label)
        if direct and inside is None:
            return
        part = every + target.within(box).slices
        if target != box:
            self._pass_through(own, out, slices)
        if inside is not None:
            select(inside, result, self._passed(own[part], slices), out[part])
        else:
            out[part] = result

    def _pass_through(self, pixels: Array, out: Array, slices: Slices | None) -> None:
        for pair in zip(pixels, out, strict=True) if slices else [(pixels, out)]:
            self.step.pass_through(*pair)

    def _passed(self, pixels: Array, slices: Slices | None) -> Array:
        """What the result holds where the step does not work."""
        only_copies = type(self.step).pass_through is Converting.pass_through
        if only_copies and self.samples == self.source.samples:
            return pixels.astype(self.dtype, copy=False)
        samples = (self.samples,) if self.samples else ()
        out = np.empty(pixels.shape[: 3 if slices else 2] + samples, self.dtype)
        self._pass_through(pixels, out, slices)
        return out


def _gaps(
    coverage: Coverage, pixels: Array, plane: Plane, slices: Slices | None, box: Box
) -> Array | None:
    """As `Coverage.declared`, for one plane or for a slab."""
    if not (slices and coverage):
        return coverage.declared(pixels, plane, box)
    gaps = np.zeros((slices.thickness, *box.shape), bool)
    for each, part, place in zip(slices.planes(plane), pixels, gaps, strict=True):
        if (found := coverage.declared(part, each, box)) is not None:
            place[...] = found
    return gaps if gaps.any() else None


def _channel_to_change(image: Image, step: Step) -> int | None:
    """None for all."""
    if step.only_channel is None:
        return None
    if image.raster.samples and "C" not in image.axes:
        raise ValueError("the colours of an RGB image are filtered together, not one by one")
    count = image.shape[image.axes.index("C")] if "C" in image.axes else 1
    index = image.metadata.channel_index(step.only_channel, count)
    return index if "C" in image.axes else None
