"""Weighted sums of rows: the one loop behind reducing, blurring and enlarging a background."""

from __future__ import annotations

from typing import Any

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
def mix_columns(source: Any, columns: Any, weights: Any, out: Any) -> None:
    """As `mix_rows`, along the other axis."""
    for y in range(out.shape[0]):
        line = source[y]
        for i in range(out.shape[1]):
            at, by = columns[i], weights[i]
            total = 0.0
            for k in range(0, at.size, 4):
                first = by[k] * line[at[k]] + by[k + 1] * line[at[k + 1]]
                total += first + (by[k + 2] * line[at[k + 2]] + by[k + 3] * line[at[k + 3]])
            out[y, i] = total
