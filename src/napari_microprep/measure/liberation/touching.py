"""Tell whether particles touch, which would make free grains look locked.

Crushing breaks a particle where it is narrow, so the minerals of a locked one meet along its full
width. Two particles that only touch meet at a neck. The shape alone does not tell, since one
particle may have a waist; but the mineral seldom changes just there.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from napari_microprep.engine.execution.job import without_counts
from napari_microprep.engine.raster import Array
from napari_microprep.measure.scope import Scope

_SIDE, _FIRST_TILES, _MOST_TILES, _ENOUGH = 512, 3, 16, 80
_DEEPEST = 48
_SMALLEST_GRAIN = 30
"""Pixels. What is smaller may be noise, or the remains of a halo."""
_NECK = 0.7
"""Its width over that of the narrower of its two sides, at most."""
_MOST_ELONGATED = 3
"""A grain of so many times the area of its widest disc is a branch of a network."""
_FEW_NECKS, _USUAL_SHARE = 6, 0.1
"""Where no particles touch, up to this share of the contacts lie at a neck."""


def particles_touch(scope: Scope, medium: int) -> bool:
    """Whether, in a few tiles of a map of phases, many grains meet another phase at a neck."""
    necks = contacts = 0
    with without_counts():
        parts = scope.scattered(
            partial(_contacts, medium), "Looking at the particles", _SIDE, _MOST_TILES
        )
        for tiles, part in enumerate(parts, start=1):
            necks, contacts = necks + part[0], contacts + part[1]
            if contacts >= _ENOUGH or (tiles == _FIRST_TILES and not contacts):
                break
    by_chance = _USUAL_SHARE * contacts
    return necks >= max(_FEW_NECKS, by_chance + 2 * math.sqrt(by_chance))


def _contacts(medium: int, ids: Array, counted: Array | None) -> tuple[int, int]:
    """How many pairs of grains meet at a neck, and how many meet at all."""
    from napari_microprep.kernels.components import pieces_of

    is_medium, is_solid = ids == medium, (ids != 0) & (ids != medium)
    if counted is not None:
        is_medium, is_solid = is_medium & counted, is_solid & counted
    pieces = pieces_of(ids * is_solid)
    lengths = pieces.runs[:, 2] - pieces.runs[:, 1]
    areas = np.bincount(pieces.numbers, lengths, 1)
    is_large = areas >= _SMALLEST_GRAIN
    if np.count_nonzero(is_large) < 2 or not is_medium.any():
        return 0, 0
    grains = np.zeros(ids.shape, np.int32)
    grains[is_solid] = np.repeat(pieces.numbers * is_large[pieces.numbers], lengths)
    depths, deepest = _depths(~is_medium), np.zeros(len(is_large), np.uint8)
    of_runs = np.maximum.reduceat(depths[is_solid], lengths.cumsum() - lengths)
    np.maximum.at(deepest, pieces.numbers, of_runs)
    pairs, widths = [], []
    for one, other in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        a, b = grains[one], grains[other]
        meet = np.nonzero((a != b) & (a > 0) & (b > 0))
        pairs.append(np.sort([a[meet], b[meet]], axis=0).astype(np.int64))
        widths.append(np.minimum(depths[one][meet], depths[other][meet]))
    low, high = np.hstack(pairs)
    _, firsts, index = np.unique(low * len(deepest) + high, return_index=True, return_inverse=True)
    widest = np.zeros(len(firsts), np.uint8)
    np.maximum.at(widest, index, np.concatenate(widths))
    radii = deepest * (areas < _MOST_ELONGATED * np.pi * np.square(deepest, dtype=float))
    narrower = np.minimum(radii[low[firsts]], radii[high[firsts]])
    return int(np.count_nonzero(widest + 0.5 <= _NECK * narrower)), len(firsts)


def _depths(inside: Array) -> Array:
    """About the distance to the medium: how many erosions, by turns with a cross and a square."""
    depths = np.zeros(inside.shape, np.uint8)
    for turn in range(_DEEPEST):
        depths += inside.view(np.uint8)
        eroded = inside.copy()
        eroded[1:] &= inside[:-1]
        eroded[:-1] &= inside[1:]
        across = eroded.copy() if turn % 2 else inside
        eroded[:, 1:] &= across[:, :-1]
        eroded[:, :-1] &= across[:, 1:]
        if not (inside := eroded).any():
            break
    return depths
