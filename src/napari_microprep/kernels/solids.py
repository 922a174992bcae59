"""Sums over the runs of labelled objects in a volume: moments, surface and Euler number.

Each voxel looks at the 13 of its neighbours that come before it. Which of those belong to its own
object says how much it adds to the surface, and to the Euler number.
"""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.regions import OUTSIDE

FIRST, LOWEST, HIGHEST, MOMENTS, SQUARES, PRODUCTS = range(0, 18, 3)
"""Three columns each, for Z, Y and X. The moments are around the first voxel. The products are
those of Y and X, Z and X, and Z and Y."""
VOLUME, SURFACE, EULER, ON_EDGE, SOLID_SUMS = range(18, 23)

_BEFORE = np.array(list(itertools.product((-1, 0, 1), repeat=3))[:13])


@cache
def contributions(voxel: tuple[float, float, float]) -> Array:
    """For each pattern of earlier neighbours: the surface, and the change of the Euler number."""
    is_own = np.arange(1 << 13)[:, np.newaxis] >> np.arange(13) & 1
    return np.column_stack([(1 - is_own) @ _crofton_weights(voxel), _euler_changes(is_own)])


def _crofton_weights(voxel: tuple[float, float, float]) -> Array:
    """By Crofton's formula, the surface is four times the mean area of an object's shadows.

    A line counts as often as it enters, and a direction stands for those that are nearest to it
    (Ohser and Mücklich 2000).
    """
    from scipy.spatial import SphericalVoronoi

    steps = _BEFORE * voxel
    lengths = np.linalg.norm(steps, axis=1)
    directions = steps / lengths[:, np.newaxis]
    shares = SphericalVoronoi(np.vstack([directions, -directions])).calculate_areas()[:13]
    return np.asarray(4 * shares / (2 * np.pi) * np.prod(voxel) / lengths)


def _euler_changes(is_own: Array) -> Array:
    """A cube adds 1, less the corners, edges and faces that it shares with earlier cubes."""
    change = np.ones(len(is_own))
    for element in itertools.product((-1, 0, 1), repeat=3):
        sharing = ((_BEFORE == 0) | (np.equal(_BEFORE, element))).all(axis=1)
        change += is_own[:, sharing].any(axis=1) * (-1) ** np.count_nonzero(element)
    return change


@kernel(error_model="numpy")
def add_solids(runs: Array, owners: Array, framed: Array, table: Array, sums: Array) -> None:
    """Add each run to the row of its owner. `framed` numbers the objects, in a frame of 1 voxel."""
    _, height, width = framed.shape
    flat, patterns, area = framed.ravel(), np.empty(width, np.uint32), height * width
    for run in range(len(runs)):
        z, y = divmod(runs[run, 0], height - 2)
        start, count, ours = runs[run, 1], runs[run, 2] - runs[run, 1], sums[owners[run]]
        _add_moments(z, y, start, count, ours)
        first = (z + 1) * area + (y + 1) * width + start + 1
        _add_surface(flat, first, count, width, area, patterns, table, ours)


@kernel(_nrt=False, error_model="numpy")
def _add_moments(z: int, y: int, x: int, count: int, sums: Array) -> None:
    for axis, low in enumerate((float(z), float(y), float(x))):
        if not sums[VOLUME]:
            sums[FIRST + axis] = sums[LOWEST + axis] = low
        sums[LOWEST + axis] = min(sums[LOWEST + axis], low)
        sums[HIGHEST + axis] = max(sums[HIGHEST + axis], low + (count if axis == 2 else 1))
    n, dz, dy, dx = float(count), z - sums[FIRST], y - sums[FIRST + 1], x - sums[FIRST + 2]
    across = n * dx + n * (n - 1) / 2
    along = n * dx * (dx + n - 1) + n * (n - 1) * (2 * n - 1) / 6
    moments = n * dz, n * dy, across, n * dz * dz, n * dy * dy, along
    for column, moment in enumerate((*moments, across * dy, across * dz, n * dz * dy, n)):
        sums[MOMENTS + column] += moment


@kernel(_nrt=False, error_model="numpy")
def _add_surface(
    flat: Array,
    first: int,
    count: int,
    width: int,
    area: int,
    patterns: Array,
    table: Array,
    sums: Array,
) -> None:
    row, above, below = flat[first - 1 :], flat[first - width - 1 :], flat[first + width :]
    front, behind = flat[first - area - 1 :], flat[first + area :]
    front_above, front_below = flat[first - area - width - 1 :], flat[first - area + width - 1 :]
    number, outside = row[1], np.uint32(OUTSIDE)
    is_cut = (row[0] == outside) | (row[count + 1] == outside)
    for x in range(count):
        pattern = np.uint32(row[x] == number) << 12
        for dx in range(3):
            pattern |= np.uint32(front_above[x + dx] == number) << dx
            pattern |= np.uint32(front[x + dx] == number) << (3 + dx)
            pattern |= np.uint32(front_below[x + dx] == number) << (6 + dx)
            pattern |= np.uint32(above[x + dx] == number) << (9 + dx)
        patterns[x] = pattern
        is_cut |= max(above[x + 1], below[x], front[x + 1], behind[x]) == outside
    surface = euler = 0.0
    for x in range(count):
        surface += table[patterns[x], 0]
        euler += table[patterns[x], 1]
    sums[SURFACE] += surface
    sums[EULER] += euler
    sums[ON_EDGE] += is_cut
