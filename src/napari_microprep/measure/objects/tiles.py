"""Look at each pixel of a label image with its neighbours, while reading each pixel only once.

A margin would make a worker compute the neighbouring cells of lazy labels too. So a tile leaves
out its rim and hands back its edges, and the rims are done from those. The grid is fixed, so that
sums of floats do not depend on the chunks either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from napari_microprep.engine import cellwise
from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.objects.foreground import counted_pixels
from napari_microprep.filters.objects.steps import Label, whole_numbers

Result = TypeVar("Result")
Layers: TypeAlias = list[Array]
"""Several values for each of the same pixels."""

REACH = 2


def as_labels(image: Image, rois: tuple[Roi, ...] = ()) -> Image:
    """`image` if it holds ids; of a mask, the connected objects."""
    if image.raster.samples or image.dtype.kind == "c":
        raise ValueError("objects must be given as labels or as a mask: segment this image first")
    return Label.create(roi=rois or None)(image) if image.dtype.kind == "b" else image


def read_ids(labels: Image, rois: tuple[Roi, ...], plane: Plane, box: Box) -> Layers:
    """The ids at `box`, with 0 for what is no object, and which pixels are measured."""
    ids, counted = counted_pixels(labels, rois, plane, box)
    if counted is not None:
        ids = np.where(counted, ids, ids.dtype.type(0))
    if ids.dtype.kind == "f":
        ids = whole_numbers(ids)
    elif ids.dtype.kind == "i" and ids.min() < 0:
        ids = ids.clip(min=0)
    return [ids, np.ones(box.shape, bool) if counted is None else counted]


def map_with_neighbours(
    read: Callable[[Plane, Box], Layers],
    summarise: Callable[[Layers, Box, Box], Result],
    bounds: Box,
    planes: Sequence[Plane],
    *,
    label: str,
    worker_readable: bool,
) -> Iterator[tuple[Plane, Result]]:
    """Yield ``summarise(layers, box, target)`` for targets that cover `bounds` once.

    The `layers` lie at `box`, which reaches `REACH` pixels beyond `target` as far as `bounds` do.
    """
    boxes = list(bounds.split(cellwise.CELL_SIDE, cellwise.CELL_SIDE)) if bounds.area else []
    tiles = [(plane, box) for plane in planes for box in boxes]
    task = partial(_on_tile, read, summarise, bounds)
    results = map_tasks(task, tiles, label=label, worker_readable=worker_readable)
    band: list[list[Layers]] = []
    foot: Layers = []
    for (result, edges), (plane, box) in zip(results, tiles, strict=True):
        yield plane, result
        if band:
            inner, layers = _inner(box, bounds), _joined([band[-1][3], edges[2]], axis=1)
            seam = _placed(layers, box.y0, box.x0 - band[-1][3][0].shape[1])
            target = Box(inner.y0, box.x0 - REACH, inner.y1, box.x0 + REACH) & seam
            yield plane, summarise(layers, seam, target)
        band.append(edges)
        if box.x1 == bounds.x1:
            head, next_foot = (_joined([sides[i] for sides in band], axis=1) for i in (0, 1))
            if box.y0 > bounds.y0:
                layers = _joined([foot, head], axis=0)
                seam = _placed(layers, box.y0 - len(foot[0]), bounds.x0)
                target = Box(box.y0 - REACH, bounds.x0, box.y0 + REACH, bounds.x1) & seam
                yield plane, summarise(layers, seam, target)
            band, foot = [], next_foot


def _on_tile(
    read: Callable[[Plane, Box], Layers],
    summarise: Callable[[Layers, Box, Box], Result],
    bounds: Box,
    tile: tuple[Plane, Box],
) -> tuple[Result, list[Layers]]:
    layers, box, width = read(*tile), tile[1], 2 * REACH
    sides = np.s_[:width], np.s_[-width:], np.s_[:, :width], np.s_[:, -width:]
    edges = [[layer[side].copy() for layer in layers] for side in sides]
    return summarise(layers, box, _inner(box, bounds)), edges


def _inner(box: Box, bounds: Box) -> Box:
    """`box` without the rims that it shares with other tiles."""
    inward = REACH, REACH, -REACH, -REACH
    sides = zip(box, bounds, inward, strict=True)
    return Box(*(side + step * (side != outer) for side, outer, step in sides)) & box


def _joined(parts: list[Layers], axis: int) -> Layers:
    return [np.concatenate(layer, axis) for layer in zip(*parts, strict=True)]


def _placed(layers: Layers, y0: int, x0: int) -> Box:
    return Box(0, 0, *layers[0].shape).shifted(y0, x0)
