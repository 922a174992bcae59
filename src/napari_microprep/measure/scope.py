"""What a measurement looks at: one grey channel, plane by plane and region by region."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.roi import Roi, check_rois, union_bounds, union_mask
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.point.steps import luminance

Result = TypeVar("Result")

Channel = Literal["luminance", "red", "green", "blue"]

_PATCHES, _PATCH_SIDE = 64, 128


def channel_parameter() -> Any:
    """The declaration of a `Channel` field."""
    return parameter("luminance", advanced=True, help="What to measure of a colour image.")


def one_channel(pixels: Array, channel: Channel) -> Array:
    """The grey values of a tile, whether or not it has a colour axis."""
    if pixels.ndim == 3 and pixels.shape[-1] >= 3 and channel != "luminance":
        return pixels[..., ("red", "green", "blue").index(channel)]
    return luminance(pixels)


class _OneChannel(Derived):
    def __init__(self, source: Raster, channel: Channel) -> None:
        super().__init__(source, samples=0)
        self.channel = channel

    def read(self, plane: Plane, box: Box) -> Array:
        return one_channel(self.source.read(plane, box), self.channel)


@dataclass(frozen=True)
class Region:
    """The pixels inside any of `rois`; without any, all pixels."""

    name: str
    rois: tuple[Roi, ...] = ()

    def bounds(self, box: Box) -> Box:
        """The part of `box` that the region can touch."""
        return union_bounds(self.rois, box) if self.rois else box

    def values(self, pixels: Array, box: Box) -> Array:
        """Those of `pixels`, which fill `box`, that are inside, as a vector."""
        part = self.bounds(box)
        pixels = pixels[part.within(box).slices]
        inside = union_mask(self.rois, part) if self.rois else None
        return pixels.ravel() if inside is None or inside.all() else pixels[inside]


class Scope:
    """The pixels of `image` that count: above the data bar and inside the ROIs.

    Attributes
    ----------
    raster
        The grey values, without the data bar.
    whole, parts
        All the ROIs together, and each by itself. Without ROIs, both are the whole image.
    """

    def __init__(self, image: Image, rois: tuple[Roi, ...], channel: Channel) -> None:
        if image.dtype.kind == "c":
            raise ValueError("complex pixels cannot be measured: take the real or imaginary part")
        check_rois(rois, image.content)
        raster = image.without_data_bar().raster
        self.raster = _OneChannel(raster, channel) if raster.samples else raster
        self.image = image
        self._sampled = False
        self.parts = [Region(f"ROI {i}", (roi,)) for i, roi in enumerate(rois, start=1)]
        self.parts = self.parts or [Region("whole image")]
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
        return sum(box.area for box in boxes) * math.prod(self.raster.planes)

    def sampled(self) -> Scope:
        """The same scope, but reading only patches scattered over each region."""
        twin = copy.copy(self)
        twin._sampled = True
        return twin

    def plane_name(self, plane: Plane) -> str | None:
        """Such as "Z=3 C=0"; None for a single picture."""
        return " ".join(f"{a}={i}" for a, i in zip(self.image.axes, plane, strict=False)) or None

    def tiles(self, shape: tuple[int, int] | None = None) -> list[tuple[Plane, Box]]:
        """The tiles that the ROIs touch, trimmed to them."""
        if self._sampled:
            return self._patches()
        grid = self.whole.bounds(self.raster.bounds).split(*(shape or tile_shape(self.raster)))
        boxes = [part for box in grid if (part := self.whole.bounds(box)).area]
        return [(plane, box) for plane in self.raster.all_planes() for box in boxes]

    def _patches(self) -> list[tuple[Plane, Box]]:
        planes, rng = self.raster.all_planes(), np.random.default_rng(0)
        count = math.ceil(_PATCHES / len(planes) / len(self.parts))
        return [
            (plane, Box(y, x, y + 1, x + 1).snapped(_PATCH_SIDE, _PATCH_SIDE) & bounds)
            for plane in planes
            for part in self.parts
            if (bounds := part.bounds(self.raster.bounds)).area
            for y, x in rng.integers(bounds[:2], bounds[2:], (count, 2)).tolist()
        ]

    def map(
        self,
        function: Callable[[Raster, Plane, Box], Result],
        tiles: Sequence[tuple[Plane, Box]],
        label: str,
    ) -> Generator[Result, None, None]:
        """Yield ``function(raster, plane, box)`` for each of `tiles`, in order."""
        self.raster.prepare()
        task = partial(_on_tile, function, self.raster)
        return map_tasks(task, tiles, label=label, worker_readable=self.raster.worker_readable)

    def summarise(
        self, function: Callable[[Array], Result], label: str
    ) -> Iterator[tuple[Plane, Region, Result]]:
        """Read each tile once, and yield `function` of its values in each region it touches."""
        regions, tiles = self.regions, self.tiles()
        results = self.map(partial(_summarise, function, regions), tiles, label)
        for summaries, (plane, _) in zip(results, tiles, strict=True):
            for index, summary in summaries.items():
                yield plane, regions[index], summary


def _on_tile(
    function: Callable[[Raster, Plane, Box], Result], raster: Raster, tile: tuple[Plane, Box]
) -> Result:
    return function(raster, *tile)


def _summarise(
    function: Callable[[Array], Result],
    regions: list[Region],
    raster: Raster,
    plane: Plane,
    box: Box,
) -> dict[int, Result]:
    pixels = raster.read(plane, box)
    return {
        index: function(region.values(pixels, box))
        for index, region in enumerate(regions)
        if region.bounds(box).area
    }
