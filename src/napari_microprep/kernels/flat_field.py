"""Take a background out of pixels."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.resampling import enlarged_rows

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
def divide(pixels: Any, mesh: Any, numbers: Any, out: Any) -> int:
    """Divide 8- or 16-bit rows, in one pass, by the light that `enlarge` makes of `mesh`.

    Returns how many pixels were clipped, and `out` then has the very bits that `enlarge` and
    `correct` give with a factor of 1. Returns -1 if some pixel has no usable light.
    """
    nodes, columns, across, rows, weights = mesh
    lines = enlarged_rows(nodes, columns, across)
    if not _is_lit(lines, rows, weights, numbers[1]):
        return -1
    return _divide(pixels, lines, rows, weights, numbers, out, np.empty_like(out[0]))


@kernel(error_model="numpy", _nrt=False)
def _divide(
    pixels: Any, lines: Any, rows: Any, weights: Any, numbers: Any, out: Any, spare: Any
) -> int:
    """Two rows at a time, since reading the lines is what takes longest."""
    y, clipped, may_clip = 0, 0, numbers[3] != 0
    while y < len(out):
        z = min(y + 1, len(out) - 1)
        for k in range(4):
            z = z if rows[y, k] == rows[z, k] else y
        light = lines[rows[y, 0]], lines[rows[y, 1]], lines[rows[y, 2]], lines[rows[y, 3]]
        upper = weights[y], pixels[y], out[y]
        lower = weights[z], pixels[z], out[z] if z > y else spare
        if may_clip or _divide_pair(light, upper, lower, numbers, False):
            count = _divide_pair(light, upper, lower, numbers, True)
            clipped, may_clip = clipped + count // (1 if z > y else 2), count > 0 or numbers[3] != 0
        y = z + 1
    return clipped


@inlined
def _divide_pair(light: Any, upper: Any, lower: Any, numbers: Any, clips: bool) -> int:
    """If it `clips`, how many pixels it clipped. Else it adds no offset, and is 0 if all fit."""
    mean, offset, top = numbers[0], numbers[3], np.int32(_ZERO + np.int32(numbers[5]))
    (a, b, c, d), (by, source, result), (next_by, next_source, next_result) = light, upper, lower
    p, q, r, s = by[0], by[1], by[2], by[3]
    t, u, v, w = next_by[0], next_by[1], next_by[2], next_by[3]
    found = np.int32(0)  # 64 bits would halve the width of the vectors
    for x in range(result.size):
        e, f, g, h = a[x], b[x], c[x], d[x]
        one = np.float32(source[x]) * (mean / ((p * e + q * f) + (r * g + s * h)))
        two = np.float32(next_source[x]) * (mean / ((t * e + u * f) + (v * g + w * h)))
        i = np.float32((one + offset if clips else one) + _ROUNDER).view(np.int32)
        j = np.float32((two + offset if clips else two) + _ROUNDER).view(np.int32)
        if clips:
            m, n = min(max(i, _ZERO), top), min(max(j, _ZERO), top)
            found, i, j = np.int32(np.int32(found + (m != i)) + (n != j)), m, n
        else:
            found = np.int32(found | i | j)
        result[x], next_result[x] = i, j
    return int(found if clips else found & ~top)


@kernel
def _is_lit(lines: Any, rows: Any, weights: Any, least: float) -> bool:
    """Whether all the light is finite and above `least`."""
    extremes = np.full((len(lines), 2), -1, np.float32)
    for y in range(len(rows)):
        lowest = 0.0
        for k in range(4):
            row = rows[y, k]
            if extremes[row, 0] < 0 and not _extremes(lines[row], extremes[row]):
                return False
            lowest += weights[y, k] * extremes[row, int(weights[y, k] < 0)]
        if not lowest > 2 * least:  # the bound is not enough, so look at each pixel
            a, b, c, d = lines[rows[y, 0]], lines[rows[y, 1]], lines[rows[y, 2]], lines[rows[y, 3]]
            p, q, r, s = weights[y, 0], weights[y, 1], weights[y, 2], weights[y, 3]
            for x in range(len(a)):
                if not (p * a[x] + q * b[x]) + (r * c[x] + s * d[x]) > least:
                    return False
    return True


@kernel
def _extremes(line: Any, extremes: Any) -> bool:
    """Note the lowest and the highest value of a line; False unless all are positive and finite."""
    bits = line.view(np.int32)  # these are in the same order, and have vector instructions
    low = high = bits[0]
    for x in range(bits.size):
        low, high = min(low, bits[x]), max(high, bits[x])
    found = extremes.view(np.int32)
    found[0], found[1] = low, high
    return bool(low > 0 and extremes[1] < np.inf)
