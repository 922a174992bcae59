"""Solve for a surface that is as smooth as the data allow.

The surface is a Gaussian process. Its height, its length scales along Y and X, and the noise of
the data are those of the highest marginal likelihood (Rasmussen and Williams 2006, chapter 5).
So a steep shadow is followed, while an evenly lit texture gives a flat surface.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array

LENGTHS = (0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.6, 0.9, 1.4, 2.5)
"""The length scales that are tried, as shares of the image's side."""
CAUTION = 2.0
"""How much more than in theory each detail costs: a specimen is not independent noise."""
_MOVES = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1))
_turns = threading.Lock()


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
        with _one_blas_thread():
            return self._solve(normal, force + normal @ coefficients.ravel(), search)

    def _solve(self, normal: Array, target: Array, search: bool) -> Array:
        ridge = 1e-9 * np.trace(normal) / len(normal) * np.eye(len(normal))
        explained = float(target @ np.linalg.solve(normal + ridge, target))
        if not explained > 0:
            return np.zeros(self.shape)

        @cache
        def attempt(scales: tuple[int, int]) -> tuple[float, Array]:
            modes = _modes(self.shape, scales)
            return _best_height(normal, target, explained, self._freedom, modes)

        while True:
            i, j = self._scales
            nearby = [(i + v, j + u) for v, u in (_MOVES if search else _MOVES[:1])]
            allowed = [pair for pair in nearby if min(pair) >= 0 and max(pair) < len(LENGTHS)]
            self._scales = min(allowed, key=lambda pair: attempt(pair)[0])
            if self._scales == (i, j):
                return attempt(self._scales)[1].reshape(self.shape)


def _root(count: int, length: float) -> Array:
    """A thin square root of the covariance of `count` coefficients along one axis."""
    places = np.arange(count) / (count - 3)
    values, vectors = np.linalg.eigh(
        np.exp(-0.5 * (np.subtract.outer(places, places) / length) ** 2)
    )
    kept = values > 1e-9 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


@lru_cache(maxsize=32)
def _modes(shape: tuple[int, int], scales: tuple[int, int]) -> Array:
    """A thin square root of the covariance of all coefficients."""
    modes = np.kron(*(_root(n, LENGTHS[i]) for n, i in zip(shape, scales, strict=True)))
    sizes = np.linalg.norm(modes, axis=0)
    return modes[:, sizes > 1e-5 * sizes.max()]


def _best_height(
    normal: Array, target: Array, explained: float, freedom: int, modes: Array
) -> tuple[float, Array]:
    """The lowest cost over all heights of the process, and the coefficients there."""
    stiffness, turn = np.linalg.eigh(modes.T @ normal @ modes)
    stiffness, force = stiffness.clip(min=0), turn.T @ (modes.T @ target)
    heights = np.logspace(-6, 12, 55)[:, np.newaxis] / stiffness[-1]
    amounts = heights * force / (1 + heights * stiffness)
    unexplained = np.maximum(explained - (amounts * force).sum(axis=1), 1e-12 * explained)
    costs = freedom * np.log(unexplained)
    costs += CAUTION * np.log1p(heights * stiffness).sum(axis=1)
    return costs.min(), modes @ (turn @ amounts[costs.argmin()])


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Threads slow small matrices tenfold on a busy computer, and change their last digits.

    The limit is the whole process's, and the thread that set it must lift it, so they take turns.
    """
    with _turns, _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
