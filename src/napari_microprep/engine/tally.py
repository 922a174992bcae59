"""The distribution of a measure over any number of objects, in little memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_microprep.engine.raster import Array

_MAXIMUM_BARS = 40


class Tally:
    """How often, or with what weight, each rounded value occurs. Tallies can be added."""

    def __init__(self, values: ArrayLike = (), counts: ArrayLike = ()) -> None:
        self.values, self.counts = np.asarray(values, float), np.asarray(counts, float)

    @classmethod
    def of(cls, values: Array, weights: Array | None = None, *, digits: int = 4) -> Tally:
        values = np.asarray(values, float)
        weights = np.ones(len(values)) if weights is None else weights
        values, weights = values[known := np.isfinite(values)], weights[known]
        units = 10.0 ** (np.floor(np.log10(np.abs(values).clip(min=1e-30))) + 1 - digits)
        return cls.of_all([cls(np.round(values / units) * units, weights)])

    @classmethod
    def of_all(cls, tallies: Sequence[Tally]) -> Tally:
        values, index = np.unique(np.hstack([t.values for t in tallies]), return_inverse=True)
        return cls(values, np.bincount(index, np.hstack([t.counts for t in tallies]), len(values)))

    @classmethod
    def from_data(cls, data: Any) -> Tally:
        """Read what `to_data` returns."""
        return data if isinstance(data, Tally) else cls(*np.array(data, float).reshape(2, -1))

    def to_data(self) -> list[list[float]]:
        return [[float(f"{n:.7g}") for n in each.tolist()] for each in (self.values, self.counts)]

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    @property
    def deviation(self) -> float | None:
        """The standard deviation of a sample; a single object has none."""
        squares = self.counts @ (self.values - self.mean) ** 2
        return math.sqrt(squares / (self.count - 1)) if self.count > 1 else None

    def quantile(self, share: float) -> float:
        """As ``numpy.quantile`` of all the values."""
        rank = share * (self.count - 1)
        ranks = [math.floor(rank), math.ceil(rank)]
        low, high = self.values[np.searchsorted(self.counts.cumsum(), ranks, side="right")]
        return float(low + (high - low) * (rank - ranks[0]))

    def reaching(self, percent: float) -> float:
        """The smallest value at or below which so much of the weight lies."""
        wanted = percent / 100 * self.count * (1 - 1e-12)
        return float(f"{self.values[np.searchsorted(self.counts.cumsum(), wanted)]:.7g}")

    def histogram(self) -> tuple[Array, Array, bool]:
        """Counts, their edges, and whether those are logarithmic, as widely spread sizes need."""
        low, high = self.values[[0, -1]]
        bars = min(math.ceil(math.sqrt(self.count)), len(self.values), _MAXIMUM_BARS)
        is_wide = bool(low > 0 and high > 10 * self.quantile(0.5))
        if low == high:
            low, high = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
        edges = (np.geomspace if is_wide else np.linspace)(low, high, bars + 1)
        return np.histogram(self.values, edges, weights=self.counts)[0], edges, is_wide
