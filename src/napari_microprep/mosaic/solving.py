"""The positions that agree best with all measured shifts (as in Preibisch et al. 2009)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.differences import differences, from_differences
from napari_microprep.mosaic.matching import Match, Pair

_FREEDOM = 1e4
"""In pixels, around the given positions. They place each group of tiles, and bend none."""
_ROUNDS = 20


class Solution(NamedTuple):
    """Positions, the matches that they agree with, and the group that those join each tile to."""

    positions: Array
    kept: dict[Pair, Match]
    groups: Array


def solve(given: Array, matches: Mapping[Pair, Match], tolerance: float) -> Solution:
    """Robust least squares. Matches that miss by more than `tolerance` pixels are left out."""
    if not matches:
        return Solution(given.astype(float), {}, np.arange(len(given)))
    links = differences(list(matches), len(given))
    wanted = np.array([match.shift for match in matches.values()]) - links @ given
    trust = np.array([match.correlation for match in matches.values()]) ** 2

    def fitted(weights: Array) -> tuple[Array, Array]:
        moves = from_differences(links, weights, weights[:, np.newaxis] * wanted, _FREEDOM)
        return moves, np.linalg.norm(links @ moves - wanted, axis=1)

    moves, misses = fitted(trust)
    agrees = np.ones(len(trust), bool)
    if misses.max() > tolerance / 4:
        # Least absolute misses, which leave the whole error of a loop on its false match.
        for _ in range(_ROUNDS):
            misses = fitted(trust / np.maximum(misses, tolerance / 8))[1]
        agrees = misses <= tolerance
        moves = fitted(trust * agrees)[0]
    kept = {pair: matches[pair] for pair, good in zip(matches, agrees, strict=True) if good}
    return Solution(given + moves, kept, groups_of(kept, len(given)))


def groups_of(pairs: Iterable[Pair] | Array, count: int) -> Array:
    """For each tile, the number of the group that `pairs` join it to."""
    links = differences(pairs, count)
    return csgraph.connected_components(links.T @ links, directed=False)[1]


def neighbours(positions: Array, size: Array, slack: Array | float = 0) -> list[Pair]:
    """The pairs that share part of a side, or would if they were `slack` closer.

    A corner counts only for a tile that has nothing better.
    """
    from scipy.spatial import KDTree

    scaled = positions / size
    nearest = KDTree(scaled).query(scaled, k=list(range(1, min(len(scaled), 13) + 1)))[1]
    shares = 1 - np.abs(scaled[nearest] - scaled[:, np.newaxis])
    touch = (shares + slack / size > 0).all(axis=2) & (nearest != np.arange(len(scaled))[:, None])
    chosen = touch & (shares.max(axis=2) > 0.4)
    chosen |= touch & ~chosen.any(axis=1, keepdims=True)
    chosen &= chosen.cumsum(axis=1) <= 6
    pairs = np.column_stack([np.nonzero(chosen)[0], nearest[chosen]])
    return [(i, j) for i, j in np.unique(np.sort(pairs, axis=1), axis=0).tolist()]
