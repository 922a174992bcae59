"""What earlier runs made in an output folder, so that a run redoes only what it must.

One JSON line is added per event, so a run that is killed loses nothing that it had finished.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from napari_microprep.engine.execution.job import Messages
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table, stacked
from napari_microprep.engine.tally import Tally
from napari_microprep.io.listing import relative_name
from napari_microprep.io.storage.atomic import atomic
from napari_microprep.workflow.batch.stored_rows import Block, store, stored

FOLDER = ".microprep-batch"
VERSION = 2


class MeasuredPart(BaseModel):
    """The rows that one measuring step gave, and its figures for the summary."""

    kind: str
    step: int
    columns: list[str]
    blocks: list[Block] = []
    figures: dict[str, Figure] = {}


class Record(BaseModel):
    """The name `output` belongs to `source`. Until it is finished, `made_from` is empty.

    Attributes
    ----------
    made_from
        A digest of the input, the recipe and the options.
    saved
        The files of its results.
    warnings
        Those of the `messages` that are warnings.
    size, columns
        In version 1: the bytes of the output, and the heading of all its rows.
    """

    version: int = VERSION
    source: str
    output: str
    saved: list[str] = []
    made_from: str = ""
    messages: list[str] = []
    warnings: list[str] = []
    parts: list[MeasuredPart] = []
    has_scale: bool = False
    size: int = 0
    columns: list[str] = []

    def said(self) -> Messages:
        notes = (text for text in self.messages if text not in self.warnings)
        return Messages(tuple(notes), tuple(self.warnings))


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

    def key(self, source: Path, part: int | str | None = None) -> str:
        """How records name `source`: relative, so that inputs and results can move together."""
        return relative_name(source, self.folder) + ("" if part is None else f"//{part}")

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

    def has_rows(self, record: Record) -> bool:
        """False if the file of its measurements has been lost."""
        return not record.parts or _rows_file(self.folder, record.output).exists()

    def parts(self, record: Record) -> list[tuple[MeasuredPart, Table]]:
        """The table of each measuring step of a finished output."""
        path = _rows_file(self.folder, record.output)
        return [(p, Table(tuple(p.columns), stored(path, p.blocks))) for p in record.parts]

    def table(self, output: str) -> Table:
        """All measurements of a finished output. Version 1 has a line of JSON for each row."""
        if (record := self.records[output]).version > 1:
            return whole_table(self.parts(record))
        path = _rows_file(self.folder, output).with_suffix(".jsonl")
        lines = path.read_bytes().splitlines() if path.exists() else []
        return Table(tuple(record.columns), list(map(json.loads, lines)))


def whole_table(parts: Sequence[tuple[MeasuredPart, Table]]) -> Table:
    """Of several tables, a first column says which measurement each row is from."""
    named = [(f"{part.kind} (step {part.step})", table) for part, table in parts]
    return named[0][1] if len(named) == 1 else stacked("measurement", named)


def save_parts(
    folder: Path, output: str, tables: Sequence[tuple[int, Measurement, Table]]
) -> list[MeasuredPart]:
    """Keep the tables of one output, each after the number and the declaration of its step."""
    if not tables:
        return []
    with atomic(_rows_file(folder, output), overwrite=True) as path, path.open("wb") as file:
        return [
            MeasuredPart(
                kind=measurement.name,
                step=number,
                columns=list(table.columns),
                blocks=store(table, file),
                figures=measurement.figures(table),
            )
            for number, measurement, table in tables
        ]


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
    return folder / FOLDER / f"{digest(output)}.rows"


def _line(record: Record) -> str:
    return json.dumps(record.model_dump(), default=Tally.to_data) + "\n"
