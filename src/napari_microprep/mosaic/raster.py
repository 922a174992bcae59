"""Tiles at their places, joined wherever they are read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.rasters.limits import MAX_SIDE
from napari_microprep.mosaic.object_ids import ObjectIds
from napari_microprep.mosaic.placement import Placement
from napari_microprep.mosaic.states import State
from napari_microprep.mosaic.tile_light import TileLight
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
    states
        How each tile got its place; None without registration.
    ids
        For labels whose tiles do not agree on them.
    group
        The well, or whatever else tells this mosaic from others in its folder.
    """

    placement: Placement
    light: TileLight | None = None
    seams: Seams = "blend"
    states: tuple[State, ...] | None = None
    ids: ObjectIds | None = None
    group: str = ""

    @property
    def tiles(self) -> Tiles:
        return self.placement.tiles

    @property
    def positions(self) -> Array:
        """The top-left corner (y, x) of each tile at the first time point."""
        return self.placement.positions[0]

    @property
    def corners(self) -> Array:
        """`positions` in whole pixels of the mosaic."""
        return self.placement.corners[0]

    def image(self, name: str | None = None) -> Image:
        """The lazy image. Its name and its record say if it was not registered."""
        first, depths = self.tiles.first, self.placement.depths
        if max(np.ptp(self.placement.positions, axis=1).max(), depths.max()) > MAX_SIDE:
            raise ValueError(
                f"the positions span more than {MAX_SIDE:,} pixels: are they given in pixels?"
            )
        image = Image(MosaicRaster(self), axes=first.axes)
        z_guessed = first.z_guessed and not depths.any()
        image.metadata = replace(first.metadata, data_bar=0, position={}, z_guessed=z_guessed)
        path = self.tiles.path(0)
        name = name or " ".join(
            filter(None, (path.parent.name if path else "", self.group, "mosaic"))
        )
        share = (self.states or ()).count("registered") / len(self.tiles)
        has_gaps = self.tiles.has_gaps or not self.placement.is_solid()
        return image.replace(
            gaps=MosaicGaps(self) if has_gaps else None,
            name=name + ("" if share > 0.5 else f" ({'partly' if share else 'not'} registered)"),
            files=tuple(self.tiles.paths),
            provenance={"mosaic": self._record()},
        )

    def _record(self) -> dict[str, Any]:
        flagged = [i for i, state in enumerate(self.states or ()) if state != "registered"]
        return {
            "tiles": len(self.tiles),
            "registered": (self.states or ()).count("registered"),
            "flagged": {self.tiles.name(i): self.states[i] for i in flagged if self.states},
            "light_corrected": self.light is not None,
            "seams": self.seams,
        }


class _OfMosaic(Raster):
    def __init__(self, mosaic: Mosaic, planes: Plane, samples: int, dtype: Any) -> None:
        shape = (*planes, *mosaic.placement.size, *([samples] if samples else []))
        super().__init__(shape, dtype, has_samples=samples > 0, block=_BLOCK)
        self.mosaic, self.worker_readable = mosaic, mosaic.tiles.worker_readable

    def prepare(self) -> None:
        self.mosaic.tiles.prepare()


class MosaicGaps(_OfMosaic):
    """True where no tile has data."""

    def __init__(self, mosaic: Mosaic) -> None:
        is_flat = mosaic.placement.is_alike_in_all_planes and not mosaic.tiles.has_gaps
        super().__init__(mosaic, () if is_flat else mosaic.placement.planes, 0, bool)

    def read(self, plane: Plane, box: Box) -> Array:
        tiles, gaps = self.mosaic.tiles, np.ones(box.shape, bool)
        for index, own, inside, place in self.mosaic.placement.parts(plane, box):
            counted = None
            if tiles.has_gaps:
                tile = tiles[index]
                counted = tile.coverage.counted(tile.raster.read(own, inside), own, inside)
            gaps[place.slices] &= False if counted is None else ~counted
        return gaps


class MosaicRaster(_OfMosaic):
    """The pixels. A tile's weight grows from its edge to its centre.

    Blending takes the weighted mean of the tiles, and cutting takes the tile of most weight.
    """

    def __init__(self, mosaic: Mosaic) -> None:
        first = mosaic.tiles.first
        dtype = mosaic.ids.dtype if mosaic.ids else first.dtype
        super().__init__(mosaic, mosaic.placement.planes, first.raster.samples, dtype)
        self._blends = mosaic.seams == "blend" and not holds_labels(first)
        self._filler = first.nodata or 0
        if first.nodata is None and self.dtype.kind == "f":
            self._filler = np.nan
        down, across = map(_ramp, mosaic.tiles.size)
        self._ramps = down, across.repeat(max(self.samples, 1))

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        self.read_into(plane, box, out)
        return out

    def read_into(self, plane: Plane, box: Box, out: Array) -> None:
        for piece in box.split(*_PIECE):
            out[piece.within(box).slices] = self._joined(plane, piece)

    def _joined(self, plane: Plane, box: Box) -> Array:
        from napari_microprep.kernels.blending import lay_on

        tiles, light, ids = self.mosaic.tiles, self.mosaic.light, self.mosaic.ids
        as_floats = self._blends or light is not None or self.dtype.kind == "f"
        working = np.result_type(self.dtype, np.float32) if as_floats else self.dtype
        samples, (rows, columns) = max(self.samples, 1), box.shape
        out, held = (np.zeros((rows, columns * samples), kind) for kind in (working, np.float32))
        down, across = self._ramps
        for index, own, inside, place in self.mosaic.placement.parts(plane, box):
            tile = tiles[index]
            pixels = tile.raster.read(own, inside)
            values = (ids.of(pixels, index, plane) if ids else pixels).astype(working, order="C")
            if light is not None:
                colours = np.atleast_3d(values)[..., : self.colours]
                light.correct(colours, index, tiles.index_of("C", own), inside)
            weights = across[np.newaxis, inside.x0 * samples : inside.x1 * samples]
            if (counted := tile.coverage.counted(pixels, own, inside)) is not None:
                weights = weights * counted.repeat(samples, axis=1)
            values, corner = values.reshape(len(values), -1), (place.y0, place.x0 * samples)
            lay_on(values, down[inside.y0 :], weights, self._blends, *corner, out, held)
        if self._filler:
            out.reshape(rows, columns, -1)[held[:, ::samples] == 0, : self.colours] = self._filler
        return (as_dtype(out, self.dtype) if as_floats else out).reshape(self.shape_of(box))


def _ramp(length: int) -> Array:
    rising = np.arange(1, length + 1, dtype=np.float32)
    return np.minimum(rising, rising[::-1])
