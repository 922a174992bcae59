"""The result of a measurement."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import Any, Literal, NamedTuple, TypeAlias

from napari_microprep.engine.metadata import Metadata
from napari_microprep.engine.raster import Array, Plane

Cell: TypeAlias = str | int | float | None
Row: TypeAlias = Sequence[Cell]
RowMaker: TypeAlias = Callable[[Array, int], Iterable[Row]]
"""Turns records, and the number of the first among those of its maker, into rows."""

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Table:
    """Rows under named columns. None is a value that is not known."""

    columns: tuple[str, ...]
    rows: Sequence[Sequence[Cell]]

    def column(self, name: str) -> list[Cell]:
        index = self.columns.index(name)
        return [row[index] for row in self.rows]


class Figure(NamedTuple):
    """One number that sums up an image, such as a phase's share, and how it pools over images.

    An amount is added up. With a `weight`, the pooled value is the weighted mean. A figure such
    as a median cannot be pooled.
    """

    value: int | float | None
    pooling: Literal["sum", "weighted", "none"] = "none"
    weight: float = 1.0


class LazyRows(Sequence[Row]):
    """Rows that are made when asked for, so that millions take no memory.

    Each of `parts` is a number of rows, and a function that yields them from an offset onward.
    """

    def __init__(self, parts: Iterable[tuple[int, Callable[[int], Iterator[Row]]]]) -> None:
        self._parts = list(parts)
        self._starts = list(accumulate((count for count, _ in self._parts), initial=0))

    @classmethod
    def streamed(cls, count: int, produce: Callable[[], Iterator[Row]]) -> LazyRows:
        """Rows that can only be produced from the first."""
        return cls([(count, lambda offset: islice(produce(), offset, None))])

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


def stacked(heading: str, tables: Sequence[tuple[str, Table]]) -> Table:
    """Named tables as one, with the names under `heading` and every column that any has."""
    columns = tuple(dict.fromkeys(name for _, table in tables for name in table.columns))

    def rows() -> Iterator[Sequence[Cell]]:
        for name, table in tables:
            for row in table.rows:
                cells = dict(zip(table.columns, row, strict=True))
                yield name, *map(cells.get, columns)

    count = sum(len(table.rows) for _, table in tables)
    return Table((heading, *columns) if tables else (), LazyRows.streamed(count, rows))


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
