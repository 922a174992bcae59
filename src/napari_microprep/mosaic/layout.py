"""Rough positions for tiles: from the stage, from their names, or from their overlaps alone."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.grids import (
    AGREEMENT,
    Fit,
    Hints,
    TileGrid,
    fit,
    named_cells,
    named_counts,
    scans,
)
from napari_microprep.mosaic.matching import SEARCH, Matcher, Pair, spread_over
from napari_microprep.mosaic.solving import groups_of, solve

MOST_COMPARISONS = 600
"""Of pairs of tiles, in the search for a layout that is no grid."""
_TURNS = {
    "": np.eye(2),
    "y reversed": np.diag([-1.0, 1]),
    "x reversed": np.diag([1.0, -1]),
    "y and x reversed": -np.eye(2),
    "y and x exchanged": np.array([[0.0, 1], [1, 0]]),
    "a quarter turn to the right": np.array([[0.0, -1], [1, 0]]),
    "a quarter turn to the left": np.array([[0.0, 1], [-1, 0]]),
    "y and x exchanged and reversed": np.array([[0.0, -1], [-1, 0]]),
}


class TileLayout(NamedTuple):
    """Rough top-left corners (y, x), and where they come from in words for the user.

    Attributes
    ----------
    is_given
        Whether they are the user's own, which tiles without a match must keep.
    """

    positions: Array
    source: str
    is_given: bool = False


def find_layout(
    matcher: Matcher, hints: Hints, numbers: Mapping[str, Array], *, exact: bool = False
) -> TileLayout:
    """The layout that the overlaps bear out. With `exact`, what the user has said is kept.

    `numbers` are those that differ between the tiles' names.
    """
    tiles = matcher.tiles
    if len(tiles) == 1:
        return TileLayout(np.zeros((1, 2)), "the only tile")
    stage = None if hints.shape else _stage_layout(matcher)
    if stage and stage[1]:
        layout = stage[0]
    else:
        layout = _grid_layout(matcher, hints, numbers, stage[0] if stage else None, exact=exact)
    return layout._replace(positions=layout.positions - layout.positions.min(axis=0))


def reoriented(matcher: Matcher, layout: TileLayout) -> TileLayout | None:
    """The user's positions with other axes or in another unit, if some overlaps suggest that."""
    positions, change, support = _oriented(matcher, layout.positions)
    source = f"{layout.source}, with {change}"
    return TileLayout(positions - positions.min(axis=0), source) if change and support else None


def _stage_layout(matcher: Matcher) -> tuple[TileLayout, int] | None:
    """From the stage positions in the headers, with the number of matches that confirm it."""
    tiles = matcher.tiles
    if tiles.stage_position(0) == tiles.stage_position(1):
        return None
    known = [tiles.stage_position(index) for index in range(len(tiles))]
    if known.count(None) > 1:  # a tile at the origin may record nothing
        return None
    found = [position or (0, 0) for position in known]
    pixel_size = tiles.first.pixel_size
    positions, change, support = _oriented(matcher, np.array(found) / (pixel_size or 1))
    if not (pixel_size or support):
        return None
    for index in (index for index, position in enumerate(found) if not any(position)):
        positions[index] = _place_for_unknown(positions, index, matcher.size)
    return TileLayout(positions, "the stage positions" + (change and f", with {change}")), support


def _place_for_unknown(positions: Array, index: int, size: Array) -> Array:
    """For a tile at zero, far from all others: a free place beside the one before or after."""
    others = np.delete(positions, index, axis=0)
    if len(others) < 2 or (np.abs(others - positions[index]) < 2 * size).all(axis=1).any():
        return positions[index]
    steps = np.array([others[j] - others[i] for i, j in _nearest_pairs(others)]).reshape(-1, 2)
    beside = others[max(index - 1, 0) : index + 1, np.newaxis]
    places = np.concatenate([beside + steps, beside - steps]).reshape(-1, 2)
    apart = np.abs(places[:, np.newaxis] - others) / size
    is_free, touching = (
        (apart.max(axis=2) > 0.3).all(axis=1),
        (apart < 1.05).all(axis=2).sum(axis=1),
    )
    return places[np.argmax(touching * is_free)] if is_free.any() else positions[index]


