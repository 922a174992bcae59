"""Split touching objects at their necks, by the watershed of their distance transform."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.objects.distances import Distances
from napari_microprep.filters.objects.flooding import Flooded
from napari_microprep.filters.objects.kept import kept
from napari_microprep.filters.objects.labelling import Labelled
from napari_microprep.filters.reconstruction.base import Connectivity, Reconstructing

DEPTH = 1.0
"""In pixels. The distances along a straight, digitised bar ripple by less."""
SHARE = 0.1
_CAP, _SUMMIT = 1, 2


def split_objects(ids: Raster, unknown: Raster | None, depth: float, share: float) -> Labelled:
    """Labels for the parts of a mask, or of each label.

    A part is set apart if the distance to the background drops, on every way to a wider part, by
    `depth` pixels and by a `share` of its own. Pixels that are `unknown` are no background.
    Each stage is kept while it is needed, since later ones read it several times.
    """
    ids = kept(ids)
    cores = ids if ids.dtype.kind == "b" else kept(_WithoutContacts(ids))
    solid = cores if unknown is None else kept(Mapped(np.logical_or, [cores, unknown], bool))
    levels = kept(Mapped(_as_levels, [Distances(solid), cores], np.uint32))
    caps = kept(_Caps(drop=depth, share=share).prepare(Image(levels)))
    markers = Labelled(kept(_FromSummits().prepare(Image(caps))))
    basins = kept(Flooded(levels, markers, ids, diagonal=True, downward=True))
    return Labelled(basins if cores is ids else Mapped(_with_leftovers, [basins, ids], np.uint64))


def _as_levels(distances: Array, inside: Array) -> Array:
    """The bits of positive floats sort as they do, and level 0 lets nothing pass."""
    return distances.view(np.uint32) * inside


def _with_leftovers(basins: Array, ids: Array) -> Array:
    """A label that lies wholly along others has no core, and stays as it is."""
    values = ids.view(f"u{ids.itemsize}").astype(np.uint64)
    return np.where((basins == 0) & (values != 0), values | np.uint64(1 << 63), basins)


class _WithoutContacts(Derived):
    """The labelled pixels that touch no other label."""

    def __init__(self, source: Raster) -> None:
        super().__init__(source, dtype=bool)

    def needs(self, box: Box) -> Box:
        return box.grown(1, 1) & self.bounds

    def read(self, plane: Plane, box: Box) -> Array:
        around, needed = box.grown(1, 1), self.needs(box)
        ids = np.zeros(around.shape, self.source.dtype)
        ids[needed.within(around).slices] = self.source.read(plane, needed)
        own, empty = ids[1:-1, 1:-1], ids == 0
        clear = own != 0
        for shift in itertools.product((-1, 0, 1), repeat=2):
            beside = box.within(around).shifted(*shift).slices
            clear &= (ids[beside] == own) | empty[beside]
        return clear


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
