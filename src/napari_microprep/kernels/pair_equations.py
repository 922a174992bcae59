"""The normal equations for fitting a spline surface to differences between pairs of patches."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import kernel


@kernel(error_model="numpy")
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


@kernel
def credit_both(weights: Any, pulls: Any, dy: int, dx: int, own: Any, pull: Any) -> None:
    """Add each pair's weight to both of its patches, and its pull with opposite signs."""
    rows, columns = weights.shape
    left, right = max(-dx, 0), columns - max(dx, 0)
    for y in range(rows - dy):
        pair_weights, pair_pulls = weights[y, left:right], pulls[y, left:right]
        for row, start, sign in ((y, left, 1.0), (y + dy, left + dx, -1.0)):
            total, force = own[row, start:], pull[row, start:]
            for x in range(right - left):
                total[x] += pair_weights[x]
                force[x] += sign * pair_pulls[x]


@kernel
def spread_rows(values: Any, slots: Any, shares: Any, out: Any) -> None:
    """Add ``shares[i, k] * values[i]`` to ``out[slots[i, k]]``, for all i and k."""
    for i in range(len(slots)):
        source = values[i]
        for k in range(slots.shape[1]):
            target, share = out[slots[i, k]], shares[i, k]
            for x in range(source.size):
                target[x] += share * source[x]
