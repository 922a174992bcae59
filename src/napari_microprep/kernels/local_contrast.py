"""The input of the segmentation network: each pixel relative to its surroundings."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
BLOCK = 4
"""The surroundings are estimated for blocks of this side, and interpolated between them."""


@kernel(_nrt=False, error_model="numpy")
def block_sums(pixels: Floats, sums: Doubles) -> None:
    """Add up the pixels that are not NaN in each block.

    `pixels` has one or three colours, last. The five planes of `sums` get each of three colours,
    the mean of their squares, and the count.
    """
    step = pixels.shape[2] // 3
    for j in range(sums.shape[1]):
        for i in range(sums.shape[2]):
            red = green = blue = squares = count = 0.0
            for y in range(BLOCK * j, BLOCK * j + BLOCK):
                for x in range(BLOCK * i, BLOCK * i + BLOCK):
                    r = np.float64(pixels[y, x, 0])
                    g, b = np.float64(pixels[y, x, step]), np.float64(pixels[y, x, 2 * step])
                    if r == r:
                        red, green, blue = red + r, green + g, blue + b
                        squares += r * r + g * g + b * b
                        count += 1
            sums[0, j, i], sums[1, j, i], sums[2, j, i] = red, green, blue
            sums[3, j, i], sums[4, j, i] = squares / 3, count


@kernel(_nrt=False)
def blur_rows(planes: Doubles, weights: Doubles, out: Doubles) -> None:
    """Add to each row of `out` the rows round it in `planes`, by their `weights`."""
    height, reach = planes.shape[1], len(weights) // 2
    for k in range(len(planes)):
        for y in range(height):
            for j in range(max(y - reach, 0), min(y + reach + 1, height)):
                row, target, weight = planes[k, j], out[k, y], weights[j - y + reach]
                for x in range(len(row)):
                    target[x] += weight * row[x]


@kernel(_nrt=False, error_model="numpy")
def relative_to(pixels: Floats, maps: Floats, rows: Floats, out: Floats) -> None:
    """Write four contrasts for each pixel, or 0 for NaN, inside a frame of one pixel in `out`.

    The six `maps` have a value for each block, and a frame of one block. They are three means and
    a spread for the colours, and a base and a height for their grey. `rows` is ten spare rows.
    """
    height, width, colours = pixels.shape
    step, one = colours // 3, np.float32(1)
    for y in range(height):
        j, down = (y + 2) // BLOCK, np.float32(((y + 2) % BLOCK + 0.5) / BLOCK)
        for k in range(6):
            for i in range(width // BLOCK):
                left = maps[k, j, i] + down * (maps[k, j + 1, i] - maps[k, j, i])
                here = maps[k, j, i + 1] + down * (maps[k, j + 1, i + 1] - maps[k, j, i + 1])
                right = maps[k, j, i + 2] + down * (maps[k, j + 1, i + 2] - maps[k, j, i + 2])
                rows[k, 4 * i] = here + np.float32(0.375) * (left - here)
                rows[k, 4 * i + 1] = here + np.float32(0.125) * (left - here)
                rows[k, 4 * i + 2] = here + np.float32(0.125) * (right - here)
                rows[k, 4 * i + 3] = here + np.float32(0.375) * (right - here)
        for x in range(width):
            r, g, b = pixels[y, x, 0], pixels[y, x, step], pixels[y, x, 2 * step]
            rows[6, x], rows[7, x], rows[8, x] = r - rows[0, x], g - rows[1, x], b - rows[2, x]
            rows[9, x] = (r + g + b) * np.float32(1 / 3) - rows[4, x]
        for k in range(4):
            values, units = rows[6 + k], rows[5 if k == 3 else 3]
            for x in range(width):
                ratio = values[x] / units[x]
                values[x] = ratio / np.sqrt(one + abs(ratio)) if ratio == ratio else np.float32(0)
        for x in range(width):
            for k in range(4):
                out[y + 1, x + 1, k] = rows[6 + k, x]
