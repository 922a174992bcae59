"""The delineation rule of King and Schneider (1993).

`threshold` has the type in which differences are exact: the unsigned twin of an integer type,
or the float type itself. Casting each difference to it keeps the loops narrow and vectorised.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.simd import STRETCH, prefetch_stretch

_BATCH = 2048
"""Voxels, in whole rows, whose extremes are found at a time."""


@inlined
def _widened(extremes: Any, value: Any) -> Any:
    """NaN fails both comparisons, so it takes no part. Each is then one instruction."""
    low, high = extremes
    return value if value < low else low, value if value > high else high


@inlined
def _snapped(pixel: Any, low: Any, high: Any, threshold: Any) -> Any:
    exact = type(threshold)
    nearer = low if exact(pixel - low) < exact(high - pixel) else high
    return nearer if (exact(high - low) >= threshold) & (pixel == pixel) else pixel


@kernel
def delineate_3x3(pixels: Array, y0: int, x0: int, threshold: Any, out: Array) -> None:
    """Fill `out` with the result for the window of `pixels` that starts at (`y0`, `x0`)."""
    _sweep(pixels, y0, x0, threshold, out, np.empty(out.shape[1], out.dtype))


@kernel(_nrt=False)
def _sweep(pixels: Array, y0: int, x0: int, threshold: Any, out: Array, spare: Array) -> None:
    """Two rows at a time, which share the extremes of their own six pixels."""
    (height, width), (count, columns) = pixels.shape, out.shape
    # Repeating an edge pixel changes neither extreme, so the outside takes no part.
    first, stop = max(x0, 1), min(x0 + columns, width - 1)
    length = max(min(STRETCH // pixels.itemsize, stop - first), 1)
    for row in range(0, count, 2):
        y, last = y0 + row, height - 1
        a, b = pixels[max(y - 1, 0)], pixels[y]
        c, d = pixels[min(y + 1, last)], pixels[min(y + 2, last)]
        upper, lower = out[row], out[row + 1] if row + 1 < count else spare
        for x in (0, width - 1):
            if x0 <= x < x0 + columns:
                near = max(x - 1, 0), x, min(x + 1, width - 1)
                upper[x - x0], lower[x - x0] = _two_pixels((a, b, c, d), near, threshold)
        for start in range(first, stop, length):
            at = min(start, stop - length)
            for ahead in range(2, 4):
                prefetch_stretch(pixels, y + ahead + 1, at)
                prefetch_stretch(out, row + ahead, at - x0)
            rows = a[at - 1 :], b[at - 1 :], c[at - 1 :], d[at - 1 :]
            one, two = upper[at - x0 :], lower[at - x0 :]
            for x in range(length):
                one[x], two[x] = _two_pixels(rows, (x, x + 1, x + 2), threshold)


@inlined
def _two_pixels(rows: Any, xs: Any, threshold: Any) -> Any:
    """The results for the middle two of four `rows`, at the middle one of three columns."""
    upper, lower = rows[1][xs[1]], rows[2][xs[1]]
    known = upper if upper == upper else lower
    shared = _with_row(_with_row((known, known), rows[1], xs), rows[2], xs)
    (low_a, high_a), (low_b, high_b) = (
        _with_row(shared, rows[0], xs),
        _with_row(shared, rows[3], xs),
    )
    return _snapped(upper, low_a, high_a, threshold), _snapped(lower, low_b, high_b, threshold)


@inlined
def _with_row(extremes: Any, row: Array, xs: Any) -> Any:
    return _widened(_widened(_widened(extremes, row[xs[0]]), row[xs[1]]), row[xs[2]])


@kernel
def delineate_3x3x3(pixels: Array, z0: int, y0: int, x0: int, threshold: Any, out: Array) -> None:
    """As `delineate_3x3`, in a volume of integers."""
    extremes = np.empty((2, max(_BATCH, pixels.shape[2]) + 2), out.dtype)
    _sweep_volume(pixels, (z0, y0, x0), threshold, out, extremes[0], extremes[1])


@kernel(_nrt=False)
def _sweep_volume(
    pixels: Array,
    corner: tuple[int, int, int],
    threshold: Any,
    out: Array,
    lows: Array,
    highs: Array,
) -> None:
    """First the extremes of the nine rows round each of a few rows, then of three columns."""
    (depth, height, width), (_, count, columns) = pixels.shape, out.shape
    flat, (z0, y0, x0), area = pixels.reshape(-1), corner, height * width
    for k in range(len(out)):
        z, j = z0 + k, 0
        slices = max(z - 1, 0) * area, z * area, min(z + 1, depth - 1) * area
        while j < count:
            y = y0 + j
            batch = 1 if y == 0 else max(min(_BATCH // width, count - j, height - 1 - y), 1)
            starts = max(y - 1, 0) * width, y * width, min(y + 1, height - 1) * width
            rows, inner_lows, inner_highs = _nine(flat, slices, starts), lows[1:], highs[1:]
            for x in range(batch * width):
                inner_lows[x], inner_highs[x] = _of_nine(rows, x)
            for row in range(batch):
                prefetch_stretch(pixels[min(z + 1, depth - 1)], y + row + batch + 1, 0)
                prefetch_stretch(out[k], j + row + batch, 0)
                own, result = pixels[z, y + row, x0:], out[k, j + row]
                low, high = lows[row * width + x0 :], highs[row * width + x0 :]
                for x in range(columns):
                    result[x] = _of_three(own[x], low, high, (x, x + 1, x + 2), threshold)
                for x in (0, columns - 1):  # beyond the image lies another row
                    near = x + (x0 + x == 0), x + 1, x + 2 - (x0 + x == width - 1)
                    result[x] = _of_three(own[x], low, high, near, threshold)
            j += batch


@inlined
def _of_three(pixel: Any, lows: Array, highs: Array, xs: Any, threshold: Any) -> Any:
    low = min(lows[xs[0]], lows[xs[1]], lows[xs[2]])
    return _snapped(pixel, low, max(highs[xs[0]], highs[xs[1]], highs[xs[2]]), threshold)


@inlined
def _nine(flat: Array, slices: Any, rows: Any) -> Any:
    """Three rows of each of three slices, given by where they start."""
    (a, b, c), (up, y, down) = slices, rows
    return (
        (flat[a + up :], flat[a + y :], flat[a + down :]),
        (flat[b + up :], flat[b + y :], flat[b + down :]),
        (flat[c + up :], flat[c + y :], flat[c + down :]),
    )


@inlined
def _of_nine(rows: Any, x: int) -> Any:
    first = rows[0][0][x]
    return _with_three(_with_three(_with_three((first, first), rows[0], x), rows[1], x), rows[2], x)


@inlined
def _with_three(extremes: Any, rows: Any, x: int) -> Any:
    return _widened(_widened(_widened(extremes, rows[0][x]), rows[1][x]), rows[2][x])


@kernel
def snap(
    pixels: Array,
    y0: int,
    x0: int,
    lows: Array,
    highs: Array,
    threshold: Any,
    out: Array,
) -> None:
    """As `delineate_3x3`, given the extremes of any neighbourhood over the window."""
    for row in range(out.shape[0]):
        centres, row_lows, row_highs, results = (
            pixels[y0 + row, x0:],
            lows[row],
            highs[row],
            out[row],
        )
        for x in range(out.shape[1]):
            pixel, low, high = centres[x], row_lows[x], row_highs[x]
            # A footprint without its anchor may leave the pixel outside the range, or no range.
            between = low if pixel < low else high if pixel > high else pixel
            is_edge = (low <= high) & (type(threshold)(high - low) >= threshold)
            results[x] = _snapped(between, low, high, threshold) if is_edge else pixel
