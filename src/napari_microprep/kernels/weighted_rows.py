"""Weighted sums of rows: the one loop behind reducing, blurring and enlarging a background."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import kernel


@kernel
def mix_rows(source: Any, rows: Any, weights: Any, out: Any) -> None:
    """Set ``out[i]`` to the sum over k of ``weights[i, k] * source[rows[i, k]]``.

    The length of k is a multiple of 4. The order of the sum is fixed, so a pixel's value does
    not depend on which others are computed with it.
    """
    for i in range(out.shape[0]):
        line = out[i]
        for k in range(0, rows.shape[1], 4):
            a, b = source[rows[i, k]], source[rows[i, k + 1]]
            c, d = source[rows[i, k + 2]], source[rows[i, k + 3]]
            p, q, r, s = weights[i, k], weights[i, k + 1], weights[i, k + 2], weights[i, k + 3]
            if k == 0:
                for x in range(line.size):
                    line[x] = (p * a[x] + q * b[x]) + (r * c[x] + s * d[x])
            else:
                for x in range(line.size):
                    line[x] += (p * a[x] + q * b[x]) + (r * c[x] + s * d[x])


@kernel
def mix_rows_and_columns(source: Any, rows: Any, down: Any, columns: Any, across: Any) -> Any:
    """`mix_rows` in the type of `down`, and then the same along the other axis in float64."""
    out = np.empty((len(rows) + 3, len(columns)))
    lines = np.zeros((4, source.shape[1]), down.dtype)  # four rows share each look at the weights
    for y in range(0, len(rows), 4):
        mix_rows(source, rows[y : y + 4], down[y : y + 4], lines[: len(rows) - y])
        for x in range(len(columns)):
            a = b = c = d = 0.0
            for k in range(columns.shape[1]):
                at, by = columns[x, k], across[x, k]
                a, b = a + by * lines[0, at], b + by * lines[1, at]
                c, d = c + by * lines[2, at], d + by * lines[3, at]
            out[y, x], out[y + 1, x], out[y + 2, x], out[y + 3, x] = a, b, c, d
    return out[: len(rows)]


@kernel
def tents(nodes: Any, step: float, length: int, low: int, high: int, unit: float) -> Any:
    """For each of `nodes`, which lie `step` apart, pixels from `low` on and triangular weights.

    The ends of `length` are repeated, and pixels from `high` on have no weight. With a `unit`, the
    weights are whole multiples of it.
    """
    taps = (math.ceil(2 * step) + 3) // 4 * 4
    pixels, weights = np.empty((len(nodes), taps), np.uintp), np.empty((len(nodes), taps))
    for i, node in enumerate(nodes):
        first, total, so_far, given = math.floor(node * step - step) + 1, 0.0, 0.0, 0.0
        for k in range(taps):
            weights[i, k] = max(1 - abs(first + k - node * step) / step, 0)
            total += weights[i, k]
        for k in range(taps):
            weight = weights[i, k] / total
            if unit:
                so_far += weight
                weight = np.rint(so_far / unit) * unit - given
                given += weight
            pixel = min(max(first + k, 0), length - 1)
            pixels[i, k] = min(max(pixel, low), high - 1) - low
            weights[i, k] = weight if low <= pixel < high else 0
    return pixels, weights
