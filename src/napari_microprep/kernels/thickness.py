"""Local thickness (Hildebrand and Rüegsegger 1997) from squared distances.

A voxel's ball holds the voxels that are nearer to it than the background is. The balls that lie in
no neighbour's are painted from the largest down. Most of their discs and chords lie in one that
was painted before, and are skipped.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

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


def paint_balls(balls: Array, z: int, voxel: Any, table: Array, out: Array) -> None:
    """Fill slice `z` with the diameters of `balls_within`, which come from the largest down.

    `table` is `farthest_from_neighbours` within one slice.
    """
    height, width = out.shape
    out[...] = 0
    rises = ((np.arange(-height, height) * voxel[1]) ** 2).astype(np.float32)
    discs, chords = np.zeros((2, width + 2, height + 2), np.float32)
    _paint(balls, balls.view(np.float32), z, voxel, table, (rises, discs, chords), out)


@kernel(_nrt=False, error_model="numpy")
def _paint(
    balls: Array, floats: Array, z: int, voxel: Any, table: Array, spare: Any, out: Array
) -> None:
    """`discs` and `chords` hold, by x and y of a centre, the largest square that is painted."""
    rises, discs, chords = spare
    one, two, height = uint64(1), uint64(2), len(out)
    for ball in range(len(balls)):
        y, x, square = uint64(balls[ball, 1]), uint64(balls[ball, 2]), floats[ball, 3]
        disc = np.float32(square * _SLACK - ((z - balls[ball, 0]) * voxel[0]) ** 2)
        if disc <= discs[x + one, y + one]:
            continue
        discs[x + one, y + one], row = disc, uint64(np.ceil(disc))
        corners = max(discs[x, y], discs[x, y + two], discs[x + two, y], discs[x + two, y + two])
        is_inside = max(discs[x, y + one], discs[x + two, y + one]) > max(table[row, 1], disc)
        is_inside |= max(discs[x + one, y], discs[x + one, y + two]) > max(table[row, 2], disc)
        if not (is_inside | (corners > max(table[row, 3], disc))):
            centre, rows = int(balls[ball, 1]), int(np.sqrt(disc) / voxel[1])
            top, end = max(centre - rows, 0), min(centre + rows + 1, height)
            own, diameter = rises[height + top - centre :], np.float32(2) * np.sqrt(square)
            _paint_disc(disc, own, chords[x, top:end], diameter, balls[ball, 2], out[top:])


@inlined
def _paint_disc(disc: Any, rises: Array, chords: Array, diameter: Any, x: int, out: Array) -> None:
    """`chords` holds the square of the first step along the row that is not yet painted."""
    for y in range(len(chords)):
        chord = disc - rises[y]
        if chord > chords[y]:
            steps = int(np.ceil(np.sqrt(np.float64(chord))))
            chords[y], start = steps * steps, max(x - steps + 1, 0)
            part = out[y, start : x + steps]
            for i in range(len(part)):
                part[i] = max(part[i], diameter)
