"""Decide, for each input, its output's name and whether there is anything to do."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from napari_microprep.engine.execution.job import EXPECTED_ERRORS, explain
from napari_microprep.engine.image import Image
from napari_microprep.filters.extent.steps import DataBar
from napari_microprep.io.reading import (
    files_of,
    identity_of,
    is_image_path,
    list_series,
    open_image,
    stem_of,
)
from napari_microprep.workflow.batch.journal import Journal, Record, digest, files_in, signature
from napari_microprep.workflow.batch.ownership import has_stamp, is_ours, stamp
from napari_microprep.workflow.history import active_steps
from napari_microprep.workflow.recipe import Recipe

Status = Literal["waiting", "done", "up to date", "skipped", "failed", "cancelled"]
ALL_SERIES = "all"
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
    warnings: list[str] = field(default_factory=list)
    """Those of the `messages` that are warnings."""
    signature: list[int] = field(default_factory=list)
    made_from: str = ""
    series: int | None = None
    series_name: str = ""
    files: tuple[Path, ...] = ()
    group: str = ""

    @property
    def name(self) -> str:
        return f"{self.source.name} {self.series_name}".rstrip()

    def read(self, recipe: Recipe) -> Image:
        """The image, with no word of a data bar if `recipe` sets one."""
        sets_bar = any(isinstance(step, DataBar) for step in active_steps(recipe.entries))
        return open_image(self.source, self.series, look_for_bar=not sets_bar)

    @property
    def finished(self) -> bool:
        return self.status in ("done", "up to date")

    @property
    def is_saved(self) -> bool:
        return not self.output.endswith(ONLY_MEASURED)

    def fail(self, error: str) -> None:
        self.status, self.error = "failed", error


def list_items(
    files: Sequence[Path], journal: Journal, suffix: str, series: int | str | None = None
) -> list[Item]:
    """An item per image, with its output named; what is no input is marked as skipped.

    `series` is the index or the name of the image in each file, or `ALL_SERIES`.
    """
    items: list[Item] = []
    first_of_set: dict[Hashable, Item] = {}
    for path in files:
        for item in _items_of(path, journal, series):
            if item.status == "waiting":
                first = first_of_set.setdefault(identity_of(path, item.series), item)
                if first is not item:
                    item.status, item.messages = "skipped", [f"a part of {first.name}"]
            items.append(item)
    _name_outputs([item for item in items if item.status == "waiting"], journal, suffix)
    return items


def _items_of(path: Path, journal: Journal, series: int | str | None) -> list[Item]:
    item = Item(path)
    if path.name in journal.records and path.parent.resolve() == journal.folder.resolve():
        item.status, item.messages = "skipped", ["a result of an earlier run"]
    elif not path.exists():
        item.fail(f"{path} does not exist")
    elif path.is_dir() and not is_image_path(path):
        item.fail(f"{path.name} is a folder, and not an OME-Zarr image")
    elif not is_image_path(path):
        item.status, item.messages = "skipped", ["not an image"]
    else:
        try:
            item.files = files_of(path)
            item.signature = signature(file for member in item.files for file in files_in(member))
            return [item] if series is None else _for_series(item, series)
        except EXPECTED_ERRORS as error:
            item.fail(explain(error))
    return [item]


def _for_series(item: Item, wanted: int | str) -> list[Item]:
    found = list_series(item.source)
    if wanted == ALL_SERIES:
        chosen = [series for series in found if series.kind == "image"]
        if len(chosen) < 2:
            return [item]
    elif not (chosen := [series for series in found if wanted in (series.index, series.name)]):
        raise ValueError(f"{item.source.name} has no image {wanted!r}: see microprep info")
    return [replace(item, series=s.index, series_name=s.name or str(s.index)) for s in chosen]


def _name_outputs(items: list[Item], journal: Journal, suffix: str) -> None:
    """An input keeps the name that it was given before, whatever files have come or gone."""
    folder = journal.folder.resolve()
    earlier = {
        record.source: name
        for name, record in journal.records.items()
        if name.removeprefix(stem_of(Path(name.removesuffix(ONLY_MEASURED)))) == suffix
    }
    members = {file for item in items for file in item.files}
    inputs = {file.name.casefold() for file in members if file.parent.resolve() == folder}
    # Some file systems do not tell upper from lower case.
    taken = inputs | {name.casefold() for name in journal.records}
    for item in items:
        stem = stem_of(item.source) + re.sub(r"[^\w-]+", "-", f" {item.series_name}".rstrip())[:60]
        stem += "-processed" if f"{stem}{suffix}".casefold() in inputs else ""
        endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
        free = (name for end in endings if (name := stem + end + suffix).casefold() not in taken)
        item.output = earlier.get(journal.key(item.source, item.series)) or next(free)
        taken.add(item.output.casefold())


def mark_finished(
    items: Sequence[Item], journal: Journal, work: Mapping[str, Any], *, overwrite: bool
) -> None:
    """Mark what is up to date, and fail what would replace a file that is not ours.

    For each group, `work` is plain data that changes whenever an input would give another result.
    """
    digests = {group: digest(data) for group, data in work.items()}
    for item in items:
        item.made_from = digest([digests[item.group], item.signature])
        record, target = journal.records.get(item.output), journal.folder / item.output
        present = target.exists()
        unstamped = present and not has_stamp(journal.folder, item.output)
        # The first release knew its results only by their size.
        if (
            unstamped
            and record
            and record.made_from
            and record.size == signature(files_in(target))[0]
        ):
            stamp(journal.folder, item.output)
        as_left = present and is_ours(journal.folder, item.output)
        if record and _is_current(record, item, journal) and (as_left or not record.size):
            item.status = "up to date"
            item.messages, item.warnings = record.messages, record.warnings
        elif present and not (overwrite or as_left):
            made = has_stamp(journal.folder, item.output) or (record and record.made_from)
            why = "was changed after the batch made it" if made else "already exists"
            item.fail(f"{target.name} {why}; ask to overwrite it, or choose another folder")


def _is_current(record: Record, item: Item, journal: Journal) -> bool:
    has_tables = journal.table(item.output) is not None and bool(record.parts or not record.columns)
    return record.made_from == item.made_from and has_tables
