"""The loops of phases by example: a pyramid, its features, a small network and a guided filter.

Arrays are float32, as planes of rows. Beyond an edge the last pixel is repeated. No sum is
reordered or fused, so a pixel gets the same bits wherever it lies in a tile.
"""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel

_F = np.float32


@inlined
def _within(index: int, length: int) -> int:
    return min(max(index, 0), length - 1)


@kernel(error_model="numpy")
def mix_colours(pixels: Array, factors: Array, shifts: Array, out: Array) -> None:
    """The mean of the scaled channels, and then how far each but the first is from that."""
    count, height, width = out.shape
    for y in range(height):
        mean = out[0, y]
        for k in range(count):
            row, factor, shift = out[k, y], factors[k], shifts[k]
            for x in range(width):
                row[x] = pixels[y, x, k]
            for x in range(width):  # an infinity would spread as NaN
                row[x] = min(max(row[x] * factor + shift, _F(-1000)), _F(1000))
            if k:
                for x in range(width):
                    mean[x] += row[x]
        for x in range(width):
            mean[x] *= _F(1 / count)
        for k in range(1, count):
            row = out[k, y]
            for x in range(width):
                row[x] -= mean[x]


@kernel(error_model="numpy")
def halve(planes: Array, out: Array) -> None:
    """Blur by the weights 1, 3, 3, 1, and keep one pixel for each square of four."""
    count, height, width = planes.shape
    line = np.empty(width + 3, _F)
    inner = line[1:]
    for k in range(count):
        for y in range(out.shape[1]):
            a, b = planes[k, _within(2 * y - 1, height)], planes[k, 2 * y]
            c, d = planes[k, _within(2 * y + 1, height)], planes[k, _within(2 * y + 2, height)]
            for x in range(width):
                inner[x] = a[x] + d[x] + _F(3) * (b[x] + c[x])
            line[0], line[width + 1], line[width + 2] = line[1], line[width], line[width]
            row = out[k, y]
            for x in range(len(row)):
                outer = line[2 * x] + line[2 * x + 3]
                row[x] = (outer + _F(3) * (line[2 * x + 1] + line[2 * x + 2])) * _F(1 / 64)


@kernel(error_model="numpy")
def roughness(grey: Array, out: Array) -> None:
    """How far each pixel differs from the next to its right and the next below it."""
    height, width = grey.shape
    for y in range(height):
        here, below, row = grey[y], grey[_within(y + 1, height)], out[y]
        for x in range(width - 1):
            row[x] = abs(here[x + 1] - here[x]) + abs(below[x] - here[x])
        row[width - 1] = abs(below[width - 1] - here[width - 1])


@kernel(error_model="numpy")
def _padded(row: Array, out: Array, left: int) -> None:
    inner = out[left:]
    for x in range(len(row)):
        inner[x] = row[x]
    for x in range(left):
        out[x] = row[0]
    for x in range(left + len(row), len(out)):
        out[x] = row[-1]


@kernel(error_model="numpy")
def describe(grey: Array, out: Array) -> None:
    """The gradient, the Hessian's two eigenvalues, and the minimum and maximum of 3 x 3."""
    height, width = grey.shape
    a, b, c = np.empty(width + 2, _F), np.empty(width + 2, _F), np.empty(width + 2, _F)
    _padded(grey[0], b, 1)
    _padded(grey[0], c, 1)
    for y in range(height):
        a, b, c = b, c, a
        _padded(grey[_within(y + 1, height)], c, 1)
        slope, high, low = out[0, y], out[1, y], out[2, y]
        for x in range(width):
            dy, dx = c[x + 1] - a[x + 1], b[x + 2] - b[x]
            slope[x] = _F(0.5) * np.sqrt(dy * dy + dx * dx)
        for x in range(width):
            yy, xx = a[x + 1] + c[x + 1] - _F(2) * b[x + 1], b[x] + b[x + 2] - _F(2) * b[x + 1]
            mixed, uneven = _F(0.25) * (a[x] + c[x + 2] - a[x + 2] - c[x]), _F(0.5) * (xx - yy)
            mean, spread = _F(0.5) * (xx + yy), np.sqrt(uneven * uneven + mixed * mixed)
            high[x], low[x] = mean + spread, mean - spread
        least, most = out[3, y], out[4, y]
        for x in range(width):
            left, middle = min(a[x], b[x], c[x]), min(a[x + 1], b[x + 1], c[x + 1])
            least[x] = min(left, middle, min(a[x + 2], b[x + 2], c[x + 2]))
        for x in range(width):
            left, middle = max(a[x], b[x], c[x]), max(a[x + 1], b[x + 1], c[x + 1])
            most[x] = max(left, middle, max(a[x + 2], b[x + 2], c[x + 2]))


