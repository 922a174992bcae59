"""What takes an image to the exposure of the examples, and how its own marks tell it.

An exposure is a gain and an offset. The brightness of an electron microscope is an offset, and the
tone curve of a colour camera turns much of a longer exposure or a warmer lamp into one. All values
here are scaled as the model's are, but with 0 for black.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.classification.features import LEAST_ENERGY, FeatureKinds


class Exposure(NamedTuple):
    """What to multiply each channel by, and then to add. Several trials have a row each."""

    gains: Array
    offsets: Array

    def rows(self, which: Array | int) -> Exposure:
        return Exposure(self.gains[which], self.offsets[which])

    def of(self, looks: Array) -> Array:
        """`looks` under this exposure."""
        return np.concatenate([self._colours(looks[..., :-1]), self._logs(looks[..., -1:])], -1)

    def of_features(self, features: Array, kinds: FeatureKinds) -> Array:
        """The same for rows of all the features."""
        gain, offset = (each.mean(-1, keepdims=True) for each in self._for_points())
        exposed = features * gain + offset * kinds.is_brightness
        exposed[..., kinds.is_logarithm] = self._logs(features[:, kinds.is_logarithm])
        for start in kinds.starts:
            colours = slice(start, start + self.gains.shape[-1])
            exposed[..., colours] = self._colours(features[:, colours])
        return exposed

    def _for_points(self) -> list[Array]:
        return [each[..., np.newaxis, :].astype(np.float32) for each in self]

    def _colours(self, colours: Array) -> Array:
        gains, offsets = self._for_points()
        channels = as_channels(colours) * gains + offsets
        grey = channels.mean(-1, keepdims=True)
        return np.concatenate([grey, channels[..., 1:] - grey], -1)

    def _logs(self, logs: Array) -> Array:
        gain = self._for_points()[0].mean(-1, keepdims=True)
        return np.log(np.maximum(np.exp(logs) - LEAST_ENERGY, 0) * gain + LEAST_ENERGY)


def as_channels(features: Array) -> Array:
    """The channels, from their mean and the differences from it of all but the first."""
    return features[..., :1] + as_tint(features[..., 1:])


def as_tint(differences: Array) -> Array:
    """The differences of all the channels from their mean, from those of all but the first."""
    return np.concatenate([-differences.sum(-1, keepdims=True), differences], -1)


def exposure_of_marks(
    values: Array, ids: Array, earlier: Array, earlier_ids: Array
) -> tuple[float, Array]:
    """The gain and the offsets that make marks like `earlier` ones of the same phases.

    Quantiles are matched, and a varied phase counts for less. Where the marks show little
    contrast, the change is shared between the gain and the offset.
    """
    shared = np.intersect1d(ids, earlier_ids)
    if not len(shared):
        return 1.0, np.zeros(values.shape[1])
    ours, theirs = ([v[i == k] for k in shared] for v, i in ((values, ids), (earlier, earlier_ids)))
    x, y = (
        np.array([np.percentile(each.mean(1), [10, 30, 50, 70, 90]) for each in phases])
        for phases in (ours, theirs)
    )
    gain = (x * y).sum() / (x * x).sum() if (x * y).sum() > 0 else 1.0
    gain **= 0.5 if 1 / 3 < gain < 3 else 1  # more than that is a change of units
    weights = 1 / ((gain * x).var(1) / 2 + y.var(1) / 2 + 0.03**2)
    x_contrast, y_contrast = (
        weights @ ((each - np.average(each.mean(1), weights=weights)) ** 2).mean(1) + 5
        for each in (gain * x, y)
    )
    gain *= np.sqrt(y_contrast / x_contrast)
    left = [np.median(b, 0) - gain * np.median(a, 0) for a, b in zip(ours, theirs, strict=True)]
    return float(gain), np.average(left, 0, weights)
