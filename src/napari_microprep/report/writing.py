"""Examine each image, and write the report."""

from __future__ import annotations

import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.cluster import ClusterError
from napari_microprep.engine.execution.job import (
    Cancelled,
    Job,
    counts_as_warnings,
    current_job,
    explain,
    inform,
    warn,
    without_counts,
)
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import user_path
from napari_microprep.io.listing import find_files
from napari_microprep.io.storage.atomic import atomic, check_target
from napari_microprep.report import contents
from napari_microprep.report.batch_sections import Examined
from napari_microprep.report.findings import Findings, examine
from napari_microprep.report.page import page
from napari_microprep.report.pictures import THUMBNAIL, Detail
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.groups import sort_into_groups
from napari_microprep.workflow.batch.journal import Journal
from napari_microprep.workflow.batch.plan import ONLY_MEASURED, Item, list_items
from napari_microprep.workflow.batch.progress import Progress
from napari_microprep.workflow.image_parts import image_parts
from napari_microprep.workflow.recipe import Recipe

ALL_IN_FULL, EXAMPLES, WITH_PICTURES = 8, 2, 200
"""Up to the first number, every image has a chapter. Of more, only the examples have."""
_SIDE_ALONE, _SIDE_IN_BATCH = 1400, 720
_SMALL_BYTES = 8 << 20
"""Files up to this size run side by side. Each keeps its filtered pixels in memory."""
_SHARING = {"mean": "the mean of their own", "stack": "estimated from them together"}


def write_report(
    recipe: Recipe | str | os.PathLike[str],
    images: Any,
    path: str | os.PathLike[str],
    *,
    background: str | os.PathLike[str] | None = None,
    group: str | None = None,
    overwrite: bool = False,
) -> None:
    """Run a recipe on one image or on many, and write what it finds as one HTML file.

    The file holds its own pictures, needs no network, and stays under 10 MB. Phases get their
    shares, map, grain sizes, liberation and association, and labelled objects their counts,
    outlines and distributions, whether or not the recipe lists each of these measurements.

    Parameters
    ----------
    recipe
        A `Recipe`, or its file.
    images
        A file, a folder, a pattern, an `Image` or an array; or a list of them. Of several, one
        that fails is listed in the report and in a warning, and the others go on.
    path
        The file to write. Its name ends in ``.html``.
    background
        Correct the illumination with each image's own background (``"each"``), the mean of those
        (``"mean"``), one estimated from all images together (``"stack"``), or a saved one. By
        default, as the recipe says.
    group
        The part of the names that says which images belong together, such as ``"_w?"``. Each
        group gets its own background and its own pooled figures.
    overwrite
        Whether a file of that name may be replaced.

    Raises
    ------
    ValueError
        If no image could be measured. Nothing is written then.

    See Also
    --------
    Recipe.measure : Gives the rows of the recipe's own measurements.

    Notes
    -----
    Grains and objects that the edge of the image or of a ROI cuts are counted, but are left out
    of the sizes.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np
    >>> phases = {"thresholds": [100], "names": ["resin", "pyrite"], "medium": "resin"}
    >>> recipe = Recipe([{"area_fractions": phases}])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     write_report(recipe, np.zeros((8, 8), np.uint8), path)
    ...     "There are no particles" in path.read_text(encoding="utf-8")
    True
    """
    if not isinstance(recipe, Recipe | str | os.PathLike):
        raise ValueError("write_report takes the recipe first, then the images, then the path")
    report = Report(
        recipe if isinstance(recipe, Recipe) else Recipe.load(recipe),
        list(images) if isinstance(images, list | tuple | Iterator) else [images],
        None if background is None else os.fspath(background),
        group,
    )
    with counts_as_warnings():
        report.write(user_path(path), overwrite=overwrite)
        for failure in report.failures():
            warn(f"{failure} (it is not in the report's figures)")


@dataclass
class _Held(Item):
    """An image that is given as it is, and not as a file."""

    image: Any = None

    def read(self, recipe: Recipe) -> Image:
        return self.image


