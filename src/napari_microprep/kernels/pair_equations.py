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
        for row, start, sign in ((y, left, 1.0), (y + dy, left + dx, -1.0)):
            total, force = own[row, start:], pull[row, start:]
            for x in range(columns - abs(dx)):
                total[x] += pair_weights[x]
                force[x] += sign * pair_pulls[x]


@kernel(_nrt=False, fastmath={"contract"})
def sum_products(
    values: Array, first: Array, splines: Array, step: int, lowest: int, out: Array
) -> None:
    """Sum the rows of `values`, times each spline at a row and each spline `step` rows on.

    At row y, the four `splines` from ``first[y]`` on are not 0. The sum for splines i and k goes
    to ``out[i, k - i - lowest]``.
    """
    for y in range(max(-step, 0), len(first) - max(step, 0)):
        source = values[y]
        for a in range(4):
            for b in range(4):
                i, k = first[y] + a, first[y + step] + b
                target, share = out[i, k - i - lowest], splines[y, a] * splines[y + step, b]
                for x in range(len(source)):
                    target[x] += share * source[x]


@_kernel
def take_off(sums: Array, lowest_x: int, lowest_y: int, normal: Array) -> None:
    """Take `sums`, from `sum_products` along Y and then X, off both triangles of `normal`."""
    across, apart_x, down, apart_y = sums.shape
    for j in range(across):
        for m in range(max(j + lowest_x, 0), min(j + lowest_x + apart_x, across)):
            for i in range(down):
                for k in range(max(i + lowest_y, 0), min(i + lowest_y + apart_y, down)):
                    value = sums[j, m - j - lowest_x, i, k - i - lowest_y]
                    normal[i * across + j, k * across + m] -= value
                    normal[k * across + m, i * across + j] -= value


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
