"""Take a background out of pixels."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import kernel

SUBTRACT, DIVIDE, NEGATIVE = range(3)
_ROUNDER = np.float32(3 << 22)
_ZERO = _ROUNDER.view(np.int32)
"""Adding the first rounds a float to a whole number, and leaves that in its lowest bits."""


@kernel(error_model="numpy")
def correct(
    pixels: Any, light: Any, method: int, numbers: Any, rounds: bool, out: Any, flags: Any
) -> None:
    """Fill `out`, and mark in `flags` where the light is of no use and what was clipped.

    Arrays are flat. `numbers`, of the type of `light`, are its mean, which stands in where it is
    of no use; the lowest usable light; the top of the scale; the offset; the limits to clip to;
    0 and 1; and a factor for the result before the offset.
    """
    mean, least, white, offset = numbers[0], numbers[1], numbers[2], numbers[3]
    low, high, zero, one = numbers[4], numbers[5], numbers[6], numbers[7]
    factor, unlit, clipped = numbers[8], flags[0], flags[1]
    divides, subtracts = method == DIVIDE, method == SUBTRACT
    for i in range(pixels.size):
        lit = (light[i] > least) & (light[i] < np.inf)
        level = light[i] if lit else mean
        gain = (mean if divides else white - level) / (level if divides else white)
        gain = one if subtracts | (divides & (not lit)) else gain
        value = light.dtype.type(pixels[i]) * gain - (level if subtracts else zero)
        value = value * factor + offset
        value = np.rint(value) if rounds else value
        unlit[i], clipped[i] = not lit, (value < low) | (value > high)
        value = low if value < low else value
        out[i] = high if value > high else value


@kernel(error_model="numpy")
def divide(pixels: Any, lines: Any, rows: Any, weights: Any, numbers: Any, out: Any) -> int:
    """Divide 8- or 16-bit rows by a light that is mixed from four `lines` each, in one pass.

    Returns how many pixels were clipped, and `out` then has the very bits that `mix_rows` and
    `correct` give with a factor of 1. Returns -1 if some pixel has no usable light.
    """
    mean, least, offset, top = numbers[0], numbers[1], numbers[3], np.int32(numbers[5])
    extremes, clipped = np.full((len(lines), 2), -1, np.float32), 0
    for y in range(len(out)):
        a, b, c, d = lines[rows[y, 0]], lines[rows[y, 1]], lines[rows[y, 2]], lines[rows[y, 3]]
        p, q, r, s = weights[y, 0], weights[y, 1], weights[y, 2], weights[y, 3]
        source, result, lowest = pixels[y], out[y], 0.0
        for k in range(4):
            if extremes[rows[y, k], 0] < 0 and not _extremes(lines, rows[y, k], extremes):
                return -1
            lowest += weights[y, k] * extremes[rows[y, k], int(weights[y, k] < 0)]
        if not lowest > 2 * least:  # the bound is not enough, so look at each pixel
            for x in range(result.size):
                if not (p * a[x] + q * b[x]) + (r * c[x] + s * d[x]) > least:
                    return -1
        kept = np.int32(0)  # a count of 64 bits would halve the width of the vectors
        for x in range(result.size):
            light = (p * a[x] + q * b[x]) + (r * c[x] + s * d[x])
            value = np.float32(source[x]) * (mean / light) + offset
            whole = np.float32(value + _ROUNDER).view(np.int32)
            limited = min(max(whole, _ZERO), np.int32(_ZERO + top))
            kept = np.int32(kept + (limited == whole))
            result[x] = limited
        clipped += result.size - kept
    return clipped


@kernel
def _extremes(lines: Any, row: int, extremes: Any) -> bool:
    """Note the lowest and the highest value of a line; False unless all are positive and finite."""
    bits = lines[row].view(np.int32)  # these are in the same order, and have vector instructions
    low = high = bits[0]
    for x in range(bits.size):
        low, high = min(low, bits[x]), max(high, bits[x])
    found = extremes[row].view(np.int32)
    found[0], found[1] = low, high
    return bool(low > 0 and extremes[row, 1] < np.inf)
