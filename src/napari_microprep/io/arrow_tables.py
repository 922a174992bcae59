"""Large tables through pyarrow, a part at a time and on all cores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.engine.table import (
    ROWS_IN_A_PART,
    Cell,
    ColumnPart,
    Table,
    cells_of,
    column_parts,
)

_LABEL = "Writing the table"


def csv_lines(table: Table, guard: Callable[[Cell], Cell]) -> Iterator[Any]:
    """The rows as buffers of UTF-8, with each text as `guard` gives it."""

    def lines(group: Sequence[ColumnPart]) -> Any:
        sink, options = pa.BufferOutputStream(), csv.WriteOptions(include_header=False)
        csv.write_csv(_as_arrow(table.columns, guard, group), sink, options)
        return sink.getvalue()

    return map_tasks(lines, _groups(table), label=_LABEL)


def write_parquet(table: Table, path: Path) -> None:
    """Each column has the type of its first rows, unless others need a wider one."""
    names, groups = _distinct(table.columns), _groups(table)
    convert = partial(_as_arrow, names, lambda cell: cell)
    with closing(map_tasks(convert, groups, label=_LABEL)) as parts:
        first = next(parts, None)
        schema = _common(names, [] if first is None else [first.schema])
        if _written(path, schema, chain([] if first is None else [first], parts)):
            return
    # The first rows had only whole numbers, or no values, where later ones have more.
    found = map_tasks(lambda group: convert(group).schema, groups, label=_LABEL)
    _written(path, _common(names, list(found)), map_tasks(convert, groups, label=_LABEL))


def _written(path: Path, schema: Any, parts: Iterable[Any]) -> bool:
    """False if one of `parts` does not fit `schema`."""
    from pyarrow import parquet

    # A dictionary would only slow down the measures, which hardly ever repeat.
    texts = [field.name for field in schema if field.type == pa.string()]
    with parquet.ParquetWriter(path, schema, use_dictionary=texts) as writer:
        for part in parts:
            if _common(schema.names, [schema, part.schema]) != schema:
                return False
            writer.write_table(part.cast(schema))
    return True


def _distinct(names: Sequence[str]) -> list[str]:
    """Unlike CSV, Parquet cannot hold two columns of one name."""
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def _common(names: Sequence[str], schemas: Sequence[Any]) -> Any:
    return pa.schema((name, _widest([each.field(name) for each in schemas])) for name in names)


def _widest(fields: Sequence[Any]) -> Any:
    if not fields or any(field.type == pa.string() for field in fields):
        return pa.string()
    schemas = [pa.schema([field]) for field in fields]
    return pa.unify_schemas(schemas, promote_options="permissive").types[0]


def _groups(table: Table) -> list[list[ColumnPart]]:
    """Short parts, such as the fields of a batch, are converted together."""
    groups: list[list[ColumnPart]] = []
    rows = ROWS_IN_A_PART
    for part in column_parts(table.rows):
        if rows >= ROWS_IN_A_PART:
            groups.append([])
            rows = 0
        groups[-1].append(part)
        rows += part[0]
    return groups


def _as_arrow(
    names: Sequence[str], guard: Callable[[Cell], Cell], group: Sequence[ColumnPart]
) -> Any:
    counts = [count for count, _ in group]
    columns = zip(*(make() for _, make in group), strict=True)
    return pa.table([_joined(pieces, counts, guard) for pieces in columns], names=list(names))


def _joined(
    pieces: Sequence[Array | Cell], counts: Sequence[int], guard: Callable[[Cell], Cell]
) -> Any:
    """One column, from its piece in each part."""
    arrays = [piece for piece in pieces if isinstance(piece, np.ndarray)]
    if not arrays:
        return _of_cells(pieces, guard).take(np.repeat(np.arange(len(counts)), counts))
    if len(arrays) == len(pieces) and all(array.dtype.kind in "biuf" for array in arrays):
        values = np.concatenate(arrays)
        return pa.array(values.view(np.uint8) if values.dtype == bool else values, from_pandas=True)
    each = zip(pieces, counts, strict=True)
    return _of_cells([cell for piece, count in each for cell in cells_of(piece, 0, count)], guard)


def _of_cells(cells: Sequence[Any], guard: Callable[[Cell], Cell]) -> Any:
    distinct = set(cells)
    if not any(isinstance(cell, str) for cell in distinct):
        return pa.array(cells, from_pandas=True)
    # A name from a file system may hold bytes that are no letters.
    texts = {
        cell: str(shown).encode(errors="backslashreplace").decode()
        for cell in distinct
        if (shown := guard(cell)) is not None
    }
    return pa.array(map(texts.get, cells), pa.string())
