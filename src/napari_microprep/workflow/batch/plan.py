"""Decide, for each input, its output's name and whether there is anything to do."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from napari_microprep.engine.execution.job import explain
from napari_microprep.io.reading import is_image_path, stem_of
from napari_microprep.workflow.batch.journal import Journal, digest, signature

Status = Literal["waiting", "done", "up to date", "skipped", "failed", "cancelled"]
ONLY_MEASURED = ".measured"
"""Stands in the journal for the suffix of an image that no step changes, and is not saved."""


@dataclass
class Item:
    """One input, and what has become of it."""

    source: Path
    status: Status = "waiting"
    output: str = ""
    error: str = ""
    messages: list[str] = field(default_factory=list)
    signature: list[int] = field(default_factory=list)
    made_from: str = ""

    @property
    def finished(self) -> bool:
        return self.status in ("done", "up to date")

    @property
    def is_saved(self) -> bool:
        return not self.output.endswith(ONLY_MEASURED)

    def fail(self, error: str) -> None:
        self.status, self.error = "failed", error


def list_items(files: Sequence[Path], journal: Journal, suffix: str) -> list[Item]:
    """An item per file, with its output named; what is no input is marked as skipped."""
    items = [Item(path) for path in files]
    folder = journal.folder.resolve()
    for item in items:
        path = item.source
        if path.parent.resolve() == folder and path.name in journal.records:
            item.status, item.messages = "skipped", ["a result of an earlier run"]
        elif not path.exists():
            item.fail(f"{path} does not exist")
        elif path.is_dir() and not is_image_path(path):
            item.fail(f"{path.name} is a folder, and not an OME-Zarr image")
        elif not is_image_path(path):
            item.status, item.messages = "skipped", ["not an image"]
        else:
            try:
                item.signature = signature(path)
            except OSError as error:
                item.fail(explain(error))
    _name_outputs([item for item in items if item.status == "waiting"], journal, suffix)
    return items


def _name_outputs(items: list[Item], journal: Journal, suffix: str) -> None:
    """An input keeps the name that it was given before, whatever files have come or gone."""
    folder = journal.folder.resolve()
    earlier = {
        record.source: name
        for name, record in journal.records.items()
        if name.removeprefix(stem_of(Path(name.removesuffix(ONLY_MEASURED)))) == suffix
    }
    inputs = {i.source.name.casefold() for i in items if i.source.parent.resolve() == folder}
    # Some file systems do not tell upper from lower case.
    taken = inputs | {name.casefold() for name in journal.records}
    for item in items:
        stem = stem_of(item.source)
        stem += "-processed" if f"{stem}{suffix}".casefold() in inputs else ""
        endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
        free = (name for end in endings if (name := stem + end + suffix).casefold() not in taken)
        item.output = earlier.get(journal.key(item.source)) or next(free)
        taken.add(item.output.casefold())


def mark_finished(items: Sequence[Item], journal: Journal, work: Any, *, overwrite: bool) -> None:
    """Mark what is up to date, and fail what would replace a file that is not ours.

    `work` is plain data that differs whenever the same input would give another result.
    """
    work_digest = digest(work)
    for item in items:
        item.made_from = digest([work_digest, item.signature])
        record, target = journal.records.get(item.output), journal.folder / item.output
        present = target.exists()
        as_left = record is not None and present and record.size == signature(target)[0]
        current = record is not None and record.made_from == item.made_from
        if record and current and (as_left or not record.size) and journal.table(item.output):
            item.status, item.messages = "up to date", record.messages
        elif present and not (overwrite or as_left or (record and not record.made_from)):
            why = "was changed after the batch made it" if record else "already exists"
            item.fail(f"{target.name} {why}; ask to overwrite it, or choose another folder")
