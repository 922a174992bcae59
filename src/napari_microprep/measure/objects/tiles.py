"""Look at each pixel of a label image with its neighbours, while reading each pixel only once.

A margin would make a worker compute the neighbouring cells of lazy labels too. So the tile of a
plane leaves out its rim and hands back its edges, and the rims are done from those. The faces of a
slab are too large to hand back, so in a volume there is a margin. The grid is fixed, so that sums
of floats do not depend on the chunks either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from napari_microprep.engine import cellwise
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space, slab_thickness

Result = TypeVar("Result")
Layers: TypeAlias = list[Array]
"""Several values for each of the same pixels, with Z first."""
Read: TypeAlias = Callable[[Plane, Block], Layers]
Summarise: TypeAlias = Callable[[Plane, Layers, Block, Block], Result]

REACH = 2
"""How far a perimeter looks. A surface looks one voxel far."""
_SLAB_VOXELS = 1 << 22
_ROWS, _COLUMNS = 1, 2


def map_with_neighbours(
    read: Read,
    summarise: Summarise[Result],
    space: Space,
    whole: Block,
    planes: Sequence[Plane],
    *,
    label: str,
    worker_readable: bool,
) -> Iterator[tuple[Plane, Result]]:
    """Yield ``summarise(plane, layers, around, target)`` for targets that cover `whole` once.

    The `layers` lie at `around`, which holds the neighbours of `target` as far as `whole` does.
    """
    tiles = [(plane, block) for plane in planes for block in blocks_of(whole)]
    task = partial(_with_margin if space.is_volume else _without_rim, read, summarise, whole)
    results = map_tasks(task, tiles, label=label, worker_readable=worker_readable)
    band: list[list[Layers]] = []
    foot: Layers = []
    bounds = whole.box
    for (result, edges), (plane, (box, _)) in zip(results, tiles, strict=True):
        yield plane, result
        if not edges:
            continue
        if band:
            inner, layers = _inner(box, bounds), _joined([band[-1][3], edges[2]], _COLUMNS)
            seam = _placed(layers, box.y0, box.x0 - band[-1][3][0].shape[_COLUMNS])
            target = Box(inner.y0, box.x0 - REACH, inner.y1, box.x0 + REACH) & seam
            yield plane, summarise(plane, layers, Block(seam), Block(target))
        band.append(edges)
        if box.x1 == bounds.x1:
            head, next_foot = (_joined([sides[i] for sides in band], _COLUMNS) for i in (0, 1))
            if box.y0 > bounds.y0:
                layers = _joined([foot, head], _ROWS)
                seam = _placed(layers, box.y0 - foot[0].shape[_ROWS], bounds.x0)
                target = Box(box.y0 - REACH, bounds.x0, box.y0 + REACH, bounds.x1) & seam
                yield plane, summarise(plane, layers, Block(seam), Block(target))
            band, foot = [], next_foot


def blocks_of(whole: Block) -> list[Block]:
    """Cells of a plane; of a volume, slabs that are thick beside their margin."""
    side, (depth, height, width) = cellwise.CELL_SIDE, whole.shape
    if depth == 1 or not whole.box.area:
        return whole.split(1, side, side)
    area = min(height, side) * min(width, side)
    thickness = min(max(_SLAB_VOXELS // area, 16), max(slab_thickness(depth, area), 8))
    rows = min(max(2 * _SLAB_VOXELS // (thickness * min(width, side)), 1), side)
    return whole.split(thickness, rows, side)


def _with_margin(
    read: Read,
    summarise: Summarise[Result],
    whole: Block,
    tile: tuple[Plane, Block],
) -> tuple[Result, list[Layers]]:
    around = tile[1].grown(1, 1, 1) & whole
    return summarise(tile[0], read(tile[0], around), around, tile[1]), []


def _without_rim(
    read: Read,
    summarise: Summarise[Result],
    whole: Block,
    tile: tuple[Plane, Block],
) -> tuple[Result, list[Layers]]:
    layers, block, width = read(*tile), tile[1], 2 * REACH
    sides = np.s_[:, :width], np.s_[:, -width:], np.s_[..., :width], np.s_[..., -width:]
    edges = [[layer[side].copy() for layer in layers] for side in sides]
    return summarise(tile[0], layers, block, Block(_inner(block.box, whole.box))), edges


def _inner(box: Box, bounds: Box) -> Box:
    """`box` without the rims that it shares with other tiles."""
    inward = REACH, REACH, -REACH, -REACH
    sides = zip(box, bounds, inward, strict=True)
    return Box(*(side + step * (side != outer) for side, outer, step in sides)) & box


def _joined(parts: list[Layers], axis: int) -> Layers:
    return [np.concatenate(layer, axis) for layer in zip(*parts, strict=True)]


def _placed(layers: Layers, y0: int, x0: int) -> Box:
    return Box(0, 0, *layers[0].shape[1:]).shifted(y0, x0)
