"""Tell the pores inside objects from the gaps between them, and fill the pores.

Both are pieces of background that the objects shut in. Two convex particles cannot shut anything
in, so a gap lies between at least three or is large, and it is never tiny beside them. In a volume,
the gaps of a packing are open.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.filters.objects.labelling import Labelled
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space

LABEL = "Finding pores"
_PORE = 0.15
"""Of the area of the smaller of two parts, the most that a pore between them has."""
_PINHOLE = 0.002
"""Of the area of the particles around it. The gap between three equal discs has 0.05."""


def without_pores(
    ids: Raster, unknown: Raster | None, space: Space, particles: Callable[[], Raster]
) -> Raster:
    """`ids`, with each pore given the id around it. `particles` is called only for holes."""
    rasters = [ids] if unknown is None else [ids, unknown]
    holes = Labelled(Mapped(_background, rasters, bool), 4, space.z)
    fills, parts = {}, cache(particles)
    for plane in space.planes(ids):
        fill, is_open = _enclosing_ids(holes, ids, plane)
        is_pore = ~is_open
        if not space.is_volume:
            areas = _areas(holes, holes, plane)
            fill[is_open & (areas > _PINHOLE * ids.bounds.area)] = 0
            if fill.any():
                count, mean, smallest = _particles_around(holes, parts(), plane)
                is_pore &= (count == 1) | ((count == 2) & (areas < _PORE * smallest))
                is_pore |= areas < _PINHOLE * mean
        fills[plane] = fill * is_pore
    return _Filled(ids, holes, fills) if any(fill.any() for fill in fills.values()) else ids


def _background(ids: Array, unknown: Array | None = None) -> Array:
    return np.asarray(ids == 0 if unknown is None else (ids == 0) & ~unknown)


def _enclosing_ids(holes: Labelled, ids: Raster, plane: Plane) -> tuple[Array, Array]:
    """By hole: the bits of the only id beside it, or 0; and whether it reaches what is unknown."""
    numbers, values = _contacts(holes, ids, plane)
    fill = np.zeros(holes.count(plane) + 1, f"u{ids.dtype.itemsize}")
    is_open = np.zeros(len(fill), bool)
    is_open[numbers[values == 0]] = True
    numbers, values = numbers[values != 0].astype(np.int64), values[values != 0]
    fill[numbers] = values
    fill[np.bincount(numbers, minlength=len(fill)) > 1] = 0
    return fill, is_open


def _particles_around(holes: Labelled, parts: Raster, plane: Plane) -> tuple[Array, Array, Array]:
    """By hole: how many of `parts` touch it, their mean area, and the smallest."""
    numbers, beside = _contacts(holes, parts, plane).astype(np.int64)
    numbers, beside, length = numbers[beside != 0], beside[beside != 0], holes.count(plane) + 1
    count, areas = np.bincount(numbers, minlength=length), _areas(holes, parts, plane)[beside]
    smallest = np.full(length, np.inf)
    np.minimum.at(smallest, numbers, areas)
    return count, np.bincount(numbers, areas, length) / np.maximum(count, 1), smallest


def _areas(holes: Labelled, numbered: Raster, plane: Plane) -> Array:
    """The pixels of each number from 1. `holes` gives the cells."""
    from napari_microprep.kernels.components import runs_of

    def in_cell(block: Block) -> Array:
        runs, numbers = runs_of(numbered.read(plane, block.box))
        return np.bincount(numbers.astype(np.int64), runs[:, 2] - runs[:, 1], 1)

    total = np.zeros(1)
    for areas in map_tasks(in_cell, holes.blocks(), label=LABEL):
        total = np.pad(total, (0, max(len(areas) - len(total), 0)))
        total[: len(areas)] += areas
    return total


def _contacts(holes: Labelled, other: Raster, plane: Plane) -> Array:
    """Each hole with each value of `other` beside it, as two rows. Beyond the image that is 0."""
    task = partial(_contacts_in, holes, other, plane)
    found = map_tasks(task, holes.blocks(), label=LABEL)
    return _distinct(np.hstack(list(found)))


def _contacts_in(holes: Labelled, other: Raster, plane: Plane, block: Block) -> Array:
    from napari_microprep.kernels.components import runs_of, values_beside

    space = holes.space
    around = block.grown(int(space.is_volume), 1, 1)
    known = around & space.whole(holes)
    numbers, values = np.zeros(around.shape, np.uint32), np.zeros(around.shape, other.dtype)
    numbers[known.index_in(around)] = space.read(holes, plane, known)
    values[known.index_in(around)] = space.read(other, plane, known)
    runs = runs_of(numbers[block.index_in(around)])[0]
    pairs = values_beside(runs, numbers, values.view(f"u{values.itemsize}"))
    return _distinct(pairs)


def _distinct(pairs: Array) -> Array:
    pairs = pairs[:, np.lexsort(pairs)]
    return pairs[:, np.append(True, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0))[: pairs.shape[1]]]


class _Filled(Derived):
    def __init__(self, ids: Raster, holes: Labelled, fills: dict[Plane, Array]) -> None:
        super().__init__(ids)
        self._holes, self._fills = holes, fills

    def read(self, plane: Plane, box: Box) -> Array:
        fill = self._fills[self._holes.space.first(plane)].view(self.dtype)
        return np.asarray(self.source.read(plane, box) + fill[self._holes.read(plane, box)])
