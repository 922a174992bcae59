"""The unmarked points that a network practises on, and which of them its model keeps.

The images of earlier examples are no longer at hand. Without points of theirs, examples on a
further image would undo what was practised on them.
"""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.gathering import Patch
from napari_microprep.measure.classification.model import Samples
from napari_microprep.measure.classification.network import Network

_POINTS = 8000
_KEPT_EVERY = 4
_MEMORY = 0.9
"""Added to the chance of the phase that a kept point had: only at last, as examples may differ."""


class Practice:
    """The points that were `kept`, and then random ones of the `patches`.

    Attributes
    ----------
    features
        A row for each point.
    stands_for
        How many points each one counts as.
    """

    def __init__(
        self, kept: Samples, patches: list[Patch], ids: Array, rng: np.random.Generator
    ) -> None:
        area = sum(each.part.area for each in patches)
        self._kept, self._ids = kept, ids
        self._places = [(each, _random_points(each, area, rng)) for each in patches]
        new = [p.features.at(y + p.part.y0, x + p.part.x0) for p, (y, x) in self._places]
        self.features = np.concatenate([kept.features.astype(np.float32), *new])
        self.stands_for = np.where(np.arange(len(self.features)) < len(kept.ids), _KEPT_EVERY, 1)

    def guesses(self, network: Network, radius: int, damping: float, is_last: bool) -> Array:
        """The probabilities at each point, smoothed where that can be, and made nearly certain."""
        parts = [network.on_samples(self.features[: len(self._kept.ids)])[1]]
        parts[0] += _MEMORY * is_last * (self._kept.ids[:, np.newaxis] == self._ids)
        for patch, points in self._places:
            slopes, intercepts = network.smoothed(patch.features, patch.part, radius, damping)
            grey = patch.features.levels[0][0][patch.part.slices][*points]
            parts.append((slopes[:, *points] * grey + intercepts[:, *points]).T)
        guesses = np.concatenate(parts).clip(1e-3, 1) ** 8
        return guesses / guesses.sum(1, keepdims=True)

    def to_keep(self, found: Array) -> Samples:
        """Those that stay in the model. `found` has the index of each point's phase."""
        sources = [self._kept.sources, *(np.full(len(y), p.source) for p, (y, _) in self._places)]
        everything = Samples.of(self.features, self._ids[found], 0, np.concatenate(sources))
        return everything.rows((self.stands_for > 1) | (np.arange(len(found)) % _KEPT_EVERY == 0))


def _random_points(patch: Patch, total_area: int, rng: np.random.Generator) -> Array:
    points = rng.integers(patch.part.shape, size=(_POINTS * patch.part.area // total_area, 2)).T
    return points if patch.counted is None else points[:, patch.counted[*points]]
