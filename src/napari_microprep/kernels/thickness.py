"""Local thickness (Hildebrand and Rüegsegger 1997) from squared distances.

A voxel's ball holds the voxels that are nearer to it than the background is. The balls that lie in
no neighbour's are painted from the largest down. Most of their discs and chords have the centre
of a longer one that was painted before, and are skipped.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

_SLACK = 1 - 4e-7
"""Squares are float32. A voxel at the very distance of the background is outside the ball."""


@kernel
def farthest_from_neighbours(largest: float, voxel: Any, shape: Any) -> Array:
    """How far the ball of a squared radius reaches from each neighbour of its centre, squared.

    The row is that square, rounded up. Bits 4, 2 and 1 of the column are steps along Z, Y and X.
    """
    table = np.zeros((int(largest) + 2, 8), np.float32)
    for z in range(min(int(largest**0.5 / voxel[0]) + 1, shape[0])):
        for y in range(min(int(largest**0.5 / voxel[1]) + 1, shape[1])):
            for x in range(min(int(largest**0.5 / voxel[2]) + 1, shape[2])):
                row = int((z * voxel[0]) ** 2 + (y * voxel[1]) ** 2 + (x * voxel[2]) ** 2) + 1
                if row >= len(table):
                    break
                for step in range(8):
                    square = ((z + (step >> 2)) * voxel[0]) ** 2
                    square += ((y + (step >> 1 & 1)) * voxel[1]) ** 2
                    square += ((x + (step & 1)) * voxel[2]) ** 2
                    table[row, step] = max(table[row, step], square)
    for row in range(1, len(table)):
        for step in range(8):
            table[row, step] = max(table[row, step], table[row - 1, step])
    return table


@kernel
def ridge(squares: Array, z: int, table: Array) -> Array:
    """The flat indices in slice `z` of the voxels whose ball lies in no neighbour's."""
    depth, height, width = squares.shape
    found, count = np.empty(height * width + 1, np.uint32), 0
    highest = np.empty((4, width + 2), np.float32)
    for y in range(height):
        highest[:] = 0
        for other_z in range(max(z - 1, 0), min(z + 2, depth)):
            for other_y in range(max(y - 1, 0), min(y + 2, height)):
                row, out = squares[other_z, other_y], highest[2 * (other_z != z) + (other_y != y)]
                for x in range(width):
                    out[x + 1] = max(out[x + 1], row[x])
        for x in range(width):
            square = squares[z, y, x]
            if square:
                row_of_table, is_inside = np.uint64(np.ceil(square)), False
                for kind in range(4):
                    beside = max(highest[kind, x], highest[kind, x + 2])
                    is_inside |= beside * _SLACK > max(table[row_of_table, 2 * kind + 1], square)
                    straight = highest[kind, x + 1]
                    is_inside |= straight * _SLACK > max(table[row_of_table, 2 * kind], square)
                found[count] = y * width + x
                count += not is_inside
    return found[:count].copy()


@kernel
def balls_within(
    squares: Array, places: Array, z: int, first: int, last: int, side: float, width: int
) -> Array:
    """Of the balls of slice `z`, those that reach a slab: z, y, x, and the bits of the square."""
    balls, count = np.empty((len(places), 4), np.int32), 0
    gap, bits = (max(first - z, z - last, 0) * side) ** 2, squares.view(np.int32)
    for i in range(len(places)):
        if squares[i] > gap:
            y, x = divmod(places[i], width)
            balls[count, 0], balls[count, 1], balls[count, 2], balls[count, 3] = z, y, x, bits[i]
            count += 1
    return balls[:count]


@kernel(error_model="numpy")
def paint_balls(centres: Array, squares: Array, z: int, voxel: Any, out: Array) -> None:
    """Fill slice `z` with the diameters of `balls_within`, which come from the largest down."""
    height, width = out.shape
    out[:] = 0
    # By centre, with the columns as rows: the largest squared radius of a disc, and of a chord.
    discs, chords = np.zeros((width, height), np.float32), np.zeros((width, height), np.float32)
    rises = ((np.arange(-height, height) * voxel[1]) ** 2).astype(np.float32)
    for ball in range(len(centres)):
        y, x = centres[ball, 1], centres[ball, 2]
        disc = np.float32(squares[ball] * _SLACK - ((z - centres[ball, 0]) * voxel[0]) ** 2)
        if disc <= 0 or disc <= discs[x, y]:
            continue
        discs[x, y], rows = disc, int(np.sqrt(disc) / voxel[1])
        top, end = max(y - rows, 0), min(y + rows + 1, height)
        _paint_disc(
            disc,
            rises[height + top - y :],
            chords[x, top:end],
            2 * np.sqrt(squares[ball]),
            x,
            out[top:],
        )


@kernel(_nrt=False, error_model="numpy")
def _paint_disc(disc: Any, rises: Array, chords: Array, diameter: Any, x: int, out: Array) -> None:
    """`chords` holds the square of the first step along the row that is not yet painted."""
    is_new = False
    for y in range(len(chords)):
        is_new |= disc - rises[y] > chords[y]
    if not is_new:
        return
    for y in range(len(chords)):
        chord = disc - rises[y]
        if chord > chords[y]:
            row, done, steps = (
                out[y],
                int(np.sqrt(chords[y])),
                int(np.ceil(np.sqrt(np.float64(chord)))),
            )
            chords[y] = steps * steps
            for part in (
                row[max(x - steps + 1, 0) : max(x - done + 1, 0)],
                row[x + done : x + steps],
            ):
                for i in range(len(part)):
                    part[i] = max(part[i], diameter)
