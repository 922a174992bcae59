"""The declared geodesic steps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.coverage import Gaps
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import check_cancelled, inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.engine.selecting import select
from napari_microprep.engine.steps.applying import nan_at
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import MAX_ITERATIONS, MAX_MARGIN, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import FootprintParameter
from napari_microprep.filters.footprint.neighbourhood import neutral_value
from napari_microprep.filters.footprint.windows import whole
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.morphology.steps import Dilation, Erosion
from napari_microprep.filters.objects.foreground import foreground
from napari_microprep.filters.reconstruction.base import Connectivity, Geodesic, Reconstructing
from napari_microprep.filters.reconstruction.labels import filled_labels, marked_pieces
from napari_microprep.filters.reconstruction.levels import to_levels
from napari_microprep.filters.reconstruction.marker import (
    MarkerParameter,
    SeedIds,
    Seeds,
    in_slices,
    marker_levels,
    seeded,
)
from napari_microprep.filters.reconstruction.padding import PaddingSeeds
from napari_microprep.filters.volume_parameter import volume_parameter
from napari_microprep.io.storage import scratch


def _connectivity(default: int = 8, between: str = "Pixels") -> Any:
    return parameter(
        default,
        label="Neighbours",
        advanced=True,
        help=f"{between} touch at sides and corners (8), at sides only (4), "
        "or as a footprint says, which must hold its anchor. In a volume: at faces (6), also at "
        "edges (18), or also at corners (26).",
    )


class _WithVolume(Geodesic):
    if TYPE_CHECKING:  # each step declares it, after its main parameters
        volume: bool

    def wants_volume(self) -> bool:
        return self.volume


def _volume() -> Any:
    return volume_parameter("8 neighbours then stand for 26, and 4 for 6.")


class _Marked(_WithVolume):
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

    def fitted(self, image: Image) -> Self:
        return super().fitted(image).model_copy(update={"marker": in_slices(self.marker, image)})

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return marker_levels(self.marker, tile, mask, self.by_dilation)


class _IteratedGeodesic(_Marked):
    size: int = parameter(1, ge=1, le=MAX_MARGIN, unit="steps", help="How far the marker spreads.")
    connectivity: Connectivity = _connectivity()
    volume: bool = _volume()

    def margin(self) -> tuple[int, int]:
        rows, columns = self.neighbours.reach
        return self.size * rows, self.size * columns

    def depth(self) -> int:
        return self.size * self.neighbours.depth

    def at_scale(self, scale: float) -> Self:
        return self.model_copy(update={"size": max(round(self.size / scale), 1)})

    def apply(self, tile: Tile, out: Array) -> None:
        if tile.slices or not isinstance(self.marker, Seeds):
            self._spread(tile, out)
            return
        if out.dtype.kind == "f":
            out[...] = self.unreached(tile.pixels[tile.index])
        else:
            out[...] = neutral_value(out.dtype, largest=self.by_dilation)
        seeds = self.marker.bounds_in(tile.box, tile.scale)
        near = seeds.grown(*self.margin()) & tile.box
        if seeds.area and (target := near & tile.target).area:
            part = near.within(tile.box).slices
            gaps = None if tile.gaps is None else tile.gaps[part]
            cut = replace(tile, pixels=tile.pixels[part], gaps=gaps, box=near, target=target)
            self._spread(cut, out[target.within(tile.target).slices])

    def _spread(self, tile: Tile, out: Array) -> None:
        tile, index = replace(tile, target=tile.box), tile.index
        if tile.slices:
            found = [self.levels(each, tile.box) for each in tile.by_slices()]
            level, mask = map(np.stack, zip(*found, strict=True))
        else:
            level, mask = self.levels(tile, tile.box)
        for remaining in reversed(range(self.size)):
            check_cancelled()
            earlier, level = level, dilated(level, self.neighbours, whole(level.shape))
            np.minimum(level, mask, out=level)
            if remaining and np.array_equal(level, earlier):
                break
        self.finish(tile.pixels[index], level[index], out)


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
    volume: bool = _volume()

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
            return marked_pieces(image, SeedIds(self.marker, image), self.connectivity)
        return marked_pieces(image, foreground(self.marker.image), self.connectivity)

    def localised(self, tile: Tile) -> Self:
        step = super().localised(tile)
        if isinstance(self.marker, Input):
            return step
        ids = Image(self.marker.ids(tile.box, tile.scale), labels=True)
        return step.model_copy(update={"marker": Input(ids, id(ids))})


class _ByReconstruction(_WithVolume, Reconstructing):
    footprint: FootprintParameter = parameter(
        "disk:5", help="Details that this shape does not fit into are removed."
    )
    iterations: int = parameter(
        1, ge=1, le=MAX_ITERATIONS, help="How many times the footprint is applied first."
    )
    connectivity: Connectivity = _connectivity()
    volume: bool = _volume()

    def wants_volume(self) -> bool:
        return self.volume or self.in_volume or len(self.footprint.shape) == 3

    def fitted(self, image: Image) -> Self:
        footprint = self.footprint.in_volume() if self.volume else self.footprint
        return super().fitted(image).model_copy(update={"footprint": footprint})

    def prepare(self, image: Image) -> Raster:
        if len(self.footprint.shape) == 2:
            return super().prepare(image)
        marker, method = self._shrunk(image), "dilation" if self.by_dilation else "erosion"
        step = Reconstruction.create(marker=marker, method=method, connectivity=self.connectivity)
        return step.prepare(image)

    def _shrunk(self, image: Image) -> Image:
        shrink = Erosion if self.by_dilation else Dilation
        return shrink.create(footprint=self.footprint, iterations=self.iterations)(image)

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
        marker = shrink(tile.pixels, self.footprint, tile.index, None, self.iterations, tile.gaps)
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
        return marked_pieces(image, self._shrunk(image).raster, self.connectivity)


class ClosingByReconstruction(_ByReconstruction):
    """Remove dark details smaller than the footprint, and keep all other outlines.

    The image is dilated, and then sinks back onto the image.
    """

    name: ClassVar[str] = "closing_by_reconstruction"

    @property
    def by_dilation(self) -> bool:
        return False


class _Frame(Raster):
    """True at the outermost pixels; with `planes` and an `axis`, at those of a volume."""

    def __init__(self, bounds: Box, planes: tuple[int, ...] = (), axis: int | None = None) -> None:
        super().__init__((*planes, *bounds.shape), bool, has_samples=False)
        self._axis = axis

    def read(self, plane: Plane, box: Box) -> Array:
        on_frame = np.ones(box.shape, bool)
        is_face = self._axis is not None and plane[self._axis] in (0, self.planes[self._axis] - 1)
        if (inner := self.bounds.grown(-1, -1) & box).area and not is_face:
            on_frame[inner.within(box).slices] = False
        return on_frame


class _BorderSeeded(_WithVolume, Reconstructing):
    starts_at_faces = True
    on_labels = "ids"

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return seeded(_Frame(frame).read((), tile.target), mask, tile.pixels.dtype)

    def prepare(self, image: Image) -> Raster:
        if not (image.coverage and (seeds := PaddingSeeds(image)).found):
            return self.from_frame(image, None)
        inform("The no data round the image lies outside it: the edge is where the data ends")
        gaps = Gaps(image.raster, image.coverage)
        flood = Reconstruction.create(marker=Image(seeds))
        padding = scratch.kept(flood.prepare(Image(gaps)))
        # With the value that lets everything through, padding joins what it touches to the frame.
        value = 0 if image.labels else neutral_value(image.dtype, largest=not self.by_dilation)
        raster = Mapped(partial(_replaced, value), [image.raster, padding], image.dtype)
        inner_gaps = Mapped(np.greater, [gaps, padding], bool)
        return self.from_frame(image.replace(raster=raster, gaps=inner_gaps), padding)

    def from_frame(self, image: Image, padding: Raster | None) -> Raster:
        return super().prepare(image)


def _replaced(value: Any, pixels: Array, where: Array) -> Array:
    return select(~where, pixels, value)


class FillHoles(_BorderSeeded):
    """Fill dark areas that have no way out to the edge of the image.

    In a grey image, each hollow is filled up to the level at which it would spill. In
    labels, a hole goes to the label that surrounds it.
    """

    name: ClassVar[str] = "fill_holes"

    connectivity: Connectivity = _connectivity(4, "Dark pixels")
    volume: bool = _volume()

    @property
    def by_dilation(self) -> bool:
        return False

    def unreached(self, pixels: Array) -> Array:
        return pixels

    def from_frame(self, image: Image, padding: Raster | None) -> Raster:
        if image.labels:
            return filled_labels(image, self.connectivity)
        if not image.coverage or image.dtype.kind == "f":
            return super().from_frame(image, padding)
        # Only floats have a level that tells what no data shuts off from what is filled to the top.
        sources: list[Raster] = [image.raster, Gaps(image.raster, image.coverage)]
        floats = Image(
            Mapped(nan_at, sources, np.result_type(image.dtype, np.float32)), axes=image.axes
        )
        convert = partial(as_dtype, dtype=image.dtype)
        return Mapped(convert, [super().from_frame(floats, padding)], image.dtype)


class ClearBorder(_BorderSeeded):
    """Remove bright objects that touch the edge of the image.

    In a grey image, what is left is how far each object rises above its surroundings. In labels,
    each connected piece of one id is an object.
    """

    name: ClassVar[str] = "clear_border"

    connectivity: Connectivity = _connectivity()
    volume: bool = _volume()

    def from_frame(self, image: Image, padding: Raster | None) -> Raster:
        if image.labels:
            axis = image.axes.index("Z") if self.in_volume else None
            frame: Raster = _Frame(image.content, image.raster.planes, axis)
            if padding is not None:
                beside = Dilation.create(footprint=self.neighbours)(Image(padding, axes=image.axes))
                frame = Mapped(np.logical_or, [beside.raster, frame], bool)
            return marked_pieces(image, frame, self.connectivity, keep=False)
        return super().from_frame(image, padding)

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
