"""Apply a filter of masks to each label by itself.

A call for each of thousands of small labels would cost far more than their pixels do. So their
masks are laid side by side on a few sheets, each with the margin that keeps it apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.slices import Slices
from napari_microprep.engine.steps.tile import Tile

Reaches = tuple[int, int, int]

_SHEET_VOXELS = 1 << 21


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
    from napari_microprep.kernels.label_sheets import Cutouts, copy_masks, take_results

    pixels = _as_volume(tile.pixels if tile.gaps is None else tile.pixels * ~tile.gaps)
    window = np.array([(0, 1), *((part.start, part.stop) for part in tile.index)][-3:]).T
    whole = np.array([(0, 0, 0), pixels.shape])
    ids, boxes = _boxes(pixels)
    targets = _common(_grown(boxes, reaches), window)
    is_near = (targets[:, 1] > targets[:, 0]).all(axis=1)
    ids, boxes, targets = ids[is_near], boxes[is_near], targets[is_near]
    # A crop holds all that decides its target, and the label's pixels that may be nearest to that.
    needed = _grown(targets, reaches)
    nearest = _common(_grown(targets, label_margin(reaches, tile.voxel)), boxes)
    crops = np.stack([np.minimum(needed, nearest)[:, 0], np.maximum(needed, nearest)[:, 1]], 1)
    crops = _common(crops, whole)
    is_cut = _common(needed, whole) != needed
    is_cut[..., 0] |= tile.slices is None  # the sheet of a plane is one slice thick
    out[...] = 0
    result = out.reshape(window[1] - window[0])
    squares, voxel = np.empty(result.shape), np.array(tile.voxel, float)
    for members, places, shape in _sheets(crops[:, 1] - crops[:, 0], is_cut):
        check_cancelled()
        cutouts = Cutouts(
            ids[members], crops[members], targets[members], places - crops[members, 0]
        )
        masks, gaps, marks = np.zeros((3, *shape), bool)
        copy_masks(pixels, cutouts, masks)
        if tile.gaps is not None:
            copy_masks(_as_volume(tile.gaps), cutouts._replace(ids=cutouts.ids != 0), gaps)
        sheet = _sheet_as_tile(tile, masks, None if tile.gaps is None else gaps)
        apply(sheet, marks.reshape(sheet.pixels.shape))
        take_results(pixels, cutouts, marks, voxel, window[0].copy(), result, squares)


def _as_volume(pixels: Array) -> Array:
    return readonly_contiguous(pixels).reshape(-1, *pixels.shape[-2:])


def _boxes(pixels: Array) -> tuple[Array, Array]:
    """Each id, and the box round it: its first corner, and its last, which is exclusive."""
    from napari_microprep.kernels.components import runs_of

    runs, values = runs_of(pixels)
    order = np.argsort(values, kind="stable")
    ids, firsts = np.unique(values[order], return_index=True)
    rows, starts, stops = runs[order].astype(np.int64).T
    z, y = np.divmod(rows, pixels.shape[1])
    first = np.minimum.reduceat(np.column_stack([z, y, starts]), firsts)
    stop = np.maximum.reduceat(np.column_stack([z + 1, y + 1, stops]), firsts)
    return ids.astype(pixels.dtype), np.stack([first, stop], axis=1)


def _grown(boxes: Array, reaches: Reaches) -> Array:
    return np.asarray(boxes + np.outer([-1, 1], reaches))


def _common(boxes: Array, others: Array) -> Array:
    first = np.maximum(boxes[:, 0], others[..., 0, :])
    return np.stack([first, np.minimum(boxes[:, 1], others[..., 1, :])], axis=1)


def _sheets(sizes: Array, is_cut: Array) -> Iterator[tuple[Array, Array, tuple[int, ...]]]:
    """Which crops share a sheet, their corners on it, and its shape.

    Where the image's edge cuts a crop, the sheet must end too. So a sheet holds crops that are cut
    alike and are of similar size, in a row along an axis that is not cut.
    """
    is_free: Any = ~is_cut.any(axis=1)
    axes = 2 - is_free[:, ::-1].argmax(axis=1)
    classes = np.frexp(np.maximum(sizes, 16))[1] * (axes[:, np.newaxis] != np.arange(3))
    alone = np.where(is_free.any(axis=1), 0, np.arange(len(sizes)) + 1)
    kinds = np.column_stack([is_cut.reshape(-1, 6), classes, alone])
    kinds, numbers = np.unique(kinds, axis=0, return_inverse=True)
    for number in range(len(kinds)):
        alike = np.flatnonzero(numbers == number)
        parts = sizes[alike].prod(axis=1).cumsum() // _SHEET_VOXELS
        for members in np.split(alike, np.flatnonzero(np.diff(parts)) + 1):
            axis, own = axes[members[0]], sizes[members]
            shape = own.max(axis=0)
            places = (shape - own) * is_cut[members[0], 1]
            places[:, axis], shape[axis] = own[:, axis].cumsum() - own[:, axis], own[:, axis].sum()
            yield members, places, tuple(shape.tolist())


def _sheet_as_tile(tile: Tile, masks: Array, gaps: Array | None) -> Tile:
    box = Box(0, 0, *masks.shape[1:])
    slices = tile.slices and Slices(tile.slices.axis, 0, len(masks))
    shape = masks.shape if slices else box.shape
    return replace(
        tile,
        pixels=readonly_contiguous(masks.reshape(shape)),
        gaps=None if gaps is None else gaps.reshape(shape),
        box=box,
        target=box,
        slices=slices,
        target_slices=slices,
        counted=Box(0, 0, 0, 0),
        inside=None,
    )
