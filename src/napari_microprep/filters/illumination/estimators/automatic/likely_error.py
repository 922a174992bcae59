"""Two signs of how far a fitted light is from the true one. Both are in log units.

What is left uneven after the correction is the specimen's, and the specimen has put about as much
into the fit. And the log of a lamp's light is nearly concave, so other bends are suspect.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.self_check import RESOLUTION

CELLS = 5
"""Along each side, for the histograms that are compared."""
_BINS, _FARTHEST, _LEAST_PATCHES = 500, 30, 20
_RARE = 2e-4
"""Added to the share of each bin, so that a material that only one cell has costs little."""
_POINTS = 10
_BLUR = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)


def unevenness(logs: Array) -> float:
    """The mean shift that best lays the histogram of each cell on that of all the others.

    Peaks lock on to peaks, so it does not matter how much of each material a cell holds.
    """
    ys, xs = np.nonzero(np.isfinite(logs))
    if not len(ys):
        return 0.0
    cells = ys * CELLS // logs.shape[0] * CELLS + xs * CELLS // logs.shape[1]
    levels = (logs[ys, xs] - np.median(logs[ys, xs])) / RESOLUTION + _BINS // 2
    bins = np.rint(levels).clip(0, _BINS - 1).astype(np.intp)
    counts = np.bincount(cells * _BINS + bins, minlength=CELLS**2 * _BINS).reshape(-1, _BINS)
    own = np.array([np.convolve(c, _BLUR, "same") for c in counts if c.sum() > _LEAST_PATCHES])
    if len(own) < 2:
        return 0.0
    others = own.sum(axis=0) - own
    likelihoods = np.log(others / others.sum(axis=1, keepdims=True) + _RARE)
    moved = np.lib.stride_tricks.sliding_window_view(
        np.pad(own, ((0, 0), (_FARTHEST, _FARTHEST)), "wrap"), _BINS, axis=1
    )
    shifts = np.einsum("csb,cb->cs", moved, likelihoods).argmax(axis=1)
    return float(np.abs(shifts - np.median(shifts)).mean()) * RESOLUTION


def bumpiness(surface: Array) -> float:
    """The standard deviation of `surface` about the nearest concave one."""
    from scipy.optimize import nnls

    places = (((np.arange(_POINTS) + 0.5) * n / _POINTS).astype(int) for n in surface.shape)
    # Concave surfaces are those without a positive second difference. The part of `surface` that
    # is not concave is its best fit by those differences with weights of 0 or more (Moreau 1962).
    amounts, _ = nnls(_bends(), surface[np.ix_(*places)].ravel(), maxiter=10_000)
    return float(np.einsum("pb,b->p", _bends(), amounts).std())


@cache
def _bends() -> Array:
    """Columns that give the second differences of a grid: down, across and along both diagonals."""
    grid = np.eye(_POINTS**2).reshape(_POINTS, _POINTS, -1)
    first, middle, last = slice(None, -2), slice(1, -1), slice(2, None)
    forward, backward, fixed = (first, middle, last), (last, middle, first), (slice(None),) * 3
    bends = []
    for directions in (forward, fixed), (fixed, forward), (forward, forward), (forward, backward):
        before, here, after = (grid[where] for where in zip(*directions, strict=True))
        bends.append((before - 2 * here + after).reshape(-1, _POINTS**2))
    return np.vstack(bends).T
