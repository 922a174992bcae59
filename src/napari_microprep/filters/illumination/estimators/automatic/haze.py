"""Tell from one field whether its background adds to the objects, or shades them with it.

Subtracting leaves the contrast of every object as it is, so it is the choice in doubt.
"""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.automatic.likely_error import bumpiness
from napari_microprep.filters.illumination.estimators.pair_fit import Scene
from napari_microprep.filters.illumination.self_check import RESOLUTION, entropy

_LEAST_PATCHES = 20


def is_glow(scene: Scene, ground: Array) -> bool:
    """Whether `ground`, the uneven background under the patches, seems to be the specimen's."""
    if is_outshone(scene, ground):
        return True
    # A lens gives a concave light. Bumps come from the specimen, as the halo of a large particle.
    return bool(2 * bumpiness(np.log(ground)) > np.log(ground).std())


def is_outshone(scene: Scene, ground: Array) -> bool:
    """Whether the objects give off more light than `ground`, which may then be their glow."""
    ratios = scene.means[0] / ground
    return bool(ratios[np.isfinite(ratios)].mean() > 2)


def evens_out_levels(scene: Scene, light: Array) -> bool:
    """Whether dividing by `light` clearly narrows the grey levels of the patches near it."""
    near = scene.means[0] > light / 2
    logs = np.log(scene.means[0][near])
    before, after = (entropy(each, 2 * RESOLUTION) for each in (logs, logs - np.log(light[near])))
    return before - after > math.log(1.25)


def evens_out_objects(scene: Scene, ground: Array, light: Array) -> bool:
    """Whether dividing by `light` at least halves the spread of the objects' contrasts.

    The spread is judged by entropy, so the objects may be of several materials, bright or dark.
    """
    contrasts, deviations = np.abs(scene.means[0] - ground), np.sqrt(scene.variances[0])
    noise = np.median(deviations[np.isfinite(contrasts)]) / math.sqrt(scene.pixels)
    inside = (contrasts > np.maximum(0.2 * ground, 8 * noise)) & (contrasts > 4 * deviations)
    if np.count_nonzero(inside) < _LEAST_PATCHES:
        return False
    logs = np.log(contrasts[inside])
    before, after = (entropy(each, 2 * RESOLUTION) for each in (logs, logs - np.log(light[inside])))
    return before - after > math.log(2)
