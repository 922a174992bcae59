"""The distribution of a measure over any number of objects, in little memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from napari_microprep.engine.raster import Array

_DIGITS = 4
_MAXIMUM_BARS = 40


@dataclass
class Tally:
    """How often each value occurs, rounded to four digits. Tallies of images can be added."""

    values: Array = field(default_factory=lambda: np.empty(0))
    counts: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, values: Array) -> Tally:
        values = np.asarray(values, float)
        values = values[np.isfinite(values)]
        units = 10.0 ** (np.floor(np.log10(np.abs(values).clip(min=1e-30))) + 1 - _DIGITS)
        return cls(*np.unique(np.round(values / units) * units, return_counts=True))

    def __add__(self, other: Tally) -> Tally:
        values, index = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(index, np.r_[self.counts, other.counts], len(values))
        return Tally(values, counts.astype(np.int64))

    @property
    def count(self) -> int:
        return int(self.counts.sum())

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

    def histogram(self) -> tuple[Array, Array, bool]:
        """Counts, their edges, and whether those are logarithmic, as widely spread sizes need."""
        low, high = self.values[[0, -1]]
        bars = min(math.ceil(math.sqrt(self.count)), len(self.values), _MAXIMUM_BARS)
        is_wide = bool(low > 0 and high > 10 * self.quantile(0.5))
        if low == high:
            low, high = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
        edges = (np.geomspace if is_wide else np.linspace)(low, high, bars + 1)
        return np.histogram(self.values, edges, weights=self.counts)[0], edges, is_wide
