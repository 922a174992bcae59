"""Tables as CSV files that open rightly in a spreadsheet."""

from __future__ import annotations

import csv
import math
import re
from pathlib import Path

from napari_microprep.engine.execution.job import check_cancelled, warn
from napari_microprep.engine.table import Cell, Table
from napari_microprep.io.storage.atomic import atomic

# What a spreadsheet would run as a formula, or turn into a date or another number.
_MISREAD = re.compile(
    r"""\s*[=+\-@] | [\t\r]
    | (0\d+ | \d+e\d+ | \d{16,} | \d{1,2}[-/:]\d{1,2}) \Z""",
    re.VERBOSE | re.IGNORECASE,
)
_ROWS_OF_A_SHEET = 1 << 20


def write_csv(table: Table, path: str | Path, *, overwrite: bool = False) -> None:
    """Save `table` as comma-separated UTF-8, with the mark that tells spreadsheets so.

    Text that a spreadsheet would not leave alone, such as ``=1+1`` or ``007``, gets an
    apostrophe in front. Numbers are written in full; unknown values are empty cells.
    """
    with (
        atomic(path, overwrite=overwrite) as temporary,
        temporary.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_guarded, table.columns))
        for row in table.rows:
            check_cancelled()
            writer.writerow(map(_guarded, row))
    if len(table.rows) >= _ROWS_OF_A_SHEET:
        warn(f"{Path(path).name} has {len(table.rows):,} rows, more than a spreadsheet shows")


def _guarded(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return f"'{cell}" if _MISREAD.match(cell) else cell
    if cell is None or math.isnan(cell):
        return None
    return cell
