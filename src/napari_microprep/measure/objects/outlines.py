"""The outlines of labelled objects as polygons, for any size of image."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import Roi, union_bounds, union_mask
from napari_microprep.filters.objects.foreground import bare
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space
from napari_microprep.io.storage.spill import Spill
from napari_microprep.measure.objects.sources import as_labels, read_ids
from napari_microprep.measure.objects.store import RowsById, id_ranges
from napari_microprep.measure.objects.tiles import Layers, map_with_neighbours
from napari_microprep.measure.scope import Region


def outlines(
    image: Image, plane: Plane = (), rois: tuple[Roi, ...] = ()
) -> Iterator[tuple[int, list[list[Array]]]]:
    """Each id of one plane, in rising order, with its polygons: each a shell and then its holes.

    A ring is an (n, 2) array of y, x along the edges of the pixels, whose centres are whole
    numbers. Its first corner is not repeated. No ring touches itself, and pixels that meet only
    at a corner are in different polygons, as geometry libraries demand.
    """
    from napari_microprep.kernels.outlines import rings

    labels, store = as_labels(image, rois), RowsById(Spill())
    labels.raster.prepare()
    labels.coverage.prepare()
    for _, found in map_with_neighbours(
        partial(_read, bare(labels), rois),
        _edges,
        Space(),
        Block(Region("", rois).bounds(labels.content)),
        [plane],
        label="Tracing outlines",
        worker_readable=labels.raster.worker_readable and labels.coverage.worker_readable,
    ):
        store.add(*found)
    for low, high in id_ranges([store], store):
        check_cancelled()
        ids, starts, edges = store.between(low, high)
        order = np.lexsort((edges[:, 1], edges[:, 0], ids.repeat(np.diff(starts))))
        corners, traced = rings(edges.take(order, axis=0), starts)
        parts = zip(traced.tolist(), np.split(corners - 0.5, traced[:-1, 1]), strict=True)
        for index, own in itertools.groupby(parts, lambda part: part[0][0]):
            yield int(ids[index]), _polygons([(area, ring) for (_, _, area), ring in own])


def _read(labels: Image, rois: tuple[Roi, ...], plane: Plane, block: Block) -> Layers:
    if rois and not union_bounds(rois, block.box).area:
        return [np.zeros(block.shape, np.uint8)]
    ids = read_ids(labels, Space(), plane, block)[0]
    return [ids * union_mask(rois, block.box, plane) if rois else ids]


def _edges(plane: Plane, layers: Layers, around: Block, tile: Block) -> tuple[Array, Array]:
    """The straight pieces of outline around the pixels of `target`, sorted by id."""
    from napari_microprep.kernels.components import runs_of

    if not (target := tile.box).area:
        return np.empty(0, np.uint64), np.empty((0, 4), np.int32)
    ids, window = np.pad(layers[0][0], 1), target.within(around.box).shifted(1, 1)
    own, owners, edges = ids[window.slices], [], []
    for dy, dx in (-1, 0), (0, 1), (1, 0), (0, -1):
        exposed = own * (own != ids[window.shifted(dy, dx).slices])
        runs, values = runs_of(exposed if dy else exposed.T)
        line, (start, stop) = runs[:, 0] + (dy + dx > 0), runs[:, 1:].T[:: dx - dy]
        edges.append(
            np.column_stack([line, start, line, stop] if dy else [start, line, stop, line])
        )
        owners.append(values)
    order = np.argsort(found := np.concatenate(owners), kind="stable")
    return found[order], np.vstack(edges)[order] + np.array(target[:2] * 2, np.int32)


def _polygons(rings: list[tuple[int, Array]]) -> list[list[Array]]:
    """Give each hole, whose area is negative, to the smallest shell around it."""
    shells = [[ring] for area, ring in sorted(rings, key=lambda pair: pair[0]) if area > 0]
    holes = [ring for area, ring in rings if area < 0]
    if len(shells) == 1 or not holes:
        shells[0] += holes
        return shells
    lows, highs = np.array([(ring.min(axis=0), ring.max(axis=0)) for (ring,) in shells]).swapaxes(
        0, 1
    )
    for hole in holes:
        dy, dx = np.sign(hole[1] - hole[0]) / 2
        pixel = hole[0] + (dy + dx, dx - dy)  # on the right of its first edge, and so in the object
        *smaller, largest = np.flatnonzero(((lows < pixel) & (pixel < highs)).all(axis=1))
        shells[next((i for i in smaller if _holds(shells[i][0], pixel)), largest)].append(hole)
    return shells


def _holds(ring: Array, pixel: Array) -> bool:
    below = ring[:, 0] > pixel[0]
    return bool(np.count_nonzero((below != np.roll(below, 1)) & (ring[:, 1] > pixel[1])) % 2)
