"""Apply a filter of masks to each label by itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.steps.tile import Tile


def label_margin(margin: tuple[int, int]) -> tuple[int, int]:
    """A margin that also holds the nearest pixel of each label that `margin` reaches."""
    return (math.ceil(math.hypot(*margin)),) * 2


def apply_to_each_label(
    apply: Callable[[Tile, Array], None], margin: tuple[int, int], tile: Tile, out: Array
) -> None:
    """A label may lose its own pixels and gain unlabelled ones, but never a neighbour's.

    A pixel that several labels gain goes to the nearest, and of equally near ones to the lowest.
    """
    from scipy import ndimage

    pixels = tile.pixels if tile.gaps is None else np.where(tile.gaps, 0, tile.pixels)
    own = pixels[tile.window.slices]
    out[...] = 0
    distances = np.full(out.shape, np.inf)
    for label, extent in _extents(pixels):
        check_cancelled()
        extent = extent.shifted(tile.box.y0, tile.box.x0)
        target = extent.grown(*margin) & tile.target
        if not target.area:
            continue
        box = target.grown(*label_margin(margin)) & tile.box
        around, place = box.within(tile.box).slices, target.within(tile.target).slices
        mask, result = pixels[around] == label, np.empty(target.shape, bool)
        part = replace(tile, box=box, target=target, counted=Box(0, 0, 0, 0), inside=None)
        gaps = None if tile.gaps is None else tile.gaps[around]
        apply(replace(part, pixels=readonly_contiguous(mask), gaps=gaps), result)
        out[place][result & (own[place] == label)] = label
        if (gained := result & (own[place] == 0)).any() and mask.any():
            distance = ndimage.distance_transform_edt(~mask)[part.window.slices]
            gained &= distance < distances[place]
            out[place][gained], distances[place][gained] = label, distance[gained]


def _extents(pixels: Array) -> list[tuple[int, Box]]:
    """Each id, in rising order, with the box round it."""
    from scipy import ndimage

    starts = np.ones(pixels.shape, bool)
    starts[:, 1:] = pixels[:, 1:] != pixels[:, :-1]
    ids = np.unique(pixels[starts])
    boxes = ndimage.find_objects(np.searchsorted(ids, pixels) + 1)
    return [
        (label, Box(rows.start, columns.start, rows.stop, columns.stop))
        for label, (rows, columns) in zip(ids.tolist(), boxes, strict=True)
        if label
    ]
