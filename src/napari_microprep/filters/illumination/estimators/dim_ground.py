"""The shading of bright objects on a dim ground, as in fluorescence.

Such a field has two witnesses of its light, and both can mislead. The floor of the ground is
precise, but a haze adds to it and a camera offset hides its shading. The heights of the objects
follow the light alone, but differ among themselves. A paraboloid is fitted to the logarithms of
each, and the ways to explain the two are weighed by Bayes' rule. Many fields pool what they show.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.bright_objects import (
    CELLS,
    are_measurable,
    cell_means,
    objects_on,
)
from napari_microprep.filters.illumination.estimators.patches import quantile

TERMS = 5
"""Of a paraboloid: y, x, y², x² and xy, each with a mean of 0 and a deviation of 1 in the field."""
_LENS = np.array([0, 0, -0.05, -0.05, 0])
_LENSES = np.diag([0.08, 0.08, 0.05, 0.05, 0.02]) ** 2
_LENSES[2, 3] = _LENSES[3, 2] = 0.04**2
"""The terms of a usual vignette, and their covariance. A haze is taken to have such shapes too."""
_FLOOR, _TOLERANCES = 1 / 8, (0.3, 0.2, 0.1, 0.1, 0.05, 0.05, 0.05, 0.05)
"""The quantile of a cell that is its floor; and how far above the fit it counts, round by round."""
_LEAST_ERROR = 0.002
_VARIETY, _AS_CELLS = 0.3, 6
"""How much objects usually differ, in log units; and for how many cells that expectation counts."""
_USUAL_GLOW = 0.025
"""The roughness that a black floor may hide."""
_LEAST_CELLS = 4
_BLACK, _LIFT = 1e-6, 0.05
"""The light of a black ground; and the share of the objects' height that a floor counts for."""
_STANDING_OUT = 6
"""Peaks that are not so many times as high as the ground varies are those of its texture."""


class Witnesses(NamedTuple):
    """What one field shows. The floor comes first, and then the objects."""

    terms: Array
    precisions: Array
    """The inverse covariances of the terms."""
    counts: Array
    """Of the objects in each cell."""
    level: float
    """The mean of the floor."""

    def lies_under(self, fitted: Array) -> bool:
        """Whether a `fitted` background is far above the floor."""
        return bool(fitted.mean() > 2 * self.level)


class Shading(NamedTuple):
    """The terms of the light, and those of the floor that it is seen on."""

    light: Array
    floor: Array
    error: float
    """The likely error of the light, in log units."""
    level: float
    """The mean of the brightest floor."""

    @property
    def size(self) -> float:
        """The standard deviation of the light, in log units."""
        return float(np.linalg.norm(self.light))

    @property
    def is_proven(self) -> bool:
        """Whether the floor bears it out, or else it stands well out from its error."""
        apart = np.linalg.norm(self.floor - self.light)
        return bool(self.size > min(2 * apart, 2.3 * self.error))

    def is_near(self, nodes: Array) -> bool:
        """Whether the `nodes` of a finer fit show the same light."""
        if nodes.min() <= 0:
            return False
        apart = np.std(np.log(nodes / relative_nodes(self.light, nodes.shape)))
        return bool(apart < max(0.03, self.size / 5))

    def split(self, ground: Array, *, is_fitted: bool = True) -> tuple[Array, Array]:
        """The nodes of the `ground` as a light of the same mean, and what adds to that."""
        # On black, a fit has only the objects to follow.
        if not is_fitted or ground.mean() > 2 * self.level:
            ground = min(ground.mean(), self.level) * relative_nodes(self.floor, ground.shape)
        light = max(ground.mean(), _BLACK) * relative_nodes(self.light, ground.shape)
        return light, ground - light


