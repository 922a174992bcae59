"""Where each tile lies in each plane of a mosaic."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.mosaic.tiles import Tiles


class TilePart(NamedTuple):
    """What a tile shows of a region: `inside` its own `plane`, and at `place` in the region."""

    tile: int
    plane: Plane
    inside: Box
    place: Box


@dataclass(frozen=True, eq=False)
class Placement:
    """Tiles are put on the nearest whole pixel, so that no value is interpolated.

    Attributes
    ----------
    positions
        The top-left corners, as (time points, tiles, y and x). One time point may stand for all.
    depths
        The slice of the mosaic at which each tile starts.
    """

    tiles: Tiles
    positions: Array
    depths: Array

    @classmethod
    def of(cls, tiles: Tiles, positions: Array, depths: Array | None = None) -> Placement:
        """`positions` may lack their first axis, and `depths` start at any number."""
        if depths is None or "Z" not in tiles.first.axes:
            depths = np.zeros(len(tiles))
        return cls(tiles, positions.reshape(-1, len(tiles), 2), whole_pixels(depths))

    @cached_property
    def corners(self) -> Array:
        """`positions` in whole pixels of the mosaic."""
        return whole_pixels(self.positions.reshape(-1, 2)).reshape(self.positions.shape)

    @property
    def size(self) -> tuple[int, int]:
        rows, columns = (self.corners.max(axis=(0, 1)) + self.tiles.size).tolist()
        return rows, columns

    @property
    def planes(self) -> Plane:
        first = self.tiles.first
        lengths = zip(first.raster.planes, first.axes, strict=False)
        return tuple(n + int(self.depths.max()) * (axis == "Z") for n, axis in lengths)

    @property
    def is_alike_in_all_planes(self) -> bool:
        return len(self.positions) == 1 and not self.depths.any()

    def corners_in(self, plane: Plane) -> Array:
        return self.corners[self.tiles.index_of("T", plane) if len(self.corners) > 1 else 0]

    def own_plane(self, tile: int, plane: Plane) -> Plane | None:
        """The plane of a tile that lies in this plane of the mosaic, if any does."""
        if not self.depths.any():
            return plane
        axis = self.tiles.first.axes.index("Z")
        z = plane[axis] - int(self.depths[tile])
        return (*plane[:axis], z, *plane[axis + 1 :]) if 0 <= z < self.tiles.length("Z") else None

    def parts(self, plane: Plane, box: Box) -> Iterator[TilePart]:
        """Each tile that shows in `box`."""
        size, corners = self.tiles.size, self.corners_in(plane)
        shown = ((corners < box[2:]) & (corners + size > box[:2])).all(axis=1)
        for tile in np.flatnonzero(shown).tolist():
            check_cancelled()
            if (own := self.own_plane(tile, plane)) is not None:
                whole = Box(0, 0, *size).shifted(*corners[tile].tolist())
                yield TilePart(tile, own, (whole & box).within(whole), (whole & box).within(box))

    def is_solid(self) -> bool:
        """Whether the tiles cover the rectangle around them in every plane."""
        if self.depths.any() or (self.corners != self.corners[0]).any():
            return False
        edges = np.stack([self.corners[0], self.corners[0] + self.tiles.size], axis=1)
        ys, xs = (np.unique(edges[..., k], return_inverse=True)[1].reshape(-1, 2) for k in (0, 1))
        if ys.max() * xs.max() > 1 << 24:  # so many different edges are never a rectangle
            return False
        covered = np.zeros((ys.max(), xs.max()), bool)
        for rows, columns in zip(ys, xs, strict=True):
            covered[slice(*rows), slice(*columns)] = True
        return bool(covered.all())


def whole_pixels(positions: Array) -> Array:
    """`positions` rounded, and moved so that the smallest along each axis is 0."""
    return np.rint(positions - positions.min(axis=0)).astype(np.int64)
