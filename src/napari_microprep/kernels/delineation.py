"""The delineation rule of King and Schneider (1993).

`threshold` has the type in which differences are exact: the unsigned twin of an integer type,
or the float type itself. Casting each difference to it keeps the loops narrow and vectorised.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel


@kernel(inline="always")
def _lower(a: Any, b: Any) -> Any:
    return a if (a < b) | (b != b) else b


@kernel(inline="always")
def _higher(a: Any, b: Any) -> Any:
    return a if (a > b) | (b != b) else b


@kernel(inline="always")
def _snapped(pixel: Any, low: Any, high: Any, threshold: Any) -> Any:
    exact = type(threshold)
    nearer = low if exact(pixel - low) < exact(high - pixel) else high
    return nearer if (exact(high - low) >= threshold) & (pixel == pixel) else pixel


@kernel
def delineate_3x3(
    pixels: NDArray[Any], y0: int, x0: int, threshold: Any, out: NDArray[Any]
) -> None:
    """Fill `out` with the result for the window of `pixels` that starts at (`y0`, `x0`)."""
    height, width = pixels.shape
    rows, columns = out.shape
    first, last = max(x0 - 1, 0), min(x0 + columns + 1, width)
    lows, highs = np.empty(columns + 2, out.dtype), np.empty(columns + 2, out.dtype)
    inner_lows, inner_highs = lows[first - x0 + 1 :], highs[first - x0 + 1 :]
    for row in range(rows):
        y = y0 + row
        # Repeating an edge pixel changes neither extreme, so the outside takes no part.
        above = pixels[max(y - 1, 0), first:last]
        level = pixels[y, first:last]
        below = pixels[min(y + 1, height - 1), first:last]
        for x in range(last - first):
            a, b, c = above[x], level[x], below[x]
            inner_lows[x] = _lower(_lower(a, b), c)
            inner_highs[x] = _higher(_higher(a, b), c)
        if first == x0:
            lows[0], highs[0] = lows[1], highs[1]
        if last == x0 + columns:
            lows[-1], highs[-1] = lows[-2], highs[-2]
        centres, results = pixels[y, x0:], out[row]
        for x in range(columns):
            low = _lower(_lower(lows[x], lows[x + 1]), lows[x + 2])
            high = _higher(_higher(highs[x], highs[x + 1]), highs[x + 2])
            results[x] = _snapped(centres[x], low, high, threshold)


@kernel
def snap(
    pixels: NDArray[Any],
    y0: int,
    x0: int,
    lows: NDArray[Any],
    highs: NDArray[Any],
    threshold: Any,
    out: NDArray[Any],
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
