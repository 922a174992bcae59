"""Grids in which tiles may have been taken, and how well each explains the overlaps."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.matching import CLEAR_LEAD, Match, Pair, spread_over

ORDERS = ("rows", "rows-snake", "columns", "columns-snake")
USUAL_OVERLAP = 0.1
AGREEMENT = 0.3
"""By this share of a step, a shift may differ from the grid's: a stage may be moved by hand."""
_PROBES = 12
_ROWS, _COLUMNS = ("row", "y"), ("column", "x")


@dataclass(frozen=True)
class Hints:
    """What the user says of a grid: rows and columns, the overlap (y, x) as shares, the order."""

    shape: tuple[int, int] | None = None
    overlap: tuple[float, float] | None = None
    order: str | None = None

    @classmethod
    def parse(cls, grid: Any = None, overlap: Any = None, order: Any = None) -> Hints:
        return cls(_shape(grid), _overlap(overlap), _order(order))

    def __bool__(self) -> bool:
        return any(vars(self).values())


def _numbers(value: Any) -> Array:
    try:
        parts = (
            re.split(r"[x×,\s]+", value.strip(" %").lower()) if isinstance(value, str) else value
        )
        return np.array(parts, float).ravel()
    except (TypeError, ValueError):
        return np.empty(0)


def _shape(grid: Any) -> tuple[int, int] | None:
    if grid is None:
        return None
    numbers = _numbers(grid)
    if len(numbers) != 2 or not all(n >= 1 and n.is_integer() for n in numbers.tolist()):
        raise ValueError(f"grid must be rows by columns, such as 4x3, not {grid!r}")
    return int(numbers[0]), int(numbers[1])


def _overlap(overlap: Any) -> tuple[float, float] | None:
    if overlap is None:
        return None
    numbers = _numbers(overlap)
    if len(numbers) not in (1, 2) or not ((numbers >= 0) & (numbers < 100)).all():
        raise ValueError(f"overlap must be a percentage below 100, such as 10, not {overlap!r}")
    shares = np.where(numbers < 1, numbers, numbers / 100)
    return float(shares[0]), float(shares[-1])


def _order(order: Any) -> str | None:
    if order is None or order == "auto":
        return None
    words = set(re.findall("[a-z]+", str(order).lower())) - {"by", "major"}
    columns = words & {"column", "columns", "col", "cols"}
    snake = words & {"snake", "serpentine", "meander"}
    if not words or words - columns - snake - {"row", "rows", "straight", "raster"}:
        raise ValueError(f"order must be one of {', '.join(ORDERS)}, not {order!r}")
    return ("columns" if columns else "rows") + ("-snake" if snake else "")


class TileGrid(NamedTuple):
    """Each tile's line and its place in that line. Lines are rows unless the overlaps disagree.

    Attributes
    ----------
    kind
        "names", "straight" or "snake".
    by_columns
        Whether lines are columns, as long as the overlaps say nothing.
    """

    cells: Array
    kind: str
    by_columns: bool = False

    @classmethod
    def scanned(cls, counts: Array, length: int, snake: bool, by_columns: bool = False) -> TileGrid:
        lines, places = np.divmod(counts, length)
        if snake:
            places = np.where(lines % 2, length - 1 - places, places)
        return cls(np.column_stack([lines, places]), "snake" if snake else "straight", by_columns)

    def probes(self, axis: int) -> list[Pair]:
        """Some of the pairs that are neighbours along `axis` of the cells."""
        index = {(line, place): i for i, (line, place) in enumerate(self.cells.tolist())}
        following = ((i, index.get((a + 1 - axis, b + axis))) for (a, b), i in index.items())
        pairs = sorted((min(i, j), max(i, j)) for i, j in following if j is not None)
        return [pairs[k] for k in spread_over(len(pairs), _PROBES)]


def named_cells(numbers: Mapping[str, Array]) -> Array | None:
    """The row and column of each tile, if two of the `numbers` in their names make a grid.

    Without words to say which is which, the first is the row.
    """
    options = []
    for roles in itertools.combinations(numbers, 2):
        cells = np.column_stack([_steps(numbers[role]) for role in roles])
        counts = [len(np.unique(values)) for values in cells.T]
        is_distinct = len(np.unique(cells, axis=0)) == len(cells)
        if is_distinct and max(counts) < len(cells) and math.prod(counts) <= 4 * len(cells):
            straight = (roles[0] in _ROWS) + (roles[1] in _COLUMNS)
            crossed = (roles[0] in _COLUMNS) + (roles[1] in _ROWS)
            options.append(
                (max(straight, crossed), cells[:, ::-1] if crossed > straight else cells)
            )
    return max(options, key=lambda option: option[0])[1] if options else None


def named_counts(numbers: Mapping[str, Array]) -> Array | None:
    """Each tile's count from 0, if the names are numbered. Missing tiles leave gaps in it."""
    for values in reversed(list(numbers.values())):
        counts = (values - values.min()).astype(int)
        if len(np.unique(counts)) == len(counts) and counts.max() < 2 * len(counts):
            return counts
    return None


