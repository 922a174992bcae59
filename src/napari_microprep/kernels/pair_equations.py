"""The normal equations for fitting a spline surface to differences between pairs of patches.

A basis is given per axis as the first of the four splines that reach each patch, and their
four values there.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit


@njit(nogil=True, cache=True, error_model="numpy")
def weigh_pairs(
    residuals: Any, noise: Any, tolerance: Any, dy: int, dx: int, limits: Any, out: Any
) -> None:
    """Sum over the fields, for each patch and the one (`dy`, `dx`) from it, three things.

    ``out[0]`` gets how well the two agree, from 0 to 1 (Tukey's biweight), ``out[1]`` that over
    their noise, and ``out[2]`` that times their difference. Agreement ends where the squared
    difference is ``limits[0]`` times their tolerance, plus ``limits[1]``.
    """
    fields, rows, columns = residuals.shape
    left, right = max(-dx, 0), columns - max(dx, 0)
    factor, slack, zero, one = limits[0], limits[1], np.float32(0), np.float32(1)
    out[:] = 0
    for y in range(rows - dy):
        votes, weights, pulls = out[0, y, left:right], out[1, y, left:right], out[2, y, left:right]
        for f in range(fields):
            here, there = residuals[f, y, left:right], residuals[f, y + dy, left + dx : right + dx]
            noise_a, noise_b = noise[f, y, left:right], noise[f, y + dy, left + dx : right + dx]
            give_a = tolerance[f, y, left:right]
            give_b = tolerance[f, y + dy, left + dx : right + dx]
            for x in range(right - left):
                gap = here[x] - there[x]
                closeness = one - gap * gap / (factor * (give_a[x] + give_b[x]) + slack)
                vote = closeness * closeness if closeness > zero else zero
                weight = vote / (noise_a[x] + noise_b[x])
                votes[x] += vote
                weights[x] += weight
                pulls[x] += weight * gap if closeness > zero else zero


@njit(nogil=True, cache=True)
def add_products(weights: Any, dy: int, dx: int, down: Any, across: Any, normal: Any) -> None:
    """Add, to ``normal[i, k, j, l]``, the weighted sum of spline (i, j) at each patch times
    spline (k, l) at the patch (`dy`, `dx`) from it.
    """  # noqa: D205
    (first_y, values_y), (first_x, values_x) = down, across
    rows, columns = weights.shape
    line = np.empty(normal.shape[2:])
    for y in range(rows - dy):
        line[:] = 0
        for x in range(max(-dx, 0), columns - max(dx, 0)):
            i, k, other = first_x[x], first_x[x + dx], values_x[x + dx]
            p, q, r, s = other[0], other[1], other[2], other[3]
            for a in range(4):
                share, target = weights[y, x] * values_x[x, a], line[i + a, k:]
                target[0] += share * p
                target[1] += share * q
                target[2] += share * r
                target[3] += share * s
        flat = line.reshape(-1)
        for a in range(4):
            for b in range(4):
                share = values_y[y, a] * values_y[y + dy, b]
                block = normal[first_y[y] + a, first_y[y + dy] + b].reshape(-1)
                for i in range(flat.size):
                    block[i] += share * flat[i]
