"""Squared distances carried on along one more axis, with or without the nearest label.

The Euclidean distance is separable (Saito and Toriwaki 1994). Each axis is searched outright, many
pixels at a time, until no further step can bring any of them nearer. Ties go to the earlier step,
so a result does not depend on how much of the image is there beyond the reach.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

_BLOCK = 128

_kernel = kernel(_nrt=False, error_model="numpy")


def across_slices(squares: Array, rows: range, side: float) -> None:
    """Turn the squared distances within each slice into those in the volume, for some `rows`."""
    nothing = np.empty((0, 0, 0), np.uint8)
    _along_z(squares, nothing, rows.start, rows.stop, side, len(squares), np.float32(np.inf))


def expanded(ids: Array, distance: float, voxel: tuple[float, float, float]) -> Array:
    """A volume of `ids`, in which each 0 has the nearest id within `distance`."""
    labels = np.array(ids, order="C").view(f"u{ids.itemsize}")
    squares = np.empty(ids.shape, np.float32)
    limit = np.nextafter(np.float32(distance**2 * (1 + 1e-6)), np.float32(np.inf))
    reach = [min(int(distance / side + 1e-6), n) for side, n in zip(voxel, ids.shape, strict=True)]
    for z in range(len(ids)):
        _along_y(labels[z], voxel[1], squares[z])
    _along_x(squares.reshape(-1, ids.shape[2]), labels.reshape(-1, ids.shape[2]), reach[2], limit)
    if len(ids) > 1:
        _along_z(squares, labels, 0, ids.shape[1], voxel[0], reach[0], limit)
    return labels.view(ids.dtype)


@kernel
def _along_y(labels: Array, side: float, squares: Array) -> None:
    """Give each pixel the nearest label of its column, by one sweep down and one up."""
    far, one = np.float32(np.inf), np.float32(1)
    steps, found = np.full(labels.shape[1], far), np.zeros(labels.shape[1], labels.dtype)
    for y in range(len(labels)):
        row, out = labels[y], squares[y]
        for x in range(len(row)):
            steps[x] = out[x] = np.float32(0) if row[x] else steps[x] + one
            found[x] = row[x] = row[x] if row[x] else found[x]
    steps[:] = far
    for y in range(len(labels) - 1, -1, -1):
        row, out = labels[y], squares[y]
        for x in range(len(row)):
            below = steps[x] + one
            found[x] = row[x] = found[x] if below < out[x] else row[x]
            steps[x] = min(below, out[x])
            length = steps[x] * np.float32(side)
            out[x] = length * length


@kernel
def _along_x(squares: Array, labels: Array, reach: int, limit: Any) -> None:
    width = squares.shape[1]
    line, ids = np.full(width + 2 * reach, limit), np.zeros(width + 2 * reach, labels.dtype)
    for y in range(len(squares)):
        _copy(squares[y], line[reach:])
        _copy(labels[y], ids[reach:])
        for x in range(0, width, _BLOCK):
            best, found = squares[y, x : x + _BLOCK], labels[y, x : x + _BLOCK]
            _search(line, ids, reach + x, 1, reach, reach, 1.0, limit, best, found)


@kernel
def _along_z(
    squares: Array, labels: Array, y0: int, y1: int, side: float, reach: int, limit: Any
) -> None:
    """`labels` may be empty."""
    depth, _, width = squares.shape
    lines, ids = np.empty(depth * _BLOCK, np.float32), np.empty(depth * _BLOCK, labels.dtype)
    for y in range(y0, y1):
        for x in range(0, width, _BLOCK):
            for z in range(depth):
                _copy(squares[z, y, x : x + _BLOCK], lines[z * _BLOCK :])
                if labels.size:
                    _copy(labels[z, y, x : x + _BLOCK], ids[z * _BLOCK :])
            for z in range(depth):
                best = squares[z, y, x : x + _BLOCK]
                found = labels[z, y, x : x + _BLOCK] if labels.size else ids[:0]
                before, after = min(z, reach), min(depth - 1 - z, reach)
                _search(lines, ids, z * _BLOCK, _BLOCK, before, after, side, limit, best, found)


@inlined
def _copy(source: Array, target: Array) -> None:
    for x in range(len(source)):
        target[x] = source[x]


@_kernel
def _search(
    squares: Array,
    labels: Array,
    start: int,
    stride: int,
    before: int,
    after: int,
    side: float,
    limit: Any,
    best: Array,
    found: Array,
) -> None:
    """Lower `best` by the `squares` that lie up to `before` and `after` strides from `start`."""
    for x in range(len(found)):
        found[x] = found[x] if best[x] < limit else 0
        best[x] = min(best[x], limit)
    for k in range(1, max(before, after) + 1):
        added, next_added = np.float32((k * side) ** 2), np.float32(((k + 1) * side) ** 2)
        first = start - k * stride if k <= before else start + k * stride
        second = start + k * stride if k <= after else first
        one, other = squares[first:], squares[second:]
        if len(found):
            ones, others = labels[first:], labels[second:]
            for x in range(len(best)):
                a, b, own = ones[x], others[x], found[x]
                nearer = b if other[x] < one[x] else a
                found[x] = nearer if min(one[x], other[x]) + added < best[x] else own
        is_open = False
        for x in range(len(best)):
            best[x] = min(best[x], min(one[x], other[x]) + added)
            is_open |= best[x] > next_added
        if not is_open:
            return
