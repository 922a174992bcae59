"""Choose the light of one image: that of its flat areas, that of its highlights, or none."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.highlights import light_of_highlights
from napari_microprep.filters.illumination.estimators.pair_fit import Light, Scene
from napari_microprep.filters.illumination.self_check import LEAST_SAMPLES, spread_of

HARM, NO_GAIN = 1.02, 0.97
"""A fit that spreads the grey levels by the first factor has followed the specimen, and so has
a doubtful one that does not narrow them by the second."""
UNSURE_RANGE, UNSURE_SPREAD, UNSURE_SHARE = 0.2, 0.85, 0.4
"""A fit is doubtful if its range in log units is larger, it narrows the grey levels by less, and
a smaller share of the image shows the commonest material."""
MOSTLY_PLAIN = 0.5
"""Where less of the image shows the commonest material, the highlights are asked too."""
MOST_ERROR, CLEARLY = 0.04, 3
"""Highlights whose own error is below the first overrule a fit that is so many errors off."""
ALIKE_SPREAD = 0.05
"""They must narrow the grey levels more than it does, or by this much less if it is doubtful."""
LEAST_LEVEL = 8
"""In grey levels. Under a dimmer background, one level of stray light is over a tenth of it."""


def chosen_light(scene: Scene, fitted: Light) -> tuple[Light, bool]:
    """`fitted` or a better light, and whether to doubt it."""
    means = scene.means[0]
    known = np.isfinite(means)
    if np.count_nonzero(known) < LEAST_SAMPLES:
        return fitted, False
    values, spread = fitted.at(*scene.centres)[known], _spread(scene, fitted)
    plain = np.mean(np.abs(means[known] - values) < 0.1 * values)
    doubtful = bool(_is_strong(values) and spread > UNSURE_SPREAD and plain < UNSURE_SHARE)
    light = fitted
    if spread > (NO_GAIN if doubtful else HARM):
        light, doubtful = scene.even(), False
    found = light_of_highlights(scene) if plain < MOSTLY_PLAIN and values.min() > 0 else None
    if found is None:
        return light, doubtful
    other, error = found
    apart = np.std(np.log(other.at(*scene.centres) / light.at(*scene.centres))[known])
    if not error < MOST_ERROR:
        return light, doubtful or bool(apart > CLEARLY * error)
    if apart < CLEARLY * error:
        return light, False
    other_spread = _spread(scene, other)
    if other_spread < min(spread + ALIKE_SPREAD * doubtful, HARM):
        return other if other_spread < NO_GAIN else scene.even(), False
    return light, doubtful


def is_too_dim(scene: Scene, ground: Array) -> bool:
    """Whether `ground` varies much, but by so few grey levels that the objects' glow can do it."""
    return scene.whole_numbers and _is_strong(ground) and bool(ground.mean() < LEAST_LEVEL)


def _is_strong(light: Array) -> bool:
    return bool(light.max() > math.exp(UNSURE_RANGE) * light.min() > 0)


def _spread(scene: Scene, light: Light) -> float:
    """How many times as wide a material's grey levels are without `light`."""
    known = np.isfinite(scene.means[0])
    before, values = scene.means[0][known], light.at(*scene.centres)[known]
    gains = np.ones(1) if light.additive else values.mean() / values
    after = before - values if light.additive else before * gains
    return spread_of(before, after, gains, scene.whole_numbers / math.sqrt(scene.pixels))
