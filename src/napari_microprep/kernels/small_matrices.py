"""Linear algebra for a few hundred unknowns, in contiguous float64 arrays.

BLAS would start threads for these. They slow it tenfold on a busy computer and change its last
digits, and they can be switched off only for the whole process.
"""

from __future__ import annotations

import math

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

_kernel = kernel(_nrt=False, error_model="numpy", fastmath={"contract"})


@_kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """``out[n] = left @ right[n]``. Zeros in `left` cost nothing, if they come in fours."""
    last = left.shape[1] - 1
    for n in range(len(right)):
        for i in range(len(left)):
            line = out[n, i]
            for x in range(len(line)):
                line[x] = 0
            for k in range(0, last + 1, 4):
                k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
                p, q = left[i, k], left[i, k1] * (k < k1)
                r, s = left[i, k2] * (k1 < k2), left[i, k3] * (k2 < k3)
                if p or q or r or s:
                    a, b, c, d = right[n, k], right[n, k1], right[n, k2], right[n, k3]
                    for x in range(len(line)):
                        line[x] += p * a[x] + q * b[x] + r * c[x] + s * d[x]


@_kernel
def solve(matrix: Array, vector: Array) -> None:
    """Overwrite `vector` with the solution, for a positive definite `matrix`, which is spoilt.

    This is Gauss's elimination on the upper triangle. Zeros outside a band cost nothing.
    """
    size, end = len(vector), 0
    for k in range(size):
        reach = size
        while reach > end and not matrix[k, reach - 1]:
            reach -= 1
        end = reach
        for i in range(k + 1, end):
            factor, source, target = matrix[k, i] / matrix[k, k], matrix[k, i:], matrix[i, i:]
            for x in range(end - i):
                target[x] -= factor * source[x]
            vector[i] -= factor * vector[k]
    for k in range(size - 1, -1, -1):
        rest, row, known = vector[k], matrix[k, k + 1 :], vector[k + 1 :]
        for x in range(len(row)):
            rest -= row[x] * known[x]
        vector[k] = rest / matrix[k, k]


@kernel(_nrt=False, error_model="numpy", fastmath={"contract", "reassoc"})
def tridiagonalise(matrix: Array, vector: Array, out: Array) -> None:
    """Turn a symmetric `matrix` tridiagonal, and `vector` on to the first axis (Householder 1958).

    ``out[0]`` gets the diagonal; ``out[1]`` the squares of the vector's length and then of the
    elements beside the diagonal. Both inputs are spoilt.
    """
    for k in range(len(vector)):
        mirror, images, square = vector[k:], out[0, k:], 0.0
        for x in range(len(mirror)):
            square += mirror[x] * mirror[x]
        length = math.copysign(math.sqrt(square), mirror[0])
        mirror[0] += length
        scale, along = 1 / (length * mirror[0]) if square > 1e-280 else 0.0, 0.0
        for i in range(len(mirror)):
            row, total = matrix[k + i, k:], 0.0
            for x in range(len(mirror)):
                total += row[x] * mirror[x]
            images[i] = scale * total
            along += images[i] * mirror[i]
        for i in range(len(mirror)):
            images[i] -= scale * along / 2 * mirror[i]
        for i in range(len(mirror)):
            row, p, q = matrix[k + i, k:], mirror[i], images[i]
            for x in range(len(mirror)):
                row[x] -= p * images[x] + q * mirror[x]
        out[0, k], out[1, k] = matrix[k, k], square
        for i in range(k + 1, len(vector)):
            vector[i] = matrix[k, i]


@_kernel
def scan_shifts(bands: Array, factors: Array, out: Array) -> float:
    """For each h of `factors` over the largest eigenvalue, look at ``S = I + h * matrix``.

    `bands` is from `tridiagonalise`, of a matrix without negative eigenvalues. ``out[0]`` gets
    ``h * vector @ inverse(S) @ vector``, and ``out[1]`` the log of the determinant of S. Returns
    that eigenvalue, which is found by bisection: all pivots are positive only above it.
    """
    diagonal, squares, low, high = bands[0], bands[1], 0.0, 0.0
    for i in range(len(diagonal)):
        high += diagonal[i]
    for _ in range(30):
        middle, pivot = (low + high) / 2, math.inf
        for i in range(len(diagonal)):
            if pivot > 0:
                pivot = middle - diagonal[i] - squares[i] / pivot
        low, high = (low, middle) if pivot > 0 else (middle, high)
    for n in range(len(factors)):
        height, taken, logs = factors[n] / high, 0.0, 0.0
        for i in range(len(diagonal) - 1, -1, -1):
            pivot = max(1 + height * (diagonal[i] - taken), 1.0)
            taken, logs = height * squares[i] / pivot, logs + math.log(pivot)
        out[0, n], out[1, n] = taken, logs
    return high
