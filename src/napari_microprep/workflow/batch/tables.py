"""The tables of a batch: its report, its measurements, and their summary."""

from __future__ import annotations

import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari_microprep.engine.execution.job import explain, inform
from napari_microprep.engine.pooling import Figure
from napari_microprep.engine.table import NOTES, Cell, Table, stacked, stacked_after, with_notes
from napari_microprep.io.csv_tables import TABLE_FORMATS, write_table
from napari_microprep.io.storage.atomic import atomic, free_name
from napari_microprep.workflow.batch.journal import Journal, MeasuredPart, Record, whole_table
from napari_microprep.workflow.batch.ownership import has_stamp, is_ours, stamp, stamping
from napari_microprep.workflow.batch.plan import Item, distinct_names
from napari_microprep.workflow.batch.summary import (
    FieldFigures,
    compared,
    groups_table,
    label_cells,
    summary_of,
)

REPORT, SUMMARY, GROUPS = "report.csv", "summary.csv", "groups.csv"
MEASUREMENTS = "measurements"


def figures_of(steps: Iterable[tuple[int, Mapping[str, Figure]]]) -> dict[str, Figure]:
    """The figures of several numbered steps. A heading that two use says which it is from."""
    found = [(step, *each) for step, figures in steps for each in figures.items()]
    uses = Counter(heading for _, heading, _ in found)
    return {
        heading if uses[heading] == 1 else f"{heading} (step {step})": figure
        for step, heading, figure in found
    }


def adopt_earlier_tables(journal: Journal, *, overwrite: bool) -> None:
    """Refuse a folder whose tables no batch wrote. Journals without stamps vouch for their own."""
    if has_stamp(journal.folder, REPORT):
        return
    has_no_stamps = any(record.version == 1 for record in journal.records.values())
    for name in (REPORT, f"{MEASUREMENTS}.csv"):
        if (path := journal.folder / name).exists():
            if has_no_stamps:
                stamp(journal.folder, name, path)
            elif not overwrite:
                raise FileExistsError(f"{path} exists and was not made by a batch")


def fields_of(items: Sequence[Item], journal: Journal) -> list[FieldFigures]:
    """The figures of those `items` that were measured."""
    return [
        FieldFigures(
            name,
            figures_of((part.step, part.figures) for part in record.parts),
            item.group,
            record.has_scale,
            item.labels,
            item.said,
        )
        for item, name, record in _measured(items, journal)
    ]


def _measured(items: Sequence[Item], journal: Journal) -> list[tuple[Item, str, Record]]:
    found = [item for item in items if item.finished and journal.records[item.output].parts]
    names = distinct_names(found)
    return [(i, name, journal.records[i.output]) for i, name in zip(found, names, strict=True)]


def tables_of(
    items: Sequence[Item], fields: Sequence[FieldFigures], journal: Journal, suffix: str
) -> dict[str, Table]:
    """By the names of their files. Those with a row for each object or phase end in `suffix`."""
    measured, whole, kinds = _measured(items, journal), [], defaultdict(list)
    for item, name, record in measured:
        parts = journal.parts(record)
        whole.append(_noted(item, name, whole_table(parts)))
        for kind, table in _by_kind(parts).items():
            kinds[kind + suffix].append(_noted(item, name, table))
    tables = {name: stacked_after(each) for name, each in kinds.items()}
    if any(len(record.parts) > 1 for _, _, record in measured):
        tables[MEASUREMENTS + suffix] = stacked_after(whole)
    elif tables:
        tables[MEASUREMENTS + suffix] = next(iter(tables.values()))
    if any(field.figures for field in fields):
        tables[SUMMARY] = summary_of(fields)
        if groups := compared(fields):
            tables[GROUPS] = groups_table(groups)
    return {REPORT: _report(items), **tables}


def _noted(item: Item, name: str, table: Table) -> tuple[Mapping[str, Cell], Table]:
    labels = label_cells(item.labels, (*table.columns, "image", NOTES))
    return {"image": name, **labels}, with_notes(replace(table, messages=item.said))


def _by_kind(parts: Sequence[tuple[MeasuredPart, Table]]) -> dict[str, Table]:
    steps = defaultdict(list)
    for part, table in parts:
        steps[part.kind].append((str(part.step), table))
    return {k: each[0][1] if len(each) == 1 else stacked("step", each) for k, each in steps.items()}


def _report(items: Sequence[Item]) -> Table:
    labels = list(dict.fromkeys(name for item in items for name in item.labels))
    rows = [
        (
            f"{item.source.parent}{os.sep}{item.name}",
            item.status,
            "; ".join(item.saved.values()) if item.finished else "",
            item.error,
            str(item.said),
            *map(item.labels.get, labels),
        )
        for item in items
    ]
    return Table(("input", "status", "output", "error", "notes", *labels), rows)


def write_tables(
    tables: Mapping[str, Table], folder: Path, is_read: Callable[[Path], bool], *, overwrite: bool
) -> list[str]:
    """Write each table, whatever becomes of the others. Returns why some could not be written."""
    for path in sorted(path for kind in TABLE_FORMATS for path in folder.glob(f"*.{kind}")):
        if path.name not in tables and has_stamp(folder, path.name):
            inform(f"{path.name} is from an earlier run: this one did not measure that")
    problems: list[str] = []
    written: dict[int, Path] = {}
    for name, table in tables.items():
        path, twin = folder / name, written.get(id(table))
        if path.exists() and (is_read(path) or not (overwrite or is_ours(folder, name))):
            why = "is one of the inputs" if is_read(path) else "is not as a batch left it"
            path = free_name(path)
            problems.append(f"{name} {why}, so the new table is {path.name}")
        save = partial(_copy, twin) if twin else partial(write_table, table)
        try:
            with stamping(folder, name if path.name == name else None):
                save(path, overwrite=True)
            written[id(table)] = path
        except OSError as error:
            problems.append(explain(error))
    return problems


def _copy(source: Path, path: Path, *, overwrite: bool) -> None:
    with atomic(path, overwrite=overwrite) as temporary:
        shutil.copyfile(source, temporary)
