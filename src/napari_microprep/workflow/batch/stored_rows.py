"""The rows that a batch has measured, kept so that a later run can list them again.

A file is a run of blocks. Each is a line of JSON with an entry for each column, and then one NumPy
record array. An entry is a cell that all rows share, or a list of cells, or ``{}`` for the next
field of the records. Numbers are so stored and read with no work in Python for each.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import Cell, ColumnPart, Columns, LazyRows, Table, column_parts

Block = tuple[int, int]
"""A number of rows, and where in the file they begin."""


def store(table: Table, file: BinaryIO) -> list[Block]:
    """Add the rows of `table` to `file`."""
    blocks = []
    for line, records in map_tasks(_packed, column_parts(table.rows), label="Keeping the table"):
        blocks.append((len(records), file.tell()))
        file.write(line)
        np.save(file, records, allow_pickle=False)
    return blocks


def stored(path: Path, blocks: Sequence[Block]) -> LazyRows:
    """The rows that `store` put into `path`."""
    return LazyRows.of_columns((count, partial(_read, path, start)) for count, start in blocks)


def _packed(part: ColumnPart) -> tuple[bytes, Array]:
    count, make = part
    columns = make()
    numbers = [column for column in columns if _are_numbers(column)]
    records = np.empty(count, [(f"f{n}", column.dtype) for n, column in enumerate(numbers)])  # type: ignore[union-attr]
    for number, column in enumerate(numbers):
        records[f"f{number}"] = column
    line = json.dumps(list(map(_entry, columns)), default=np.generic.item)
    return line.encode("ascii") + b"\n", records


def _are_numbers(column: Array | Cell) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind in "biuf"


def _entry(column: Array | Cell) -> Any:
    if not isinstance(column, np.ndarray):
        return column
    if _are_numbers(column):
        return {}
    cells = column.tolist()
    return cells[0] if cells.count(cells[0]) == len(cells) else cells


def _read(path: Path, start: int) -> Columns:
    with path.open("rb") as file:
        file.seek(start)
        entries = json.loads(file.readline())
        records = np.load(file, allow_pickle=False, max_header_size=1 << 24)
    numbers = (records[name] for name in records.dtype.names or ())
    return [
        next(numbers)
        if entry == {}
        else np.array(entry, object)
        if isinstance(entry, list)
        else entry
        for entry in entries
    ]
