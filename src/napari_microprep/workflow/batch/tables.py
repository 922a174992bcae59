"""The CSV files of a batch: its report, its measurements, and their summary."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from napari_microprep.engine.execution.job import explain, warn
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Figure, LazyRows, Row, Table, stacked
from napari_microprep.io.csv_tables import write_csv
from napari_microprep.io.storage.atomic import free_name
from napari_microprep.workflow.batch.journal import Journal, Part
from napari_microprep.workflow.batch.ownership import has_stamp, is_ours, stamp
from napari_microprep.workflow.batch.plan import Item
from napari_microprep.workflow.batch.summary import Field, summary_of

REPORT, MEASUREMENTS, SUMMARY = "report.csv", "measurements.csv", "summary.csv"


def parts_of(tables: Iterable[tuple[int, Measurement, Table]]) -> list[Part]:
    """What the journal keeps of one image's tables, beside their rows."""
    return [
        Part(
            kind=measurement.name,
            step=number,
            columns=list(table.columns),
            rows=len(table.rows),
            figures=measurement.figures(table),
        )
        for number, measurement, table in tables
    ]


def figures_of(parts: Sequence[Part]) -> dict[str, Figure]:
    """The figures of all steps. A heading that two steps use says which step it is from."""
    uses = Counter(heading for part in parts for heading in part.figures)
    return {
        heading if uses[heading] == 1 else f"{heading} (step {part.step})": figure
        for part in parts
        for heading, figure in part.figures.items()
    }


def adopt_earlier_tables(journal: Journal, *, overwrite: bool) -> None:
    """Refuse a folder whose tables no batch wrote. The first release did not stamp its own."""
    if has_stamp(journal.folder, REPORT):
        return
    for name in (REPORT, MEASUREMENTS):
        if (journal.folder / name).exists():
            if not (journal.path.exists() or overwrite):
                raise FileExistsError(f"{journal.folder / name} exists and was not made by a batch")
            stamp(journal.folder, name)


def write_tables(items: Sequence[Item], journal: Journal, *, overwrite: bool) -> list[str]:
    """Write each table, whatever becomes of the others. Returns why some could not be written."""
    tables, folder = _measured(items, journal), journal.folder
    for path in sorted(folder.glob("*.csv")):
        if path.name not in (REPORT, *tables) and has_stamp(folder, path.name):
            warn(f"{path.name} is from an earlier run: this one did not measure that")
    return [
        problem
        for name, table in {REPORT: _report(items), **tables}.items()
        if (problem := _write(table, folder / name, overwrite=overwrite))
    ]


def _write(table: Table, path: Path, *, overwrite: bool) -> str | None:
    try:
        if path.exists() and not (overwrite or is_ours(path.parent, path.name)):
            write_csv(table, other := free_name(path))
            return f"{path.name} is not as a batch left it, so the new table is {other.name}"
        write_csv(table, path, overwrite=True)
        stamp(path.parent, path.name)
    except OSError as error:
        return explain(error)
    return None


def _report(items: Sequence[Item]) -> Table:
    rows = [
        (
            f"{item.source} {item.series_name}".rstrip(),
            item.status,
            item.output if item.finished and item.is_saved else "",
            item.error,
            "; ".join("Warning: " * (text in item.warnings) + text for text in item.messages),
        )
        for item in items
    ]
    return Table(("input", "status", "output", "error", "notes"), rows)


def _measured(items: Sequence[Item], journal: Journal) -> dict[str, Table]:
    names = Counter(item.name for item in items)
    whole, fields, kinds = [], [], defaultdict(list)
    for item in items:
        if not (item.finished and (table := journal.table(item.output)) and table.columns):
            continue
        name = item.name if names[item.name] == 1 else f"{item.source} {item.series_name}".rstrip()
        record = journal.records[item.output]
        whole.append((name, table))
        fields.append(Field(name, figures_of(record.parts), item.group, record.has_scale))
        for kind, own in _by_kind(table, record.parts).items():
            kinds[f"{kind}.csv"].append((name, own))
    tables = {name: stacked("image", each) for name, each in kinds.items()}
    if any(field.figures for field in fields):
        tables[SUMMARY] = summary_of(fields)
    return {MEASUREMENTS: stacked("image", whole), **tables} if whole else {}


def _by_kind(table: Table, parts: Sequence[Part]) -> dict[str, Table]:
    def rows(start: int, part: Part) -> Iterator[Row]:
        places = [table.columns.index(column) for column in part.columns]
        for row in islice(table.rows, start, start + part.rows):
            yield [row[place] for place in places]

    steps, start = defaultdict(list), 0
    for part in parts:
        own = LazyRows.streamed(part.rows, partial(rows, start, part))
        steps[part.kind].append((str(part.step), Table(tuple(part.columns), own)))
        start += part.rows
    return {k: each[0][1] if len(each) == 1 else stacked("step", each) for k, each in steps.items()}
