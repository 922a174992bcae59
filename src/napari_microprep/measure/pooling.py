"""Tables of phases whose cells are figures, so that they pool as the summary of a batch does."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import Any, TypeAlias

from napari_microprep.engine.pooling import Figure, pooled
from napari_microprep.engine.table import Cell, Row, Table
from napari_microprep.measure.basis import in_section_words

FigureRow: TypeAlias = Sequence[Figure | Cell]

_WHO = ("plane", "phase", "name", "neighbour")
_CLASSES = ("size from", "thickness")
"""Columns that say which class of a distribution a row is of. An image may lack some classes."""


class FigureRows(list[Row]):
    """The values of `cells`, of which some are figures."""

    def __init__(self, cells: Iterable[FigureRow]) -> None:
        self.cells = list(cells)
        super().__init__(tuple(map(_value, row)) for row in self.cells)


def _value(cell: Figure | Cell) -> Cell:
    return cell.value if isinstance(cell, Figure) else cell


def figure_rows(table: Table) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each row of all ROIs together, in the words of a section: its values, and its cells."""
    rows = table.rows
    assert isinstance(rows, FigureRows)
    columns, region = in_section_words(table).columns, table.columns.index("region")
    for values, cells in zip(rows, rows.cells, strict=True):
        if values[region] == rows[-1][region]:
            yield dict(zip(columns, values, strict=True)), dict(zip(columns, cells, strict=True))


def pooled_table(tables: Sequence[Table]) -> Table:
    """The `tables` of one measurement of several images as one, in the words of a section."""
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for values, cells in (row for table in tables for row in figure_rows(table)):
        plane, phase, *others = (values.get(name) for name in (*_WHO, *_CLASSES))
        key = len(plane or ""), plane, math.inf if phase is None else phase, *others
        groups.setdefault(key, []).append(cells)
    rows = [_pooled_row(groups[key], len(tables)) for key in sorted(groups)]
    for _, alike in groupby(rows, lambda row: [row.get(name) for name in _WHO]):
        _accumulate(list(alike))
    columns = tuple(dict.fromkeys(name for row in rows for name in row))
    return Table(columns, FigureRows([row.get(name) for name in columns] for row in rows))


def _pooled_row(group: list[dict[str, Any]], images: int) -> dict[str, Any]:
    """A cell that is no figure, such as a threshold, stays if it is the same in all."""
    # As in a summary: of a phase that only some images have, only the amounts are known.
    is_in_all = len(group) == images or not group[0].keys().isdisjoint(_CLASSES)
    row: dict[str, Any] = {}
    for name, first in group[0].items():
        cells: list[Any] = [each.get(name) for each in group]
        if all(isinstance(cell, Figure) for cell in cells):
            row[name] = pooled(cells) if is_in_all or first.pooling == "sum" else None
        else:
            row[name] = first if cells.count(first) == len(cells) else None
    return row | {"region": ""}


def _accumulate(rows: list[dict[str, Any]]) -> None:
    for name, first in rows[0].items():
        if isinstance(first, Figure) and first.pooling == "cumulative":
            sums = list(accumulate(row[name].weight for row in rows))
            for row, below in zip(rows, sums, strict=True):
                row[name] = row[name]._replace(value=below / sums[-1])
