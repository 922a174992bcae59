"""Where outlines start from, and what lies near each of them."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]
_F = np.float32


@kernel
def negative_laplacian(pixels: Floats, gain: float) -> Floats:
    """High on bright spots. The edge pixel is repeated."""
    out, last = np.empty_like(pixels), pixels.shape[1] - 1
    for y in range(len(out)):
        up, row, down = pixels[max(y - 1, 0)], pixels[y], pixels[min(y + 1, len(out) - 1)]
        for x in range(last - 1):
            middle = row[x + 1]
            vertical = (middle - up[x + 1]) + (middle - down[x + 1])
            out[y, x + 1] = _F(gain) * (vertical + ((middle - row[x]) + (middle - row[x + 2])))
        for end, beside in ((0, min(1, last)), (last, max(last - 1, 0))):
            vertical = (row[end] - up[end]) + (row[end] - down[end])
            out[y, end] = _F(gain) * (vertical + (row[end] - row[beside]))
    return out


@kernel
def peaks_above(values: Floats, floors: Floats, block: int) -> Indices:
    """The y and x of the local maxima. Each value of `floors` serves `block` by `block` pixels."""
    height, width = values.shape
    peaks, count = np.empty(((height + 1) // 2 * width, 2), np.intp), 0
    highest = np.ones(width, np.bool_)
    for y in range(height):
        up, row, down = values[max(y - 1, 0)], values[y], values[min(y + 1, height - 1)]
        for x in range(width - 2):
            rival = max(max(row[x], row[x + 2]), max(up[x + 1], down[x + 1]))
            highest[x + 1] = (row[x + 1] >= rival) & (row[x + 1] > 0)
        for x in range(width):
            if not highest[x] or row[x] <= floors[y // block, x // block]:
                continue
            left, right, top = max(x - 1, 0), min(x + 1, width - 1), row[x]
            later = max(max(row[right], down[left]), max(down[x], down[right]))
            earlier = max(up[left], max(up[x], up[right])) if y else -np.inf
            if top >= later and top > earlier and (x == 0 or top > row[left]):
                peaks[count, 0], peaks[count, 1] = y, x
                count += 1
    return peaks[:count].copy()


@kernel
def noise_power(padded: Floats, block: int) -> Floats:
    """The variance of white noise in each block, from a mask that cancels slopes and edges.

    The mask is that of Immerkær (1996).
    """
    height, width = padded.shape[0] - 2, padded.shape[1] - 2
    power = np.zeros((-(-height // block), -(-width // block)), _F)
    bends, sums = np.empty(width + 2, _F), np.empty(width, _F)
    for y in range(height):
        up, row, down = padded[y], padded[y + 1], padded[y + 2]
        for x in range(width + 2):
            bends[x] = (up[x] - row[x]) + (down[x] - row[x])
        if y % block == 0:
            sums[:] = 0
        for x in range(width):
            detail = (bends[x] - bends[x + 1]) + (bends[x + 2] - bends[x + 1])
            sums[x] += detail * detail
        if y % block == block - 1 or y == height - 1:
            for j in range(power.shape[1]):
                stop = min((j + 1) * block, width)
                for x in range(j * block, stop):
                    power[y // block, j] += sums[x]
                power[y // block, j] /= 36 * (y % block + 1) * (stop - j * block)
    return power


@kernel
def structure_tensor(padded: Floats) -> Floats:
    """The squared gradient, and its two parts at twice the angle, summed over 2 by 2 pixels."""
    height, width = (padded.shape[0] - 2) // 2, (padded.shape[1] - 2) // 2
    out, parts = np.empty((3, height, width), _F), np.empty((3, 2 * width), _F)
    power, straight, diagonal = parts[0], parts[1], parts[2]
    for y in range(height):
        parts[:] = 0
        for j in range(2 * y, 2 * y + 2):
            up, row, down = padded[j], padded[j + 1], padded[j + 2]
            for x in range(2 * width):
                dy, dx = down[x + 1] - up[x + 1], row[x + 2] - row[x]
                power[x] += dy * dy + dx * dx
                straight[x] += dy * dy - dx * dx
                diagonal[x] += _F(2) * dy * dx
        for part in range(3):
            for x in range(width):
                out[part, y, x] = parts[part, 2 * x] + parts[part, 2 * x + 1]
    return out


@kernel(error_model="numpy")
def compare_with_neighbours(
    ellipses: Doubles, strengths: Doubles, spans: Indices, reach: float
) -> Doubles:
    """For each outline: how many others agree with it, and the typical strength within `reach`.

    `spans` holds, for each, the starts and stops of the runs of rows that may be so near.
    """
    out = np.empty((len(ellipses), 2))
    for i in range(len(ellipses)):
        agreeing = first = second = 0.0
        for run in range(spans.shape[1]):
            for j in range(spans[i, run, 0], spans[i, run, 1]):
                dy, dx = ellipses[i, 0] - ellipses[j, 0], ellipses[i, 1] - ellipses[j, 1]
                squared = dy * dy + dx * dx
                weight = max(1 - squared / (reach * reach), 0.0) * strengths[j]
                first, second = first + weight, second + weight * strengths[j]
                if squared < 0.15 * ellipses[i, 5]:
                    ratio = math.log(ellipses[i, 5] / ellipses[j, 5])
                    agreeing += math.exp(-50 * squared / ellipses[i, 5] - 10 * ratio * ratio)
        out[i, 0], out[i, 1] = agreeing, second / first
    return out
