"""Apply a filter of masks to each label by itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.slices import Slices
from napari_microprep.engine.steps.tile import Tile

Reaches = tuple[int, int, int]


def label_margin(reaches: Reaches, voxel: tuple[float, float, float]) -> Reaches:
    """Slices, rows and columns that also hold the nearest pixel of each label within `reaches`."""
    farthest = math.hypot(*(reach * side for reach, side in zip(reaches, voxel, strict=True)))
    depth, rows, columns = (math.ceil(farthest / side) for side in voxel)
    return depth if reaches[0] else 0, rows, columns


def apply_to_each_label(
    apply: Callable[[Tile, Array], None], reaches: Reaches, tile: Tile, out: Array
) -> None:
    """A label may lose its own pixels and gain unlabelled ones, but never a neighbour's.

    A pixel that several labels gain goes to the nearest, and of equally near ones to the lowest.
    """
    from scipy import ndimage

    pixels = tile.pixels if tile.gaps is None else np.where(tile.gaps, 0, tile.pixels)
    own, margin = pixels[tile.index], label_margin(reaches, tile.voxel)
    out[...] = 0
    distances = np.full(out.shape, np.inf)
    for label, extent in _extents(pixels):
        check_cancelled()
        part = _part_near(tile, extent, reaches, margin)
        if part is None:
            continue
        around = _index(part.slices, part.box, tile.slices, tile.box)
        place = _index(part.target_slices, part.target, tile.target_slices, tile.target)
        mask, result = pixels[around] == label, np.empty(out[place].shape, bool)
        gaps = None if tile.gaps is None else tile.gaps[around]
        apply(replace(part, pixels=readonly_contiguous(mask), gaps=gaps), result)
        out[place][result & (own[place] == label)] = label
        if (gained := result & (own[place] == 0)).any() and mask.any():
            distance = ndimage.distance_transform_edt(~mask, tile.voxel[-mask.ndim :])[part.index]
            gained &= distance < distances[place]
            out[place][gained], distances[place][gained] = label, distance[gained]


def _part_near(
    tile: Tile, extent: tuple[slice, ...], reaches: Reaches, margin: Reaches
) -> Tile | None:
    """The part of `tile` that a label can change, with its margin; None if there is none."""
    rows, columns = extent[-2:]
    near = Box(rows.start, columns.start, rows.stop, columns.stop).shifted(*tile.box[:2])
    target = near.grown(*reaches[1:]) & tile.target
    box = target.grown(*margin[1:]) & tile.box
    part = replace(tile, box=box, target=target, counted=Box(0, 0, 0, 0), inside=None)
    if tile.slices and tile.target_slices:
        axis, first, stop = tile.slices
        held = Slices(axis, first + extent[0].start, first + extent[0].stop)
        wanted = held.grown(reaches[0], stop) & tile.target_slices
        if not wanted.thickness:
            return None
        slices = wanted.grown(margin[0], stop) & tile.slices
        part = replace(part, slices=slices, target_slices=wanted)
    return part if target.area else None


def _index(
    slices: Slices | None, box: Box, outer_slices: Slices | None, outer: Box
) -> tuple[slice, ...]:
    across = (slices.within(outer_slices),) if slices and outer_slices else ()
    return *across, *box.within(outer).slices


def _extents(pixels: Array) -> list[tuple[int, tuple[slice, ...]]]:
    """Each id, in rising order, with the index of the box round it."""
    from scipy import ndimage

    starts = np.ones(pixels.shape, bool)
    starts[..., 1:] = pixels[..., 1:] != pixels[..., :-1]
    ids, places = np.unique(pixels[starts], return_inverse=True)
    lengths = np.diff(np.flatnonzero(starts), append=pixels.size)
    boxes = ndimage.find_objects(np.repeat(places + 1, lengths).reshape(pixels.shape))
    return [(label, box) for label, box in zip(ids.tolist(), boxes, strict=True) if label]
