"""The declared steps that judge peaks and pits by their height or by their area."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.engine.memory import check_memory
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.steps.hooks import GivingLabels
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.objects.area import (
    BYTES_PER_VOXEL,
    AreaOpened,
    AreaOpenedVolume,
    square_side,
    under_squares,
)
from napari_microprep.filters.objects.space import Space, volume_parameter
from napari_microprep.filters.objects.steps import (
    Neighbours,
    check_one_channel,
    neighbours_parameter,
)
from napari_microprep.filters.reconstruction.base import Reconstructing
from napari_microprep.filters.reconstruction.labels import marked_pieces
from napari_microprep.filters.reconstruction.levels import to_levels


class HMaxima(GivingLabels, Reconstructing):
    """Mark the peaks that stand at least h above the way to any higher one.

    The result is a mask of the top pixels of those peaks, which can serve as the markers of a
    watershed. Smaller bumps, such as noise, are left out.
    """

    name: ClassVar[str] = "h_maxima"
    title: ClassVar[str] = "H-maxima"

    h: float = parameter(
        gt=0, label="Height", unit=GREY_LEVELS, help="The minimum height of a peak."
    )
    connectivity: Neighbours = neighbours_parameter()  # type: ignore[assignment]
    volume: bool | None = volume_parameter()

    def wants_volume(self) -> bool:
        return bool(self.volume)

    def fitted(self, image: Image) -> Self:
        is_volume = Space.of(image, self.volume, self.connectivity).is_volume
        return Reconstructing.fitted(self.model_copy(update={"volume": is_volume}), image)

    def is_quick(self, image: Image) -> bool:
        return self.fitted(image).in_volume or super().is_quick(image)

    def check(self, image: Image) -> None:
        check_one_channel(self.name, image)
        super().check(image)

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(bool)

    def _lowered(self, pixels: Array) -> Array:
        if pixels.dtype.kind == "f":
            with np.errstate(over="ignore"):  # an h too small for the type must still lower it
                return to_levels(np.fmin(pixels - self.h, np.nextafter(pixels, -np.inf)), True)
        levels = to_levels(pixels, True)
        return levels - np.minimum(levels, min(math.ceil(self.h), np.iinfo(levels.dtype).max))

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return self._lowered(tile.pixels[tile.window.slices])

    def finish(self, pixels: Array, level: Array, out: Array) -> None:
        if pixels.dtype.kind == "f":
            out[...] = (level == self._lowered(pixels)) & (level != 0)
        else:
            np.greater_equal(to_levels(pixels, True) - level, math.ceil(self.h), out=out)

    def prepare(self, image: Image) -> Raster:
        space = Space.of(image, self.volume, self.connectivity)
        ranges: dict[Plane, list[float]] = {plane: [] for plane in space.planes(image.raster)}
        task, local = partial(_range, image.coverage), not image.coverage.worker_readable
        for plane, extremes in map_tiles(
            task, image.raster, label="Finding the range", small_results=not local
        ):
            ranges[space.first(plane)] += extremes
        flat = {p for p, found in ranges.items() if not found or max(found) - min(found) < self.h}
        planes = {plane for plane in image.raster.all_planes() if space.first(plane) in flat}
        return _Blanked(super().prepare(image), planes)


def _range(coverage: Coverage, pixels: Array, plane: Plane, box: Box) -> tuple[Plane, list[float]]:
    counted = coverage.counted(pixels, plane, box)
    values = pixels if counted is None else pixels[counted]
    return plane, [values.min().item(), values.max().item()] if values.size else []


class _Blanked(Derived):
    """False in the `planes` whose highest pixel is no peak, since all are nearly as high."""

    def __init__(self, source: Raster, planes: set[Plane]) -> None:
        super().__init__(source)
        self._blank = planes

    def read(self, plane: Plane, box: Box) -> Array:
        return np.zeros(box.shape, bool) if plane in self._blank else self.source.read(plane, box)


class _ByArea(Reconstructing):
    area: int = parameter(
        ge=1,
        le=1 << 50,
        label="Minimum area",
        unit="px",
        help="Details of fewer pixels are removed.",
    )
    connectivity: Neighbours = neighbours_parameter()  # type: ignore[assignment]
    volume: bool = parameter(False, help="Count the voxels of a detail across the slices.")

    def wants_volume(self) -> bool:
        return self.volume

    def _by_pieces(self, image: Image) -> bool:
        """Whether labelling does it, which needs no volume in memory."""
        return image.labels or (image.dtype == bool and self.by_dilation and self.in_volume)

    def check(self, image: Image) -> None:
        step = self.fitted(image)
        if step.in_volume and image.is_volume(True) and not step._by_pieces(image):
            check_memory(
                self.name, Space.of(image, True).whole(image.raster).shape, BYTES_PER_VOXEL
            )

    def margin(self) -> tuple[int, int]:
        return (square_side(self.area) // 2 + 1,) * 2

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"area": max(round(self.area / scale**2), 1)})

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        levels = to_levels(tile.pixels, self.by_dilation)
        levels = levels if tile.gaps is None else levels * ~tile.gaps
        marker = under_squares(levels, tile, frame, self.area)
        return np.maximum(marker, 1) if tile.pixels.dtype.kind == "f" else marker

    def prepare(self, image: Image) -> Raster:
        if self._by_pieces(image):
            return marked_pieces(image, image.raster, self.connectivity, self.area)
        kind = AreaOpenedVolume if self.in_volume else AreaOpened
        return kind(image, self, self.area, self.connectivity)


class AreaOpening(_ByArea):
    """Remove bright details of fewer pixels than a given area, whatever their shape.

    Each is lowered until it merges with its surroundings, and all other outlines stay as they
    are. In a mask or in labels, the small objects are removed.
    """

    name: ClassVar[str] = "area_opening"
    on_labels = "ids"


class AreaClosing(_ByArea):
    """Remove dark details of fewer pixels than a given area, whatever their shape.

    Each is raised until it merges with its surroundings, and all other outlines stay as they
    are. In a mask, the small holes are filled.
    """

    name: ClassVar[str] = "area_closing"

    @property
    def by_dilation(self) -> bool:
        return False
