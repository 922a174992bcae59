"""Find the outlines in any part of a picture or a volume, reading only that part and a margin."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi, union_bounds, union_mask
from napari_microprep.filters.colour.channels import (
    Polarity,
    is_colour_section,
    is_vegetation,
    polarity_in,
    single_channel,
    smallest_contrast,
)
from napari_microprep.filters.segmentation.network import GRID, THINNEST, predict
from napari_microprep.filters.segmentation.outlines import Outlines, is_accepted, outlines_in
from napari_microprep.filters.segmentation.resized import Resized

CELL_SIDE, VOLUME_CELL_SIDE = 768, 160
MARGIN, VOLUME_MARGIN = 48, 24
"""In working pixels. Each object belongs to the cell that holds its centre."""

_WORKING_DIAMETERS = 13, 16
"""The network knows objects of this size. Smaller ones are enlarged as little as will do."""
_FLOOR = 0.4
"""Of the smallest contrast: variation below that is not amplified."""
_FOR_PLANTS, _FOR_VOLUMES = 0.35, 0.25
"""Right objects score lower where they have no sharp outline, and where three views must agree."""
_SLACK = 1.5
"""In working pixels: two cells may disagree by this much on where an object's centre is."""


class Part(NamedTuple):
    """Slices and a box of the working grid. For a volume, `plane` is that of its first slice."""

    plane: Plane
    slices: range
    box: Box


