"""Choose the light of one image: that of its flat areas, that of its highlights, or none.

Each candidate gets a likely error. The best is used only if it stands out from its own error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.automatic.highlights import (
    light_of_highlights,
)
from napari_microprep.filters.illumination.estimators.automatic.likely_error import (
    bumpiness,
    unevenness,
)
from napari_microprep.filters.illumination.estimators.pair_fit import Light, Scene, half_sample_mode
from napari_microprep.filters.illumination.estimators.patches import logs_of
from napari_microprep.filters.illumination.self_check import LEAST_SAMPLES, spread_of

SIGNAL_TO_ERROR = 1.5
"""A light is used only if it varies by at least so many times its likely error."""
LARGE, NEGLIGIBLE = 0.08, 0.015
"""Standard deviations in log units. A light whose likely error is large is never used."""
HARM, NO_GAIN = 1.02, 0.97
"""A light that spreads the grey levels by the first factor has followed the specimen, and so has
a strong or uncertain one that does not narrow them by the second."""
MOSTLY_PLAIN = 0.5
"""Where less of the image shows the commonest material, the highlights are asked too."""
SURE_SHARES, SURE_SPREADS = (0.6, 0.7), (0.4, 0.7)
"""A light is believed in any shape if it leaves much of the image plain, or narrows the grey levels
much. Between these values, its bumps count in part."""
_HIGHLIGHT_ERRORS, _BUMP_ERRORS = 1.5, 2.0
_RUNAWAY, _UNKNOWN = 20.0, 0.5
"""On a nearly black image a fit can run away, by more than this in log units; and its error."""
_FINEST, _LEAST_ERROR = 0.005, 0.002


class Candidate(NamedTuple):
    """A light, the log of its values at the patches, and its likely error."""

    light: Light
    surface: Array
    error: float
    helps: bool
    harms: bool = False

    @property
    def variation(self) -> float:
        return float(self.surface.std())

    @property
    def is_shown(self) -> bool:
        margin = self.variation - SIGNAL_TO_ERROR * self.error
        if not self.helps or self.error > LARGE or margin < 0:
            return False
        # An unsure light must stand out by its concave part alone, which a lens can give.
        return self.error <= NEGLIGIBLE or bumpiness(self.surface) <= margin


def best_candidate(scene: Scene, fitted: Light) -> Candidate:
    """`fitted`, or the light of the highlights if that has the smaller error."""
    if not fitted.additive and np.ptp(fitted.coefficients) > _RUNAWAY:
        return Candidate(scene.even(), np.zeros(scene.means[0].shape), _UNKNOWN, helps=False)
    means, values = scene.means[0], fitted.at(*scene.centres)
    known = np.isfinite(means)
    if np.count_nonzero(known) < LEAST_SAMPLES:
        return Candidate(fitted, np.zeros(means.shape), 0.0, True)
    if values.min() <= 0:
        return Candidate(fitted, np.zeros(means.shape), 0.0, _spread(scene, fitted) <= HARM)
    plain = float(np.mean(np.abs(means[known] - values[known]) < 0.1 * values[known]))
    left = _unevenness(scene, fitted)
    flat_areas = _judged(scene, fitted, left, plain)
    found = light_of_highlights(scene) if plain < MOSTLY_PLAIN else None
    if found is None:
        return flat_areas
    light, own_error = found
    # The tissue between the highlights is more uneven than they are. But what the flat areas can
    # even out, and their stiff surface cannot, is all error.
    more = _unevenness(scene, light)
    error = max(_HIGHLIGHT_ERRORS * math.sqrt(own_error * max(more, _FINEST)), more - left)
    best, other = sorted(
        (flat_areas, _judged(scene, light, error, plain)), key=lambda each: each.error
    )
    # A light that makes the image less even is known to be wrong, so it does not matter how far
    # the better one differs from it.
    if other.harms:
        return best
    # The two errors together must be large enough to explain how the two lights differ.
    apart = float(np.std(best.surface - other.surface))
    return best._replace(error=best.error * max(apart / (best.error + other.error), 1))


def _unevenness(scene: Scene, light: Light) -> float:
    means, values = scene.means[0], light.at(*scene.centres)
    return unevenness(logs_of(means - values + values.mean() if light.additive else means / values))


def _judged(scene: Scene, light: Light, error: float, plain: float) -> Candidate:
    ground, spread = light.at(*scene.centres), _spread(scene, light)
    surface = np.log(ground)
    if suspicion := np.interp(spread, SURE_SPREADS, (0, 1)) * np.interp(plain, SURE_SHARES, (1, 0)):
        # Bumps count for no more than the error so far: a specimen that made them would also
        # leave the corrected image uneven.
        error += _BUMP_ERRORS * float(suspicion) * min(bumpiness(surface), error)
    helps = spread <= (NO_GAIN if error > NEGLIGIBLE or surface.std() > LARGE else HARM)
    return Candidate(light, surface, max(error, _LEAST_ERROR), helps, spread > HARM)


def shared_by_colours(scenes: Sequence[Scene], own: Sequence[Candidate]) -> list[Candidate]:
    """One lamp lights all colours, so one that cannot tell better takes the light of all.

    That also keeps the correction from tinting the image where the stain varies.
    """
    if len(own) < 2 or any(each.light.additive or not each.error for each in own):
        return list(own)
    weights, best = [each.error**-2 for each in own], min(own, key=lambda each: each.error)
    surface = np.average([each.surface for each in own], axis=0, weights=weights)
    coefficients = np.average([each.light.coefficients for each in own], axis=0, weights=weights)

    def chosen(scene: Scene, candidate: Candidate) -> Candidate:
        apart = np.std(candidate.surface - surface)
        if candidate.error < NEGLIGIBLE or apart > 2 * math.hypot(candidate.error, best.error):
            return candidate
        level = half_sample_mode(logs_of(scene.means[0]) - surface)
        light = Light(scene.bases, coefficients + level)
        return Candidate(light, surface + level, best.error, best.helps)

    return list(map(chosen, scenes, own))


def _spread(scene: Scene, light: Light) -> float:
    """How many times as wide a material's grey levels are without `light`."""
    known = np.isfinite(scene.means[0])
    before, values = scene.means[0][known], light.at(*scene.centres)[known]
    gains = np.ones(1) if light.additive else values.mean() / values
    after = before - values if light.additive else before * gains
    return spread_of(before, after, gains, scene.whole_numbers / math.sqrt(scene.pixels))
