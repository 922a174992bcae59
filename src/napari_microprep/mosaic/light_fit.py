"""Fit a smooth field and a gain per tile to the same points of the specimen, seen in two tiles.

In logarithms, the ratio of the two values is the difference of the field between the two places,
plus that of the gains. A tilt of the field and a trend in the gains give the same ratios. The
priors decide between them: gains scatter around 1, wherever their tiles lie, and the
brightest matter is often equally bright everywhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.differences import from_differences
from napari_microprep.filters.illumination.estimators.patches import quantile

DEGREE = 4
TERMS = [(i, total - i) for total in range(1, DEGREE + 1) for i in range(total + 1)]
"""The degrees in y and x of each term of the field. The first two are its tilt."""
SAMPLES_PER_OVERLAP = 20
"""Errors within an overlap go together, so it counts as only this many measurements."""
_ROUNDS = 5
_FEWEST_PEAKS = 6
_OWN_TREND = 0.03
"""Per half tile, of a specimen whose brightest matter is not equally bright everywhere."""


def terms_at(points: Array, size: tuple[int, int]) -> Array:
    """Legendre polynomials (columns) at each (y, x) of a tile (rows)."""
    scaled = 2 * points / np.maximum(np.array(size) - 1, 1) - 1
    down, across = (np.polynomial.legendre.legvander(scaled[:, k], DEGREE) for k in (0, 1))
    return np.column_stack([down[:, i] * across[:, j] for i, j in TERMS])


class Ratios(NamedTuple):
    """Blocks of the overlaps, in one colour.

    Attributes
    ----------
    links
        `differences` of the overlapping pairs.
    overlap, terms, logs, levels
        For each block: the number of its pair; the second tile's terms and its logarithm, less
        the first tile's; and its brightness, whose mean is 1.
    """

    links: sparse.csr_array
    overlap: Array
    terms: Array
    logs: Array
    levels: Array


class Peaks(NamedTuple):
    """The brightest matter in each of `tiles`. `places` are its tilt terms across the mosaic."""

    tiles: Array
    places: Array
    terms: Array
    logs: Array


class Prior(NamedTuple):
    """What is expected of the terms and of the gains. A standard deviation of 0 fixes a value."""

    means: Array
    deviations: Array
    gain_deviation: float


class Fitted(NamedTuple):
    """The field's coefficients with their standard errors, and the logarithms of the gains."""

    coefficients: Array
    errors: Array
    gains: Array

    def residuals(self, ratios: Ratios) -> Array:
        steps = (ratios.links @ self.gains)[ratios.overlap]
        return ratios.logs - np.einsum("bt,t->b", ratios.terms, self.coefficients) - steps


def robust_weights(shares: Array, residuals: Array) -> Array:
    """The weights that take the next least squares towards least absolute differences."""
    misses = np.abs(residuals)
    usual = max(float(quantile(misses, 0.5)), 1e-4)
    return shares / (usual * np.maximum(misses, usual))


def fit_robustly(ratios: Ratios, prior: Prior) -> tuple[Fitted, Array]:
    """Least absolute differences, with the weights that give them."""
    counts = np.bincount(ratios.overlap)[ratios.overlap]
    shares = ratios.levels * np.minimum(SAMPLES_PER_OVERLAP / counts, 1)
    residuals = ratios.logs
    for _ in range(_ROUNDS):
        weights = robust_weights(shares, residuals)
        fitted = fit(ratios, weights, prior)
        residuals = fitted.residuals(ratios)
    return fitted, weights


def fit(ratios: Ratios, weights: Array, prior: Prior) -> Fitted:
    """Weighted least squares. The gains are eliminated first, because their matrix is sparse."""
    links, free = ratios.links, prior.deviations > 0
    logs = ratios.logs - np.einsum("bt,t->b", ratios.terms, prior.means)
    columns = np.column_stack([np.ones(len(logs)), ratios.terms[:, free], logs])
    own, shared = outer_products(columns, weights, ratios.overlap, (links.shape[0], 1))
    normal, by_overlap = shared[:, 1:], own[:, 0, 1:]
    gains = np.zeros((links.shape[1], len(normal)))
    if prior.gain_deviation:
        gains = from_differences(links, own[:, 0, 0], by_overlap, prior.gain_deviation)
        normal -= by_overlap.T @ (links @ gains)
    covariance = np.linalg.inv(normal[:-1, :-1] + np.diag(prior.deviations[free] ** -2.0))
    change = covariance @ normal[:-1, -1]
    coefficients, errors = prior.means.copy(), np.zeros(len(free))
    coefficients[free] += change
    errors[free] = np.sqrt(np.abs(covariance.diagonal()))
    return Fitted(coefficients, errors, gains[:, -1] - gains[:, :-1] @ change)


def outer_products(
    rows: Array, weights: Array, overlap: Array, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """The weighted sum of each of `rows` times itself, in two parts.

    `shape` is the number of overlaps, and of the first rows that are summed for each by itself.
    """
    from napari_microprep.kernels.grouped_sums import add_outer_products

    size = rows.shape[1]
    own, shared = np.zeros((*shape, size)), np.zeros((size - shape[1], size))
    add_outer_products(np.ascontiguousarray(rows), weights, overlap, own, shared)
    return own, shared


def with_level_peaks(fitted: Fitted, peaks: Peaks) -> Fitted:
    """`fitted` with the tilt that levels the peaks, as far as they and its errors allow."""
    if len(peaks.tiles) < _FEWEST_PEAKS:
        return fitted
    logs = peaks.logs - peaks.terms @ fitted.coefficients - fitted.gains[peaks.tiles]
    logs, places = logs - logs.mean(), peaks.places - peaks.places.mean(axis=0)
    normal = places.T @ places + 1e-6 * np.eye(2)
    trend = np.linalg.solve(normal, places.T @ logs)
    # Neighbours are alike, so two tiles count as one measurement.
    scatter = 2 * np.square(logs - places @ trend).sum() / (len(logs) - 3) + 0.003**2
    own = np.diag(fitted.errors[:2] ** 2)
    both = own + scatter * np.linalg.inv(normal)
    level, sloping = (
        -(trend @ np.linalg.solve(variance, trend) + np.linalg.slogdet(variance)[1]) / 2
        for variance in (both, both + _OWN_TREND**2 * np.eye(2))
    )
    share = np.exp(level - np.logaddexp(level, sloping)) * own @ np.linalg.inv(both)
    coefficients, errors = fitted.coefficients.copy(), fitted.errors.copy()
    coefficients[:2] += share @ trend
    errors[:2] = np.sqrt((own - share @ own).diagonal())
    return Fitted(coefficients, errors, fitted.gains)


def unseen_mismatch(ratios: Ratios, weights: Array, prior: Prior, fitted: Fitted) -> float:
    """The mean difference in overlaps that were left out when the field's shape was fitted."""
    residuals = fitted.residuals(ratios)
    if prior.deviations[2:].any():
        folds = np.random.default_rng(0).permutation(ratios.links.shape[0])[ratios.overlap] % 4
        for fold in np.unique(folds):
            shape = fit(ratios, weights * (folds != fold), prior).coefficients
            # Only its own overlap can give the gain of a tile in a single row.
            fixed = prior._replace(means=shape, deviations=np.zeros(len(shape)))
            residuals[folds == fold] = fit(ratios, weights, fixed).residuals(ratios)[folds == fold]
    return float(np.mean(np.abs(residuals) * ratios.levels))
