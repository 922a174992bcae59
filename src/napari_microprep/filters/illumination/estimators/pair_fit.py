"""Find the light from pairs of patches that show the same material.

Between two such patches, the difference of the logarithms is that of the light alone. A smooth
surface is fitted to these differences, and pairs that straddle two materials lose their weight
as outliers. Near pairs give a first surface; ever farther ones then pin down its large scale.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cache, partial
from operator import call
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.patches import Lattice, quantile
from napari_microprep.filters.illumination.estimators.smoothness import Smoother, product

MOST_SPANS = 16
NODES = 4 * MOST_SPANS + 1
ROUNDS = ((1, 2.0), (1, 1.0), (2, 0.4), (4, 0.1), (8, 0.03), (16, 0), (16, 0), (16, 0))
"""How many patches apart the farthest pairs are, and how steep a slope (in log units across the
image) may still be missing from the surface."""
AGREEMENT = 3.0
"""Beyond this many standard deviations, two patches show different materials."""
_ONE_MATERIAL = 0.2
_SKETCH = 100
_SKETCH_ROUNDS = ((1, 2.0), (1, 0.6), (4, 0.1), (8, 0), (8, 0))
_LOWER_QUARTILE = 0.1015  # of the square of a normal variable


class Basis(NamedTuple):
    """Uniform cubic B-splines over `length` pixels."""

    length: int
    spans: int

    def at(self, pixels: Array) -> Array:
        """The value of each spline (columns) at each position (rows)."""
        place = (pixels + 0.5) / self.length * self.spans
        distance = np.abs(place[:, np.newaxis] - np.arange(-1, self.spans + 2))
        far, near = np.maximum(2 - distance, 0), np.maximum(1 - distance, 0)
        return (far * far * far - 4 * near * near * near) / 6


class Light(NamedTuple):
    """A fitted light, at the level of the commonest material."""

    bases: tuple[Basis, Basis]
    coefficients: Array
    additive: bool = False
    """Whether the spline is the light itself, which adds to the specimen, and not its log."""

    def at(self, ys: Array, xs: Array) -> Array:
        surface = tensor_product(self.bases[0].at(ys), self.coefficients, self.bases[1].at(xs))
        return surface if self.additive else np.exp(surface)

    def nodes(self) -> Array:
        """Its values on a lattice from corner to corner."""
        return self.at(*(np.linspace(0, n - 1, min(n, NODES)) for n, _ in self.bases))


class Scene:
    """Patches of one channel, of shape (fields, rows, columns), with a model of their noise."""

    def __init__(
        self,
        means: Array,
        variances: Array,
        lattices: Sequence[Lattice],
        size: tuple[int, int],
        most_spans: int = MOST_SPANS,
    ) -> None:
        self.means, self.variances, self.lattices, self.size = means, variances, lattices, size
        self.centres = lattices[0].centres, lattices[1].centres
        self.pixels = lattices[0].side * lattices[1].side
        sums = means[0][np.isfinite(means[0])] * self.pixels
        self.whole_numbers = np.allclose(sums, np.rint(sums), rtol=1e-6, atol=0)
        per_span = 4 if len(means) < 8 else 2
        spans = (min(max(len(at) // per_span, 1), most_spans) for at in self.centres)
        down, across = map(Basis, size, spans)
        self.bases = down, across
        self.splines = list(map(Basis.at, self.bases, self.centres))
        self.products = [cache(partial(_products, splines)) for splines in self.splines]

    def light(self, means: Array | None = None, fields: slice = slice(None)) -> Light:
        """The light that multiplies `means`, by default the patches' own, in some `fields`."""
        means = (self.means if means is None else means)[fields]
        if not (means > 0).any():
            return self._flat(means)
        return Light(self.bases, self._pairs(means, fields, additive=False).fit())

    def light_or_haze(self) -> Light:
        """As `light`, or a haze that adds to the specimen if that clearly explains more."""
        if not np.isfinite(self.means).any():
            return self._flat(self.means)
        if np.count_nonzero(self.means > 0) < np.count_nonzero(self.means <= 0):
            return self._haze()
        haze, shade = (self._pairs(self.means, slice(None), additive=a) for a in (True, False))
        fits = [
            lambda: Light(self.bases, shade.fit()),
            lambda: self._sketch()._haze(_SKETCH_ROUNDS),
        ]
        multiplied, sketch = map_tasks(call, fits, label="Fitting the light", brief=True)
        rough = sketch.at(*self.centres)
        haze.residuals = haze.values - (rough / haze.unit).astype(np.float32)
        spread = min(haze.spread(), shade.spread())
        # Both even out the commonest material, so only the others can tell them apart.
        others = np.abs(shade.residuals - half_sample_mode(shade.residuals)) > _ONE_MATERIAL
        if haze.agreement(spread, others) <= 1.1 * shade.agreement(spread, others) + 15:
            return multiplied
        added = self._haze()
        return added if added.nodes().min() > 0 else multiplied

    def _haze(self, rounds: Sequence[tuple[int, float]] = ROUNDS) -> Light:
        if not np.isfinite(self.means).any():
            return self._flat(self.means)
        haze = self._pairs(self.means, slice(None), additive=True)
        return Light(self.bases, haze.fit(rounds) * haze.unit, additive=True)

    def even(self) -> Light:
        """No shading, at the level of the commonest material."""
        logs = np.log(self.means[self.means > 0])
        if not logs.size:
            return self._flat(self.means)
        shape = self.bases[0].spans + 3, self.bases[1].spans + 3
        return Light(self.bases, np.full(shape, half_sample_mode(logs)))

    def _sketch(self) -> Scene:
        """With fewer patches and a stiffer surface, which is enough to choose a model."""
        ys, xs = (slice(None, None, -(-len(at) // _SKETCH)) for at in self.centres)
        down, across = self.lattices
        lattices = Lattice(down.starts[ys], down.side), Lattice(across.starts[xs], across.side)
        parts = self.means[:, ys, xs], self.variances[:, ys, xs]
        return Scene(*parts, lattices, self.size, MOST_SPANS // 2)

    def _flat(self, means: Array) -> Light:
        known = means[np.isfinite(means)]
        shape = self.bases[0].spans + 3, self.bases[1].spans + 3
        return Light(self.bases, np.full(shape, known.mean() if known.size else 0.0), additive=True)

    def _pairs(self, means: Array, fields: slice, *, additive: bool) -> _Pairs:
        known = np.isfinite(means) if additive else means > 0
        means = np.where(known, means, np.float32(np.nan))
        variances = np.where(known, self.variances[fields], np.float32(np.nan))
        usual, level = (
            np.nan_to_num(quantile(each.reshape(len(means), 1, 1, -1), share))
            for each, share in ((variances, 0.4), (np.abs(means), 0.5))
        )
        level = np.where(level > 0, level, 1)
        # Rounding does not average out over a patch unless noise stirs it.
        rounding = (1 / 12 - usual / 8).clip(min=0) if self.whole_numbers else 0
        floor = rounding + (3e-4 * np.maximum(np.abs(means), level)) ** 2
        variances = np.maximum(variances, usual)
        # A patch across an edge varies much: it gets little weight, but no more tolerance.
        plain = np.minimum(variances, 2 * usual * np.maximum(means / level, 1))
        unit = float(np.nanmax(level)) if additive else 1.0
        scale = unit if additive else means
        noise, tolerance = ((v / self.pixels + floor) / scale**2 for v in (variances, plain))
        values = means / unit if additive else np.log(means)
        return _Pairs(self, values, np.where(known, noise, np.inf), tolerance, unit)


class _Pairs:
    """The robust fit of one surface. Patches that take no part are NaN in `values`."""

    def __init__(
        self, scene: Scene, values: Array, noise: Array, tolerance: Array, unit: float
    ) -> None:
        self.values, self.noise, self.tolerance = (
            np.ascontiguousarray(part, np.float32) for part in (values, noise, tolerance)
        )
        self.residuals, self.unit = self.values, unit
        self.down, self.across = scene.splines
        self._products = scene.products
        self._weighed = np.empty((3, *values.shape[1:]), np.float32)

    def fit(self, rounds: Sequence[tuple[int, float]] = ROUNDS) -> Array:
        """The spline coefficients, raised to the level of the commonest material."""
        freedom = min(self.down.shape) * min(self.across.shape) - 1
        smoother = Smoother((self.down.shape[1], self.across.shape[1]), freedom)
        coefficients = np.zeros(smoother.shape)
        normal = None
        for number, (farthest, slope) in enumerate(rounds):
            check_cancelled()
            # In a repeated round the weights hardly change, so only the force is worked out anew.
            again = rounds[number] in rounds[:number]
            normal, force = self._equations(farthest, slope, normal if again else None)
            if np.trace(normal) > 0:
                search = number % 2 == 1 or number == 0
                coefficients = smoother.improved(coefficients, normal, force, search=search)
            surface = tensor_product(self.down, coefficients, self.across)
            self.residuals = self.values - surface.astype(np.float32)
        return coefficients + half_sample_mode(self.residuals)

    def spread(self) -> float:
        """How many times their tolerance neighbours differ by, squared: above 1 in a texture."""
        from napari_microprep.kernels.pair_equations import neighbour_misfits

        known = np.empty(self.residuals.size, np.float32)
        known = known[: neighbour_misfits(self.residuals, self.tolerance, known)]
        if not known.size:
            return 1
        known.partition(quarter := len(known) // 4)
        return max(float(known[quarter]) / _LOWER_QUARTILE, 1)

    def agreement(self, spread: float, among: Array) -> float:
        """How many distant pairs `among` the patches show one material, without the surface."""
        chosen = copy.copy(self)
        chosen.residuals = np.where(among, self.residuals, np.float32(np.nan))
        steps = (max(min(self.values.shape[1:]) // parts, 1) for parts in (2, 3, 4))
        offsets = [offset for step in steps for offset in self._offsets(step)]
        return sum(float(chosen._weigh(dy, dx, spread, 0)[0].sum()) for dy, dx in offsets)

    def _offsets(self, step: int) -> list[tuple[int, int]]:
        _, rows, columns = self.values.shape
        offsets = (0, step), (step, 0), (step, step), (step, -step)
        return [(dy, dx) for dy, dx in offsets if dy < rows and abs(dx) < columns]

    def _weigh(self, dy: int, dx: int, spread: float, slope: float) -> Array:
        """As `weigh_pairs`. The next call overwrites the result."""
        from napari_microprep.kernels.pair_equations import weigh_pairs

        _, rows, columns = self.values.shape
        slack = slope**2 * ((dy / rows) ** 2 + (dx / columns) ** 2)
        limits = np.array([AGREEMENT**2 * spread, AGREEMENT**2 * slack], np.float32)
        weigh_pairs(self.residuals, self.noise, self.tolerance, dy, dx, limits, self._weighed)
        return self._weighed

    def _equations(self, farthest: int, slope: float, normal: Array | None) -> tuple[Array, Array]:
        from napari_microprep.kernels.pair_equations import credit_both

        size = self.down.shape[1] * self.across.shape[1]
        spread, is_new = self.spread(), normal is None
        normal = np.zeros((size, size)) if normal is None else normal
        own, pull = np.zeros((2, *self.values.shape[1:]))
        for step in sorted({1, max(farthest // 4, 1), farthest}):
            for dy, dx in self._offsets(step):
                _, weights, pulls = self._weigh(dy, dx, spread, slope)
                credit_both(weights, pulls, dy, dx, own, pull)
                if is_new:
                    self._take_off_products(weights, dy, dx, normal)
        if is_new:
            self._take_off_products(own / -2, 0, 0, normal)
        return normal, tensor_product(self.down.T, pull, self.across.T).ravel()

    def _take_off_products(self, weights: Array, dy: int, dx: int, normal: Array) -> None:
        """Sum each spline at a patch times each spline at the patch (`dy`, `dx`) from it."""
        from napari_microprep.kernels.pair_equations import take_off

        (ys, down), (xs, across) = self._products[0](dy), self._products[1](dx)
        take_off(product(across, product(down, weights).T), ys, xs, self.across.shape[1], normal)


def _products(splines: Array, step: int) -> tuple[Array, Array]:
    """Which splines meet `step` patches apart, as pairs; and each pair's product at each patch."""
    here, there = splines.T, np.zeros(splines.T.shape)
    (low, high), length = (max(-step, 0), max(step, 0)), len(splines)
    there[:, low : length - high] = here[:, high : length - low]
    pairs = np.ascontiguousarray(np.argwhere(product(here, there.T)))
    return pairs, here.take(pairs[:, 0], axis=0) * there.take(pairs[:, 1], axis=0)


def tensor_product(left: Array, middle: Array, right: Array) -> Array:
    """``left @ middle @ right.T``, in the order that leaves the large product to sparse `left`."""
    if len(left) > len(middle):
        return product(left, product(middle, right.T))
    return product(product(left, middle), right.T)


def half_sample_mode(values: Array) -> float:
    """The level of the material that most of the finite `values` show.

    They are logarithms or of order 1. Of the fullest interval, the half-sample mode is taken.
    """
    from napari_microprep.kernels.pair_equations import fullest_interval

    ordered = np.sort(values[np.isfinite(values)]).astype(float, copy=False)
    ordered = ordered[slice(*fullest_interval(ordered, _ONE_MATERIAL))]
    enough = max(len(ordered) // 4, 2)
    while len(ordered) > enough:
        half = (len(ordered) + 1) // 2
        start = (ordered[half - 1 :] - ordered[: len(ordered) - half + 1]).argmin()
        ordered = ordered[start : start + half]
    return float(ordered[len(ordered) // 2] + ordered[~(len(ordered) // 2)]) / 2
