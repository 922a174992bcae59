"""The geodesic steps on labels, where each connected piece of one id is an object of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.filters.objects.foreground import Uncounted, foreground
from napari_microprep.filters.objects.labelling import Labelled

LABEL = "Tracing objects"


class _LookedUp(Derived):
    """What the table of each plane holds for the numbers of `source`."""

    def __init__(self, source: Raster, tables: dict[Plane, Array]) -> None:
        super().__init__(source, dtype=next(iter(tables.values())).dtype)
        self._tables = tables

    def read(self, plane: Plane, box: Box) -> Array:
        return self._tables[plane][self.source.read(plane, box)]


def _each_cell(
    function: Callable[..., Any], pieces: Labelled, other: Raster, plane: Plane
) -> Iterator[Any]:
    remote = pieces.worker_readable and other.worker_readable
    task = partial(function, pieces, other, plane)
    return map_tasks(task, pieces.cells(pieces.bounds), label=LABEL, worker_readable=remote)


def marked_pieces(
    image: Image, marks: Raster, connectivity: object, minimum: int = 1, *, keep: bool = True
) -> Raster:
    """Keep, or else remove, the pieces with at least `minimum` pixels that are not 0 in `marks`."""
    pieces, tables = Labelled(foreground(image), connectivity == 8), {}
    marks.prepare()
    for plane in pieces.all_planes():
        totals = np.zeros(pieces.count(plane) + 1, np.int64)
        for numbers, counts in _each_cell(_count_marks, pieces, marks, plane):
            np.add.at(totals, numbers, counts)
        tables[plane] = (totals >= minimum) == keep
    return Mapped(np.multiply, [image.raster, _LookedUp(pieces, tables)], image.dtype)


def _count_marks(pieces: Raster, marks: Raster, plane: Plane, cell: Box) -> tuple[Array, Array]:
    from napari_microprep.kernels.components import runs_of

    marked = marks.read(plane[: len(marks.planes)], cell) != 0
    runs, numbers = runs_of(pieces.read(plane, cell) * marked)
    return numbers.astype(np.int64), runs[:, 2] - runs[:, 1]


def filled_labels(image: Image, connectivity: object) -> Raster:
    """Give each piece of the background to the innermost label that alone shuts it in."""
    ids, diagonal = foreground(image), connectivity == 8
    background = Mapped(_is_background, [ids, Uncounted(image)], bool)
    pieces, tables = Labelled(background, diagonal), {}
    for plane in pieces.all_planes():
        found = _each_cell(partial(_neighbours, diagonal), pieces, ids, plane)
        tables[plane] = _owners(pieces.count(plane), np.hstack(list(found))).astype(image.dtype)
    return Mapped(np.add, [image.raster, _LookedUp(pieces, tables)], image.dtype)


def _is_background(ids: Array, uncounted: Array) -> Array:
    return (ids == 0) & ~uncounted


def _neighbours(diagonal: bool, pieces: Raster, ids: Raster, plane: Plane, cell: Box) -> Array:
    """What touches what, as four rows: piece and id of the one, then of the other.

    Beyond the image both are 0. Pixels without data touch nothing.
    """
    around = cell.grown(1, 1)
    box, pairs = around & pieces.bounds, []
    nodes, counted = np.zeros((2, *around.shape), np.uint64), np.ones(around.shape, bool)
    inner = box.within(around).slices
    nodes[0][inner], nodes[1][inner] = pieces.read(plane, box), ids.read(plane, box)
    counted[inner] = nodes[(..., *inner)].any(axis=0)
    own = cell.within(around)
    for dy, dx in [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1)][: 6 if diagonal else 4]:
        here, there = own.slices, own.shifted(dy, dx).slices
        one, other = nodes[(..., *here)], nodes[(..., *there)]
        meet = (one != other).any(axis=0) & counted[here] & counted[there]
        pairs.append(np.vstack([one[:, meet], other[:, meet]]))
    found = np.hstack(pairs)
    found = found[:, np.lexsort(found)]
    return found[:, np.append(True, (found[:, 1:] != found[:, :-1]).any(axis=0))[: found.shape[1]]]


def _owners(count: int, pairs: Array) -> Array:
    """The id that each piece of the background gets, in the graph of the pieces and the ids."""
    from scipy.sparse import csr_array

    from napari_microprep.kernels.graphs import enclosers

    ids, place = np.unique(pairs[1::2], return_inverse=True)
    nodes = np.where(pairs[1::2], count + 1 + place.reshape(2, -1), pairs[::2].astype(np.int64))
    values = np.append(np.zeros(count + 1, np.uint64), ids)
    ends = nodes.ravel(), nodes[::-1].ravel()
    graph = csr_array((np.ones(nodes.size, bool), ends), shape=(len(values),) * 2)
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    return values[enclosers(starts, neighbours, values != 0)[: count + 1]]
