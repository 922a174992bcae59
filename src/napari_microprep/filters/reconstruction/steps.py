"""The declared geodesic steps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.coverage import Gaps
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import check_cancelled, warn
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.steps.applying import nan_at
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import MAX_ITERATIONS, MAX_MARGIN, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import FootprintParameter
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.morphology.steps import Erosion
from napari_microprep.filters.objects.foreground import foreground
from napari_microprep.filters.reconstruction.base import Connectivity, Geodesic, Reconstructing
from napari_microprep.filters.reconstruction.labels import filled_labels, marked_pieces
from napari_microprep.filters.reconstruction.marker import (
    MarkerParameter,
    SeedIds,
    Seeds,
    marker_levels,
    seeded,
)
from napari_microprep.filters.reconstruction.order_keys import to_levels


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
        super().check(image)
        if isinstance(self.marker, Seeds):
            self.marker.check(image)
        elif self.marker.image.raster.colours not in (1, image.raster.colours):
            shapes = f"{self.marker.image.shape} and the image {image.shape}"
            raise ValueError(f"the marker has shape {shapes}: they must match")

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return marker_levels(self.marker, tile, mask, self.by_dilation)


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
    In labels, the objects that the marker touches are kept.
    """

    name: ClassVar[str] = "reconstruction"
    on_labels = "ids"
    preview_margin: ClassVar[int] = 1024  # a seed anywhere in view should reach all of the view

    method: Literal["dilation", "erosion"] = parameter(
        "dilation", help="Dilation keeps marked bright objects, erosion marked dark ones."
    )
    connectivity: Connectivity = _connectivity()

    @property
    def by_dilation(self) -> bool:
        return self.method == "dilation"

    def check(self, image: Image) -> None:
        super().check(image)
        if image.labels and not self.by_dilation:
            raise ValueError("labels have no dark objects: reconstruct them by dilation")

    def prepare(self, image: Image) -> Raster:
        if not image.labels:
            return super().prepare(image)
        if isinstance(self.marker, Seeds):
            return marked_pieces(image, SeedIds(self.marker, image.content), self.connectivity)
        return marked_pieces(image, foreground(self.marker.image), self.connectivity)

    def localised(self, tile: Tile) -> Self:
        step = super().localised(tile)
        if isinstance(self.marker, Input):
            return step
        ids = Image(self.marker.ids(tile.box, tile.scale), labels=True)
        return step.model_copy(update={"marker": Input(ids, id(ids))})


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
        pixels = tile.pixels if tile.gaps is None else nan_at(tile.pixels, tile.gaps)
        marker = shrink(pixels, self.footprint, tile.window, iterations=self.iterations)
        if marker.dtype != tile.pixels.dtype:
            marker = as_dtype(marker, tile.pixels.dtype)
        return to_levels(marker, self.by_dilation)


class OpeningByReconstruction(_ByReconstruction):
    """Remove bright details smaller than the footprint, and keep all other outlines.

    The image is eroded, and what survives grows back under the image. In labels, the objects that
    the footprint does not fit into are removed.
    """

    name: ClassVar[str] = "opening_by_reconstruction"
    on_labels = "ids"

    def prepare(self, image: Image) -> Raster:
        if not image.labels:
            return super().prepare(image)
        cores = Erosion.create(footprint=self.footprint, iterations=self.iterations)(image)
        return marked_pieces(image, cores.raster, self.connectivity)


class ClosingByReconstruction(_ByReconstruction):
    """Remove dark details smaller than the footprint, and keep all other outlines.

    The image is dilated, and then sinks back onto the image.
    """

    name: ClassVar[str] = "closing_by_reconstruction"

    @property
    def by_dilation(self) -> bool:
        return False


class _Frame(Raster):
    """True at the outermost pixels."""

    def __init__(self, bounds: Box) -> None:
        super().__init__(bounds.shape, bool, has_samples=False)

    def read(self, plane: Plane, box: Box) -> Array:
        on_frame = np.ones(box.shape, bool)
        if (inner := self.bounds.grown(-1, -1) & box).area:
            on_frame[inner.within(box).slices] = False
        return on_frame


class _BorderSeeded(Reconstructing):
    on_labels = "ids"

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return seeded(_Frame(frame).read((), tile.target), mask, tile.pixels.dtype)

    def prepare(self, image: Image) -> Raster:
        if image.coverage and _is_framed_by_gaps(image):
            warn(
                f"{self.title} changed nothing, since pixels without data surround the image and "
                "nothing in it reaches the edge: crop it first"
            )
        return self.from_frame(image)

    def from_frame(self, image: Image) -> Raster:
        return super().prepare(image)


def _is_framed_by_gaps(image: Image) -> bool:
    gaps, (rows, columns) = Gaps(image.raster, image.coverage), image.content.shape
    lines = [Box(y, 0, y + 1, columns) for y in (0, rows - 1)]
    lines += [Box(0, x, rows, x + 1) for x in (0, columns - 1)]
    return all(gaps.read(plane, line).all() for plane in gaps.all_planes() for line in lines)


class FillHoles(_BorderSeeded):
    """Fill dark areas that have no way out to the edge of the image.

    In a grey image, each hollow is filled up to the level at which it would spill. In
    labels, a hole goes to the label that surrounds it.
    """

    name: ClassVar[str] = "fill_holes"

    connectivity: Connectivity = _connectivity(4, "Dark pixels")

    @property
    def by_dilation(self) -> bool:
        return False

    def unreached(self, pixels: Array) -> Array:
        return pixels

    def from_frame(self, image: Image) -> Raster:
        if image.labels:
            return filled_labels(image, self.connectivity)
        if not image.coverage or image.dtype.kind == "f":
            return super().from_frame(image)
        # Only floats have a level that tells what no data shuts off from what is filled to the top.
        sources: list[Raster] = [image.raster, Gaps(image.raster, image.coverage)]
        floats = Image(Mapped(nan_at, sources, np.result_type(image.dtype, np.float32)))
        convert = partial(as_dtype, dtype=image.dtype)
        return Mapped(convert, [super().from_frame(floats)], image.dtype)


class ClearBorder(_BorderSeeded):
    """Remove bright objects that touch the edge of the image.

    In a grey image, what is left is how far each object rises above its surroundings. In labels,
    each connected piece of one id is an object.
    """

    name: ClassVar[str] = "clear_border"

    connectivity: Connectivity = _connectivity()

    def from_frame(self, image: Image) -> Raster:
        if image.labels:
            return marked_pieces(image, _Frame(image.content), self.connectivity, keep=False)
        return super().from_frame(image)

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
