"""Take a background out of pixels."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import inlined, kernel

SUBTRACT, DIVIDE, NEGATIVE = range(3)
_ROUNDER = np.float32(3 << 22)
_ZERO = _ROUNDER.view(np.int32)
"""Adding the first rounds a float to a whole number, and leaves that in its lowest bits."""


@kernel(error_model="numpy", _nrt=False)
def correct(
    pixels: Any, light: Any, method: int, numbers: Any, rounds: bool, out: Any, flags: Any
) -> None:
    """Fill `out`, and mark in `flags` where the light is of no use and what was clipped.

    A pixel that lay at the limit already loses nothing, and does not count as clipped.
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
        unlit[i] = not lit
        clipped[i] = ((value < low) & (pixels[i] > low)) | ((value > high) & (pixels[i] < high))
        value = low if value < low else value
        out[i] = high if value > high else value


@kernel(error_model="numpy")
def divide(pixels: Any, mesh: Any, numbers: Any, out: Any) -> int:
    """Divide 8- or 16-bit rows, in one pass, by the light that `mix_rows` makes of `mesh`.

    Returns how many pixels were clipped, and `out` then has the very bits that `mix_rows` and
    `correct` give with a factor of 1. Returns -1 if some pixel has no usable light.
    """
    lines, rows, weights = mesh
    if not _is_lit(lines, rows, weights, numbers[1]):
        return -1
    return _divide(
        pixels, lines, rows, weights, numbers, out, np.empty((2, out.shape[1]), out.dtype)
    )


@kernel(error_model="numpy", _nrt=False)
def _divide(
    pixels: Any, lines: Any, rows: Any, weights: Any, numbers: Any, out: Any, spare: Any
) -> int:
    """Three rows at a time, since reading the lines takes long. `spare` has two rows."""
    y, clipped, may_clip = 0, 0, numbers[3] != 0
    while y < len(out):
        count = 1
        while count < 3 and y + count < len(out) and _have_same_lines(rows, y, y + count):
            count += 1
        light = lines[rows[y, 0]], lines[rows[y, 1]], lines[rows[y, 2]], lines[rows[y, 3]]
        v, w = y + min(count - 1, 1), y + count - 1
        three = (
            (_four(weights[y]), pixels[y], out[y]),
            (_four(weights[v]), pixels[v], out[v] if count > 1 else spare[0]),
            (_four(weights[w]), pixels[w], out[w] if count > 2 else spare[1]),
        )
        if may_clip or _overflows(light, three, numbers):
            first, second, third = _clip(light, three, numbers)
            clipped += first + second * (count > 1) + third * (count > 2)
            may_clip = first + second + third > 0 or numbers[3] != 0
        y += count
    return clipped


@inlined
def _have_same_lines(rows: Any, y: int, z: int) -> bool:
    return bool(_four(rows[y]) == _four(rows[z]))


@inlined
def _four(values: Any) -> Any:
    return values[0], values[1], values[2], values[3]


@inlined
def _overflows(light: Any, three: Any, numbers: Any) -> bool:
    """Fill the rows as if nothing were to clip or to add, and say whether that was wrong."""
    (one, two, last), mean, found = three, numbers[0], np.int32(0)
    for x in range(one[2].size):
        near = light[0][x], light[1][x], light[2][x], light[3][x]
        i, j = _bits(_divided(near, one, x, mean)), _bits(_divided(near, two, x, mean))
        k = _bits(_divided(near, last, x, mean))
        one[2][x], two[2][x], last[2][x], found = i, j, k, np.int32(found | i | j | k)
    return bool(found & ~np.int32(_ZERO + np.int32(numbers[5])))


@inlined
def _clip(light: Any, three: Any, numbers: Any) -> Any:
    """Fill the rows, and return how many pixels of each were clipped."""
    (one, two, last), mean, offset = three, numbers[0], numbers[3]
    top = np.int32(_ZERO + np.int32(numbers[5]))
    a = b = c = np.int32(0)  # 64 bits would halve the width of the vectors
    for x in range(one[2].size):
        near = light[0][x], light[1][x], light[2][x], light[3][x]
        i = _bits(_divided(near, one, x, mean) + offset)
        j = _bits(_divided(near, two, x, mean) + offset)
        k = _bits(_divided(near, last, x, mean) + offset)
        p, q, r = min(max(i, _ZERO), top), min(max(j, _ZERO), top), min(max(k, _ZERO), top)
        a = np.int32(a + ((p != i) & (np.int32(p - _ZERO) != one[1][x])))
        b = np.int32(b + ((q != j) & (np.int32(q - _ZERO) != two[1][x])))
        c = np.int32(c + ((r != k) & (np.int32(r - _ZERO) != last[1][x])))
        one[2][x], two[2][x], last[2][x] = p, q, r
    return a, b, c


@inlined
def _divided(near: Any, row: Any, x: int, mean: Any) -> Any:
    (a, b, c, d), ((p, q, r, s), source, _) = near, row
    return np.float32(source[x]) * (mean / ((p * a + q * b) + (r * c + s * d)))


@inlined
def _bits(value: Any) -> Any:
    return np.float32(value + _ROUNDER).view(np.int32)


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
