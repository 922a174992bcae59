"""What earlier runs made in an output folder, so that a run redoes only what it must.

One JSON line is added per event, so a run that is killed loses nothing that it had finished.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from napari_microprep.engine.table import Cell, Figure, LazyRows, Table
from napari_microprep.io.listing import relative_name
from napari_microprep.io.storage.atomic import atomic

FOLDER = ".microprep-batch"
VERSION = 1


class Part(BaseModel):
    """The rows that one measuring step gave, and its figures for the summary."""

    kind: str
    step: int
    columns: list[str]
    rows: int
    figures: dict[str, Figure] = {}


class Record(BaseModel):
    """The file `output` belongs to `source`. Until it is finished, `made_from` is empty.

    Attributes
    ----------
    made_from
        A digest of the input, the recipe and the options.
    size
        Of the finished output, in bytes.
    warnings
        Those of the `messages` that are warnings. Early records lack this.
    columns, rows
        The heading of its measurements, and their number; `save_rows` keeps the rows.
    parts
        Which of those rows came from which step, in order. Early records lack this.
    """

    version: int = VERSION
    source: str
    output: str
    made_from: str = ""
    size: int = 0
    messages: list[str] = []
    warnings: list[str] = []
    columns: list[str] = []
    rows: int = 0
    parts: list[Part] = []
    has_scale: bool = False


class Journal:
    """The latest record of each output, by its name."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / FOLDER / "journal.jsonl"
        self.records: dict[str, Record] = {}
        lines = self.path.read_bytes().splitlines() if self.path.exists() else []
        for line in lines:
            try:
                data = json.loads(line)
                newer = isinstance(data, dict) and data.get("version", 0) > VERSION
                record = None if newer else Record.model_validate(data)
            except (ValueError, TypeError, ValidationError):
                continue  # cut off by a crash: that image is simply done again
            if record is None:
                raise ValueError(
                    f"{folder} holds a batch of version {data['version']}, and this "
                    f"napari-microprep reads version {VERSION}: update it, or choose another folder"
                )
            self.records[record.output] = record

    def key(self, source: Path, series: int | None = None) -> str:
        """How records name `source`: relative, so that inputs and results can move together."""
        return relative_name(source, self.folder) + ("" if series is None else f"//{series}")

    def start(self, claims: Iterable[Record]) -> None:
        """Rewrite the file without its outdated lines, and with the outputs about to be made."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.records |= {record.output: record for record in claims}
        with atomic(self.path, overwrite=True) as temporary:
            temporary.write_text("".join(map(_line, self.records.values())), encoding="ascii")

    def add(self, record: Record) -> None:
        self.records[record.output] = record
        with self.path.open("a", encoding="ascii") as file:
            file.write(_line(record))

    def table(self, output: str) -> Table | None:
        """The measurements of a finished output; None if they have been lost."""
        record, path = self.records[output], _rows_file(self.folder, output)

        def rows() -> Iterator[Sequence[Cell]]:
            with path.open(encoding="ascii") as file:
                yield from map(json.loads, file)

        if not record.rows:
            return Table(tuple(record.columns), [])
        return (
            Table(tuple(record.columns), LazyRows.streamed(record.rows, rows))
            if path.exists()
            else None
        )


def save_rows(folder: Path, output: str, table: Table) -> None:
    """Keep the measurements of one output, so that a later run can list them again."""
    if table.rows:
        with (
            atomic(_rows_file(folder, output), overwrite=True) as temporary,
            temporary.open("w", encoding="ascii") as file,
        ):
            file.writelines(json.dumps(list(row)) + "\n" for row in table.rows)


def files_in(path: Path) -> list[Path]:
    """A file by itself, or the files of a Zarr folder."""
    return [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]


def signature(files: Iterable[Path]) -> list[int]:
    """The bytes, the number and the latest change of `files`."""
    facts = [file.stat() for file in files]
    latest = max((f.st_mtime_ns for f in facts), default=0)
    return [sum(f.st_size for f in facts), len(facts), latest]


def digest(data: Any) -> str:
    """A short text that stands for plain `data`."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]


def _rows_file(folder: Path, output: str) -> Path:
    """Named by a digest, since the output's own name may be as long as a name can be."""
    return folder / FOLDER / f"{digest(output)}.jsonl"


def _line(record: Record) -> str:
    return json.dumps(record.model_dump()) + "\n"
