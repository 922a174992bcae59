"""The declared geodesic steps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.parameters import MAX_ITERATIONS, MAX_MARGIN, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import FootprintParameter
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.reconstruction.base import Connectivity, Geodesic, Reconstructing
from napari_microprep.filters.reconstruction.marker import MarkerImage, MarkerParameter, seeded
from napari_microprep.filters.reconstruction.order_keys import to_levels
from napari_microprep.filters.reconstruction.raster import Reconstructed


def _connectivity(default: int = 8, between: str = "Pixels") -> Any:
    return parameter(
        default,
        label="Neighbours",
        advanced=True,
        help=f"{between} touch at sides and corners (8), at sides only (4), "
        "or as a footprint says, which must hold its anchor.",
    )


class _Marked(Geodesic):
    marker: MarkerParameter = parameter(
        help="Where to start: an image file of the same size, or seeds such as "
        "points:Y,X,Y,X or rectangle:Y0,X0,Y1,X1 (several joined by ';')."
    )

    def check(self, image: Image) -> None:
        self.marker.check(image)

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return self.marker.levels(tile, mask, self.by_dilation)

    def prepare(self, image: Image) -> Any:
        if isinstance(self.marker, MarkerImage):
            self.marker.image.raster.prepare()


class _IteratedGeodesic(_Marked):
    size: int = parameter(1, ge=1, le=MAX_MARGIN, unit="steps", help="How far the marker spreads.")
    connectivity: Connectivity = _connectivity()

    def margin(self) -> tuple[int, int]:
        rows, columns = self.neighbours.reach
        return self.size * rows, self.size * columns

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"size": max(round(self.size / scale), 1)})

    def apply(self, tile: Tile, out: Array) -> None:
        level, mask = self.levels(replace(tile, target=tile.box), tile.box)
        for _ in range(self.size):
            check_cancelled()
            earlier, level = level, dilated(level, self.neighbours, tile.box.within(tile.box))
            np.minimum(level, mask, out=level)
            if np.array_equal(level, earlier):
                break
        self.finish(tile.pixels[tile.window.slices], level[tile.window.slices], out)


class GeodesicDilation(_IteratedGeodesic):
    """Grow a marker by a number of steps, never above the image."""

    name: ClassVar[str] = "geodesic_dilation"


class GeodesicErosion(_IteratedGeodesic):
    """Erode a marker by a number of steps, never below the image."""

    name: ClassVar[str] = "geodesic_erosion"

    @property
    def by_dilation(self) -> bool:
        return False


class Reconstruction(_Marked, Reconstructing):
    """Keep only the parts of the image that are connected to a marker.

    By dilation the marker grows under the image until nothing changes, which keeps the bright
    objects that it touches. By erosion it sinks onto the image, which keeps the dark ones.
    """

    name: ClassVar[str] = "reconstruction"
    preview_margin: ClassVar[int] = 1024  # a seed anywhere in view should reach all of the view

    method: Literal["dilation", "erosion"] = parameter(
        "dilation", help="Dilation keeps marked bright objects, erosion marked dark ones."
    )
    connectivity: Connectivity = _connectivity()

    @property
    def by_dilation(self) -> bool:
        return self.method == "dilation"

    def prepare(self, image: Image) -> Reconstructed:
        super().prepare(image)
        in_memory = (
            isinstance(self.marker, MarkerImage) and not self.marker.image.raster.worker_readable
        )
        return Reconstructed(
            image.raster, self, worker_readable=image.raster.worker_readable and not in_memory
        )


class _ByReconstruction(Reconstructing):
    footprint: FootprintParameter = parameter(
        "disk:5", help="Details that this shape does not fit into are removed."
    )
    iterations: int = parameter(
        1, ge=1, le=MAX_ITERATIONS, help="How many times the footprint is applied first."
    )
    connectivity: Connectivity = _connectivity()

    def margin(self) -> tuple[int, int]:
        (rows, columns), (down, across) = self.footprint.reach, super().margin()
        return self.iterations * rows + down, self.iterations * columns + across

    def at_scale(self, scale: float) -> Self:
        # Fewer rounds first: a small footprint that is repeated would else shrink to nothing.
        rounds = max(round(self.iterations / scale), 1)
        footprint = self.footprint.at_scale(scale * rounds / self.iterations)
        return self.model_copy(update={"footprint": footprint, "iterations": rounds})

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        shrink = eroded if self.by_dilation else dilated
        marker = shrink(tile.pixels, self.footprint, tile.window, iterations=self.iterations)
        return to_levels(marker, self.by_dilation)


class OpeningByReconstruction(_ByReconstruction):
    """Remove bright details smaller than the footprint, and keep all other outlines.

    The image is eroded, and what survives grows back under the image.
    """

    name: ClassVar[str] = "opening_by_reconstruction"


class ClosingByReconstruction(_ByReconstruction):
    """Remove dark details smaller than the footprint, and keep all other outlines.

    The image is dilated, and then sinks back onto the image.
    """

    name: ClassVar[str] = "closing_by_reconstruction"

    @property
    def by_dilation(self) -> bool:
        return False


class _BorderSeeded(Reconstructing):
    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        on_frame = np.ones(tile.target.shape, bool)
        if (inner := frame.grown(-1, -1) & tile.target).area:
            on_frame[inner.within(tile.target).slices] = False
        return seeded(on_frame, mask, tile.pixels.dtype)


class FillHoles(_BorderSeeded):
    """Fill dark areas that have no way out to the edge of the image.

    In a grey image, each hollow is filled up to the level at which it would spill.
    """

    name: ClassVar[str] = "fill_holes"

    connectivity: Connectivity = _connectivity(4, "Dark pixels")

    @property
    def by_dilation(self) -> bool:
        return False

    def unreached(self, pixels: Array) -> Array:
        return pixels


class ClearBorder(_BorderSeeded):
    """Remove bright objects that touch the edge of the image.

    In a grey image, what is left is how far each object rises above its surroundings.
    """

    name: ClassVar[str] = "clear_border"

    connectivity: Connectivity = _connectivity()

    def finish(self, pixels: Array, level: Array, out: Array) -> None:
        if out.dtype.kind != "f":
            height = to_levels(pixels, True) - level
            out[...] = (
                np.minimum(height, np.iinfo(out.dtype).max) if out.dtype.kind == "i" else height
            )
            return
        super().finish(pixels, level, out)
        cleared = pixels == out  # infinities too
        with np.errstate(invalid="ignore", over="ignore"):
            np.subtract(pixels, out, out=out)
        out[cleared] = 0
