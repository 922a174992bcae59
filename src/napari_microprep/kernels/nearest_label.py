"""Give each pixel that several labels reach to the nearest, and of equally near ones the lowest."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

_NONE = 1 << 30


def give_to_nearest(
    ids: Array,
    window: tuple[slice, ...],
    lowest: Array,
    out: Array,
    reached: Array,
    voxel: tuple[float, float, float],
) -> None:
    """`lowest` and `out` hold the extremes of the ids that reach each pixel of `window`.

    They reach it from where `reached`, centred on it, is true. Labelled pixels keep their id.
    """
    corner = (0, *(part.start for part in window))[-3:]
    ids, lowest, out, reached = (a.reshape(-1, *a.shape[-2:]) for a in (ids, lowest, out, reached))
    ids = ids.view()
    ids.flags.writeable = False
    farthest = math.hypot(*(n // 2 * side for n, side in zip(reached.shape, voxel, strict=True)))
    reach = np.minimum([int(farthest / side) + 1 for side in voxel], np.subtract(ids.shape, 1))
    rows = np.argwhere(np.ones(2 * reach[:2] + 1)) - reach[:2]
    squares = ((rows * voxel[:2]) ** 2).sum(axis=1)
    order = np.argsort(squares)
    along = np.empty(ids.shape, np.int32)
    _nearest_in_rows(ids.reshape(-1, ids.shape[2]), along.reshape(-1, ids.shape[2]))
    search = along, np.ascontiguousarray(rows[order]), squares[order]
    _settle(ids, corner, lowest, out, search, reached.copy(), reach, np.array(voxel, float))


@kernel(_nrt=False)
def _nearest_in_rows(ids: Array, along: Array) -> None:
    for y in range(len(ids)):
        nearest_in_row(ids[y], along[y])


@kernel(_nrt=False)
def nearest_in_row(row: Array, steps: Array) -> None:
    """How many columns on the nearest labelled pixel lies; without any, more than the row has."""
    last = -_NONE
    for x in range(len(row)):
        last = x if row[x] else last
        steps[x] = last - x
    last = _NONE
    for x in range(len(row) - 1, -1, -1):
        last = x if row[x] else last
        ahead, behind = last - x, -steps[x]
        if ahead < behind or (0 < ahead == behind < len(row) and row[last] < row[x - behind]):
            steps[x] = ahead


@kernel
def _settle(
    ids: Array,
    corner: tuple[int, int, int],
    lowest: Array,
    out: Array,
    search: tuple[Array, Array, Array],
    reached: Array,
    reach: Array,
    voxel: Array,
) -> None:
    along, rows, squares = search
    depth, height, width = ids.shape
    mz, my, mx = reached.shape[0] // 2, reached.shape[1] // 2, reached.shape[2] // 2
    for k, j in np.ndindex(out.shape[:2]):
        z, y = corner[0] + k, corner[1] + j
        for i in range(out.shape[2]):
            x = corner[2] + i
            if lowest[k, j, i] == out[k, j, i]:
                continue
            label, least, dz, dy, dx = ids[z, y, x], np.inf, 0, 0, 0
            for n in range(0 if label else len(rows)):
                if squares[n] > least:
                    break
                zz, yy = z + rows[n, 0], y + rows[n, 1]
                if 0 <= zz < depth and 0 <= yy < height and abs(along[zz, yy, x]) < width:
                    step = int(along[zz, yy, x])
                    square = squares[n] + step * step
                    if square < least or (square == least and ids[zz, yy, x + step] < label):
                        label, least = ids[zz, yy, x + step], square
                        dz, dy, dx = rows[n, 0], rows[n, 1], step
            near = abs(dz) <= mz and abs(dy) <= my and abs(dx) <= mx
            known = label == lowest[k, j, i] or label == out[k, j, i]
            if not (known or (near and reached[mz + dz, my + dy, mx + dx])):
                label = _nearest_that_reaches(ids, (z, y, x), reached, reach, voxel)
            out[k, j, i] = label


@kernel
def _nearest_that_reaches(
    ids: Array, at: tuple[int, int, int], reached: Array, reach: Array, voxel: Array
) -> Any:
    """The slow way, for where the nearest label of all lies outside the footprint."""
    z, y, x = at
    mz, my, mx = reached.shape[0] // 2, reached.shape[1] // 2, reached.shape[2] // 2
    label, least = ids[z, y, x], np.inf
    reaching = [label]
    for measuring in (False, True):
        for zz in range(max(z - reach[0], 0), min(z + reach[0] + 1, ids.shape[0])):
            for yy in range(max(y - reach[1], 0), min(y + reach[1] + 1, ids.shape[1])):
                for xx in range(max(x - reach[2], 0), min(x + reach[2] + 1, ids.shape[2])):
                    found, dz, dy, dx = ids[zz, yy, xx], zz - z, yy - y, xx - x
                    if found and measuring and found in reaching:
                        square = (dz * voxel[0]) ** 2 + (dy * voxel[1]) ** 2 + dx * dx
                        if square < least or (square == least and found < label):
                            label, least = found, square
                    elif found and not measuring and found not in reaching:
                        near = abs(dz) <= mz and abs(dy) <= my and abs(dx) <= mx
                        if near and reached[mz + dz, my + dy, mx + dx]:
                            reaching.append(found)
    return label
