"""The normal equations for fitting a spline surface to differences between pairs of patches.

The patches' `residuals`, `noise` and `tolerance` are (fields, rows, columns).
"""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

_kernel = kernel(_nrt=False, error_model="numpy")


@_kernel
def weigh_pairs(
    residuals: Array, noise: Array, tolerance: Array, dy: int, dx: int, limits: Array, out: Array
) -> None:
    """Sum over the fields, for each patch and the one (`dy`, `dx`) from it, three things.

    ``out[0]`` gets how well the two agree, from 0 to 1 (Tukey's biweight), ``out[1]`` that over
    their noise, and ``out[2]`` that times their difference. Agreement ends where the squared
    difference is ``limits[0]`` times their tolerance, plus ``limits[1]``.
    """
    fields, rows, columns = residuals.shape
    left, count = max(-dx, 0), columns - abs(dx)
    factor, slack, zero, one = limits[0], limits[1], np.float32(0), np.float32(1)
    for y in range(rows):
        votes, weights, pulls = out[0, y], out[1, y], out[2, y]
        for x in range(columns):
            votes[x] = weights[x] = pulls[x] = 0
    for f in range(fields):
        for y in range(rows - dy):
            votes, weights, pulls = out[0, y, left:], out[1, y, left:], out[2, y, left:]
            here, there = residuals[f, y, left:], residuals[f, y + dy, left + dx :]
            noise_a, noise_b = noise[f, y, left:], noise[f, y + dy, left + dx :]
            give_a, give_b = tolerance[f, y, left:], tolerance[f, y + dy, left + dx :]
            for x in range(count):
                gap = here[x] - there[x]
                closeness = one - gap * gap / (factor * (give_a[x] + give_b[x]) + slack)
                vote = closeness * closeness if closeness > zero else zero
                weight = vote / (noise_a[x] + noise_b[x])
                votes[x] += vote
                weights[x] += weight
                pulls[x] += weight * gap if closeness > zero else zero


@_kernel
def credit_both(weights: Array, pulls: Array, dy: int, dx: int, own: Array, pull: Array) -> None:
    """Add each pair's weight to both of its patches, and its pull with opposite signs."""
    rows, columns = weights.shape
    left = max(-dx, 0)
    for y in range(rows - dy):
        pair_weights, pair_pulls = weights[y, left:], pulls[y, left:]
        for end in range(2):
            row, start, sign = y + end * dy, left + end * dx, 1.0 - 2 * end
            total, force = own[row, start:], pull[row, start:]
            for x in range(columns - abs(dx)):
                total[x] += pair_weights[x]
                force[x] += sign * pair_pulls[x]


@_kernel
def take_off(sums: Array, down: Array, across: Array, columns: int, normal: Array) -> None:
    """Take `sums` off both triangles of `normal`, for a grid of splines with so many `columns`.

    The rows of `sums` are the pairs of splines in `across`, and its columns those in `down`.
    """
    for n in range(len(across)):
        for m in range(len(down)):
            one, other = down[m, 0] * columns + across[n, 0], down[m, 1] * columns + across[n, 1]
            normal[one, other] -= sums[n, m]
            normal[other, one] -= sums[n, m]


@_kernel
def neighbour_misfits(residuals: Array, tolerance: Array, out: Array) -> int:
    """List the squared gaps, over their tolerance, from every fourth patch to its neighbours.

    Returns how many are known.
    """
    (fields, rows, columns), count = residuals.shape, 0
    for f in range(fields):
        values, give = residuals[f], tolerance[f]
        for dy, dx in ((1, 0), (0, 1)):
            for y in range(0, rows - dy, 2):
                for x in range(0, columns - dx, 2):
                    gap = values[y, x] - values[y + dy, x + dx]
                    out[count] = gap * gap / (give[y, x] + give[y + dy, x + dx])
                    count += math.isfinite(out[count])
    return count


@_kernel
def fullest_interval(ordered: Array, width: float) -> tuple[int, int]:
    """Where the first of the fullest intervals of `width` starts and stops among rising values."""
    start = count = 0
    for first in range(len(ordered)):
        while first + count < len(ordered) and ordered[first + count] <= ordered[first] + width:
            start, count = first, count + 1
    return start, start + count
