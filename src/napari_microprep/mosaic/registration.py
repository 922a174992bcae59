"""From rough positions to exact ones, and how far each can be trusted."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.execution.job import inform, warn
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.raster import Array
from napari_microprep.filters.illumination.differences import differences
from napari_microprep.mosaic.layout import TileLayout, reoriented
from napari_microprep.mosaic.matching import CLEAR_LEAD, Match, Matcher, Pair
from napari_microprep.mosaic.solving import Solution, neighbours, solve
from napari_microprep.mosaic.states import State
from napari_microprep.mosaic.tiles import Tiles

_FAR_LEAD = 2
"""To move a tile far from its given place, a match must lead by this much."""
_MOST_LOST, _TRIED = 6, 24
"""So many tiles without a match are looked for, each beside so many others."""


@dataclass(frozen=True, eq=False)
class Registration:
    """Where the tiles lie.

    Attributes
    ----------
    correlations
        For each tile, the mean over its matches; NaN without any.
    """

    positions: Array
    states: tuple[State, ...]
    correlations: Array
    matches: Mapping[Pair, Match]


def register(matcher: Matcher, layout: TileLayout) -> Registration:
    """Match neighbours and solve all positions. Raises ValueError if the layout fits nothing."""
    tiles = matcher.tiles
    if len(tiles) == 1:
        return Registration(layout.positions, ("registered",), np.full(1, np.nan), {})
    pairs = neighbours(layout.positions, matcher.size, matcher.radius)
    matches = _matched(matcher, pairs, layout.positions)
    is_poor = 4 * len(matches) <= 3 * len(pairs)
    if is_poor and layout.is_given and (turned := reoriented(matcher, layout)):
        other_pairs = neighbours(turned.positions, matcher.size, matcher.radius)
        other_matches = _matched(matcher, other_pairs, turned.positions)
        if len(other_matches) > len(matches):
            inform(f"the positions did not fit the overlaps, and were taken from {turned.source}")
            layout, pairs, matches = turned, other_pairs, other_matches
    if not pairs:
        raise ValueError(
            f"the tiles do not overlap at the positions from {layout.source}: they are "
            f"{tiles.size[1]} pixels wide and {tiles.size[0]} high. Check the unit of the "
            "positions, or turn registration off to place the tiles as given"
        )
    # In a repetitive specimen, something similar may lie nearer than the true match.
    weak = [pair for pair, match in matches.items() if match.lead < CLEAR_LEAD]
    for pair, match in _far_matches(matcher, weak, layout.positions).items():
        elsewhere = (np.abs(match.shift - matches[pair].shift) > matcher.radius / 2).any()
        if elsewhere and match.correlation > matches[pair].correlation:
            matches[pair] = match
    solution = _solved(matcher, layout, matches)
    tried = set(pairs)
    for _ in range(2):
        more = _between_groups(matcher, solution, pairs, tried)
        if not more.keys() - matches.keys():
            break
        matches |= more
        solution = _solved(matcher, layout, matches)
    if strays := _found_elsewhere(matcher, solution):
        inform(f"placed by the overlaps, far from the given position: {tiles.names(list(strays))}")
        positions = layout.positions.astype(float)
        for stray, found in strays.items():
            (i, j), match = next(iter(found.items()))
            positions[stray] = (
                positions[i] + match.shift if stray == j else positions[j] - match.shift
            )
            matches |= found
        solution = _solved(matcher, layout._replace(positions=positions), matches)
    result = _judged(matcher, solution, matches)
    _refuse_failure(tiles, layout, result)
    return result


def each_time_point(matcher: Matcher, first: Array) -> Array:
    """(time points, tiles, y and x), for a stage that does not return to the same places.

    Each starts from the one before, and a tile without a match keeps its place in that.
    """
    tiles, frames = matcher.tiles, [first]
    for time in range(1, tiles.length("T")):
        later, given = Matcher(tiles, matcher.channel, matcher.depths, time), frames[-1]
        pairs = neighbours(given, later.size, later.radius)
        matches = _matched(later, pairs, given)
        matches |= _far_matches(later, [pair for pair in pairs if pair not in matches], given)
        frames.append(solve(given, matches, _tolerance(later)).positions)
        if pairs and not matches:
            warn(f"time point {time} could not be registered, and keeps the places before it")
    return np.array(frames)


def register_again(
    matcher: Matcher, earlier: Registration | None, positions: Array, moved: Collection[int]
) -> Registration:
    """After the user has put the `moved` tiles at `positions`: they snap in nearby, or stay."""
    known = earlier.matches if earlier else {}
    matches = {pair: match for pair, match in known.items() if not set(pair) & set(moved)}
    pairs = [pair for pair in neighbours(positions, matcher.size) if set(pair) & set(moved)]
    matches |= _matched(matcher, pairs, positions)
    solution = solve(positions, matches, _tolerance(matcher))
    # The tiles that the user left alone are to stay where they are.
    still = ~np.isin(np.arange(len(positions)), list(moved))
    for group in np.unique(solution.groups[still]):
        members = solution.groups == group
        solution.positions[members] -= (solution.positions - positions)[members & still].mean(0)
    return _judged(matcher, solution, matches)


def _matched(matcher: Matcher, pairs: Sequence[Pair], positions: Array) -> dict[Pair, Match]:
    def match(pair: Pair) -> Match | None:
        return matcher.near(pair, positions[pair[1]] - positions[pair[0]])

    found = all_results(match, pairs, label="Registering")
    return {pair: result for pair, result in zip(pairs, found, strict=True) if result}


def _between_groups(
    matcher: Matcher, solution: Solution, first_pairs: Sequence[Pair], tried: set[Pair]
) -> dict[Pair, Match]:
    """Look harder for matches that would join groups of tiles."""
    positions, groups = solution.positions, solution.groups
    pairs = sorted({*first_pairs, *neighbours(positions, matcher.size)})
    apart = [(i, j) for i, j in pairs if groups[i] != groups[j]]
    found = _matched(matcher, [pair for pair in apart if pair not in tried], positions)
    tried.update(apart)
    return found | _far_matches(matcher, [pair for pair in apart if pair not in found], positions)


def _found_elsewhere(matcher: Matcher, solution: Solution) -> dict[int, dict[Pair, Match]]:
    """The matches of tiles whose given position is quite wrong, as when a stage records zero."""
    sizes, positions = np.bincount(solution.groups), solution.positions.copy()
    is_main = solution.groups == sizes.argmax()
    alone = np.flatnonzero((sizes[solution.groups] == 1) & ~is_main).tolist()
    if sizes.max() < 2 or len(alone) > max(_MOST_LOST, len(positions) // 4):
        return {}
    # A lost tile leaves a hole, so its neighbours have fewer matches than others.
    degrees, found = np.bincount(np.ravel(list(solution.kept)), minlength=len(positions)), {}
    for lost in [index for index in alone if not matcher.is_blank(index)][:_MOST_LOST]:
        main = np.flatnonzero(is_main).tolist()
        tried = sorted(main, key=lambda other: (abs(other - lost) > 1, degrees[other]))[:_TRIED]
        matcher.anywhere(pairs := [(min(lost, other), max(lost, other)) for other in tried])
        clear = {p: m for p in pairs if (m := matcher.searched[p]) and m.lead >= _FAR_LEAD}
        if not clear:
            continue
        (i, j), best = max(clear.items(), key=lambda item: item[1].correlation)
        positions[lost] = positions[i] + best.shift if lost == j else positions[j] - best.shift
        around = [pair for pair in neighbours(positions, matcher.size) if lost in pair]
        matches = _matched(matcher, [p for p in around if is_main[sum(p) - lost]], positions)
        if len(matches) >= min(len(around), 2) > 0:
            found[lost] = matches
    return found


def _far_matches(matcher: Matcher, pairs: Sequence[Pair], positions: Array) -> dict[Pair, Match]:
    """Those within half a tile of where `positions` put them."""
    matcher.anywhere(pairs)
    found = {}
    for i, j in pairs:
        match = matcher.searched[i, j]
        if not match or match.lead < _FAR_LEAD:
            continue
        if (np.abs(positions[j] - positions[i] - match.shift) < matcher.size / 2).all():
            found[i, j] = matcher.refined((i, j), match)
    return found


def _tolerance(matcher: Matcher) -> float:
    """A lens distorts, so the matches around a loop of large tiles never add up exactly."""
    return max(3.0, 0.004 * float(matcher.size.max()))


def _solved(matcher: Matcher, layout: TileLayout, matches: Mapping[Pair, Match]) -> Solution:
    given = layout.positions
    solution = solve(given, matches, _tolerance(matcher))
    if layout.is_given or not solution.kept:
        return solution
    # Our own layout is only a guess at the stage's steps and angle, which the matches correct.
    steps = differences(solution.kept, len(given)) @ given
    errors = np.array([match.shift for match in solution.kept.values()]) - steps
    damping = (0.05 * matcher.size.min()) ** 2 * np.eye(2)
    correction = np.linalg.solve(steps.T @ steps + damping, steps.T @ errors)
    solution = solve(given + given @ correction, solution.kept, _tolerance(matcher))
    return solution._replace(positions=solution.positions - solution.positions.min(axis=0))


def _judged(matcher: Matcher, solution: Solution, matches: Mapping[Pair, Match]) -> Registration:
    count = len(solution.positions)
    kept, measured = (abs(differences(pairs, count)).T for pairs in (solution.kept, matches))
    agreeing, against = kept.sum(axis=1), measured.sum(axis=1) - kept.sum(axis=1)
    main = np.bincount(solution.groups).argmax()

    def state(index: int) -> State:
        if not agreeing[index]:
            return "blank" if matcher.is_blank(index) else "doubtful"
        if against[index] >= agreeing[index]:
            return "conflicting"
        return "registered" if solution.groups[index] == main else "detached"

    totals = kept @ np.array([match.correlation for match in solution.kept.values()])
    correlations = totals / np.where(agreeing > 0, agreeing, np.nan)
    return Registration(
        solution.positions, tuple(map(state, range(count))), correlations, solution.kept
    )


def _refuse_failure(tiles: Tiles, layout: TileLayout, result: Registration) -> None:
    doubtful = [index for index, state in enumerate(result.states) if state == "doubtful"]
    if not result.matches and 2 * len(doubtful) >= len(tiles):
        raise ValueError(
            f"the tiles could not be registered: at the positions from {layout.source}, "
            f"none of the {len(tiles)} matches a neighbour ({tiles.names(doubtful, 3)}). "
            "Either they do not overlap or the layout is wrong. Correct it, or turn "
            "registration off to place the tiles as given"
        )