@dataclass
class Report:
    """A recipe and its inputs, which are as for a `Batch`, or images. `items` can be watched."""

    recipe: Recipe
    sources: Sequence[Any]
    background: str | Path | None = None
    group: str | None = None
    series: int | str | None = None
    dark: str | None = None
    items: list[Item] = field(default_factory=list)

    def write(self, path: Path, *, overwrite: bool = False) -> None:
        """A bad file fails alone. If all fail, so does the report."""
        if path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"cannot write {path}: the name of a report must end in .html")
        check_target(path, overwrite=overwrite)
        recipe, sharing = backgrounds.resolved(self.recipe, self.background, self.dark)
        self.items = self._listed(path)
        inputs = [item for item in self.items if item.status != "skipped"]
        with without_counts() as job:  # to hear what is said of the batch as a whole
            images = self._examined(recipe, sharing)
            if not images:
                self._refuse(inputs)
            if len(inputs) == 1:
                findings, title = images[0].findings, images[0].name
                findings.warnings[:0], findings.notes[:0] = job.warnings, job.notes
                job.warnings[:], job.notes[:] = findings.warnings, findings.notes
                sections = contents.of_image(findings, recipe)
            else:
                title = f"Report on {len(images):,} image{'s' * (len(images) > 1)}"
                in_full = sum(image.findings.is_full for image in images)
                said = {"warnings": job.warnings, "notes": job.notes}
                sections = contents.of_batch(images, self.items, recipe, in_full=in_full, **said)
                if count := sum(bool(image.findings.warnings) for image in images):
                    warn(f"The report has warnings about {count} of the images")
        html = page(title, sections)
        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_bytes(html)

    def failures(self) -> list[str]:
        """A line for each input that failed, which names it."""
        return [
            item.error if item.source.name in item.error else f"{item.name}: {item.error}"
            for item in self.items
            if item.error
        ]

    def _listed(self, report: Path) -> list[Item]:
        paths = [each for each in self.sources if isinstance(each, str | os.PathLike)]
        files = [file for file in find_files(paths) if file.resolve() != report.resolve()]
        with tempfile.TemporaryDirectory() as empty:  # a report has no earlier run to go on from
            items = list_items(files, Journal(Path(empty)), ONLY_MEASURED, self.series)
        for image in (as_image(e) for e in self.sources if not isinstance(e, str | os.PathLike)):
            name = image.path or Path(image.name.replace("/", " "))
            items.append(_Held(name, signature=[image.raster.nbytes], image=image))
        return items

    def _refuse(self, inputs: Sequence[Item]) -> None:
        if not inputs:
            names = ", ".join(map(str, self.sources)) or "an empty list"
            raise ValueError(f"there are no images in {names}")
        first = self.failures()[0]
        raise ValueError(first if len(inputs) == 1 else f"all {len(inputs)} images failed: {first}")

    def _examined(self, recipe: Recipe, sharing: backgrounds.Sharing) -> list[Examined]:
        groups = sort_into_groups(_waiting(self.items), self.group)
        if len(_waiting(self.items)) > 1:
            for part in image_parts(recipe.entries):
                warn(f"{part} was made for one image, and is used for all of them")
        recipes = {name: self._for_group(recipe, sharing, own) for name, own in groups.items()}
        items, count = _waiting(self.items), sum(i.status != "skipped" for i in self.items)
        tasks = [(recipes[i.group], i, _detail(index, count)) for index, i in enumerate(items)]
        found = _outcomes(tasks)
        for index, item in enumerate(items):
            if isinstance(outcome := found[index], str):
                item.fail(outcome)
            else:
                item.status, item.messages = "done", [*outcome.notes, *outcome.warnings]
        done = [(i, f) for index, i in enumerate(items) if isinstance(f := found[index], Findings)]
        names = _names([item for item, _ in done])
        return [
            Examined(number, names[number - 1], item.group, findings)
            for number, (item, findings) in enumerate(done, start=1)
        ]

    def _for_group(self, recipe: Recipe, sharing: backgrounds.Sharing, group: list[Item]) -> Recipe:
        if sharing == "each" or not (
            shared := backgrounds.shared_background(recipe, sharing, group)
        ):
            return recipe
        whose = f"The images of the group {group[0].group}" if self.group else "All images"
        inform(f"{whose} were corrected with one background, {_SHARING[sharing]}")
        return backgrounds.with_background(recipe, shared)


def _waiting(items: Sequence[Item]) -> list[Item]:
    return [item for item in items if item.status == "waiting"]


def _names(items: Sequence[Item]) -> list[str]:
    """All different: with the folder where that is needed, and else with the number."""
    uses = Counter(item.name for item in items)
    names = [
        f"{item.source.parent.name}/{item.name}".lstrip("/") if uses[item.name] > 1 else item.name
        for item in items
    ]
    uses = Counter(names)
    return [f"{name} ({n})" if uses[name] > 1 else name for n, name in enumerate(names, start=1)]


def _detail(index: int, count: int) -> Detail:
    if count == 1:
        return Detail(_SIDE_ALONE)
    if count <= ALL_IN_FULL or index < EXAMPLES:
        return Detail(_SIDE_IN_BATCH)
    return Detail(THUMBNAIL if index < WITH_PICTURES else 0)


Task = tuple[Recipe, Item, Detail]


def _outcomes(tasks: Sequence[Task]) -> dict[int, Findings | str]:
    """Small files run side by side, a core each; large ones share all cores in turn."""
    if len(tasks) == 1:  # its passes are the progress
        return {0: _examine(tasks[0])}
    sizes = [item.signature[0] for _, item, _ in tasks]
    small = [i for i, size in enumerate(sizes) if size <= _SMALL_BYTES]
    large = [i for i, size in enumerate(sizes) if size > _SMALL_BYTES]
    job = (current_job() or Job()).child()
    progress = Progress(job.on_progress, [sizes[index] for index in small + large])
    job.on_progress = progress.within_image

    def results() -> Iterator[Findings | str]:
        yield from map_tasks(
            _examine,
            [tasks[index] for index in small],
            label="Images",
            worker_readable=not any(isinstance(item, _Held) for _, item, _ in tasks),
            on_crash=lambda task: backgrounds.crashed(task[1]),
        )
        progress.follows_passes = True
        yield from (_examine(tasks[index]) for index in large)

    found = {}
    with job.active():
        for index, outcome in zip(small + large, results(), strict=True):
            found[index] = outcome
            progress.advance()
    return found


def _examine(task: Task) -> Findings | str:
    """The findings, or why there are none."""
    recipe, item, detail = task
    with (current_job() or Job()).child().active() as job:
        try:
            findings = examine(recipe, item.read(recipe), detail)
        except (Cancelled, ClusterError):
            raise
        except Exception as error:  # whatever one file does, the others go on
            return explain(error)
    findings.warnings, findings.notes = job.all_warnings(), list(dict.fromkeys(job.notes))
    return findings