@dataclass(frozen=True)
class Search:
    """Where and for what to look. It is small, so that it can go to the workers of a cluster.

    Attributes
    ----------
    source
        One grey channel, or the colours of a stained section.
    contrast
        Of the faintest object that can be real.
    joins_slices
        False for a picture, and for slices so far apart that no object is in two.
    allowance
        Is added to every score.
    """

    source: Resized
    diameter: float
    polarity: Polarity
    contrast: float
    joins_slices: bool
    allowance: float

    @classmethod
    def of(
        cls, image: Image, channel: str, diameter: float, polarity: Polarity, *, volume: bool
    ) -> Search:
        """`diameter` is in X pixels."""
        shown = image if is_colour_section(image, channel) else single_channel(image, channel)
        step = diameter / float(np.clip(diameter, *_WORKING_DIAMETERS))
        depth, height, _ = image.voxel
        joins = volume and depth < diameter
        steps = step / depth if joins else 1.0, step / height, step
        z_axis = shown.axes.index("Z") if volume else None
        source = Resized(shown.raster, shown.coverage, steps, z_axis)
        polarity = polarity_in(image, channel, polarity)
        allowance = _FOR_PLANTS if is_vegetation(image, channel) else 0.0
        if joins and source.shape[0] >= THINNEST:
            allowance = _FOR_VOLUMES
        return cls(source, diameter, polarity, smallest_contrast(image, channel), joins, allowance)

    def first_planes(self) -> list[Plane]:
        """Each picture, or the first slice of each volume."""
        axis = self.source.z_axis
        return [p for p in self.source.raster.all_planes() if axis is None or p[axis] == 0]

    def located(self, plane: Plane) -> tuple[Plane, int]:
        """Which of `first_planes` holds `plane`, and as which slice."""
        axis = self.source.z_axis
        return self.plane_at(plane, 0), 0 if axis is None else plane[axis]

    def plane_at(self, plane: Plane, z: int) -> Plane:
        """The slice `z` of the volume that holds `plane`."""
        axis = self.source.z_axis
        return plane if axis is None else (*plane[:axis], z, *plane[axis + 1 :])

    @property
    def margins(self) -> tuple[int, int, int]:
        return (VOLUME_MARGIN,) * 3 if self.joins_slices else (0, MARGIN, MARGIN)

    def cells(
        self, plane: Plane, slices: range | None = None, box: Box | None = None
    ) -> list[Part]:
        """The fixed parts of a picture or volume; if given, only those in `slices` and `box`."""
        shape, most = self.source.shape, VOLUME_CELL_SIDE if self.joins_slices else CELL_SIDE
        depth, height, width = (
            round_up(math.ceil(length / max(math.ceil((length - 2 * margin) / most), 1)), GRID)
            if margin
            else 1
            for length, margin in zip(shape, self.margins, strict=True)
        )
        slices, bounds = slices or range(shape[0]), Box(0, 0, *shape[1:])
        starts = range(max(slices.start, 0) // depth * depth, min(slices.stop, shape[0]), depth)
        boxes = ((box or bounds).snapped(height, width) & bounds).split(height, width)
        return [
            Part(plane, range(z, min(z + depth, shape[0])), part)
            for z, part in itertools.product(starts, boxes)
        ]

    def cells_near(self, plane: Plane, box: Box) -> list[Part]:
        """The cells whose objects can reach `box` in a `plane` of the image."""
        (first, z), (depth, *margins) = self.located(plane), self.margins
        middle = int((z + 0.5) / self.source.steps[0])
        slices = range(middle - depth, middle + depth + 1)
        return self.cells(first, slices, self.source.to_grid(box).grown(*margins))

    def outlines(self, part: Part) -> Outlines:
        """The candidates whose centres are in `part`, or within `_SLACK` of it."""
        shape, (depth, *margins) = self.source.shape, self.margins
        slices = range(max(part.slices.start - depth, 0), min(part.slices.stop + depth, shape[0]))
        box = part.box.grown(*margins).snapped(GRID, GRID) & Box(0, 0, *shape[1:])
        records, patches = self.candidates(self.source.read(part.plane, slices, box))
        corner = slices.start, box.y0, box.x0
        records["box"] += 2 * corner
        records["centre"] += corner
        records = records[self.depth_in(part, records["centre"]) > -_SLACK]
        records["centre"] = self.source.to_image(records["centre"])
        return Outlines(records[self._are_visible(Outlines(records, patches))], patches)

    def candidates(self, voxels: Array) -> Outlines:
        """Those in what `source` gave, with places as indices into it. `voxels` is overwritten."""
        voxels = self._bright(voxels)
        if not np.fmax.reduce(voxels, None) - np.fmin.reduce(voxels, None) > self.contrast:
            return Outlines.none()
        field = predict(voxels, _FLOOR * self.contrast)
        found = outlines_in(field, voxels, self.diameter / self.source.steps[2])
        found.records["score"] += self.allowance
        return found

    def _bright(self, voxels: Array) -> Array:
        if voxels.shape[-1] == 3:  # optical densities; white is an offset, which does not matter
            darkest = 1 if self.source.raster.dtype.kind in "iu" else 1 / 255
            np.log10(np.maximum(voxels, darkest, out=voxels), out=voxels)
        elif self.polarity == "bright":
            return voxels
        return np.negative(voxels, out=voxels)

    def depth_in(self, part: Part, centres: Array) -> Array:
        """How far inside `part` these places of the working grid are."""
        low = np.array([part.slices.start, *part.box[:2]]) - 0.5
        high = np.array([part.slices.stop, *part.box[2:]]) - 0.5
        depths: Array = np.minimum(centres - low, high - centres)[:, not self.joins_slices :].min(1)
        return depths

    def _are_visible(self, found: Outlines) -> Array:
        """Where the image is coarser than the working grid, a sliver may hold no pixel of it."""
        steps, boxes = np.array(self.source.steps), found.records["box"]
        if steps.min() >= 1 or not len(boxes):
            return np.ones(len(boxes), bool)
        low = (boxes[:, :3].min(0) * steps).astype(int)
        high = np.minimum(np.ceil(boxes[:, 3:].max(0) * steps), self.source.full_shape)
        labels = np.zeros(high.astype(int) - low, np.uint32)
        found.paint(1 + np.arange(len(boxes)), steps, tuple(low), labels)
        return np.bincount(labels.ravel(), minlength=len(boxes) + 1)[1:] > 0

    def objects(
        self, sensitivity: float, rois: Sequence[Roi], planes: Sequence[Plane]
    ) -> Iterator[tuple[Part, Outlines]]:
        """Search the cells of some `first_planes` that `rois` touch. Each object is given once."""
        cells = self.cells(())
        touched = {box for box in {cell.box for cell in cells} if self._touches(rois, box)}
        parts = [
            cell._replace(plane=plane) for plane in planes for cell in cells if cell.box in touched
        ]
        readable = self.source.worker_readable
        results = map_tasks(self.outlines, parts, label="Outlining", worker_readable=readable)
        shared = SeenTwice(self)
        for part, (records, patches) in zip(parts, results, strict=True):
            found = self.chosen(shared.new(part, records), part.plane, sensitivity, rois)
            yield part, Outlines(found, patches)

    def chosen(
        self, records: Array, plane: Plane, sensitivity: float, rois: Sequence[Roi]
    ) -> Array:
        """Those found in the volume of `plane` that are sure enough, with centres in `rois`."""
        records = records[is_accepted(records, sensitivity)]
        centres, inside = records["centre"], np.zeros(len(records), bool)
        slices = np.rint(centres[:, 0]).clip(0, self.source.full_shape[0] - 1).astype(int)
        for z in np.unique(slices).tolist():
            inside[slices == z] = are_inside(
                centres[slices == z, 1:], rois, self.plane_at(plane, z)
            )
        kept: Array = records[inside]
        return kept

    def _touches(self, rois: Sequence[Roi], box: Box) -> bool:
        if not rois:
            return True
        edges = np.multiply(box, self.source.steps[1:] * 2).astype(int).tolist()
        covered = union_bounds(rois, Box(*edges).grown(1, 1) & self.source.raster.bounds)
        return any(union_mask(rois, piece, None).any() for piece in covered.split(2048, 2048))


class Searches(NamedTuple):
    """A search for each channel along the axis `c_axis`, since their objects may differ."""

    each: tuple[Search, ...]
    c_axis: int | None

    @classmethod
    def of(
        cls, image: Image, channel: str, sizes: Sequence[tuple[float, Polarity]], *, volume: bool
    ) -> Searches:
        """`sizes` holds the diameter and the polarity for each channel."""
        each = tuple(Search.of(image, channel, *size, volume=volume) for size in sizes)
        return cls(each, image.axes.index("C") if len(each) > 1 else None)

    def at(self, plane: Plane) -> Search:
        return self.each[0 if self.c_axis is None else plane[self.c_axis]]


class SeenTwice:
    """Drops an object on the border of a cell if an earlier cell has given it."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._plane: Plane | None = None
        self._given: dict[tuple[int, ...], Array] = {}

    def new(self, part: Part, records: Array) -> Array:
        search = self._search
        if part.plane != self._plane:
            self._plane, self._given = part.plane, {}
        centres = (records["centre"] + 0.5) / search.source.steps - 0.5
        rows = np.flatnonzero(search.depth_in(part, centres) < 2 * _SLACK)
        keep, depth = np.ones(len(records), bool), int(search.joins_slices)
        around = range(part.slices.start - depth, part.slices.stop + depth)
        for cell in search.cells(part.plane, around, part.box.grown(1, 1)):
            if (given := self._given.get((cell.slices.start, *cell.box))) is not None:
                gaps = np.abs(centres[rows, np.newaxis] - given).max(2)
                keep[rows] &= ~(gaps < 2 * _SLACK).any(1)
        self._given[part.slices.start, *part.box] = centres[rows[keep[rows]]]
        kept: Array = records[keep]
        return kept


def are_inside(places: Array, rois: Sequence[Roi], plane: Plane) -> Array:
    """Which rows of y and x in `plane` are in any of `rois`; without any, all."""
    if not (rois and len(places)):
        return np.ones(len(places), bool)
    pixels, inside = (places + 0.5).astype(int), np.zeros(len(places), bool)
    for box in Box(*pixels.min(0).tolist(), *(pixels.max(0) + 1).tolist()).split(2048, 2048):
        here = ((box[:2] <= pixels) & (pixels < box[2:])).all(1)
        if here.any():
            inside[here] = union_mask(rois, box, plane)[tuple((pixels[here] - box[:2]).T)]
    return inside
