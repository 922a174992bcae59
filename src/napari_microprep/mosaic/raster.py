"""Tiles at their places, joined wherever they are read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.rasters.limits import MAX_SIDE
from napari_microprep.mosaic.shading import Shading
from napari_microprep.mosaic.states import State
from napari_microprep.mosaic.tiles import Tiles

Seams = Literal["blend", "cut"]
_BLOCK = 256, 256
_PIECE = 256, 1024
"""Joined at a time, so that the floats stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Mosaic:
    """All that it takes to draw a mosaic.

    Attributes
    ----------
    positions
        The top-left corner (y, x) of each tile. Tiles are put on the nearest whole pixel, so
        that no value is interpolated.
    states
        How each tile got its place; None without registration.
    """

    tiles: Tiles
    positions: Array
    shading: Shading | None = None
    seams: Seams = "blend"
    states: tuple[State, ...] | None = None

    @cached_property
    def corners(self) -> Array:
        """`positions` in whole pixels of the mosaic."""
        return whole_pixels(self.positions)

    def image(self, name: str | None = None) -> Image:
        """The lazy image. Its name and its record say if it was not registered."""
        if np.ptp(self.positions, axis=0).max() > MAX_SIDE:
            raise ValueError(
                f"the positions span more than {MAX_SIDE:,} pixels: are they given in pixels?"
            )
        first = self.tiles.first
        raster = MosaicRaster(self)
        image = Image(raster, axes=first.axes)
        image.metadata = replace(first.metadata, data_bar=0, position={})
        path = self.tiles.path(0)
        name = name or (f"{path.parent.name} mosaic".strip() if path else "mosaic")
        share = (self.states or ()).count("registered") / len(self.tiles)
        return image.replace(
            gaps=MosaicGaps(self) if self.tiles.has_gaps or not self._is_solid() else None,
            name=name + ("" if share > 0.5 else f" ({'partly' if share else 'not'} registered)"),
            provenance={"mosaic": self._record()},
        )

    def parts(self, box: Box) -> Iterator[tuple[int, Box, Box]]:
        """Each tile that shows in `box`, with the region as indices into the tile and the box."""
        size, corners = self.tiles.size, self.corners
        shown = ((corners < box[2:]) & (corners + size > box[:2])).all(axis=1)
        for index in np.flatnonzero(shown).tolist():
            check_cancelled()
            whole = Box(0, 0, *size).shifted(*corners[index].tolist())
            yield index, (whole & box).within(whole), (whole & box).within(box)

    def _is_solid(self) -> bool:
        """Whether the tiles cover the rectangle around them."""
        edges = np.stack([self.corners, self.corners + self.tiles.size], axis=1)
        ys, xs = (np.unique(edges[..., k], return_inverse=True)[1].reshape(-1, 2) for k in (0, 1))
        if ys.max() * xs.max() > 1 << 24:  # so many different edges are never a rectangle
            return False
        covered = np.zeros((ys.max(), xs.max()), bool)
        for rows, columns in zip(ys, xs, strict=True):
            covered[slice(*rows), slice(*columns)] = True
        return bool(covered.all())

    def _record(self) -> dict[str, Any]:
        flagged = [i for i, state in enumerate(self.states or ()) if state != "registered"]
        return {
            "tiles": len(self.tiles),
            "registered": (self.states or ()).count("registered"),
            "flagged": {self.tiles.name(i): self.states[i] for i in flagged if self.states},
            "light_corrected": self.shading is not None,
            "seams": self.seams,
        }


def whole_pixels(positions: Array) -> Array:
    """`positions` rounded, and moved so that the smallest y and x are 0."""
    return np.rint(positions - positions.min(axis=0)).astype(np.int64)


class _OfMosaic(Raster):
    def __init__(self, mosaic: Mosaic, planes: Plane, samples: int, dtype: Any) -> None:
        size = mosaic.corners.max(axis=0) + mosaic.tiles.size
        shape = (*planes, *size, *([samples] if samples else []))
        super().__init__(shape, dtype, has_samples=samples > 0, block=_BLOCK)
        self.mosaic, self.worker_readable = mosaic, mosaic.tiles.worker_readable

    def prepare(self) -> None:
        self.mosaic.tiles.prepare()


