"""Work through a batch."""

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

from napari_microprep.engine.execution.cluster import ClusterError, active_client
from napari_microprep.engine.execution.job import (
    Cancelled,
    Job,
    current_job,
    explain,
    inform,
    warn,
    without_counts,
)
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Measurement
from napari_microprep.io.listing import find_files
from napari_microprep.io.reading import is_image_path, read
from napari_microprep.io.writing import check_compression, format_of, write
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.cautions import warn_of
from napari_microprep.workflow.batch.groups import group_pattern, sort_into_groups
from napari_microprep.workflow.batch.journal import Journal, Record, files_in, save_rows, signature
from napari_microprep.workflow.batch.ownership import is_ours, sole_use, stamp
from napari_microprep.workflow.batch.plan import ONLY_MEASURED, Item, list_items, mark_finished
from napari_microprep.workflow.batch.progress import Progress
from napari_microprep.workflow.batch.tables import adopt_earlier_tables, parts_of, write_tables
from napari_microprep.workflow.history import active_steps
from napari_microprep.workflow.image_parts import image_parts
from napari_microprep.workflow.recipe import Recipe, as_one_table, keeper, measured
from napari_microprep.workflow.recipe_format import steps_as_data, with_paths_changed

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
    series
        The index or the name of the image in each file, or "all".
    group
        The part of their names by which the inputs are grouped; see `group_pattern`.
    dark
        The camera's offset, or the file of a dark frame, for the illumination step.
    problems
        Why some of the tables could not be written.
    """

    recipe: Recipe
    sources: Sequence[str | os.PathLike[str]]
    folder: Path
    format: str = "tif"
    background: str | Path | None = None
    overwrite: bool = False
    writing: dict[str, Any] = field(default_factory=dict)
    series: int | str | None = None
    group: str | None = None
    dark: str | None = None
    items: list[Item] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def run(self) -> None:
        """A bad file fails alone. The report is written even if the run is cancelled."""
        recipe, sharing = backgrounds.resolved(self.recipe, self.background, self.dark)
        files = find_files(self.sources)
        self._check(recipe, files)
        with sole_use(self.folder):
            journal = Journal(self.folder)
            adopt_earlier_tables(journal, overwrite=self.overwrite)
            groups = self._plan(recipe, sharing, files, journal)
            try:
                for group in groups.values():
                    if _waiting(group):
                        self._process(self._for_group(recipe, sharing, group), group, journal)
            finally:
                for item in _waiting(self.items):
                    item.status = "cancelled"
                with replace(current_job() or Job(), stop=Event()).active():  # even if cancelled
                    self.problems = write_tables(self.items, journal, overwrite=self.overwrite)
        warn_of(self.items)

    def summary(self) -> str:
        counts = Counter(item.status for item in self.items)
        text = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
        has_rois = any(part.kind == "ROI" for part in image_parts(self.recipe.entries))
        return text + " (only inside the ROIs of the recipe)" * has_rois

    def _check(self, recipe: Recipe, files: Sequence[Path]) -> None:
        if not any(entry.enabled for entry in recipe.entries):
            raise ValueError("the recipe has no steps")
        if self.folder.is_file() or (self.folder.is_dir() and is_image_path(self.folder)):
            raise ValueError(f"{self.folder} is a file or an image, not a folder for the results")
        kind = format_of(Path(f".{self.format}"))
        check_compression(kind, self.writing.get("compression", "auto"))
        if self.group:
            group_pattern(self.group)
        if all(path.is_file() and not is_image_path(path) for path in files):
            raise self._no_images()

    def _no_images(self) -> ValueError:
        return ValueError(f"there are no images in {', '.join(map(str, self.sources))}")

    def _plan(
        self, recipe: Recipe, sharing: backgrounds.Sharing, files: Sequence[Path], journal: Journal
    ) -> dict[str, list[Item]]:
        """The images by their group, with those marked that need no work."""
        suffix = f".{self.format}" if active_steps(recipe.entries) else ONLY_MEASURED
        self.items = list_items(files, journal, suffix, self.series)
        if all(item.status == "skipped" for item in self.items):
            raise self._no_images()
        groups = sort_into_groups(_waiting(self.items), self.group)
        common = [_described(recipe), self.writing, sharing]
        work = {
            name: common + [sorted(item.signature for item in group)] * (sharing != "each")
            for name, group in groups.items()
        }
        mark_finished(_waiting(self.items), journal, work, overwrite=self.overwrite)
        journal.start(
            Record(source=journal.key(item.source, item.series), output=item.output)
            for item in _waiting(self.items)
        )
        if len(self.items) > 1:
            for part in image_parts(recipe.entries):
                warn(f"{part} was made for one image, and is used for all of them")
        return groups

    def _for_group(self, recipe: Recipe, sharing: backgrounds.Sharing, group: list[Item]) -> Recipe:
        """`recipe` with the background that the images of `group` share, if they share one."""
        if sharing == "each":
            return recipe
        with without_counts() as job:
            background = backgrounds.shared_background(recipe, sharing, group)
            if background is not None:
                path = keeper(self.folder.absolute(), "batch")(".background", background.save)
                whose = f"the group {group[0].group}" if self.group else "all images"
                inform(f"The background of {whose} was saved as {Path(path).name}")
        for item in _waiting(group):  # it concerns each of them, so report.csv says it too
            item.messages = item.warnings = job.all_warnings()
        return recipe if background is None else backgrounds.with_background(recipe, path)

    def _process(self, recipe: Recipe, group: list[Item], journal: Journal) -> None:
        waiting, folder = _waiting(group), self.folder.absolute()
        task = partial(_process_one, recipe, folder, self.writing, self.overwrite)
        # Only a Zarr can be written by several workers at once.
        whole_files = active_client() is not None and self.format != "ome.zarr"
        small = [item for item in waiting if whole_files or item.signature[0] <= SMALL_BYTES]
        large = [item for item in waiting if not whole_files and item.signature[0] > SMALL_BYTES]
        outer = current_job() or Job()
        progress = Progress(outer.on_progress, [item.signature[0] for item in small + large])

        def outcomes() -> Iterator[Record | str]:
            yield from map_tasks(
                task, small, label="Images", worker_readable=True, on_crash=backgrounds.crashed
            )
            progress.follows_passes = True
            yield from map(task, large)

        job = outer.child()
        job.on_progress = progress.within_image
        with job.active():
            for item, outcome in zip(small + large, outcomes(), strict=True):
                if isinstance(outcome, str):
                    item.fail(outcome)
                else:
                    source = journal.key(item.source, item.series)
                    journal.add(outcome.model_copy(update={"source": source}))
                    item.messages, item.warnings = outcome.messages, outcome.warnings
                    item.status = "done"
                progress.advance()


def _waiting(items: Sequence[Item]) -> list[Item]:
    return [item for item in items if item.status == "waiting"]


def _process_one(
    recipe: Recipe, folder: Path, writing: dict[str, Any], overwrite: bool, item: Item
) -> Record | str:
    """The record of the finished item, or why it failed."""
    target = folder / item.output
    with (current_job() or Job()).child().active() as job:
        try:
            image, result = item.read(recipe), None
            if item.is_saved:
                result = recipe(image)
                write(
                    result, target, overwrite=overwrite or is_ours(folder, item.output), **writing
                )
                stamp(folder, item.output)
            if result is not None and isinstance(_last(recipe), Measurement):
                with Job().active():  # reading our own result has nothing to tell
                    saved = read(target).raster  # quicker than filtering once more
                if (saved.shape, saved.dtype) == (result.shape, result.dtype):
                    result = result.replace(raster=saved)
            tables = measured(recipe, image, result)
            save_rows(folder, item.output, table := as_one_table(tables))
            return Record(
                source="",
                output=item.output,
                made_from=item.made_from,
                size=signature(files_in(target))[0] if item.is_saved else 0,
                columns=list(table.columns),
                rows=len(table.rows),
                parts=parts_of(tables),
                has_scale=(result or image).pixel_size is not None,
                messages=[*item.messages, *job.messages()],
                warnings=[*item.warnings, *job.all_warnings()],
            )
        except (Cancelled, ClusterError):
            raise
        except Exception as error:  # whatever one file does, the others go on
            return explain(error)


def _last(recipe: Recipe) -> Declaration:
    return [entry.declaration for entry in recipe.entries if entry.enabled][-1]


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
