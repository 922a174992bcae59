"""The round peaks of a picture, which are blobs."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.floating]

_MINIMUM_ROUNDNESS = 0.12
"""Determinant over squared trace of the curvature: 0.25 if round, and this at a ratio of 1 to 6."""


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
