"""Work through a batch, and write its report and its table of measurements."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from napari_microprep.engine.execution.cluster import active_client
from napari_microprep.engine.execution.job import Cancelled, Job, current_job, explain, inform, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.engine.table import Table, stacked
from napari_microprep.io.csv_tables import write_csv
from napari_microprep.io.listing import find_files
from napari_microprep.io.reading import is_image_path, read
from napari_microprep.io.writing import check_compression, format_of, write
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.journal import Journal, Record, save_rows, signature
from napari_microprep.workflow.batch.plan import ONLY_MEASURED, Item, list_items, mark_finished
from napari_microprep.workflow.batch.progress import Progress
from napari_microprep.workflow.history import active_steps
from napari_microprep.workflow.recipe import Recipe, keeper, measurements
from napari_microprep.workflow.recipe_format import steps_as_data, with_paths_changed

REPORT, MEASUREMENTS = "report.csv", "measurements.csv"
FORMATS = ("tif", "ome.tif", "ome.zarr", "png")
SMALL_BYTES = 32 << 20
"""Files up to this size run side by side, a core each; larger ones share all cores in turn."""


@dataclass
class Batch:
    """A recipe, its inputs and where the results go. `items` can be watched while it runs.

    Attributes
    ----------
    background
        "each", "mean", "stack" or a background's file; by default, what the recipe says.
    writing
        Options of ``write``.
    """

    recipe: Recipe
    sources: Sequence[str | os.PathLike[str]]
    folder: Path
    format: str = "tif"
    background: str | Path | None = None
    overwrite: bool = False
    writing: dict[str, Any] = field(default_factory=dict)
    items: list[Item] = field(default_factory=list)

    def run(self) -> None:
        """A bad file fails alone. The report is written even if the run is cancelled."""
        recipe, sharing = backgrounds.resolved(self.recipe, self.background)
        if not any(entry.enabled for entry in recipe.entries):
            raise ValueError("the recipe has no steps")
        if self.folder.is_file() or (self.folder.is_dir() and is_image_path(self.folder)):
            raise ValueError(f"{self.folder} is a file or an image, not a folder for the results")
        check_compression(
            format_of(Path(f".{self.format}")), self.writing.get("compression", "auto")
        )
        journal = Journal(self.folder)
        suffix = f".{self.format}" if active_steps(recipe.entries) else ONLY_MEASURED
        self.items = list_items(find_files(self.sources), journal, suffix)
        if all(item.status == "skipped" for item in self.items):
            raise ValueError(f"there are no images in {', '.join(map(str, self.sources))}")
        for name in (REPORT, MEASUREMENTS):
            if (self.folder / name).exists() and not (journal.path.exists() or self.overwrite):
                raise FileExistsError(f"{self.folder / name} exists and was not made by a batch")
        images = self._waiting()
        work = [_described(recipe), self.writing, sharing]
        work += [] if sharing == "each" else [sorted(item.signature for item in images)]
        mark_finished(images, journal, work, overwrite=self.overwrite)
        journal.start(
            Record(source=journal.key(i.source), output=i.output) for i in self._waiting()
        )
        try:
            if sharing != "each" and self._waiting():
                recipe = self._with_shared_background(recipe, sharing, images)
            self._process(recipe, journal)
        finally:
            for item in self._waiting():
                item.status = "cancelled"
            with replace(current_job() or Job(), stop=Event()).active():  # even if cancelled
                self._write_tables(journal)

    def summary(self) -> str:
        counts = Counter(item.status for item in self.items)
        return ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))

    def _waiting(self) -> list[Item]:
        return [item for item in self.items if item.status == "waiting"]

    def _with_shared_background(
        self, recipe: Recipe, sharing: backgrounds.Sharing, images: list[Item]
    ) -> Recipe:
        background = backgrounds.shared_background(recipe, sharing, images)
        if background is None:
            return recipe
        path = keeper(self.folder.absolute(), "batch")(".background", background.save)
        inform(f"The background of all images was saved as {Path(path).name}")
        return backgrounds.with_background(recipe, path)

    def _process(self, recipe: Recipe, journal: Journal) -> None:
        waiting = self._waiting()
        task = partial(_process_one, recipe, self.folder.absolute(), self.writing)
        # Only a Zarr can be written by several workers at once.
        whole_files = active_client() is not None and self.format != "ome.zarr"
        small = [item for item in waiting if whole_files or item.signature[0] <= SMALL_BYTES]
        large = [item for item in waiting if not whole_files and item.signature[0] > SMALL_BYTES]
        outer = current_job() or Job()
        progress = Progress(outer.on_progress, [item.signature[0] for item in small + large])

        def outcomes() -> Iterator[Record | str]:
            yield from map_tasks(task, small, label="Images", worker_readable=True)
            progress.follows_passes = True
            yield from map(task, large)

        job = outer.child()
        job.on_progress = progress.within_image
        with job.active():
            for item, outcome in zip(small + large, outcomes(), strict=True):
                if isinstance(outcome, str):
                    item.fail(outcome)
                else:
                    journal.add(outcome.model_copy(update={"source": journal.key(item.source)}))
                    item.status, item.messages = "done", outcome.messages
                progress.advance()

    def _write_tables(self, journal: Journal) -> None:
        rows = [
            (
                str(i.source),
                i.status,
                i.output if i.finished and i.is_saved else "",
                i.error,
                "; ".join(i.messages),
            )
            for i in self.items
        ]
        report = Table(("input", "status", "output", "error", "notes"), rows)
        write_csv(report, self.folder / REPORT, overwrite=True)
        names = Counter(item.source.name for item in self.items)
        tables = [
            (item.source.name if names[item.source.name] == 1 else str(item.source), table)
            for item in self.items
            if item.finished and (table := journal.table(item.output)) and table.columns
        ]
        if tables:
            write_csv(stacked("image", tables), self.folder / MEASUREMENTS, overwrite=True)
        elif (self.folder / MEASUREMENTS).exists():
            warn(f"{MEASUREMENTS} is from an earlier run: this one measured nothing")


def _process_one(recipe: Recipe, folder: Path, writing: dict[str, Any], item: Item) -> Record | str:
    """The record of the finished item, or why it failed."""
    target = folder / item.output
    with (current_job() or Job()).child().active() as job:
        try:
            image, result = read(item.source), None
            if item.is_saved:
                result = recipe(image)
                write(result, target, overwrite=True, **writing)
            if result is not None and isinstance(_last(recipe), Measurement):
                saved = read(target).raster  # quicker than filtering once more
                if (saved.shape, saved.dtype) == (result.shape, result.dtype):
                    result = result.replace(raster=saved)
            table = measurements(recipe, image, result)
            save_rows(folder, item.output, table)
            size = signature(target)[0] if item.is_saved else 0
        except Cancelled:
            raise
        except Exception as error:  # whatever one file does, the others go on
            return explain(error)
    return Record(
        source="",
        output=item.output,
        made_from=item.made_from,
        size=size,
        messages=job.messages(),
        columns=list(table.columns),
        rows=len(table.rows),
    )


def _last(recipe: Recipe) -> Declaration:
    return [entry.declaration for entry in recipe.entries if entry.enabled][-1]


def _described(recipe: Recipe) -> Any:
    """The recipe as data, with each file that it uses standing for its contents."""

    def contents(suffix: str, save: Callable[[Path], object]) -> str:
        with tempfile.TemporaryDirectory() as scratch:
            return Path(keeper(Path(scratch), "")(suffix, save)).name

    def stand_in(path: Path) -> Any:
        facts = signature(path)
        small = path.is_file() and facts[0] <= SMALL_BYTES
        return hashlib.sha256(path.read_bytes()).hexdigest() if small else facts

    entries = [entry for entry in recipe.entries if entry.enabled]
    return with_paths_changed(steps_as_data(entries, Files(keep=contents)), stand_in)
