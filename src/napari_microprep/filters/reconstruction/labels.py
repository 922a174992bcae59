"""The geodesic steps on labels, where each connected piece of one id is an object of its own."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import Mapped, by_slices
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Derived, Plane, Raster
from napari_microprep.engine.slices import Slices
from napari_microprep.filters.objects.foreground import Uncounted, foreground
from napari_microprep.filters.objects.labelling import Labelled

LABEL = "Tracing objects"


class _FromTables(Derived):
    """What the table of each plane holds for the numbers of `source`."""

    def __init__(self, source: Raster, tables: dict[Plane, Array]) -> None:
        super().__init__(source, dtype=next(iter(tables.values())).dtype)
        self._tables = tables

    def read(self, plane: Plane, box: Box) -> Array:
        return self._tables[plane].take(self.source.read(plane, box))


def _each_cell(
    function: Callable[..., Any], pieces: Labelled, other: Raster, planes: list[Plane]
) -> Iterator[Any]:
    remote = pieces.worker_readable and other.worker_readable
    task = partial(function, pieces, other)
    places = list(itertools.product(planes, pieces.cells(pieces.bounds)))
    return map_tasks(task, places, label=LABEL, worker_readable=remote)


def _z_axis(image: Image, connectivity: object) -> int | None:
    return image.axes.index("Z") if connectivity in (6, 18, 26) else None


def _volumes(raster: Raster, z: int | None) -> list[list[Plane]]:
    """The planes whose pieces are numbered together: each by itself, or those of a volume."""
    if z is None:
        return [[plane] for plane in raster.all_planes()]
    every = Slices(z, 0, raster.planes[z])
    return [every.planes(plane) for plane in raster.all_planes() if plane[z] == 0]


def marked_pieces(
    image: Image, marks: Raster, connectivity: Any, minimum: int = 1, *, keep: bool = True
) -> Raster:
    """Keep, or else remove, the pieces with at least `minimum` pixels that are not 0 in `marks`."""
    z, marks = _z_axis(image, connectivity), by_slices(marks)
    tables: dict[Plane, Array] = {}
    pieces = Labelled(foreground(image), connectivity, z)
    marks.prepare()
    for planes in _volumes(pieces, z):
        totals = np.zeros(pieces.count(planes[0]) + 1, np.int64)
        for numbers, counts in _each_cell(_count_marks, pieces, marks, planes):
            np.add.at(totals, numbers, counts)
        tables |= dict.fromkeys(planes, (totals >= minimum) == keep)
    return Mapped(np.multiply, [image.raster, _FromTables(pieces, tables)], image.dtype)


def _count_marks(pieces: Raster, marks: Raster, place: tuple[Plane, Box]) -> tuple[Array, Array]:
    from napari_microprep.kernels.components import runs_of

    plane, cell = place
    marked = marks.read(plane[: len(marks.planes)], cell) != 0
    runs, numbers = runs_of(pieces.read(plane, cell) * marked)
    return numbers.astype(np.int64), runs[:, 2] - runs[:, 1]


def filled_labels(image: Image, connectivity: Any) -> Raster:
    """Give each piece of the background to the innermost label that alone shuts it in."""
    ids, z = foreground(image), _z_axis(image, connectivity)
    tables: dict[Plane, Array] = {}
    pieces = Labelled(Mapped(_is_background, [ids, Uncounted(image)], bool), connectivity, z)
    for planes in _volumes(pieces, z):
        found = _each_cell(partial(_neighbours, connectivity, z), pieces, ids, planes)
        owners = _owners(pieces.count(planes[0]), np.hstack(list(found)))
        tables |= dict.fromkeys(planes, owners.astype(image.dtype))
    return Mapped(np.add, [image.raster, _FromTables(pieces, tables)], image.dtype)


def _is_background(ids: Array, uncounted: Array) -> Array:
    return (ids == 0) & ~uncounted


def _neighbours(
    connectivity: int, z: int | None, pieces: Raster, ids: Raster, place: tuple[Plane, Box]
) -> Array:
    """What touches what, as four rows: piece and id of the one, then of the other.

    Beyond the image both are 0. Pixels without data touch nothing.
    """

    def slice_at(dz: int) -> tuple[Array, Array]:
        nodes, counted = np.zeros((2, *around.shape), unsigned), np.ones(around.shape, bool)
        at = plane if z is None else Slices(z, 0, 0).at(plane, plane[z] + dz)
        if z is None or 0 <= at[z] < pieces.planes[z]:
            nodes[0][inner], nodes[1][inner] = pieces.read(at, box), ids.read(at, box)
            counted[inner] = (nodes[0][inner] | nodes[1][inner]) != 0
        return nodes, counted

    (plane, cell), pairs, unsigned = place, [], f"u{max(ids.dtype.itemsize, 4)}"
    around = cell.grown(1, 1)
    box, own = around & pieces.bounds, cell.within(around)
    inner = box.within(around).slices
    # The slice before has noted its contacts with this one, unless it lies beyond the image.
    slices = {
        dz: slice_at(dz) for dz in ((0,) if z is None else (0, 1) if plane[z] else (-1, 0, 1))
    }
    one, known = (part[..., *own.slices] for part in slices[0])
    for dz, dy, dx in itertools.product(slices, (-1, 0, 1), (-1, 0, 1)):
        if 0 < abs(dz) + abs(dy) + abs(dx) <= {4: 1, 6: 1, 8: 2, 18: 2, 26: 3}[connectivity]:
            other, counted = (part[..., *own.shifted(dy, dx).slices] for part in slices[dz])
            meet = ((one[0] != other[0]) | (one[1] != other[1])) & known & counted
            y, x = np.divmod(np.flatnonzero(meet), meet.shape[1])
            pairs.append(np.vstack([one[:, y, x], other[:, y, x]]))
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