@kernel(error_model="numpy")
def _doubled(coarse: Array, y: int, first: int, line: Array, out: Array) -> None:
    """Row `y` of `coarse` at twice its size, from the even column `first`; `out` is even too."""
    height, width = coarse.shape
    near, far = coarse[y // 2], coarse[_within(y // 2 + 2 * (y % 2) - 1, height)]
    start, count = first // 2, len(out) // 2
    these, those, inner = near[start:], far[start:], line[1:]
    for x in range(count):
        inner[x] = _F(0.75) * these[x] + _F(0.25) * those[x]
    before, after = _within(start - 1, width), _within(start + count, width)
    line[0] = _F(0.75) * near[before] + _F(0.25) * far[before]
    line[count + 1] = _F(0.75) * near[after] + _F(0.25) * far[after]
    for x in range(count):
        middle = _F(0.75) * line[x + 1]
        out[2 * x], out[2 * x + 1] = middle + _F(0.25) * line[x], middle + _F(0.25) * line[x + 2]


@kernel(error_model="numpy")
def _add_weighted(planes: Array, y: int, first: int, weights: Array, out: Array) -> None:
    """Add row `y` of each plane, from column `first`, times its weight."""
    whole = len(weights) // 3 * 3
    for k in range(0, whole, 3):  # three at once, which spares loads and stores of `out`
        a, b, c = planes[k, y, first:], planes[k + 1, y, first:], planes[k + 2, y, first:]
        u, v, w = weights[k], weights[k + 1], weights[k + 2]
        for x in range(len(out)):
            out[x] += u * a[x] + v * b[x] + w * c[x]
    for k in range(whole, len(weights)):
        a, u = planes[k, y, first:], weights[k]
        for x in range(len(out)):
            out[x] += u * a[x]


@kernel(error_model="numpy")
def add_level(features: Array, weights: Array, coarser: Array, out: Array) -> None:
    """The inputs of the hidden units: those of the `coarser` levels, plus this level's part."""
    units, height, width = out.shape
    line, row = np.empty(width // 2 + 3, _F), np.empty(width + width % 2, _F)
    for y in range(height):
        for unit in range(units):
            _doubled(coarser[unit], y, 0, line, row)
            target = out[unit, y]
            for x in range(width):
                target[x] = row[x]
            _add_weighted(features, y, 0, weights[unit], target)


@kernel(error_model="numpy")
def probabilities(
    features: Array,
    weights: Array,
    coarser: Array,
    output: Array,
    biases: Array,
    top: int,
    left: int,
    out: Array,
) -> None:
    """The softmax of the network, for the part of the finest level from (`top`, even `left`)."""
    phases, height, width = out.shape
    line, hidden = np.empty(width // 2 + 3, _F), np.empty((len(weights), 1, width + width % 2), _F)
    total = np.empty(width, _F)
    for y in range(height):
        for unit in range(len(weights)):
            row = hidden[unit, 0]
            _doubled(coarser[unit], top + y, left, line, row)
            _add_weighted(features, top + y, left, weights[unit], row[:width])
            for x in range(width):
                row[x] = row[x] if row[x] > 0 else _F(0)
        for k in range(phases):
            row, bias = out[k, y], biases[k]
            for x in range(width):
                row[x] = bias
            _add_weighted(hidden, 0, 0, output[k], row)
        _softmax(out, y, total)


@kernel(error_model="numpy")
def _softmax(scores: Array, y: int, total: Array) -> None:
    highest = np.empty(len(total), _F)
    for x in range(len(total)):
        highest[x], total[x] = -np.inf, 0
    for k in range(len(scores)):
        row = scores[k, y]
        for x in range(len(total)):
            highest[x] = row[x] if row[x] > highest[x] else highest[x]
    for k in range(len(scores)):
        row = scores[k, y]
        for x in range(len(total)):
            power = _F(1) + (row[x] - highest[x]) * _F(1 / 32)  # to the 32nd, near enough to exp
            power = power if power > _F(0.5) else _F(0.5)
            for _ in range(5):
                power *= power
            row[x] = power
            total[x] += power
    for k in range(len(scores)):
        row = scores[k, y]
        for x in range(len(total)):
            row[x] /= total[x]


@kernel(error_model="numpy")
def _box_mean(plane: Array, radius: int, out: Array) -> None:
    height, width = plane.shape
    column, line = np.empty(width, _F), np.empty(width + 2 * radius, _F)
    scale = _F(1 / (2 * radius + 1) ** 2)
    for y in range(height):
        middle, row = plane[y], out[y]
        for x in range(width):
            column[x] = middle[x]
        for step in range(1, radius + 1):
            a, b = plane[_within(y - step, height)], plane[_within(y + step, height)]
            for x in range(width):
                column[x] += a[x] + b[x]
        _padded(column, line, radius)
        for step in range(1, radius + 1):
            a, b = line[radius - step :], line[radius + step :]
            for x in range(width):
                column[x] += a[x] + b[x]
        for x in range(width):
            row[x] = column[x] * scale


@kernel(error_model="numpy")
def guided_fit(
    values: Array, guide: Array, radius: int, damping: float, work: Array, slopes: Array
) -> None:
    """The guided filter of He, Sun and Tang (2013), as a slope and an intercept for each pixel.

    The intercepts replace `values`. `work` is four planes to calculate in.
    """
    mean, inverse, first, second = work[0], work[1], work[2], work[3]
    g, m, v = guide.reshape(-1), mean.reshape(-1), inverse.reshape(-1)
    a, b = first.reshape(-1), second.reshape(-1)
    for i in range(len(g)):
        a[i] = g[i] * g[i]
    _box_mean(guide, radius, mean)
    _box_mean(first, radius, inverse)
    for i in range(len(g)):
        v[i] = _F(1) / (abs(v[i] - m[i] * m[i]) + _F(damping))
    for k in range(len(values)):
        p = values[k].reshape(-1)
        for i in range(len(g)):
            b[i] = p[i] * g[i]
        _box_mean(second, radius, first)
        _box_mean(values[k], radius, second)
        for i in range(len(g)):
            a[i] = (a[i] - m[i] * b[i]) * v[i]
            b[i] -= a[i] * m[i]
        _box_mean(first, radius, slopes[k])
        _box_mean(second, radius, values[k])


@kernel(error_model="numpy")
def decide(
    slopes: Array,
    intercepts: Array,
    grey: Array,
    top: int,
    left: int,
    least_lead: float,
    out: Array,
) -> None:
    """At full size, the index of the likeliest phase; their count where it leads by too little.

    `slopes` and `out` start at (`top`, `left`) of `grey`, which are even.
    """
    height, width = out.shape
    even = width + width % 2
    line, column, guide = np.empty(even // 2 + 3, _F), np.empty(width + 2, _F), np.empty(width, _F)
    slope, intercept = np.empty(even, _F), np.empty(even, _F)
    best, second, index = np.empty(width, _F), np.empty(width, _F), np.empty(width, _F)
    rows, columns = grey.shape
    for y in range(height):
        a, b = grey[_within(top + y - 1, rows)], grey[top + y]
        c, inner = grey[_within(top + y + 1, rows)], column[1:]
        before, after = _within(left - 1, columns), _within(left + width, columns)
        column[0] = a[before] + c[before] + _F(2) * b[before]
        column[width + 1] = a[after] + c[after] + _F(2) * b[after]
        a, b, c = a[left:], b[left:], c[left:]
        for x in range(width):
            inner[x] = a[x] + c[x] + _F(2) * b[x]
        for x in range(width):
            guide[x] = (column[x] + column[x + 2] + _F(2) * column[x + 1]) * _F(1 / 16)
        for x in range(width):
            best[x], second[x], index[x] = -np.inf, -np.inf, 0
        for k in range(len(slopes)):
            _doubled(slopes[k], y, 0, line, slope)
            _doubled(intercepts[k], y, 0, line, intercept)
            for x in range(width):
                value = slope[x] * guide[x] + intercept[x]
                lesser = best[x] if value > best[x] else value
                second[x] = lesser if lesser > second[x] else second[x]
                index[x] = _F(k) if value > best[x] else index[x]
                best[x] = value if value > best[x] else best[x]
        row, unsure = out[y], _F(len(slopes))
        for x in range(width):
            row[x] = np.int32(unsure if best[x] - second[x] < _F(least_lead) else index[x])
