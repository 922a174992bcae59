"""What the geodesic steps share: connectivity, the marker's levels, and previews."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.memory import check_memory
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.engine.selecting import select
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint, FootprintParameter, as_footprint
from napari_microprep.filters.morphology.erode_dilate import dilated
from napari_microprep.filters.reconstruction.border_graph import Cells
from napari_microprep.filters.reconstruction.levels import (
    from_levels,
    to_levels,
    unmarked,
)
from napari_microprep.filters.reconstruction.raster import Reconstructed
from napari_microprep.filters.reconstruction.volume import ReconstructedVolume, bytes_per_voxel

MAX_REACH = 100
"""Seams are as wide as the connectivity reaches, and all are held in memory."""
EXACT_PREVIEW_BYTES = 40 << 20


def _touching(axes: int, most_differing: int) -> Footprint:
    return Footprint(np.abs(np.indices((3,) * axes) - 1).sum(axis=0) <= most_differing)


_NEIGHBOURS = {
    4: _touching(2, 1),
    8: _touching(2, 2),
    6: _touching(3, 1),
    18: _touching(3, 2),
    26: _touching(3, 3),
}


def _as_connectivity(value: Any, info: Any) -> int | Footprint:
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if isinstance(value, Integral | float) or value is None:
        if value not in _NEIGHBOURS:
            raise ValueError(
                f"connectivity must be 8, 4 or a footprint, or in 3-D 26, 18 or 6, not {value!r}"
            )
        return int(value)  # type: ignore[arg-type]
    footprint = as_footprint(value, Files.of(info))
    if not footprint.mask[footprint.anchor]:
        raise ValueError("connectivity must hold its anchor, or the marker would never settle")
    if max(footprint.reaches) > MAX_REACH:
        raise ValueError(f"connectivity may reach at most {MAX_REACH} pixels from its anchor")
    return footprint


def in_volume(connectivity: int | Footprint) -> int | Footprint:
    """The like of a connectivity in 3-D: faces for sides, and with corners for corners."""
    if isinstance(connectivity, Footprint):
        return connectivity.in_volume()
    return {4: 6, 8: 26}.get(connectivity, connectivity)


def _as_data(connectivity: int | Footprint, info: Any) -> Any:
    if isinstance(connectivity, int):
        return connectivity
    adapter = TypeAdapter(FootprintParameter, config={"arbitrary_types_allowed": True})
    return adapter.dump_python(connectivity, context=Files.of(info))


Connectivity = Annotated[
    int | Footprint, PlainValidator(_as_connectivity), PlainSerializer(_as_data)
]


class Geodesic(Step):
    """A marker that spreads under the image if `by_dilation`, and else over it."""

    handles_gaps: ClassVar[bool] = True

    if TYPE_CHECKING:  # each step declares it, after its main parameters
        connectivity: Connectivity

    @property
    def by_dilation(self) -> bool:
        return True

    @property
    def neighbours(self) -> Footprint:
        """Where a pixel spreads to. Erosion looks at x + s, and so spreads by -s."""
        given = self.connectivity
        footprint = given if isinstance(given, Footprint) else _NEIGHBOURS[given]
        return footprint if self.by_dilation else footprint.mirrored()

    @property
    def in_volume(self) -> bool:
        return len(self.neighbours.shape) == 3

    def wants_volume(self) -> bool:
        """Whether another parameter than the connectivity asks for 3-D."""
        return False

    def check(self, image: Image) -> None:
        if self.in_volume or self.wants_volume():
            image.is_volume(True)

    def fitted(self, image: Image) -> Self:
        given = in_volume(self.connectivity) if self.wants_volume() else self.connectivity
        if isinstance(given, Footprint):
            given = given.fitted(image.voxel)
        return self.model_copy(update={"connectivity": given})

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        """The marker over ``tile.target``, given the image's bounds and its levels there."""
        raise NotImplementedError

    def levels(self, tile: Tile, frame: Box) -> tuple[Array, Array]:
        """The marker and the image over ``tile.target``. Where either has no data, both are 0."""
        mask = to_levels(tile.pixels[tile.window.slices], self.by_dilation)
        marker = self.marker_levels(tile, frame, mask)
        if tile.gaps is not None:
            has_data = ~tile.gaps[tile.window.slices]
            marker, mask = marker * has_data, mask * has_data
        if tile.pixels.dtype.kind == "f" and not (marker.all() and mask.all()):
            missing = np.minimum(marker, mask) == 0
            marker[missing] = mask[missing] = 0
        return marker, mask

    def finish(self, pixels: Array, level: Array, out: Array) -> None:
        """Fill `out` from the final `level` of `pixels`."""
        from_levels(level, self.by_dilation, out)
        if out.dtype.kind == "f" and not (reached := level != unmarked(out.dtype)).all():
            select(reached, out, self.unreached(pixels), out)

    def unreached(self, pixels: Array) -> Array:
        """Floats have no lowest or highest value for pixels that no seed reaches: 0 or 1 serve."""
        return np.minimum(pixels, 0) if self.by_dilation else np.maximum(pixels, 1)


class Reconstructing(GlobalStep, Geodesic):
    """The marker spreads until nothing changes."""

    starts_at_faces: ClassVar[bool] = False
    """Whether, in a volume, the marker also equals the image in the first and the last slice."""

    def check(self, image: Image) -> None:
        Geodesic.check(self, image)
        if self.fitted(image).in_volume and not image.labels:
            shape = image.shape[image.axes.index("Z")], *image.content.shape
            check_memory(self.name, shape, bytes_per_voxel(image))
        if image.labels and isinstance(self.connectivity, Footprint):
            raise ValueError("the connectivity of labels must be a number, not a footprint")

    @property
    def symmetric(self) -> bool:
        """Whether every step to a neighbour can be taken back."""
        offsets = self.neighbours.offsets()
        return np.array_equal(offsets, -offsets[::-1])

    def margin(self) -> tuple[int, int]:
        """How far `start` looks."""
        return self.neighbours.reach

    def start(self, tile: Tile, frame: Box, level: Array, mask: Array) -> None:
        """Fill `level` and `mask` for ``tile.target``, the first no higher than the second."""
        around = tile.target.grown(*self.neighbours.reach) & tile.box
        marker, image = self.levels(replace(tile, target=around), frame)
        window = tile.target.within(around)
        mask[...] = image[window.slices]
        # By the definition, a marker above the image spreads once before it is cut down.
        above = (marker > image).any()
        marker = dilated(marker, self.neighbours, window.slices) if above else marker[window.slices]
        np.minimum(marker, mask, out=level)

    def block_shape(self, content: Box) -> tuple[int, int]:
        side = Cells.covering(content, self.neighbours.reach).side
        return side, side

    def prepare(self, image: Image) -> Raster:
        return ReconstructedVolume(image, self) if self.in_volume else Reconstructed(image, self)

    def is_quick(self, image: Image) -> bool:
        if self.in_volume or self.wants_volume():  # no part of a slice shows what it will be
            return True
        return image.raster.bounds.area * image.raster.pixel_bytes <= EXACT_PREVIEW_BYTES
