"""Tell a dark field from the light, given fields that are both dim and bright at each place.

With the light F and the dark field D, the dim parts of the fields show ``D + s F``, and the bright
parts, less that, show F alone. No stack can tell ``D`` from ``D + k F``; the one whose mean is 0
is chosen, which keeps the mean level of a corrected image.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.pair_fit import Light, Scene, half_sample_mode
from napari_microprep.filters.illumination.estimators.patches import quantile
from napari_microprep.filters.illumination.self_check import spread_of

LEAST_COVERAGE = 0.9
"""The share of places at which each half of the fields must have a dim and a bright patch."""
LEAST_EFFECT = 0.02
"""Dim and bright parts whose shading differs by less than this are under one light."""
NARROWING = 0.99
"""Dim and bright parts of one material differ by their very selection, and suggest a dark field
that does not narrow the grey levels by this factor."""
_FIELDS_COMPARED = 32
_HALVES = slice(0, None, 2), slice(1, None, 2)


def separate_dark(scene: Scene, light: Light) -> tuple[Light, Array] | None:
    """A better light than the one fitted to all patches, and the dark field at the patches.

    None unless the fields are both dim and bright everywhere, two halves of them show the dark
    field independently, and it makes them more even.
    """
    from skimage.filters import threshold_otsu

    if light.additive:
        return None
    relative = np.log(np.where(scene.means > 0, scene.means, np.nan) / light.at(*scene.centres))
    threshold = threshold_otsu(relative[np.isfinite(relative)])
    dim, bright = relative <= threshold, relative > threshold
    covered = [kind[half].any(axis=0) for kind in (dim, bright) for half in _HALVES]
    if np.all(covered, axis=0).mean() < LEAST_COVERAGE:
        return None
    low, high = (np.where(kind, scene.means, np.nan) for kind in (dim, bright))
    parts = [(means, half) for means in (low, high) for half in _HALVES]
    lights = list(map_tasks(partial(_shading, scene), parts, label="Looking for a dark field"))
    first, second = np.subtract(lights[:2], lights[2:])
    effect, doubt = np.std(first + second) / 2, np.std(first - second) / 2
    if not effect > max(LEAST_EFFECT, 3 * doubt):
        return None
    floor = scene.light(low).at(*scene.centres)
    floor *= _shared_detail(low / floor)
    better = scene.light(high - floor)
    shape = better.at(*scene.centres)
    dark = floor - shape * (floor.mean() / shape.mean())
    if not _spread(scene.means, light.at(*scene.centres), shape, dark) < NARROWING:
        return None
    flat = (scene.means - dark) / shape
    level = half_sample_mode(np.log(flat[flat > 0]))
    return better._replace(coefficients=better.coefficients + level), dark


def _spread(means: Array, plain: Array, shape: Array, dark: Array) -> float:
    """How many times as wide a field's grey levels are with `dark` and `shape` as with `plain`."""
    plain, shape, logs = plain / plain.mean(), shape / shape.mean(), []
    for field in means[:: -(-len(means) // _FIELDS_COMPARED)]:
        if (known := np.isfinite(field)).any():
            parts = field / plain, (field - dark) / shape, plain / shape
            before, after, gains = (part[known] for part in parts)
            logs.append(np.log(spread_of(before, after, gains, 0)))
    return float(np.exp(np.mean(logs))) if logs else 1.0


def _shading(scene: Scene, part: tuple[Array, slice]) -> Array:
    return np.log(scene.light(*part).at(*scene.centres))


def _shared_detail(ratios: Array) -> Array:
    """Fringes and dust that the smooth fit lacks, as far as both halves of the fields agree."""
    whole, first, second = (
        np.nan_to_num(quantile(np.moveaxis(ratios[fields], 0, -1), 0.5) - 1)
        for fields in (slice(None), *_HALVES)
    )
    trust = 1 - np.var(first - second) / (np.var(first + second) or 1)
    return 1 + max(trust, 0) * whole
