"""Protect thin phases that differ in tint alone, as smoothing follows the edges in the grey."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.appearance import ALIKE, Gaussians, per_feature
from napari_microprep.measure.classification.network import RADIUS

_FAINT = 0.25
"""A contrast between two phases, as a share of the range of greys, that smoothing may miss."""
_WORN = 0.1
"""The share of a phase that smoothing may take."""


class Tints:
    """What the tint of each row of `features` tells of its phase."""

    def __init__(self, examples: Gaussians, features: Array) -> None:
        count = examples.means.shape[1] - 1
        wide = examples.with_least_spread(per_feature(count, *ALIKE))
        tints = wide._replace(spreads=wide.spreads * per_feature(count, np.inf, 1, np.inf))
        distances = tints.nearest(features[:, : count + 1])[1]
        least = distances.min(1, keepdims=True)
        chances = np.exp(-0.5 * (distances - least))
        self._chances = chances / chances.sum(1, keepdims=True)
        sure = self._chances.max(1, keepdims=True) ** 8
        self._plain = (count > 1) * sure * np.exp(-0.5 * least / count)
        self._greys = examples.means[:, 0] @ examples.parts()

    def heeded(self, guesses: Array) -> Array:
        """The smoothed `guesses`, moved to a phase of like grey where the tint plainly tells it."""
        change = self._chances - guesses
        return guesses + change * self._plain * (abs(change @ self._greys) < _FAINT)[:, np.newaxis]

    def are_worn(self, guesses_at: Callable[[int], Array]) -> bool:
        """Whether the usual radius takes much of a phase that is plain, and that 1 would keep."""
        is_plain, told = self._plain[:, 0] > 0.5, self._chances.argmax(1)
        if not is_plain.any():
            return False
        fine, usual = (guesses_at(radius).argmax(1) for radius in (1, RADIUS))
        kept, lost = (
            np.bincount(told, is_plain & (fine == told) & each) for each in (True, usual != told)
        )
        return bool((lost > _WORN * kept + 10).any())  # a few points tell nothing
