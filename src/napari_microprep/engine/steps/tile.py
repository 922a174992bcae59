"""What a step is given to compute one piece of its result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import counting_only, current_job
from napari_microprep.engine.raster import Array, Plane, Raster, fetched
from napari_microprep.engine.slices import Slices, counted_slices


@dataclass(frozen=True)
class Tile:
    """One channel of one region, with its margin.

    The margin is cut short where the image ends, and nothing is padded. So a step treats the
    edge of `pixels` as the edge of the image: where that is untrue, the error stays outside
    `target`.

    Attributes
    ----------
    pixels
        C-contiguous and read-only. For a step with a `depth` they are a slab, with Z first, and so
        are `gaps`, `inside` and the step's `out`.
    box, target
        Where `pixels` lie in the image, and the part of them that is wanted.
    state
        What the step's `prepare` returned.
    scale
        Full-resolution pixels per pixel along Y and X: above 1 only in a zoomed-out preview.
    counted, inside
        The part of `target` that `report` counts, and which pixels of `target` will be kept, if
        not all: those inside the ROI that hold data.
    gaps
        For a step that `handles_gaps`: which of `pixels` are declared no data; None if none is.
    inputs
        The step's further images, at this tile's scale, by the name of their parameter.
    slices, target_slices
        For a step with a `depth`: what `box` and `target` are across Z.
    voxel
        For such a step: the sides of a voxel along Z, Y and X, in pixels along X.
    """

    pixels: Array
    box: Box
    target: Box
    plane: Plane
    channel: int
    state: Any
    scale: tuple[float, float]
    counted: Box
    inside: Array | None
    gaps: Array | None = None
    inputs: Mapping[str, Raster] = field(default_factory=dict)
    slices: Slices | None = None
    target_slices: Slices | None = None
    voxel: tuple[float, float, float] = 1.0, 1.0, 1.0

    @property
    def window(self) -> Box:
        """`target` as indices into `pixels`."""
        return self.target.within(self.box)

    @property
    def index(self) -> tuple[slice, ...]:
        """What to cut out of `pixels`, or of a result of their shape, to fill `out`."""
        if self.slices and self.target_slices:
            return self.target_slices.within(self.slices), *self.window.slices
        return self.window.slices

    def by_slices(self) -> Iterator[Tile]:
        """A 2-D tile for each slice of `pixels`."""
        assert self.slices is not None
        inputs = {
            name: fetched(raster, self.plane, self.slices, self.box & raster.bounds)
            for name, raster in self.inputs.items()
        }
        flat = replace(self, inside=None, inputs=inputs, slices=None, target_slices=None)
        for z, plane in enumerate(self.slices.planes(self.plane)):
            gaps = None if self.gaps is None else self.gaps[z]
            yield replace(flat, pixels=self.pixels[z], gaps=gaps, plane=plane)

    def input(self, name: str, box: Box | None = None) -> Array:
        """The pixels of a further image at `box`, by default the same as `pixels`."""
        raster = self.inputs[name]
        with counting_only(Box(0, 0, 0, 0)):
            if self.slices and raster.planes:
                return raster.read_slab(self.plane, self.slices, box or self.box)
            pixels = raster.read(self.plane[: len(raster.planes)], box or self.box)
        return np.stack([pixels] * self.slices.thickness) if self.slices else pixels

    def report(self, event: str, hit: Array | None) -> None:
        """Count the pixels of `target` that `hit` marks (None for none), as "3 % ... `event`"."""
        job = current_job()
        if job is None or not self.counted.area:
            return
        part, seen = self.counted.within(self.target).slices, self.counted.area
        index: tuple[slice, ...] = part
        if self.target_slices:
            counted = counted_slices(self.target_slices)
            index, seen = (counted.within(self.target_slices), *part), seen * counted.thickness
        if self.inside is not None:
            seen = int(np.count_nonzero(self.inside[index]))
            hit = None if hit is None else hit & self.inside
        job.count_pixels(event, 0 if hit is None else int(np.count_nonzero(hit[index])), seen)