def witnesses_of(means: Array, variances: Array, pixels: int) -> Witnesses | None:
    """From the patches of one field. None unless it shows bright objects on a dim ground."""
    if min(means.shape) < 3 * CELLS:
        return None
    lowest, highest = quantile(means.ravel(), _FLOOR), quantile(means.ravel(), 0.995)
    # A black floor has no logarithm. Raised, it is like one under a camera offset.
    is_black = lowest <= 3 * np.sqrt(quantile(variances.ravel(), 0.5) / pixels)
    lift = float(_LIFT * (highest - lowest) - lowest) if is_black else 0.0
    if (found := _floor(means := means + lift)) is None:
        return None
    level, floor, roughness = found
    ground = level * relative_nodes(floor, means.shape)
    objects = objects_on(ground, means[np.newaxis], variances[np.newaxis], pixels)
    if objects is None or len(objects.used) < _LEAST_CELLS or not are_measurable(objects, 0):
        return None
    low, usual = (quantile((means - ground).ravel(), share) for share in (0.05, 0.35))
    if np.median(objects.logs) < np.log(_STANDING_OUT * (usual - low) or 1e-30):
        return None
    design, heights = _at_cells()[objects.used], cell_means(objects.logs, objects.cells)
    design, heights = design - design.mean(axis=0), heights - heights.mean()
    normal = design.T @ design + 1e-4 * np.eye(TERMS)
    terms = np.linalg.solve(normal, heights @ design)
    # A few objects can lie on a steep paraboloid by chance.
    squares = max(np.square(heights - design @ terms).sum(), 0.4 * heights @ heights)
    freedom = max(len(heights) - TERMS - 1, 0)
    variance = (squares + _AS_CELLS * _VARIETY**2) / (freedom + _AS_CELLS)
    # Neighbours are alike, so a specimen has trends of its own: more so if it glows unevenly.
    glow = roughness * min(level / (_LIFT * float(np.exp(np.median(objects.logs)))), 1)
    glow = max(glow, _USUAL_GLOW) if is_black else glow
    trend = 0.06**2 * variance + (1.3 * glow) ** 2
    covariances = [
        (1.5 * roughness + _LEAST_ERROR) ** 2 * np.eye(TERMS),
        variance * np.linalg.inv(normal) + trend * np.eye(TERMS),
    ]
    counts = np.bincount(objects.used, objects.counts, CELLS**2)
    return Witnesses(np.array([floor, terms]), np.linalg.inv(covariances), counts, level - lift)


def if_common(fields: Sequence[Witnesses | None]) -> list[Witnesses]:
    """Those that there are, if they are enough to speak for all `fields`."""
    found = [each for each in fields if each]
    return found if 3 * len(found) >= len(fields) else []


def shading_of(fields: Sequence[Witnesses]) -> Shading | None:
    """The light of `fields`, if it is more likely that they are shaded than that they are not."""
    seen, errors = _pooled(fields)
    odds, lights, hazes = _explanations()
    covariances = np.kron(_outer(lights) + _outer(hazes), _LENSES)
    covariances[:, :TERMS, :TERMS] += errors[0]
    covariances[:, TERMS:, TERMS:] += errors[1]
    misfits = seen.ravel() - np.kron(lights + hazes, _LENS)
    pulls = np.linalg.solve(covariances, misfits[..., np.newaxis])[..., 0]
    logs = np.log(odds) - ((misfits * pulls).sum(axis=1) + np.linalg.slogdet(covariances)[1]) / 2
    chances, sizes = np.exp(logs - logs.max()), lights[:, 1:]
    shaded = chances * (sizes[:, 0] > 0)
    if 2 * shaded.sum() < chances.sum():
        return None
    links = np.kron(lights[:, np.newaxis], _LENSES)  # between the shape and what is seen
    each = sizes * (_LENS + np.einsum("est,et->es", links, pulls))
    light = np.average(each, axis=0, weights=shaded)
    told = np.einsum("est,ets->e", links, np.linalg.solve(covariances, links.mT))
    squares = sizes[:, 0] ** 2 * (np.trace(_LENSES) - told) + np.square(each - light).sum(axis=1)
    error = float(np.sqrt(np.average(squares, weights=shaded)))
    return Shading(light, seen[0], error, max(field.level for field in fields))


