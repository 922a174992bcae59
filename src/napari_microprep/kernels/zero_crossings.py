"""Edges where the imaginary part v of a diffusion crosses zero, and its real part u is steep."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

_MINIMUM_BEND = 1e-3
"""v must fall by this share of u's rise: on an even ramp, only rounding makes it cross zero."""


@kernel(error_model="numpy")
def zero_crossings(state: Array, y0: int, x0: int, y1: int, x1: int, least_slope: float) -> Array:
    """Mark the nearer pixel of each pair between which v crosses zero and u is steepest.

    Only the given box of `state` is looked at, with its edge pixels repeated.
    """
    width = x1 - x0
    marks = np.zeros((y1 - y0 + 1, width), np.uint8)
    east, south = np.zeros(width + 1, np.uint8), np.zeros(width, np.uint8)
    least, last = state.dtype.type(least_slope * least_slope), width - 1
    for y in range(y0, y1):
        above, below = max(y - 1, y0), min(y + 1, y1 - 1)
        up, u, down = state[0, above, x0:], state[0, y, x0:], state[0, below, x0:]
        v, v_down = state[1, y, x0:], state[1, below, x0:]
        for x in range(last):
            along = (down[x] - up[x]) + (down[x + 1] - up[x + 1])
            east[x + 1] = _crossing(v[x], v[x + 1], u[x + 1] - u[x], along, least)
        for i in range(width - 2):
            south[i + 1] = _southwards(u, down, v, v_down, (i, i + 1, i + 2), least)
        for x in (0, last):
            south[x] = _southwards(u, down, v, v_down, (max(x - 1, 0), x, min(x + 1, last)), least)
        row, next_row = marks[y - y0], marks[y - y0 + 1]
        for x in range(width):
            row[x] |= (east[x + 1] == 1) | (south[x] == 1) | (east[x] == 2)
            next_row[x] = south[x] == 2
    return marks.view(np.bool_)[:-1]


@njit(inline="always")
def _southwards(u: Array, down: Array, v: Array, v_down: Array, xs: Any, least: float) -> Any:
    left, x, right = xs
    along = (u[right] - u[left]) + (down[right] - down[left])
    return _crossing(v[x], v_down[x], down[x] - u[x], along, least)


@njit(inline="always")
def _crossing(first: float, second: float, rise: float, along: float, least: float) -> Any:
    """1 or 2 if that pixel is on an edge. `along` is four times the slope along the edge."""
    crosses = (first > 0) != (second > 0)
    steepest = (first - second) * rise > np.float32(_MINIMUM_BEND) * rise * rise
    sideways = along * along * np.float32(1 / 16) if along == along else np.float32(0)
    is_edge = crosses & steepest & (rise * rise + sideways >= least)
    return is_edge * (1 + (abs(second) < abs(first)))


@kernel(error_model="numpy")
def zero_crossings_in_volume(u: Array, v: Array, sides: Array, least_slope: float) -> Array:
    """As `zero_crossings`, for whole slabs of voxels with these `sides`."""
    depth, height, width = u.shape
    marks, least = np.zeros(u.shape, np.bool_), least_slope * least_slope
    for z, y, x in np.ndindex(u.shape):
        following = (
            (min(z + 1, depth - 1), y, x),
            (z, min(y + 1, height - 1), x),
            (z, y, min(x + 1, width - 1)),
        )
        for axis in range(3):
            there = following[axis]
            if (v[z, y, x] > 0) == (v[there] > 0):
                continue
            ours, theirs, along = _rises(u, z, y, x), _rises(u, there[0], there[1], there[2]), 0.0
            for other in range(3):
                rise = (ours[other] + theirs[other]) / sides[other]
                along += rise * rise if other != axis and rise == rise else 0
            slope = (u[there] - u[z, y, x]) / sides[axis]
            first, second = v[z, y, x] / sides[axis], v[there] / sides[axis]
            nearer = _crossing(first, second, slope, np.sqrt(along), least)
            if nearer:
                marks[(z, y, x) if nearer == 1 else there] = True
    return marks


@inlined
def _rises(u: Array, z: int, y: int, x: int) -> Any:
    """From the voxel before to the voxel after, along each axis."""
    return (
        u[min(z + 1, u.shape[0] - 1), y, x] - u[max(z - 1, 0), y, x],
        u[z, min(y + 1, u.shape[1] - 1), x] - u[z, max(y - 1, 0), x],
        u[z, y, min(x + 1, u.shape[2] - 1)] - u[z, y, max(x - 1, 0)],
    )
