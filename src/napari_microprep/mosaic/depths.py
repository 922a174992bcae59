"""Register stacks along Z, once they are registered along Y and X."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.matching import Match, Matcher, Pair
from napari_microprep.mosaic.solving import solve

_LEAST_SLICES = 3
_LEAST_CORRELATION, _ADVANTAGE = 0.3, 1.1
"""Another offset than the given one must correlate so well, and so many times as well."""


def registered_depths(matcher: Matcher, matches: Mapping[Pair, Match]) -> Array:
    """The slice at which each tile starts. Pages that are not stated to be slices stay as given."""
    given, tiles = matcher.depths, matcher.tiles
    if tiles.length("Z") <= _LEAST_SLICES or not (tiles.first.is_volume() or given.any()):
        return given

    def along_z(pair: Pair) -> Match:
        first, second = matcher.slice_by_slice(pair, matches[pair].shift)
        return _best_offset(first, second, int(given[pair[1]] - given[pair[0]]))

    found = all_results(along_z, list(matches), label="Registering the slices")
    solution = solve(given[:, np.newaxis], dict(zip(matches, found, strict=True)), tolerance=1)
    moves = solution.positions[:, 0] - given
    moves = np.rint(moves - np.sort(moves)[len(moves) // 2]).astype(int)
    if moves.any():
        inform(f"the overlaps moved the stacks by up to {np.ptp(moves)} slices against each other")
    return given + moves


def _best_offset(first: Array, second: Array, given: int) -> Match:
    """Of two stacks as (slices, pixels): the slice of the first at which the second starts."""
    count, products = len(first), np.einsum("ip,jp->ij", first, second)
    energies = np.outer(np.square(first).sum(axis=1), np.square(second).sum(axis=1)) ** 0.5
    reach = count - max(_LEAST_SLICES, count // 3)
    scores = {
        offset: float(products.trace(-offset) / max(energies.trace(-offset), 1e-30))
        for offset in {*range(-reach, reach + 1), given}
    }
    best = max(scores, key=lambda offset: scores[offset])
    if scores[best] < max(_LEAST_CORRELATION, _ADVANTAGE * scores[given]):
        best = given
    return Match(np.array([best]), max(scores[best], 0.01))
