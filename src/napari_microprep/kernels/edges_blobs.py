"""Edges and blobs in the result of complex diffusion: planes u (real) and v (Im / theta)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.floating]

_MINIMUM_BEND = 1e-3
"""v must fall by this share of u's rise: on an even ramp, only rounding makes it cross zero."""
_MINIMUM_ROUNDNESS = 0.12
"""Determinant over squared trace of the curvature: 0.25 if round, and this at a ratio of 1 to 6."""


@kernel(error_model="numpy")
def zero_crossings(
    state: Floats, y0: int, x0: int, y1: int, x1: int, least_slope: float
) -> NDArray[np.bool_]:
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
def _southwards(u: Floats, down: Floats, v: Floats, v_down: Floats, xs: Any, least: float) -> Any:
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
def round_peaks(values: Floats, smooth: Floats, radius: float) -> NDArray[np.float64]:
    """Rows of y, x and height for the positive peaks that are the highest within `radius`.

    Those on a ridge of the `smooth` picture are left out. Positions are refined by a parabola. Of
    equal peaks, the first counts.
    """
    height, width = values.shape
    peaks = np.empty(((height + 1) // 2 * ((width + 1) // 2), 3))
    count = 0
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            left, right = max(x - 1, 0), min(x + 1, width - 1)
            top = values[y, x]
            north, south, west, east = (
                values[up, x],
                values[down, x],
                values[y, left],
                values[y, right],
            )
            beaten = (north > top) | (south > top) | (west > top) | (east > top)
            if beaten | (not top > 0) or not _is_highest(values, y, x, radius):
                continue
            yy = smooth[up, x] + smooth[down, x] - 2 * smooth[y, x]
            xx = smooth[y, left] + smooth[y, right] - 2 * smooth[y, x]
            yx = (
                smooth[down, right] - smooth[down, left] - smooth[up, right] + smooth[up, left]
            ) / 4
            if not yy * xx - yx * yx > _MINIMUM_ROUNDNESS * (yy + xx) ** 2:
                continue
            bends = north + south - 2 * top, west + east - 2 * top
            if not (bends[0] < 0 and bends[1] < 0):  # beside no data, or flat
                continue
            peaks[count, 0] = y + (north - south) / (2 * bends[0])
            peaks[count, 1] = x + (west - east) / (2 * bends[1])
            peaks[count, 2] = top
            count += 1
    return peaks[:count].copy()


@njit(inline="always")
def _is_highest(values: Floats, y: int, x: int, radius: float) -> bool:
    reach, top = max(int(radius), 1), values[y, x]
    for j in range(max(y - reach, 0), min(y + reach + 1, values.shape[0])):
        for i in range(max(x - reach, 0), min(x + reach + 1, values.shape[1])):
            higher = values[j, i] > top or (values[j, i] == top and (j, i) < (y, x))
            if higher and (j - y) ** 2 + (i - x) ** 2 <= max(radius * radius, 2):
                return False
    return True
