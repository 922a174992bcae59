"""What a measurement looks at: one grey channel, plane by plane and region by region."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.roi import Roi, check_rois, union_bounds, union_mask
from napari_microprep.engine.table import Cell, plane_cells, plane_columns
from napari_microprep.filters.colour.channels import ChannelName as Channel
from napari_microprep.filters.colour.channels import channel_parameter, single_channel

__all__ = ["Channel", "Region", "Scope", "channel_parameter"]

Result = TypeVar("Result")

_PATCHES, _PATCH_SIDE = 256, 64


@dataclass(frozen=True)
class Region:
    """The pixels inside any of `rois`; without any, all pixels."""

    name: str
    rois: tuple[Roi, ...] = ()

    def bounds(self, box: Box) -> Box:
        """The part of `box` that the region can touch."""
        return union_bounds(self.rois, box) if self.rois else box

    def values(self, pixels: Array, box: Box, counted: Array | None = None) -> Array:
        """Those of `pixels`, which fill `box`, that are inside and `counted`, as a vector."""
        part = self.bounds(box)
        window = part.within(box).slices
        pixels = pixels[window]
        inside = union_mask(self.rois, part) if self.rois else None
        if counted is not None:
            inside = counted[window] if inside is None else inside & counted[window]
        return pixels.ravel() if inside is None or inside.all() else pixels[inside]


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
    """

    def __init__(self, image: Image, rois: tuple[Roi, ...], channel: str) -> None:
        if image.dtype.kind == "c":
            raise ValueError("complex pixels cannot be measured: take the real or imaginary part")
        check_rois(rois, image.content)
        self.image = single_channel(image, channel)
        content = self.image.without_data_bar()
        self.raster, self.coverage = content.raster, content.coverage
        self.planes = self.raster.all_planes()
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
    def size(self) -> int:
        """How many pixels a measurement has to look at."""
        boxes = (part.bounds(self.raster.bounds) for part in self.parts)
        return sum(box.area for box in boxes) * len(self.planes)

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
        groups: dict[Plane, list[Plane]] = {}
        for plane in self.planes:
            key = tuple(i for a, i in zip(self.image.axes, plane, strict=False) if a != "Z")
            groups.setdefault(key, []).append(plane)
        return list(groups.values())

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
        return plane_columns(self.image.metadata)

    def plane_cells(self, plane: Plane) -> tuple[Cell, ...]:
        """What `plane` has under `plane_columns`."""
        return plane_cells(self.image.metadata, plane)

    def plane_name(self, plane: Plane) -> str | None:
        """Such as "Z=3 C=0"; None for a single picture."""
        return " ".join(f"{a}={i}" for a, i in zip(self.image.axes, plane, strict=False)) or None

    def tiles(self, shape: tuple[int, int] | None = None) -> list[tuple[Plane, Box]]:
        """The tiles that the ROIs touch, trimmed to them."""
        if self._sampled:
            return self._patches()
        grid = self.whole.bounds(self.raster.bounds).split(*(shape or tile_shape(self.raster)))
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
        task = partial(_on_tile, function, self.raster)
        readable = self.raster.worker_readable and self.coverage.worker_readable
        return map_tasks(task, tiles, label=label, worker_readable=readable, brief=True)

    def summarise(
        self, function: Callable[[Array], Result], label: str
    ) -> Iterator[tuple[Plane, Region, Result]]:
        """Read each tile once, and yield `function` of its values in each region it touches."""
        regions, tiles = self.regions, self.tiles()
        results = self.map(partial(_summarise, function, regions, self.coverage), tiles, label)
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


def _summarise(
    function: Callable[[Array], Result],
    regions: list[Region],
    coverage: Coverage,
    raster: Raster,
    plane: Plane,
    box: Box,
) -> dict[int, Result]:
    pixels = raster.read(plane, box)
    counted = coverage.counted(pixels, plane, box)
    return {
        index: function(region.values(pixels, box, counted))
        for index, region in enumerate(regions)
        if region.bounds(box).area
    }
