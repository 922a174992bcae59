"""Solve for a surface that is as smooth as the data allow.

The surface is a Gaussian process. Its height, its length scales along Y and X, and the noise of
the data are those of the highest marginal likelihood (Rasmussen and Williams 2006, chapter 5).
So a steep shadow is followed, while an evenly lit texture gives a flat surface.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array

LENGTHS = (0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.6, 0.9, 1.4, 2.5)
"""The length scales that are tried, as shares of the image's side."""
CAUTION = 2.0
"""How much more than in theory each detail costs: a specimen is not independent noise."""
_MOVES = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1))
_HEIGHTS = np.logspace(-6, 12, 55)
"""Those that are tried, over the stiffness of the best known mode."""


class Smoother:
    """Solves a series of similar problems, starting each from the scales of the last.

    `shape` is that of the coefficients, and `freedom` how many of them the data can determine.
    """

    def __init__(self, shape: tuple[int, int], freedom: int) -> None:
        self.shape, self._freedom = shape, freedom
        self._scales = 5, 5

    def improved(self, coefficients: Array, normal: Array, force: Array, *, search: bool) -> Array:
        """The coefficients after a step s that makes ``normal @ s`` near `force`.

        Without `search`, the length scales stay as they are.
        """
        target = force + product(coefficients.reshape(1, -1), normal)[0]
        ridge = 1e-9 * np.trace(normal) / len(normal)
        explained = float((target * _solution(normal, ridge, target)).sum())
        if not explained > 0:
            return np.zeros(self.shape)

        @cache
        def attempt(scales: tuple[int, int]) -> _Attempt:
            return _best_height(normal, target, explained, self._freedom, self._modes(scales))

        while True:
            i, j = self._scales
            nearby = [(i + v, j + u) for v, u in (_MOVES if search else _MOVES[:1])]
            allowed = [pair for pair in nearby if min(pair) >= 0 and max(pair) < len(LENGTHS)]
            self._scales = min(allowed, key=lambda pair: attempt(pair).cost)
            if self._scales == (i, j):
                _, height, stiffness, pull = attempt(self._scales)
                return self._modes(self._scales).sum(_solution(stiffness, 1 / height, pull))

    def _modes(self, scales: tuple[int, int]) -> _Modes:
        down, across = map(_root, self.shape, (LENGTHS[i] for i in scales))
        sizes = np.outer(down.sizes, across.sizes)
        return _Modes(down.modes, across.modes, np.flatnonzero(sizes > 1e-5 * sizes[-1, -1]))


class _Root(NamedTuple):
    modes: Array
    sizes: Array


@cache
def _root(count: int, length: float) -> _Root:
    """A thin square root of the covariance of `count` coefficients along one axis, as rows."""
    places = np.arange(count) / (count - 3)
    values, vectors = np.linalg.eigh(
        np.exp(-0.5 * (np.subtract.outer(places, places) / length) ** 2)
    )
    kept = values > 1e-9 * values[-1]
    sizes = np.sqrt(values[kept])
    return _Root(np.ascontiguousarray((vectors[:, kept] * sizes).T), sizes)


class _Modes(NamedTuple):
    """A thin square root of the covariance of all coefficients: the `kept` of all products."""

    down: Array
    across: Array
    kept: Array

    def of(self, columns: Array) -> Array:
        """Each mode times each of the `columns` of coefficients; one axis at a time."""
        lines = product(self.down, columns.reshape(self.down.shape[1], -1))
        lines = lines.reshape(len(self.down), self.across.shape[1], -1)
        return product(self.across, lines).reshape(-1, lines.shape[2]).take(self.kept, axis=0)

    def sum(self, amounts: Array) -> Array:
        """The coefficients that these `amounts` of the modes add up to."""
        table = np.zeros((len(self.down), len(self.across)))
        table.put(self.kept, amounts)
        return product(product(self.down.T, table), self.across)


class _Attempt(NamedTuple):
    """The best height of the process, and the equations for the amounts of its modes."""

    cost: float
    height: float
    stiffness: Array
    pull: Array


def _best_height(
    normal: Array, target: Array, explained: float, freedom: int, modes: _Modes
) -> _Attempt:
    from napari_microprep.kernels.small_matrices import scan_shifts, tridiagonalise

    stiffness, pull = modes.of(modes.of(normal).T), modes.of(target).ravel()
    bands, found = np.empty((2, len(pull))), np.empty((2, len(_HEIGHTS)))
    tridiagonalise(stiffness.copy(), pull.copy(), bands)
    largest = scan_shifts(bands, _HEIGHTS, found)
    unexplained = np.maximum(explained - found[0], 1e-12 * explained)
    costs = freedom * np.log(unexplained) + CAUTION * found[1]
    best = costs.argmin()
    return _Attempt(costs[best], _HEIGHTS[best] / largest, stiffness, pull)


def _solution(matrix: Array, ridge: float, vector: Array) -> Array:
    from napari_microprep.kernels.small_matrices import solve

    matrix, vector = matrix.copy(), vector.copy()
    matrix.ravel()[:: len(matrix) + 1] += ridge
    solve(matrix, vector)
    return vector


def product(left: Array, right: Array) -> Array:
    """``left @ right`` in float64, without BLAS and its threads. `right` may be a stack."""
    from napari_microprep.kernels.small_matrices import multiply

    left, right = np.ascontiguousarray(left, float), np.ascontiguousarray(right, float)
    stack = right if right.ndim == 3 else right[np.newaxis]
    multiply(left, stack, out := np.empty((len(stack), len(left), stack.shape[2])))
    return out if right.ndim == 3 else out[0]
