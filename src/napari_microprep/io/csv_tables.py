"""Tables as CSV files that open rightly in a spreadsheet, and as Parquet."""

from __future__ import annotations

import csv
import math
import re
from pathlib import Path
from typing import TextIO

from napari_microprep.engine.execution.job import check_cancelled, inform
from napari_microprep.engine.table import Cell, Table, with_notes
from napari_microprep.io.storage.atomic import atomic

TABLE_FORMATS = ("csv", "parquet")

# What a spreadsheet would run as a formula, or turn into a date or another number.
_MISREAD = re.compile(
    r"""\s*[=+\-@] | [\t\r]
    | (0\d+ | \d+e\d+ | \d{16,} | \d{1,2}[-/:]\d{1,2}) \Z""",
    re.VERBOSE | re.IGNORECASE,
)
_ROWS_OF_A_SHEET = 1 << 20
CELLS_FOR_ARROW = 250_000
"""Python writes fewer cells than this in less time than it takes to import pyarrow."""


def write_table(table: Table, path: str | Path, *, overwrite: bool = False) -> None:
    """Save `table` as Parquet if `path` ends in ``.parquet``, and else as CSV.

    Its notes and warnings go into a last column. The CSV is UTF-8, with the mark that tells
    spreadsheets so. There, text that a spreadsheet would not leave alone, such as ``=1+1`` or
    ``007``, gets an apostrophe in front. Numbers are written in full; unknown values are empty.
    """
    table, path = with_notes(table), Path(path)
    with atomic(path, overwrite=overwrite) as temporary:
        if path.suffix.lower() == ".parquet":
            from napari_microprep.io.arrow_tables import write_parquet

            write_parquet(table, temporary)
            return
        with temporary.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as f:
            _write_csv(table, f)
    if len(table.rows) >= _ROWS_OF_A_SHEET:
        inform(f"{path.name} has {len(table.rows):,} rows, more than a spreadsheet shows")


def _write_csv(table: Table, file: TextIO) -> None:
    is_large = len(table.rows) * len(table.columns) >= CELLS_FOR_ARROW
    writer = csv.writer(file, lineterminator="\n" if is_large else "\r\n")  # as pyarrow ends lines
    writer.writerow(map(guarded, table.columns))
    if is_large:
        from napari_microprep.io.arrow_tables import csv_lines

        file.flush()
        file.buffer.writelines(csv_lines(table, guarded))
        return
    for row in table.rows:
        check_cancelled()
        writer.writerow(map(guarded, row))


def guarded(cell: Cell) -> Cell:
    """`cell` as it must stand in a CSV file for a spreadsheet to leave it as it is."""
    if isinstance(cell, str):
        return f"'{cell}" if _MISREAD.match(cell) else cell
    if cell is None or math.isnan(cell):
        return None
    return cell
