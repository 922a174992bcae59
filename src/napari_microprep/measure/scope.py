"""What a measurement looks at: one grey channel, plane by plane and region by region."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import TypeVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import by_slices
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import paired_tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, check_rois, laid_over, union_mask, union_slab
from napari_microprep.engine.slices import by_volume
from napari_microprep.engine.table import Cell, Table, plane_cells, plane_columns
from napari_microprep.filters.colour.channels import ChannelName as Channel
from napari_microprep.filters.colour.channels import channel_parameter, single_channel
from napari_microprep.measure.basis import MEASURED_ON, SECTION, VOLUME, worded
from napari_microprep.measure.padding import find_padding
from napari_microprep.measure.pooling import FigureRow, FigureRows

__all__ = ["Channel", "Region", "Scope", "channel_parameter"]

Result = TypeVar("Result")

_PATCHES, _PATCH_SIDE = 256, 64
_MOST_SCATTERED, _SCATTERED_SIDE = 1024, 256


@dataclass(frozen=True)
class Region:
    """The pixels inside any of `rois`; without any, all pixels."""

    name: str
    rois: tuple[Roi, ...] = field(default=(), hash=False)  # hashing many would take long

    @cached_property
    def boxes(self) -> Array:
        """A row of y0, x0, y1 and x1 for each ROI."""
        return np.array([roi.bounds for roi in self.rois], np.int64).reshape(-1, 4)

    def bounds(self, box: Box) -> Box:
        """The part of `box` that the region can touch."""
        if not self.rois:
            return box
        if not len(near := self.boxes[_touching(self.boxes, box)]):
            return Box(box.y0, box.x0, box.y0, box.x0)
        return Box(*near[:, :2].min(axis=0).tolist(), *near[:, 2:].max(axis=0).tolist()) & box

    def mask(self, box: Box, plane: Plane = ()) -> Array:
        """Which pixels of `box` in `plane` are inside its ROIs."""
        return union_mask([self.rois[i] for i in _touching(self.boxes, box)], box, plane)

    def slab(self, box: Box, planes: Sequence[Plane]) -> Array:
        """As `mask` for each of `planes`, along a first axis. Never write to it."""
        return union_slab([self.rois[i] for i in _touching(self.boxes, box)], box, planes)

    def values(self, pixels: Array, plane: Plane, box: Box, counted: Array | None) -> Array:
        """Those of `pixels`, which fill `box`, that are inside and `counted`, as a vector."""
        part = self.bounds(box)
        window = part.within(box).slices
        pixels = pixels[window]
        inside = self.mask(part, plane) if self.rois else None
        if counted is not None:
            inside = counted[window] if inside is None else inside & counted[window]
        return pixels.ravel() if inside is None or inside.all() else pixels[inside]


def _touching(boxes: Array, box: Box) -> Array:
    """The indices of the rows of `boxes` that share a pixel with `box`."""
    starts, stops = np.maximum(boxes[:, :2], box[:2]), np.minimum(boxes[:, 2:], box[2:])
    return np.flatnonzero((starts < stops).all(axis=1))


class Scope:
    """The pixels of `image` that count: those that hold data, above the data bar, in the ROIs.

    Attributes
    ----------
    image
        The chosen channel, with its data bar.
    raster, coverage
        Its values without the data bar, and which of them hold data. A task that reads `raster`
        must ask ``coverage.counted``.
    whole, parts
        All the ROIs together, and each by itself. Without ROIs, both are the whole image.
    is_volume
        Whether the slices along Z are measured together. Their first plane then stands for them.
    """

    def __init__(
        self, image: Image, rois: tuple[Roi, ...], channel: str, volume: bool | None = False
    ) -> None:
        if image.dtype.kind == "c":
            raise ValueError("complex pixels cannot be measured: take the real or imaginary part")
        check_rois(rois, image.content)
        self.image = single_channel(image, channel)
        rois, content = laid_over(rois, self.image), self.image.without_data_bar()
        self.raster, self.coverage = content.raster, content.coverage
        self.planes = self.raster.all_planes()
        self.is_volume = self.image.is_volume(volume)
        self._sampled = False
        self.parts = _named_regions(rois) or [Region("whole image")]
        self.whole = self.parts[0] if len(self.parts) == 1 else Region("all ROIs", rois)

    @property
    def regions(self) -> list[Region]:
        """Each part, and then the whole if that is something else."""
        return self.parts if len(self.parts) == 1 else [*self.parts, self.whole]

    @property
    def pixel_area(self) -> float | None:
        """In µm², if known."""
        size = self.image.pixel_size
        return None if size is None else float(size[0] * size[1])

    @property
    def sides(self) -> tuple[float, ...] | None:
        """Those of a pixel, or of a voxel in a volume, in µm; None unless all are known."""
        size, depth = self.image.pixel_size, self.image.spacing.get("Z")
        if not self.is_volume:
            return size
        return (depth, *size) if depth and size else None

    @property
    def unit(self) -> str:
        """Of lengths."""
        return "µm" if self.sides else "px"

    def amount(self, pixels: float) -> float | None:
        """So many pixels in µm², or voxels in µm³, if that is known."""
        return pixels * math.prod(sides) if (sides := self.sides) else None

    def area_cells(self, pixels: int) -> tuple[Figure, Figure]:
        """So many pixels under the headings "pixels" and "area (µm²)"."""
        return Figure(pixels, "sum"), Figure(self.amount(pixels), "sum")

    def share(self, part: float, whole: float) -> Figure:
        """Of so many pixels; it has no value if there is nothing to take a share of."""
        return Figure.ratio(part, whole, self.amount(1) or 1)

    @property
    def size(self) -> int:
        """How many pixels a measurement has to look at."""
        boxes = (part.bounds(self.raster.bounds) for part in self.parts)
        return sum(box.area for box in boxes) * len(self.planes)

    def specimen(self) -> Scope:
        """The same scope without padding, and without a data bar that nobody declared."""
        twin = copy.copy(self)
        if (padding := find_padding(self.image)) is not None:
            twin.coverage = Coverage(gaps=padding)
        return twin

    def specimen_image(self) -> Image:
        """`image` above its data bar, with no data in any padding that this scope leaves out."""
        return self.image.without_data_bar().replace(gaps=self.coverage.gaps)

    def reading(self, raster: Raster, coverage: Coverage) -> Scope:
        """The same scope, but with other values at its pixels."""
        twin = copy.copy(self)
        twin.raster, twin.coverage = raster, coverage
        return twin

    def as_volume(self, volume: bool | None) -> Scope:
        """The same scope, with its slices measured together or apart."""
        twin = copy.copy(self)
        twin.is_volume = self.image.is_volume(volume)
        return twin

    def within(self, region: Region) -> Scope:
        """The same scope, with `region` as its only one."""
        twin = copy.copy(self)
        twin.parts, twin.whole = [region], region
        return twin

    def sampled(self) -> Scope:
        """The same scope, but reading only patches scattered over each region."""
        twin = copy.copy(self)
        twin._sampled = True
        return twin

    def only(self, planes: Sequence[Plane]) -> Scope:
        """The same scope, but reading only `planes`."""
        twin = copy.copy(self)
        twin.planes = list(planes)
        return twin

    def volumes(self) -> list[list[Plane]]:
        """The planes, in a list for each channel and time point. Each list shares a threshold."""
        return by_volume(self.image.axes, self.planes)

    def stacks(self) -> list[list[Plane]]:
        """The planes that are measured together: each volume, or else each plane by itself."""
        return self.volumes() if self.is_volume else [[plane] for plane in self.planes]

    def volume_name(self, plane: Plane) -> str | None:
        """For messages: the channel and time point of `plane`; None if there is only one."""
        axes, names = self.image.axes, self.image.channels
        parts = [
            f"channel {names[i]}" if a == "C" and names else f"{a}={i}"
            for a, i, count in zip(axes, plane, self.raster.planes, strict=False)
            if a != "Z" and count > 1
        ]
        return " ".join(parts) or None

    @property
    def plane_columns(self) -> tuple[str, ...]:
        """The whole-number columns T, Z and C, and the channel's name, as far as they exist."""
        return self._without_slice(plane_columns(self.image.metadata))

    def plane_cells(self, plane: Plane) -> tuple[Cell, ...]:
        """What `plane` has under `plane_columns`."""
        return self._without_slice(plane_cells(self.image.metadata, plane))

    def plane_name(self, plane: Plane) -> str | None:
        """Such as "Z=3 C=0"; None for a single picture or volume."""
        indices = tuple(f"{a}={i}" for a, i in zip(self.image.axes, plane, strict=False))
        return " ".join(self._without_slice(indices)) or None

    def _without_slice(self, cells: tuple[Result, ...]) -> tuple[Result, ...]:
        z = self.image.axes.index("Z") if self.is_volume else len(cells)
        return cells[:z] + cells[z + 1 :]

    @property
    def basis(self) -> str:
        """What a table says that it was measured on."""
        return VOLUME if self.is_volume else SECTION

    def table(
        self,
        columns: Sequence[str],
        groups: Iterable[tuple[Plane, Region, Iterable[FigureRow]]],
        *,
        with_basis: bool = True,
    ) -> Table:
        """The rows of `groups` between their places. `columns` are in the words of a section."""
        basis = [self.basis] * with_basis
        rows = [
            (self.plane_name(plane), region.name, *row, *basis, *self.plane_cells(plane))
            for plane, region, own in groups
            for row in own
        ]
        named = [*(worded(name, self.is_volume) for name in columns), *[MEASURED_ON] * with_basis]
        return Table(("plane", "region", *named, *self.plane_columns), FigureRows(rows))

    def tiles(self, shape: tuple[int, int] | None = None) -> list[tuple[Plane, Box]]:
        """The tiles that the ROIs touch, trimmed to them."""
        if self._sampled:
            return self._patches()
        shape = shape or paired_tile_shape(self.raster)
        grid = self.whole.bounds(self.raster.bounds).split(*shape)
        boxes = [part for box in grid if (part := self.whole.bounds(box)).area]
        return [(plane, box) for plane in self.planes for box in boxes]

    def _patches(self) -> list[tuple[Plane, Box]]:
        """One at a random place in each of equal runs of cells, so that all are equally likely."""
        rng, side = np.random.default_rng(0), _PATCH_SIDE
        boxes = [box for part in self.parts if (box := part.bounds(self.raster.bounds)).area]
        per_pixel = max(_PATCHES / len(self.planes), 16) / sum(box.area for box in boxes)
        patches = []
        for plane, box in product(self.planes, boxes):
            grid = box.snapped(side, side)
            cells, count = grid.area // side**2, math.ceil(per_pixel * box.area)
            picks = np.unique(((np.arange(count) + rng.random(count)) * cells / count).astype(int))
            for row, column in (divmod(pick, grid.shape[1] // side) for pick in picks.tolist()):
                cell = Box(0, 0, side, side).shifted(grid.y0 + row * side, grid.x0 + column * side)
                patches.append((plane, cell & box))
        return patches

    def map(
        self,
        function: Callable[[Raster, Plane, Box], Result],
        tiles: Sequence[tuple[Plane, Box]],
        label: str,
    ) -> Generator[Result, None, None]:
        """Yield ``function(raster, plane, box)`` for each of `tiles`, in order."""
        self.raster.prepare()
        self.coverage.prepare()
        raster = by_slices(self.raster)
        task = partial(_on_tile, function, raster)
        readable = raster.worker_readable and self.coverage.worker_readable
        return map_tasks(task, tiles, label=label, worker_readable=readable, brief=True)

    def scattered(
        self, function: Callable[[Array, Array | None], Result], label: str
    ) -> Iterator[Result]:
        """Yield ``function(values, counted)`` for tiles in a fixed random order, for a first look.

        They lie all over the image, so that what they show does not depend on the ROIs.
        """
        boxes = list(self.raster.bounds.split(_SCATTERED_SIDE, _SCATTERED_SIDE))
        count = len(self.planes) * len(boxes)
        picks = np.random.default_rng(0).choice(count, min(count, _MOST_SCATTERED), replace=False)
        tiles = [(self.planes[i // len(boxes)], boxes[i % len(boxes)]) for i in picks.tolist()]
        return self.map(partial(_with_counted, function, self.coverage), tiles, label)

    def summarise(
        self, function: Callable[[Array], Result], label: str
    ) -> Iterator[tuple[Plane, Region, Result]]:
        """Read each tile once, and yield `function` of its values in each region it touches."""
        regions, tiles = self.regions, self.tiles()
        boxes = np.array([region.bounds(self.raster.bounds) for region in regions])
        task = partial(_summarise, function, regions, boxes, self.coverage)
        results = self.map(task, tiles, label)
        for summaries, (plane, _) in zip(results, tiles, strict=True):
            for index, summary in summaries.items():
                yield plane, regions[index], summary


def _named_regions(rois: Sequence[Roi]) -> list[Region]:
    """A region for each ROI. Tables know a region by its name, so no two have the same."""
    regions, taken = [], {"all ROIs"}
    for number, roi in enumerate(rois, start=1):
        name = roi.name or f"ROI {number}"
        while name in taken:
            name += f" ({number})"
        taken.add(name)
        regions.append(Region(name, (roi,)))
    return regions


def _on_tile(
    function: Callable[[Raster, Plane, Box], Result], raster: Raster, tile: tuple[Plane, Box]
) -> Result:
    return function(raster, *tile)


def _with_counted(
    function: Callable[[Array, Array | None], Result],
    coverage: Coverage,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> Result:
    pixels = raster.read(plane, box)
    return function(pixels, coverage.counted(pixels, plane, box))


def _summarise(
    function: Callable[[Array], Result],
    regions: list[Region],
    boxes: Array,
    coverage: Coverage,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> dict[int, Result]:
    pixels = raster.read(plane, box)
    counted = coverage.counted(pixels, plane, box)
    return {
        index: function(regions[index].values(pixels, plane, box, counted))
        for index in _touching(boxes, box).tolist()
    }
