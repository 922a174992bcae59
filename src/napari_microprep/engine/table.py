"""The result of a measurement."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import accumulate, islice
from typing import Any, TypeAlias

import numpy as np

from napari_microprep.engine.execution.job import Messages, listening
from napari_microprep.engine.metadata import Metadata
from napari_microprep.engine.raster import Array, Plane

Cell: TypeAlias = str | int | float | None
Row: TypeAlias = Sequence[Cell]
RowMaker: TypeAlias = Callable[[Array, int], Iterable[Row]]
"""Turns records, and the number of the first among those of its maker, into rows."""
Columns: TypeAlias = Sequence[Array | Cell]
"""Some rows, column by column. A single cell stands for a column that is the same in all."""
ColumnPart: TypeAlias = tuple[int, Callable[[], Columns]]
"""A number of rows, and a function that gives them."""

NOTES = "notes"
ROWS_IN_A_PART = 1 << 14
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Table:
    """Rows under named columns: what a measurement gives.

    Parameters
    ----------
    columns
        The heading of each column.
    rows
        A text or a number for each column. None is a value that is not known.
    messages
        What was noted or warned of while measuring. Recipes and commands fill this in.

    Examples
    --------
    >>> Table(("phase", "pixels"), [("resin", 40), ("pyrite", 24)]).column("pixels")
    [40, 24]
    """

    columns: tuple[str, ...]
    rows: Sequence[Row]
    messages: Messages = field(default_factory=Messages)

    def column(self, name: str) -> list[Cell]:
        """The cells under the heading `name`."""
        index = self.columns.index(name)
        return [row[index] for row in self.rows]

    def blocks(self) -> Iterator[dict[str, Array]]:
        """The rows, many at a time, as an array for each column."""
        for count, make in column_parts(self.rows):
            cells = (np.broadcast_to(np.asarray(column), count) for column in make())
            yield dict(zip(self.columns, cells, strict=True))


def with_messages(measure: Callable[[], Table]) -> Table:
    """What `measure` gives, with all that was noted and warned of meanwhile."""
    with listening() as job:
        table = measure()
    return replace(table, messages=table.messages + job.said())


class LazyRows(Sequence[Row]):
    """Rows that are made when asked for, so that millions take no memory.

    Each of `parts` is a number of rows, and a function that yields them from an offset onward.
    """

    def __init__(self, parts: Iterable[tuple[int, Callable[[int], Iterator[Row]]]]) -> None:
        self._parts = list(parts)
        self._starts = list(accumulate((count for count, _ in self._parts), initial=0))
        self.column_parts: list[ColumnPart] | None = None

    @classmethod
    def of_columns(cls, parts: Iterable[ColumnPart]) -> LazyRows:
        """Rows that are saved with no work in Python for each. NaN is None; a bool, 0 or 1."""
        kept = [(count, make) for count, make in parts if count]
        latest = lru_cache(1)(lambda index: kept[index][1]())
        rows = cls(
            (count, partial(_rows_of_columns, partial(latest, index), count))
            for index, (count, _) in enumerate(kept)
        )
        rows.column_parts = kept
        return rows

    @classmethod
    def of_records(cls, groups: Iterable[tuple[RowMaker, Sequence[Array]]]) -> LazyRows:
        """The rows of several groups, each a `RowMaker` and its blocks of records."""
        return cls(
            (len(block), partial(_rows_of_block, maker, block, number))
            for maker, blocks in groups
            for block, number in zip(blocks, accumulate(map(len, blocks), initial=1), strict=False)
        )

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Row]:
        return self._from(0)

    def __getitem__(self, index: Any) -> Any:
        wanted = range(len(self))[index]
        if not isinstance(wanted, range):
            return next(self._from(wanted))
        if wanted.step == 1:
            return list(islice(self._from(wanted.start), len(wanted)))
        return [self[position] for position in wanted]

    def _from(self, position: int) -> Iterator[Row]:
        first = bisect_right(self._starts, position) - 1
        for start, (_, produce) in zip(self._starts[first:], self._parts[first:], strict=False):
            yield from produce(max(position - start, 0))


def _rows_of_block(maker: RowMaker, block: Array, number: int, offset: int) -> Iterator[Row]:
    size = 1  # a table view asks for single rows, and a file for all
    while offset < len(block):
        yield from maker(block[offset : offset + size], number + offset)
        offset, size = offset + size, min(8 * size, _ROWS_AT_ONCE)


def _rows_of_columns(make: Callable[[], Columns], count: int, offset: int) -> Iterator[Row]:
    columns, size = make(), 1
    while offset < count:
        stop = min(offset + size, count)
        yield from zip(*(cells_of(column, offset, stop) for column in columns), strict=True)
        offset, size = stop, min(8 * size, _ROWS_AT_ONCE)


def cells_of(column: Array | Cell, start: int, stop: int) -> list[Cell]:
    """A stretch of one of `Columns`."""
    if not isinstance(column, np.ndarray):
        return [column] * (stop - start)
    part = column[start:stop]
    if part.dtype.kind == "f" and (unknown := np.isnan(part)).any():
        return np.where(unknown, None, part).tolist()  # type: ignore[call-overload]
    return (part.view(np.uint8) if part.dtype == bool else part).tolist()


def column_parts(rows: Sequence[Row]) -> list[ColumnPart]:
    """Any `rows` as `LazyRows.of_columns` takes them."""
    if isinstance(rows, LazyRows) and rows.column_parts is not None:
        return rows.column_parts
    return [
        (min(ROWS_IN_A_PART, len(rows) - start), partial(_transposed, rows, start))
        for start in range(0, len(rows), ROWS_IN_A_PART)
    ]


def _transposed(rows: Sequence[Row], start: int) -> Columns:
    return list(map(as_column, zip(*rows[start : start + ROWS_IN_A_PART], strict=True)))


def as_column(cells: Sequence[Cell]) -> Array:
    """An array of numbers if all `cells` are of one kind, and else of objects: none changes."""
    kinds = set(map(type, cells))
    if all(issubclass(kind, int | np.integer) for kind in kinds):
        return np.array(cells)
    known = kinds - {type(None)}
    are_floats = known and all(issubclass(kind, float | np.floating) for kind in known)
    return np.array(cells, float if are_floats else object)


def stacked(heading: str, tables: Sequence[tuple[str, Table]]) -> Table:
    """Named tables as one, with the names under `heading`."""
    return stacked_after([({heading: name}, table) for name, table in tables])


def stacked_after(tables: Sequence[tuple[Mapping[str, Cell], Table]]) -> Table:
    """Tables as one, with every column that any has. Each follows cells that say whose it is."""

    def widened(own: Mapping[str, Cell], table: Table, make: Callable[[], Columns]) -> Columns:
        cells = dict(zip(table.columns, make(), strict=True))
        return [*map(own.get, leading), *map(cells.get, columns)]

    leading = tuple(dict.fromkeys(name for own, _ in tables for name in own))
    columns = tuple(dict.fromkeys(name for _, table in tables for name in table.columns))
    rows = LazyRows.of_columns(
        (count, partial(widened, own, table, make))
        for own, table in tables
        for count, make in column_parts(table.rows)
    )
    said = sum((table.messages for _, table in tables), Messages())
    return Table((*leading, *columns), rows, said)


def with_notes(table: Table) -> Table:
    """`table` with its messages in the first cell of a last column, as a file holds them."""
    if not table.messages:
        return table

    def noted(count: int, make: Callable[[], Columns], is_first: bool) -> Columns:
        notes = np.full(count, None) if is_first else None
        if notes is not None:
            notes[0] = str(table.messages)
        return [*make(), notes]

    parts = enumerate(column_parts(table.rows))
    rows = LazyRows.of_columns((n, partial(noted, n, make, i == 0)) for i, (n, make) in parts)
    return Table((*table.columns, NOTES), rows)


def plane_columns(metadata: Metadata) -> tuple[str, ...]:
    """The columns that say which plane a row is of: one for each axis, and the channel's name."""
    letters = metadata.axes.removesuffix("S")[:-2]
    names = [f"{a}{i}" if letters.count(a) > 1 else a for i, a in enumerate(letters)]
    return (*names, *["channel"] * (metadata.channels is not None))


def plane_cells(metadata: Metadata, plane: Plane) -> tuple[Cell, ...]:
    """What `plane` has under `plane_columns`."""
    if metadata.channels is None:
        return tuple(map(int, plane))
    index = plane[metadata.axes.index("C")] if "C" in metadata.axes else 0
    return (*map(int, plane), metadata.channels[index])
