"""Copy the masks of many labels side by side onto one sheet, and take their results back.

All arrays have three axes. A label's `crop` is the box that is copied, and its `target` the box
that its result may change: each a first and a last corner, the last exclusive. Adding its `shift`
to a place in the image gives the place on the sheet.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.nearest_label import nearest_in_row


class Cutouts(NamedTuple):
    """A row for each label."""

    ids: Array
    crops: Array
    targets: Array
    shifts: Array


@kernel(_nrt=False)
def copy_masks(pixels: Array, cutouts: Cutouts, sheet: Array) -> None:
    """Mark on `sheet` where the crop of each label holds its id."""
    for i, label in enumerate(cutouts.ids):
        (first, stop), shift = cutouts.crops[i], cutouts.shifts[i]
        for z in range(first[0], stop[0]):
            for y in range(first[1], stop[1]):
                row = pixels[z, y, first[2] : stop[2]]
                marks = sheet[z + shift[0], y + shift[1], first[2] + shift[2] :]
                for x in range(len(row)):
                    marks[x] = row[x] == label


@kernel
def take_results(
    pixels: Array,
    cutouts: Cutouts,
    results: Array,
    voxel: Array,
    corner: Array,
    out: Array,
    squares: Array,
) -> None:
    """Give each label those of its own pixels and of the unlabelled ones that `results` marks.

    `out` starts at `corner`. Where it holds a gained pixel, `squares` has the squared distance of
    that label, which a nearer or an equally near and lower one must beat.
    """
    for i, label in enumerate(cutouts.ids):
        (low, high), (first, stop), shift = cutouts.crops[i], cutouts.targets[i], cutouts.shifts[i]
        crop = pixels[low[0] : high[0], low[1] : high[1], low[2] : high[2]]
        along, measured = np.empty(crop.shape, np.int32), np.zeros(crop.shape[:2], np.bool_)
        spare = np.empty(crop.shape[2], np.bool_)
        for z in range(first[0], stop[0]):
            for y in range(first[1], stop[1]):
                own = pixels[z, y, first[2] : stop[2]]
                marks = results[z + shift[0], y + shift[1], first[2] + shift[2] :]
                place = z - corner[0], y - corner[1]
                row, held = (
                    out[place][first[2] - corner[2] :],
                    squares[place][first[2] - corner[2] :],
                )
                gains = False
                for x in range(len(own)):
                    row[x] = label if marks[x] & (own[x] == label) else row[x]
                    gains |= marks[x] & (own[x] == 0)
                for x in range(len(own) if gains else 0):
                    if marks[x] and own[x] == 0:
                        at = z - low[0], y - low[1], x + first[2] - low[2]
                        bound = held[x] if row[x] else np.inf
                        square = _square_to(label, crop, at, bound, voxel, (along, measured, spare))
                        if square < bound or (square == bound < np.inf and label < row[x]):
                            row[x], held[x] = label, square


@inlined
def _square_to(
    label: int,
    crop: Array,
    at: tuple[int, ...],
    bound: float,
    voxel: Array,
    rows: tuple[Array, ...],
) -> float:
    """The squared distance from `at` to `label`, or if that exceeds `bound` any number that does.

    It goes outwards row by row. The steps along a row are found once, when it is first needed.
    """
    (z, y, x), (depth, height, width), (along, measured, mask) = at, crop.shape, rows
    least = np.inf
    for turn in range(2 * depth):
        zz = z + _outwards(turn)
        across = ((zz - z) * voxel[0]) ** 2
        if across > min(least, bound):
            break
        for step in range(2 * height if 0 <= zz < depth else 0):
            yy = y + _outwards(step)
            square = across + ((yy - y) * voxel[1]) ** 2
            if square > min(least, bound):
                break
            if 0 <= yy < height:
                if not measured[zz, yy]:
                    measured[zz, yy] = True
                    for i in range(width):
                        mask[i] = crop[zz, yy, i] == label
                    nearest_in_row(mask, along[zz, yy])
                if abs(along[zz, yy, x]) < width:
                    least = min(least, square + np.int64(along[zz, yy, x]) ** 2)
    return least


@inlined
def _outwards(turn: int) -> int:
    """0, -1, 1, -2, 2 and so on."""
    return (turn >> 1) ^ -(turn & 1)