def _oriented(matcher: Matcher, positions: Array) -> tuple[Array, str, int]:
    """`positions` as the overlaps show them, what was changed, and how many matches agree."""
    pairs = _nearest_pairs(positions)
    matcher.anywhere(pairs)
    found = [(i, j, match) for i, j in pairs if (match := matcher.searched[i, j])]
    if not found:
        return positions, "", 0
    shifts = np.array([match.shift for *_, match in found])
    steps = np.array([positions[j] - positions[i] for i, j, _ in found])
    lengths = np.hypot(*shifts.T)
    scale = float(np.median(lengths / np.hypot(*steps.T)))
    best, chosen = 0, (1.0, "")
    for factor, (words, turn) in itertools.product((1.0, scale), _TURNS.items()):
        support = int((np.hypot(*(factor * steps @ turn - shifts).T) <= AGREEMENT * lengths).sum())
        # Some scale fits any one match, so a change of scale needs more proof.
        if support > (best if factor == 1 else max(1.5 * best, min(len(positions) - 2, 2))):
            best, chosen = support, (factor, words)
    factor, words = chosen
    if best and abs(scale - 1) > SEARCH / 2:  # less is within the reach of the registration
        factor = scale
    changes = [words, f"a scale of {factor:.4g}" if factor != 1 else ""]
    return factor * positions @ _TURNS[words], " and ".join(filter(None, changes)), best


def _nearest_pairs(positions: Array) -> list[Pair]:
    """For some tiles, the nearest one along each axis."""
    pairs = set()
    for i in spread_over(len(positions), 12):
        apart = np.abs(positions - positions[i])
        for axis in (0, 1):
            distances = np.where(apart[:, axis] > apart[:, 1 - axis], np.hypot(*apart.T), np.inf)
            if np.isfinite(distances[j := int(distances.argmin())]):
                pairs.add((min(i, j), max(i, j)))
    return sorted(pairs)


def _grid_layout(
    matcher: Matcher,
    hints: Hints,
    numbers: Mapping[str, Array],
    stage: TileLayout | None,
    *,
    exact: bool,
) -> TileLayout:
    tiles = matcher.tiles
    named, orders = _from_names(numbers, len(tiles))
    grids = [*named, *scans(orders, hints)]
    if not grids:
        assert hints.shape is not None
        rows, columns = hints.shape
        raise ValueError(
            f"a grid of {rows} x {columns} has {rows * columns} places, but there are "
            f"{len(tiles)} tiles, and their names do not say which places are empty"
        )
    if exact and hints.overlap and hints.shape and (hints.order or not hints.overlap[0]):
        return _layout_of(fit(grids[0], {}, matcher.size, hints), matcher.size)
    best = _best_grid(matcher, grids, hints)
    stated = bool(named or hints.shape)
    likely = (stated or min(best.support) >= 3) and 10 * best.against <= best.agreeing
    if not (likely or best.is_certain()):
        free = _free_layout(matcher)
        grids += [] if hints.shape else scans(orders, hints, ragged=len(tiles) <= 400)
        fits = (fit(grid, matcher.searched, matcher.size, hints) for grid in grids)
        best = max(fits, key=lambda found: found.score)
        if free and best.against:
            return free
        if free and not stated:
            return _layout_of(best, matcher.size)._replace(positions=free.positions)
    if best.score <= 0 and stage:
        return stage
    if not stated and (best.score <= 0 or 3 * best.agreeing < min(len(tiles) - 1, 12)):
        raise ValueError(
            f"no layout fits the {len(tiles)} tiles ({tiles.names(range(len(tiles)), 3)}): they "
            "do not overlap, or show too little detail. Give their positions, or the grid and "
            "the overlap"
        )
    if best.score <= 0:
        best = fit(grids[0], {}, matcher.size, hints)
    if exact and hints.overlap:
        lengths = matcher.size * (1 - np.array(hints.overlap))
        main = np.abs(best.steps) == np.abs(best.steps).max(axis=1, keepdims=True)
        best = best._replace(steps=np.sign(best.steps) * main * lengths)
    _compare_with_hints(best, hints, exact=exact)
    return _layout_of(best, matcher.size)


