"""Work through a batch, and save its results."""

from __future__ import annotations

import hashlib
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from napari_microprep.engine.execution.job import Job, current_job
from napari_microprep.engine.paths import is_address
from napari_microprep.engine.steps.declaration import did_you_mean
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.filters.illumination.background import Background
from napari_microprep.io.reading import is_image_path
from napari_microprep.io.storage.atomic import tidy_up
from napari_microprep.io.writing import check_compression, format_of, write
from napari_microprep.workflow.batch.attempts import SMALL_BYTES, helped_with
from napari_microprep.workflow.batch.cautions import warn_of
from napari_microprep.workflow.batch.journal import (
    FOLDER,
    Journal,
    Record,
    files_in,
    save_parts,
    signature,
)
from napari_microprep.workflow.batch.outputs import any_of, mark_finished, name_outputs
from napari_microprep.workflow.batch.ownership import has_stamp, is_ours, sole_use, stamping
from napari_microprep.workflow.batch.plan import Item, waiting
from napari_microprep.workflow.batch.summary import FieldFigures
from napari_microprep.workflow.batch.tables import (
    REPORT,
    adopt_earlier_tables,
    fields_of,
    tables_of,
    write_tables,
)
from napari_microprep.workflow.batch.work import BatchWork
from napari_microprep.workflow.chain import measured
from napari_microprep.workflow.history import active_steps
from napari_microprep.workflow.image_parts import image_parts
from napari_microprep.workflow.recipe import Recipe, keeper
from napari_microprep.workflow.recipe_format import steps_as_data, with_paths_changed

FORMATS = ("tif", "ome.tif", "ome.zarr", "png")


@dataclass
class Batch(BatchWork):
    """A recipe, its inputs and where the results go.

    Attributes
    ----------
    save
        The names of the results to save; by default the last result, if any step makes one.
    writing
        Options of ``write``.
    table_format
        Of the tables that have a row for each object or phase.
    fields, problems
        After a run: the figures of each image, and why some tables could not be written.
    """

    folder: Path
    format: str = "tif"
    _: KW_ONLY
    save: Sequence[str | None] | None = None
    overwrite: bool = False
    writing: dict[str, Any] = field(default_factory=dict)
    table_format: str = "csv"
    fields: list[FieldFigures] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def run(self) -> None:
        """A bad file fails alone. The tables are written even if the run is cancelled."""
        self._check()
        with sole_use(self.folder), helped_with(self.files):
            journal = Journal(self.folder)
            adopt_earlier_tables(journal, overwrite=self.overwrite)
            self._tidy_up()
            self.list_items(partial(_is_result, journal))
            is_read = any_of(self.files_read())
            self._plan(journal, is_read)
            try:
                self._process(journal)
            finally:
                for item in waiting(self.items):
                    item.status = "cancelled"
                self._tidy_up()
                with replace(current_job() or Job(), stop=Event()).active():  # even if cancelled
                    self._write_tables(journal, is_read)
        warn_of(self.items, REPORT)

    def summary(self) -> str:
        counts = Counter(item.status for item in self.items)
        text = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
        has_rois = any(part.kind == "ROI" for part in image_parts(self.recipe.entries))
        return text + " (only inside the ROIs of the recipe)" * has_rois

    def kept(self, background: Background) -> str:
        return keeper(self.folder.absolute(), "batch")(".background", background.save)

    def _check(self) -> None:
        if not any(entry.enabled for entry in self.steps.entries):
            raise ValueError("the recipe has no steps")
        if self.folder.is_file() or (self.folder.is_dir() and is_image_path(self.folder)):
            raise ValueError(f"{self.folder} is a file or an image, not a folder for the results")
        names = self.steps.names
        if unknown := [name for name in self.save or () if name and name not in names]:
            hint = did_you_mean(unknown[0], names) if names else "it names none, with 'as'"
            raise ValueError(f"the recipe has no result called {unknown[0]!r}; {hint}")
        kind = format_of(Path(f".{self.format}"))
        check_compression(kind, self.writing.get("compression", "auto"))
        are_no_images = (path.is_file() and not is_image_path(path) for path in self.files)
        if all(are_no_images) and not any(map(is_address, self.sources)):
            raise self.no_images()

    def _tidy_up(self) -> None:
        """Delete what a killed process left unfinished, and put back what it had moved aside."""
        tidy_up(self.folder)
        tidy_up(self.folder / FOLDER)

    def _plan(self, journal: Journal, is_read: Callable[[Path], bool]) -> None:
        """Name the outputs, mark those that need no work, and claim the others."""
        last = [None] if active_steps(self.steps.entries) else []
        results = list(dict.fromkeys(last if self.save is None else self.save))
        name_outputs(waiting(self.items), journal, f".{self.format}", results, is_read)
        common = [_described(self.steps), self.writing, self.sharing, results]
        work = {
            name: common + [sorted(item.signature for item in group)] * self.shares_anything()
            for name, group in self.groups.items()
        }
        mark_finished(waiting(self.items), journal, work, overwrite=self.overwrite)
        journal.start(_record(item) for item in waiting(self.items))

    def _process(self, journal: Journal) -> None:
        task = partial(_process_one, self.folder.absolute(), self.writing, self.overwrite)
        with closing(self.results(task)) as results:
            for item, found in results:
                said = item.said.notes + item.said.warnings
                more = {"messages": said, "warnings": item.said.warnings, **found}
                journal.add(_record(item, made_from=item.made_from, **more))

    def _write_tables(self, journal: Journal, is_read: Callable[[Path], bool]) -> None:
        self.fields = fields_of(self.items, journal)
        tables = tables_of(self.items, self.fields, journal, f".{self.table_format}")
        self.problems = write_tables(tables, self.folder, is_read, overwrite=self.overwrite)


def _is_result(journal: Journal, path: Path) -> bool:
    record = journal.records.get(path.name)  # version 1 may have no stamps
    is_known = has_stamp(journal.folder, path.name) or bool(record and record.version == 1)
    return is_known and is_image_path(path) and path.parent.resolve() == journal.folder.resolve()


def _record(item: Item, **more: Any) -> Record:
    saved = list(item.saved.values())
    return Record(source=item.key, output=item.output, saved=saved, **more)


def _process_one(
    folder: Path, writing: dict[str, Any], overwrite: bool, recipe: Recipe, item: Item
) -> dict[str, Any]:
    """Save the results and the rows of `item`. Returns what its record must know of them."""
    chain = recipe.run(item.read(recipe), item.saved, measuring=True)
    for result, name in item.saved.items():
        with stamping(folder, name):
            may_replace = overwrite or is_ours(folder, name)
            write(chain.result(result), folder / name, overwrite=may_replace, **writing)
    parts = save_parts(folder, item.output, measured(chain))
    return {"parts": parts, "has_scale": chain.result().pixel_size is not None}


def _described(recipe: Recipe) -> Any:
    """The recipe as data, with each file that it uses standing for its contents."""

    def contents(suffix: str, save: Callable[[Path], object]) -> str:
        with tempfile.TemporaryDirectory() as scratch:
            return Path(keeper(Path(scratch), "")(suffix, save)).name

    def stand_in(path: Path) -> Any:
        facts = signature(files_in(path))
        small = path.is_file() and facts[0] <= SMALL_BYTES
        return hashlib.sha256(path.read_bytes()).hexdigest() if small else facts

    entries = [entry for entry in recipe.entries if entry.enabled]
    return with_paths_changed(steps_as_data(entries, Files(keep=contents)), stand_in)