def suggest_haze(fields: Sequence[Witnesses]) -> bool:
    """Whether the objects' heights are nearer to equal than to proportional to the floor."""
    (floor, objects), errors = _pooled(fields)
    return bool(floor @ np.linalg.solve(errors[1], objects - floor / 2) < 0)


def relative_nodes(terms: Array, shape: Sequence[int]) -> Array:
    """What a paraboloid is the logarithm of, from corner to corner, with a mean of 1."""
    values = np.exp(_terms_at(*(np.linspace(-1, 1, count) for count in shape)) @ terms)
    return values / values.mean()


def _pooled(fields: Sequence[Witnesses]) -> tuple[Array, Array]:
    """The terms of the floor and of the objects, and their covariances."""
    terms, precisions, counts, _ = map(np.array, zip(*fields, strict=True))
    errors = np.linalg.inv(precisions.sum(axis=0))
    seen = np.einsum("wst,wt->ws", errors, np.einsum("fwst,fwt->ws", precisions, terms))
    # Frames, slices and colours that show the same objects are only one witness.
    patterns = counts - counts.mean(axis=1, keepdims=True)
    repeats = np.square(patterns.sum(axis=0)).sum() / (np.square(patterns).sum() or 1)
    return seen, errors * max(repeats, 1) + _LEAST_ERROR**2 * np.eye(TERMS)


@cache
def _explanations() -> tuple[Array, Array, Array]:
    """The prior odds of each; and the size of its light and its haze, in floor and objects.

    A usual vignette has the size 1. The odds favour even light, since changing that does harm.
    """
    rows: list[tuple[float, ...]] = [(3, 0, 0, 0)]
    for size, odds in (1, 1), (2.5, 0.05):
        rows.append((0.7 * odds, size, size, 0))  # shading alone
        rows.append((0.05 * odds, 0, size, size))  # shading under a haze
        for share in np.arange(8) / 8:
            rows.append((0.02 * odds, share * size, size, 0))  # shading over a camera offset
            rows.append((0.3 * odds, 0, 0, (1 - share) * size))  # a haze alone
    table = np.array(rows)
    return table[:, 0], table[:, 1:3], table[:, 3:] * (1, 0)


def _outer(rows: Array) -> Array:
    return rows[:, :, np.newaxis] * rows[:, np.newaxis]


def _floor(means: Array) -> tuple[float, Array, float] | None:
    """A paraboloid under the dimmest patches of the cells: its mean, its terms, and its misfit."""
    ys, xs = (
        np.add.outer(np.linspace(0, n - n // CELLS, CELLS).astype(int), np.arange(n // CELLS))
        for n in means.shape
    )
    lows = quantile(means[ys][:, :, xs].swapaxes(1, 2).reshape(CELLS**2, -1), _FLOOR)
    if (known := lows > 0).mean() < 0.75:
        return None
    logs, design = np.log(lows[known]), np.insert(_at_cells(), 0, 1, axis=1)[known]
    above = np.zeros(len(logs))
    for tolerance in _TOLERANCES:
        weighted = design.T / (1 + (above.clip(min=0) / tolerance) ** 2)
        found = np.linalg.solve(weighted @ design, weighted @ logs)
        above = logs - design @ found
    return float(np.exp(logs - above).mean()), found[1:], float(np.median(np.abs(above)))


@cache
def _at_cells() -> Array:
    centres = (np.arange(CELLS) + 0.5) / CELLS * 2 - 1
    return _terms_at(centres, centres).reshape(-1, TERMS)


def _terms_at(ys: Array, xs: Array) -> Array:
    """At the crossings of rows and columns, which run from -1 to 1."""
    y, x = np.meshgrid(3**0.5 * ys, 3**0.5 * xs, indexing="ij")
    return np.dstack([y, x, 1.25**0.5 * (y * y - 1), 1.25**0.5 * (x * x - 1), y * x])