def _from_names(numbers: Mapping[str, Array], count: int) -> tuple[list[TileGrid], list[Array]]:
    """The grid that the names spell out, if any, and the ways in which to count the tiles."""
    cells, counts, listed = named_cells(numbers), named_counts(numbers), np.arange(count)
    orders = [listed] if counts is None or (counts == listed).all() else [listed, counts]
    return [] if cells is None else [TileGrid(cells, "names")], orders


def _best_grid(matcher: Matcher, grids: Sequence[TileGrid], hints: Hints) -> Fit:
    for grid in grids:
        matcher.anywhere([*grid.probes(0), *grid.probes(1)])
        if fit(grid, matcher.searched, matcher.size, hints).is_certain():
            break
    fits = (fit(grid, matcher.searched, matcher.size, hints) for grid in grids)
    return max(fits, key=lambda found: found.score)


def _free_layout(matcher: Matcher) -> TileLayout | None:
    """Join the tiles by any matches, trying first those that were taken close in time."""
    count, limit = len(matcher.tiles), len(matcher.searched) + MOST_COMPARISONS
    for distance in range(1, count + 1):
        matches = {pair: match for pair, match in matcher.searched.items() if match}
        groups = groups_of(matches, count)
        if not groups.any():
            tolerance = 0.03 * float(matcher.size.max())
            solution = solve(np.zeros((count, 2)), matches, tolerance)
            return None if solution.groups.any() else TileLayout(solution.positions, "the overlaps")
        pairs = [(i, i + distance) for i in range(count - distance)]
        pairs = [(i, j) for i, j in pairs if groups[i] != groups[j]]
        if len(matcher.searched) + len(pairs) > limit:
            break
        matcher.anywhere(pairs)
    return None


def _order_of(found: Fit) -> str:
    return ("columns" if found.by_columns else "rows") + "-snake" * (found.grid.kind == "snake")


def _compare_with_hints(found: Fit, hints: Hints, *, exact: bool) -> None:
    rows, columns = found.shape
    if hints.shape and hints.shape != found.shape:
        inform(
            "the grid was given as {} x {} (rows x columns), ".format(*hints.shape)
            + f"but the tiles form {rows} x {columns}, which was used"
        )
    is_scan = found.grid.kind != "names" and min(rows, columns) > 1
    if hints.order and is_scan and hints.order != _order_of(found):
        inform(f"the order was given as {hints.order}, but the overlaps show {_order_of(found)}")
    if exact and not found.agreeing and not hints.overlap:
        raise ValueError("the overlap of this layout cannot be measured: give it (--overlap)")


def _layout_of(found: Fit, size: Array) -> TileLayout:
    rows, columns = found.shape
    down, across = 100 * (1 - np.abs(found.steps).max(axis=0) / size)
    signs = np.sign(found.steps[::-1] if found.by_columns else found.steps).diagonal()
    start = f"{'bottom' if signs[0] < 0 else 'top'} {'right' if signs[1] < 0 else 'left'}"
    order = (
        "numbered in the file names" if found.grid.kind == "names" else f"order {_order_of(found)}"
    )
    overlaps = [f"{down:.0f} % down"] * (rows > 1) + [f"{across:.0f} % across"] * (columns > 1)
    return TileLayout(
        found.grid.cells @ found.steps,
        f"a grid of {rows} x {columns} ({order}, starting at the {start}, "
        f"overlap {' and '.join(overlaps)})",
    )