def _steps(values: Array) -> Array:
    """From 0, in units of the smallest difference: the numbers may be coordinates."""
    return np.rint((values - values.min()) / np.diff(np.unique(values)).min()).astype(int)


def scans(orders: Sequence[Array], hints: Hints, *, ragged: bool = False) -> Iterator[TileGrid]:
    """The grids that tiles counted in one of these `orders` may form, the likeliest first.

    With `ragged`, also those whose last line is not full.
    """
    by_columns, snake = (word in (hints.order or "") for word in ("columns", "snake"))
    for counts in orders:
        total = int(counts.max()) + 1
        if hints.shape:
            rows, columns = hints.shape
            lines = [(columns, False), (rows, True)][:: -1 if by_columns else 1]
            lines = [(n, down) for n, down in lines if 0 <= rows * columns - total < n]
        else:
            lengths = [n for n in range(2, total + 1) if ragged or total % n == 0]
            lengths.sort(key=lambda n: abs(math.log(n * n / total)) if n < total else math.inf)
            lines = [(n, by_columns) for n in lengths]
        for length, down in lines:
            for turning in (snake, not snake)[: 1 + (length < total)]:
                yield TileGrid.scanned(counts, length, turning, down)


class Fit(NamedTuple):
    """A grid with its steps.

    Attributes
    ----------
    steps
        From one line to the next, and from one place to the next, in pixels (y, x).
    support
        For each of the two, how many matches show it.
    agreeing, against
        How many of all matches the grid explains, and how many it cannot.
    """

    grid: TileGrid
    steps: Array
    support: tuple[int, int]
    agreeing: int
    against: int

    @property
    def score(self) -> int:
        return self.agreeing - 2 * self.against

    @property
    def by_columns(self) -> bool:
        return bool(abs(self.steps[1, 0]) > abs(self.steps[1, 1]))

    @property
    def shape(self) -> tuple[int, int]:
        lines, places = (np.ptp(self.grid.cells, axis=0) + 1).tolist()
        return (places, lines) if self.by_columns else (lines, places)

    def is_certain(self) -> bool:
        """Whether the overlaps confirm both steps so well that no other grid need be tried."""
        needed = (min(0.75 * len(self.grid.probes(axis)), 6) for axis in (0, 1))
        confirmed = all(0 < n <= found for n, found in zip(needed, self.support, strict=True))
        return confirmed and 10 * self.against < self.agreeing


def fit(grid: TileGrid, searched: Mapping[Pair, Match | None], size: Array, hints: Hints) -> Fit:
    """The steps that most matches show. One that none shows follows from the `hints`."""
    found = {pair: match.shift for pair, match in searched.items() if match}
    pairs = np.array(list(found), np.intp).reshape(-1, 2)
    shifts = np.array(list(found.values())).reshape(-1, 2)
    apart = grid.cells[pairs[:, 1]] - grid.cells[pairs[:, 0]]
    steps, support = np.zeros((2, 2)), [0, 0]
    for axis in (0, 1):
        beside = (np.abs(apart) == np.eye(2)[axis]).all(axis=1)
        steps[axis], support[axis] = _commonest(shifts[beside] * apart[beside, axis, np.newaxis])
    # The better known step says which way the other must go.
    known = int(support[1] >= support[0])
    way = int(np.abs(steps[known]).argmax()) if support[known] else int(not grid.by_columns)
    if np.abs(steps[1 - known]).argmax() == way:
        support[1 - known] = 0
    overlap = 1 - abs(steps[known, way]) / size[way] if support[known] else USUAL_OVERLAP
    assumed = np.diag(size * (1 - np.array(hints.overlap or (overlap, overlap))))
    for axis, direction in ((known, way), (1 - known, 1 - way)):
        if not support[axis]:
            steps[axis] = assumed[direction]
    limits = AGREEMENT * np.abs(steps).max(axis=0)
    agrees = (np.abs(apart @ steps - shifts) <= limits).all(axis=1)
    # Blank tiles give a few chance matches. Those are faint, and look like no step of the grid.
    unlike = np.abs(shifts[:, np.newaxis] - np.concatenate([steps, -steps])) > limits / 3
    faint = np.array([match.lead < CLEAR_LEAD for match in searched.values() if match], bool)
    against = ~agrees & ~(faint & unlike.any(axis=2).all(axis=1))
    return Fit(grid, steps, (support[0], support[1]), int(agrees.sum()), int(against.sum()))


def _commonest(shifts: Array) -> tuple[Array, int]:
    """The median of the largest cluster, and how many are in it."""
    if not len(shifts):
        return np.zeros(2), 0
    distances = np.abs(shifts[:, np.newaxis] - shifts).max(axis=2)
    close = distances <= AGREEMENT * np.abs(shifts).max(axis=1, keepdims=True)
    members = close[close.sum(axis=1).argmax()]
    return np.median(shifts[members], axis=0), int(members.sum())
