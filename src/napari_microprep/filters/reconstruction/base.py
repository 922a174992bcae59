"""What the geodesic steps share: connectivity, the marker's levels, and previews."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter

from napari_microprep.engine.box import Box
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Raster
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint, FootprintParameter, as_footprint
from napari_microprep.filters.morphology.erode_dilate import dilated
from napari_microprep.filters.reconstruction.border_graph import Cells
from napari_microprep.filters.reconstruction.order_keys import (
    from_levels,
    to_levels,
    unmarked,
)
from napari_microprep.filters.reconstruction.raster import Reconstructed

MAX_REACH = 100
"""Seams are as wide as the connectivity reaches, and all are held in memory."""
EXACT_PREVIEW_BYTES = 40 << 20

_NEIGHBOURS = {4: Footprint([[0, 1, 0], [1, 1, 1], [0, 1, 0]]), 8: Footprint(np.ones((3, 3)))}


def _as_connectivity(value: Any, info: Any) -> int | Footprint:
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if isinstance(value, Integral | float) or value is None:
        if value not in _NEIGHBOURS:
            raise ValueError(f"connectivity must be 8, 4 or a footprint, not {value!r}")
        return int(value)  # type: ignore[arg-type]
    footprint = as_footprint(value, Files.of(info))
    if not footprint.mask[footprint.anchor]:
        raise ValueError("connectivity must hold its anchor, or the marker would never settle")
    if max(footprint.reach) > MAX_REACH:
        raise ValueError(f"connectivity may reach at most {MAX_REACH} pixels from its anchor")
    return footprint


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
        if out.dtype.kind == "f" and (unreached := level == unmarked(out.dtype)).any():
            out[unreached] = self.unreached(pixels[unreached])

    def unreached(self, pixels: Array) -> Array:
        """Floats have no lowest or highest value for pixels that no seed reaches: 0 or 1 serve."""
        return np.minimum(pixels, 0) if self.by_dilation else np.maximum(pixels, 1)


class Reconstructing(GlobalStep, Geodesic):
    """The marker spreads until nothing changes."""

    def check(self, image: Image) -> None:
        super().check(image)
        if image.labels and isinstance(self.connectivity, Footprint):
            raise ValueError("the connectivity of labels must be 4 or 8, not a footprint")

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
        marker = dilated(marker, self.neighbours, window) if above else marker[window.slices]
        np.minimum(marker, mask, out=level)

    def block_shape(self, content: Box) -> tuple[int, int]:
        side = Cells.covering(content, self.neighbours.reach).side
        return side, side

    def prepare(self, image: Image) -> Raster:
        return Reconstructed(image, self)

    def is_quick(self, image: Image) -> bool:
        return image.raster.bounds.area * image.raster.pixel_bytes <= EXACT_PREVIEW_BYTES
