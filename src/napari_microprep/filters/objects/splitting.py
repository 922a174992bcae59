"""Split touching objects at their necks, by the watershed of their distance transform."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.objects.distances import distances
from napari_microprep.filters.objects.flooding import flooded
from napari_microprep.filters.objects.labelling import Labelled
from napari_microprep.filters.objects.pores import without_pores
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space
from napari_microprep.filters.reconstruction.base import Connectivity, Reconstructing
from napari_microprep.io.storage.scratch import kept

DEPTH = 1.0
"""In square pixels of equal size. The distances along a straight, digitised bar ripple by less."""
SHARE = 0.1
BYTES_PER_VOXEL = 48
_PLAIN_NECK = 0.3
"""The share by which a neck must be narrower to count while pores are still open."""
_CAP, _SUMMIT = 1, 2


def split_objects(ids: Raster, unknown: Raster | None, share: float, space: Space) -> Labelled:
    """Labels for the parts of a mask, or of each label.

    A part is set apart if the distance to the background drops, on every way to a wider part, by
    `DEPTH` and by a `share` of its own. Pores and `unknown` pixels are no background.
    Each stage is kept while it is needed, since later ones read it several times.
    """
    ids = kept(ids)
    solid = without_pores(
        ids, unknown, space, lambda: _basins(ids, unknown, max(share, _PLAIN_NECK), space)
    )
    basins = _basins(kept(solid), unknown, share, space)
    if solid is not ids or ids.dtype.kind != "b":
        basins = Mapped(_within, [basins, ids], np.uint32 if ids.dtype.kind == "b" else np.uint64)
    return Labelled(basins, 8, space.z)


def _basins(ids: Raster, unknown: Raster | None, share: float, space: Space) -> Raster:
    neighbours = 26 if space.is_volume else 8
    cores = ids if ids.dtype.kind == "b" else kept(_WithoutContacts(ids, space))
    solid = cores if unknown is None else kept(Mapped(np.logical_or, [cores, unknown], bool))
    levels = kept(Mapped(_as_levels, [distances(solid, space), cores], np.uint32))
    drop = DEPTH * math.prod(space.voxel) ** (1 / (2 + space.is_volume))
    caps = kept(_Caps(drop=drop, share=share, connectivity=neighbours).prepare(space.image(levels)))
    summits = kept(_FromSummits(connectivity=neighbours).prepare(space.image(caps)))
    markers = Labelled(summits, neighbours, space.z)
    return kept(flooded(levels, markers, ids, neighbours, space, downward=True))


def _as_levels(distances: Array, inside: Array) -> Array:
    """The bits of positive floats sort as they do, and level 0 lets nothing pass."""
    return distances.view(np.uint32) * inside


def _within(basins: Array, ids: Array) -> Array:
    """Without the pores. A label that lies wholly along others has no core, and stays as it is."""
    if ids.dtype.kind == "b":
        return np.asarray((basins + np.uint32(1)) * ids)
    values = ids.view(f"u{ids.itemsize}").astype(np.uint64)
    return np.asarray(np.where(basins == 0, values | np.uint64(1 << 63), basins) * (values != 0))


class _WithoutContacts(Derived):
    """The labelled pixels that touch no other label."""

    def __init__(self, source: Raster, space: Space) -> None:
        super().__init__(source, dtype=bool)
        self._space = space

    def needs(self, box: Box) -> Box:
        return box.grown(1, 1) & self.bounds

    def read(self, plane: Plane, box: Box) -> Array:
        z = self._space.slice_of(plane)
        around = Block(box, range(z, z + 1)).grown(int(self._space.is_volume), 1, 1)
        known, ids = around & self._space.whole(self), np.zeros(around.shape, self.source.dtype)
        ids[known.index_in(around)] = self._space.read(self.source, plane, known)
        own, empty = ids[len(ids) // 2, 1:-1, 1:-1], ids == 0
        clear = own != 0
        for other, *shift in itertools.product(range(len(ids)), (-1, 0, 1), (-1, 0, 1)):
            beside = other, *box.within(around.box).shifted(*shift).slices
            clear &= (ids[beside] == own) | empty[beside]
        return np.asarray(clear)


class _Caps(Reconstructing):
    """Marks the top of every hill of the distances, and the summits of the distinct ones."""

    drop: float
    share: float
    connectivity: Connectivity = 8

    def _lowered(self, levels: Array) -> Array:
        distances = levels.view(np.float32)
        lowered = np.minimum(distances - self.drop, distances * (1 - self.share))
        return np.minimum(np.maximum(lowered.view(np.int32), 1).view(np.uint32), levels)

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return self._lowered(mask)

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def finish(self, pixels: Array, level: Array, out: Array) -> None:
        np.less(level, pixels, out=out)
        np.copyto(out, _SUMMIT, where=(level == self._lowered(pixels)) & (pixels != 0))


class _FromSummits(Reconstructing):
    """The caps that hold a summit. Summits of equal height thus make one marker."""

    connectivity: Connectivity = 8

    def marker_levels(self, tile: Tile, frame: Box, mask: Array) -> Array:
        return mask // _SUMMIT

    def result_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(bool)

    def finish(self, pixels: Array, level: Array, out: Array) -> None:
        np.greater_equal(level, _CAP, out=out)
