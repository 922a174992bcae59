"""Compare the fields of a stack: which show one scene, and whether all are in one light.

Arrays are the means of patches, of shape (fields, rows, columns), over the light if `relative`.
"""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.estimators.fields.tile_grid import trimmed_mean
from napari_microprep.filters.illumination.estimators.patches import logs_of

SAME_SCENE = 0.4
"""The correlation of fine detail from which two fields show the same place."""
OTHER_LIGHT = 0.1
"""A light is another if its slopes differ by this much, in log units across the field."""
APART = 2.5
"""And by this many times as much as fields in one light differ."""
MOST_COMPARED = 96


def scenes_of(means: Array) -> Array:
    """A number for each field, the same for fields in a row that show one place."""
    steps = np.diff(logs_of(means), axis=2).reshape(len(means), -1)
    if len(means) > 2 and steps.size:  # dust and the light are in all fields
        steps -= trimmed_mean(steps[:: math.ceil(len(means) / 32)].T, 0.4).astype(steps.dtype)
    np.nan_to_num(steps, copy=False)
    sizes = np.sqrt(np.einsum("fi,fi->f", steps, steps))
    shared = np.einsum("fi,fi->f", steps[1:], steps[:-1])
    return np.append(0, np.cumsum(shared <= SAME_SCENE * sizes[1:] * sizes[:-1]))


def without_newcomers(means: Array, variances: Array, scenes: Array, pixels: int) -> Array:
    """NaN wherever a frame differs from the emptiest frame of its scene.

    What appears or grows in a time-lapse is then no part of the light.
    """
    if scenes[-1] + 1 == len(scenes):
        return means
    means = means.copy()
    for scene in np.flatnonzero(np.bincount(scenes) > 2):
        frames = np.flatnonzero(scenes == scene)
        logs = logs_of(means[frames])
        steps = np.abs(np.diff(logs, axis=2)).reshape(len(frames), -1)
        usable = np.isfinite(logs).sum(axis=(1, 2))
        roughness = np.nan_to_num(trimmed_mean(steps, 0), nan=np.inf)
        emptiest = np.where(usable >= 0.9 * usable.max(), roughness, np.inf).argmin()
        for frame, change in zip(frames, (logs - logs[emptiest]), strict=True):
            if (known := np.isfinite(change)).any():
                noise = np.median(np.sqrt(variances[frame][known] / pixels) / means[frame][known])
                means[frame][np.abs(change - np.median(change[known])) > 5 * noise + 0.02] = np.nan
    return means


def odd_fields(relative: Array, scenes: Array) -> list[int]:
    """The fields that are shaded unlike the usual one, and like a field of another scene.

    What a field shows can shade it too, but not twice in the same way.
    """
    chosen = np.sort(np.random.default_rng(0).permutation(len(relative))[:MOST_COMPARED])
    logs, side = logs_of(relative[chosen]), min(relative.shape[1:])
    if len(chosen) < 4 or side < 12:
        return []
    odd = np.zeros(len(chosen), bool)
    # Near pairs suit flat phases, and far ones a texture.
    for step in {max(side // 32, 1), side // 8}:
        slopes = np.hstack([_slopes(logs, step), _slopes(logs.mT, step)])
        whole = np.isfinite(slopes).all(axis=1)
        if whole.sum() < 4:
            continue
        distances = np.sqrt(np.square(slopes[:, np.newaxis] - slopes).mean(axis=2))
        usual = np.median(distances[:, whole][whole], axis=1).argmin()
        away = distances[np.flatnonzero(whole)[usual]]
        comparable = whole & (scenes[chosen] != scenes[chosen, np.newaxis])
        nearest = np.where(comparable, distances, np.inf).min(axis=1)
        limit = max(OTHER_LIGHT, APART * np.median(nearest[whole]))
        odd |= away > np.maximum(limit, APART * nearest)
    return chosen[odd].tolist() if odd.sum() >= max(0.1 * len(odd), 2) else []


def _slopes(logs: Array, step: int) -> Array:
    """Along the rows, in each of 3 x 3 parts of each field."""
    slopes = (logs[..., step:] - logs[..., :-step]) * (logs.shape[2] / step)
    parts = [part for band in np.array_split(slopes, 3, 1) for part in np.array_split(band, 3, 2)]
    return np.column_stack([trimmed_mean(part.reshape(len(logs), -1), 0.4) for part in parts])