class MosaicGaps(_OfMosaic):
    """True where no tile has data."""

    def __init__(self, mosaic: Mosaic) -> None:
        tiles = mosaic.tiles
        super().__init__(mosaic, tiles.first.raster.planes if tiles.has_gaps else (), 0, bool)

    def read(self, plane: Plane, box: Box) -> Array:
        tiles, gaps = self.mosaic.tiles, np.ones(box.shape, bool)
        for index, inside, place in self.mosaic.parts(box):
            counted = None
            if tiles.has_gaps:
                tile = tiles[index]
                counted = tile.coverage.counted(tile.raster.read(plane, inside), plane, inside)
            gaps[place.slices] &= False if counted is None else ~counted
        return gaps


class MosaicRaster(_OfMosaic):
    """The pixels. A tile's weight grows from its edge to its centre.

    Blending takes the weighted mean of the tiles, and cutting takes the tile of most weight.
    """

    def __init__(self, mosaic: Mosaic) -> None:
        first = mosaic.tiles.first
        super().__init__(mosaic, first.raster.planes, first.raster.samples, first.dtype)
        self._blends = mosaic.seams == "blend" and not holds_labels(first)
        self._filler = first.nodata or 0
        if first.nodata is None and self.dtype.kind == "f":
            self._filler = np.nan

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        for piece in box.split(*_PIECE):
            out[piece.within(box).slices] = self._joined(plane, piece)

    def _joined(self, plane: Plane, box: Box) -> Array:
        tiles, shading = self.mosaic.tiles, self.mosaic.shading
        as_floats = self._blends or shading is not None
        working = np.result_type(self.dtype, np.float32) if as_floats else self.dtype
        out = np.zeros((*box.shape, max(self.samples, 1)), working)
        held = np.zeros((*box.shape, 1), np.float32)
        placed: list[Box] = []
        for index, inside, place in self.mosaic.parts(box):
            tile = tiles[index]
            pixels = tile.raster.read(plane, inside)
            values = pixels.astype(working).reshape(*inside.shape, -1)
            if shading is not None:
                channel = tiles.channel_of(plane)
                shading.correct(values[..., : self.colours], index, channel, inside, tiles.size)
            weight = _weight(inside, tiles.size)
            if (counted := tile.coverage.counted(pixels, plane, inside)) is not None:
                weight[~counted], values[~counted] = 0, 0
            # Only where an earlier tile lies is there anything to join with.
            shared = [common for other in placed if (common := other & place).area]
            if shared:
                seam = Box(*np.min(shared, axis=0)[:2], *np.max(shared, axis=0)[2:])
                own = seam.within(place).slices
                self._join(values[own], weight[own], out[seam.slices], held[seam.slices])
            out[place.slices], held[place.slices] = values, weight
            placed.append(place)
        if self._filler:
            out[held[..., 0] == 0, : self.colours] = self._filler
        return (as_dtype(out, self.dtype) if as_floats else out).reshape(self.shape_of(box))

    def _join(self, values: Array, weight: Array, earlier: Array, held: Array) -> None:
        """Merge the `earlier` values, of weight `held`, into `values` and `weight`."""
        if self._blends:
            # As a running mean, which is exact where one tile shows or where all agree.
            weight += held
            values += (earlier - values) * (held / np.maximum(weight, np.float32(0.5)))
        else:
            np.copyto(values, earlier, where=held >= weight)
            np.maximum(weight, held, out=weight)


def _weight(box: Box, size: tuple[int, int]) -> Array:
    ys, xs = np.arange(box.y0, box.y1), np.arange(box.x0, box.x1)
    down, across = np.minimum(ys + 1, size[0] - ys), np.minimum(xs + 1, size[1] - xs)
    return np.outer(down.astype(np.float32), across.astype(np.float32))[..., np.newaxis]
