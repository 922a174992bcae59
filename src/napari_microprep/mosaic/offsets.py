"""Find what is added to each tile as a whole, as the brightness control of an SEM does.

A gain changes the contrast in an overlap, and an offset does not. So both are fitted, with a
smooth field, to the same blocks seen in two tiles.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.light_fit import (
    SAMPLES_PER_OVERLAP,
    outer_products,
    robust_weights,
    terms_at,
)
from napari_microprep.mosaic.light_samples import Overlaps
from napari_microprep.mosaic.matching import Pair

_MOST_BLOCKS, _ROUNDS = 4_000, 8
_ADVANTAGE = 0.25
"""The share of the mismatch that offsets must remove, beyond what gains and a field can."""
_GAIN_ADVANTAGE = 0.5
"""The share that gains must remove beside offsets. A detector that is not quite linear looks like
a small gain in the common greys, and that gain would shift the rare bright phases."""
_USUAL, _LEAST = 0.2, 0.003
"""The scatter of log gains, and of offsets as a share of the mean level."""


def tile_offsets(
    overlaps: Overlaps, colour: int, count: int, size: tuple[int, int], top: float
) -> tuple[Array, bool]:
    """In grey levels, with a mean of 0; and whether the tiles may differ by gains too.

    They are all 0 unless the overlaps clearly show them.
    """
    values = overlaps.values[..., colour].astype(float)
    usable = np.flatnonzero(((values > 0) & (values < 0.99 * top)).all(axis=0))
    usable = usable[:: len(usable) // max(_MOST_BLOCKS, 20 * count) + 1]
    if len(usable) < 20:
        return np.zeros(count), True
    level, overlap = values[:, usable].mean(), overlaps.overlap[usable]
    first, second = (terms_at(points[usable], size) for points in overlaps.points)
    fit = _OffsetFit(values[:, usable] / level, overlap, overlaps.pairs, second - first, count)
    shares = np.minimum(SAMPLES_PER_OVERLAP / np.bincount(overlap)[overlap], 1)

    def solved(unknowns: tuple[bool, bool]) -> tuple[Array, float]:
        return fit.solve(shares, with_gains=unknowns[0], with_offsets=unknowns[1])

    fits = all_results(solved, [(True, True), (True, False)], label="Fitting the light")
    (offsets, left), (_, without) = fits
    if not left < (1 - _ADVANTAGE) * without - 1e-4:
        return np.zeros(count), True
    alone, more = solved((False, True))
    has_gains = left < (1 - _GAIN_ADVANTAGE) * more - 1e-4
    return level * (offsets if has_gains else alone), has_gains


class _OffsetFit:
    """Gauss-Newton steps towards the least absolute differences between two sides of blocks.

    `values` are (2, blocks), and `overlap` says which of `pairs` each block is in. The unknowns
    are the log gains, the offsets, and the coefficients of the field's `terms`.
    """

    def __init__(
        self, values: Array, overlap: Array, pairs: list[Pair], terms: Array, count: int
    ) -> None:
        self._values, self._overlap, self._terms, self._count = values, overlap, terms, count
        self._tiles = np.array(pairs)[overlap].T
        self._own = np.hstack([pairs, np.add(pairs, count)])
        """The unknowns of each overlap. With those of the field, they are the `_columns`."""
        self._field = 2 * count + np.arange(terms.shape[1])
        self._columns = np.hstack([self._own, np.tile(self._field, (len(pairs), 1))])

    def solve(self, shares: Array, *, with_gains: bool, with_offsets: bool) -> tuple[Array, float]:
        """The offsets, and the mean difference that is left."""
        count, terms = self._count, self._terms.shape[1]
        unknowns, deviations = np.zeros(2 * count + terms), np.full(2 * count + terms, _USUAL)
        gains, offsets, _ = np.split(unknowns, [count, 2 * count])
        deviations[: 2 * count] = np.repeat(
            np.where([with_gains, with_offsets], _USUAL, 1e-9), count
        )
        for number in range(_ROUNDS):
            rows = self._linearised(unknowns)
            weights = robust_weights(shares, rows[:, -1])
            unknowns -= self._step(rows, weights, unknowns, deviations)
            if with_gains and with_offsets and number >= _ROUNDS // 2:
                # A blank overlap cannot tell a gain from an offset. The other overlaps have shown
                # by now which of the two varies.
                deviations[: 2 * count] = np.repeat([gains.std(), offsets.std()], count) + _LEAST
        # An offset of the specimen itself cannot be seen, and would be scaled by each gain.
        centred = offsets - np.exp(gains) * offsets.mean() / np.exp(gains).mean()
        return centred, float(np.abs(self._linearised(unknowns)[:, -1]).mean())

    def _step(self, rows: Array, weights: Array, unknowns: Array, deviations: Array) -> Array:
        """Least squares. Sparse products would take many times as long as the solving."""
        own, shared = outer_products(rows, weights, self._overlap, self._own.shape)
        mine, field, each = self._own[..., np.newaxis], self._field, np.arange(len(unknowns))
        blocks = (
            (own[..., :-1], mine, self._columns[:, np.newaxis]),
            (own[..., 4:-1], field, mine),
            (shared[:-1, 4:-1], field[:, np.newaxis], field),
            (deviations**-2, each, each),
        )
        parts = zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
        entries, i, k = (np.concatenate(part, axis=None) for part in parts)
        force = np.bincount(self._own.ravel(), own[..., -1].ravel(), len(unknowns))
        force[field] = shared[:-1, -1]
        return splu(sparse.csc_array((entries, (i, k)))).solve(force + unknowns / deviations**2)

    def _linearised(self, unknowns: Array) -> Array:
        """For each block: how its two sides' difference changes with its `_columns`; and that."""
        count, tiles = self._count, self._tiles
        gains, offsets, field = np.split(unknowns, [count, 2 * count])
        # Each side gets half of the ratio, so that the noise in neither is favoured.
        half = (gains[tiles[1]] - gains[tiles[0]] + np.einsum("bt,t->b", self._terms, field)) / 2
        scales = np.exp([half, -half])
        first, second = (self._values - offsets[tiles]) * scales
        mean = (first + second) / 2
        shared = -mean[:, np.newaxis] * self._terms
        return np.column_stack([mean, -mean, scales[0], -scales[1], shared, second - first])
