"""One id for each object, in tiles that were labelled one by one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.mosaic.matching import Pair
from napari_microprep.mosaic.placement import Placement
from napari_microprep.mosaic.solving import groups_of, neighbours
from napari_microprep.mosaic.tiles import Tiles


@dataclass(frozen=True, eq=False)
class ObjectIds:
    """For each tile and plane of the mosaic: the tile's own ids, rising, and the mosaic's."""

    tables: dict[tuple[int, Plane], tuple[Array, Array]]
    dtype: np.dtype[Any]

    def of(self, pixels: Array, tile: int, plane: Plane) -> Array:
        own, shared = self.tables[tile, plane]
        return shared[np.searchsorted(own, pixels)].astype(self.dtype)


def object_ids(placement: Placement) -> ObjectIds | None:
    """None if the ids agree from tile to tile already, as those of phases do."""
    first = placement.tiles.first
    axis = first.axes.index("Z") if first.is_volume() or placement.depths.any() else None
    volumes: dict[Plane, list[Plane]] = {}
    for plane in np.ndindex(placement.planes):
        volumes.setdefault(tuple(at for i, at in enumerate(plane) if i != axis), []).append(plane)
    tables: dict[tuple[int, Plane], tuple[Array, Array]] = {}
    all_agree, highest = True, 0
    for planes in volumes.values():
        own, shared, agree = _numbered(placement, planes)
        tables |= {(t, plane): (own[t], shared[t]) for t in range(len(own)) for plane in planes}
        all_agree, highest = all_agree and agree, max(highest, *(int(ids.max()) for ids in shared))
    fits = highest <= np.iinfo(first.dtype).max
    return None if all_agree else ObjectIds(tables, first.dtype if fits else np.dtype(np.uint32))


def _numbered(placement: Placement, planes: list[Plane]) -> tuple[list[Array], list[Array], bool]:
    """For one plane or volume: each tile's ids from 0, their new ones, and if the old would do."""
    tiles, label = placement.tiles, "Joining the objects"
    own = list(map_tasks(partial(_ids_in, placement, planes), range(len(tiles)), label=label))
    starts, old = np.cumsum([0, *map(len, own)]), np.concatenate(own)
    pairs = neighbours(placement.corners_in(planes[0]), np.array(tiles.size), 0.5)
    found = map_tasks(partial(_same_objects, placement, planes), pairs, label=label)
    links = [
        np.column_stack(
            [starts[t] + np.searchsorted(own[t], ids[:, k]) for k, t in enumerate(pair)]
        )
        for pair, ids in zip(pairs, found, strict=True)
    ]
    linked = np.concatenate([np.empty((0, 2), np.intp), *links])
    groups, new = groups_of(linked, len(old))[old != 0], np.zeros(len(old), np.int64)
    new[old != 0] = np.unique(groups, return_inverse=True)[1] + 1
    equal = old[linked[:, 0]] == old[linked[:, 1]]
    if len(equal) > 1:
        agree = equal.mean() > 0.9
    else:  # too few to tell by, so no id may stand for two objects
        agree = equal.all() and new.max() == len(np.unique(old)) - 1
    return own, np.split(new, starts[1:-1]), bool(agree)


def _ids_in(placement: Placement, planes: list[Plane], tile: int) -> Array:
    whole = Box(0, 0, *placement.tiles.size)
    own = (placement.own_plane(tile, plane) for plane in planes)
    found = [np.unique(_read(placement.tiles, tile, p, whole)) for p in own if p is not None]
    return np.unique(np.concatenate([np.zeros(1, placement.tiles.first.dtype), *found]))


def _same_objects(placement: Placement, planes: list[Plane], pair: Pair) -> Array:
    """Rows of two ids, of which one lies mostly within the other where the tiles overlap."""
    tiles, corners = placement.tiles, placement.corners_in(planes[0])
    # Tiles that only touch are compared along their edges.
    limit, whole = np.array(tiles.size) - 1, Box(0, 0, *tiles.size)
    y, x = (corners[pair[1]] - corners[pair[0]]).clip(-limit, limit).tolist()
    boxes = whole & whole.shifted(y, x), whole & whole.shifted(-y, -x)
    seen = [np.empty((2, 0), tiles.first.dtype)]
    for plane in planes:
        first, second = (placement.own_plane(tile, plane) for tile in pair)
        if first is not None and second is not None:
            both = np.stack(list(map(partial(_read, tiles), pair, (first, second), boxes)))
            seen.append(both[:, both.any(axis=0)])
    (a, in_a), (b, in_b) = (np.unique(ids, return_inverse=True) for ids in np.hstack(seen))
    codes, counts = np.unique(in_a * len(b) + in_b, return_counts=True)
    i, j = np.divmod(codes, max(len(b), 1))
    smaller = np.minimum(np.bincount(in_a)[i], np.bincount(in_b)[j])
    return np.column_stack([a[i], b[j]])[(2 * counts > smaller) & (a[i] != 0) & (b[j] != 0)]


def _read(tiles: Tiles, tile: int, plane: Plane, box: Box) -> Array:
    return tiles[tile].raster.read(plane, box)
