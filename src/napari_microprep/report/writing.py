"""Examine each image, and write the report."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari_microprep.engine.execution.job import counts_as_warnings, listening, warn
from napari_microprep.engine.paths import user_path
from napari_microprep.io.storage.atomic import atomic, check_target
from napari_microprep.io.writing import check_apart
from napari_microprep.report import contents
from napari_microprep.report.batch_sections import Examined
from napari_microprep.report.findings import Findings, examine
from napari_microprep.report.page import page
from napari_microprep.report.pictures import THUMBNAIL, Detail
from napari_microprep.workflow.batch.attempts import helped_with
from napari_microprep.workflow.batch.cautions import warn_of
from napari_microprep.workflow.batch.plan import Item, distinct_names
from napari_microprep.workflow.batch.summary import FieldFigures
from napari_microprep.workflow.batch.work import BatchWork
from napari_microprep.workflow.recipe import Recipe

ALL_IN_FULL, EXAMPLES, WITH_PICTURES = 8, 2, 200
"""Up to the first number, every image has a chapter. Of more, only the examples have."""
_SIDE_ALONE, _SIDE_IN_BATCH = 1400, 720


def write_report(
    recipe: Recipe | str | os.PathLike[str],
    images: Any,
    path: str | os.PathLike[str],
    *,
    background: str | os.PathLike[str] | None = None,
    group: str | None = None,
    sets: bool = False,
    names: str | None = None,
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
    sets
        Whether files that make one image, such as the channels of a field, are one input. Wells
        and other groups that the names tell apart are then compared.
    names
        The pattern of those names, such as ``"{well}_s{field}_w{C}.tif"``, where it cannot be
        told. It implies `sets`.
    overwrite
        Whether a file of that name may be replaced. No file that is read ever is.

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
        background=None if background is None else os.fspath(background),
        group=group,
        sets=sets,
        names=names,
    )
    with counts_as_warnings():
        report.write(user_path(path), overwrite=overwrite)
        for failure in report.failures():
            warn(f"{failure} (it is not in the report's figures)")


@dataclass
class Report(BatchWork):
    """A batch whose result is one page."""

    def measures(self) -> bool:
        return True  # also what the recipe only outlines

    def write(self, path: Path, *, overwrite: bool = False) -> None:
        """A bad file fails alone. If all fail, so does the report."""
        if path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"cannot write {path}: the name of a report must end in .html")
        check_target(path, overwrite=overwrite)
        self.files = [file for file in self.files if file.resolve() != path.resolve()]
        with listening() as job, helped_with(self.files):  # to hear of the batch as a whole
            self.list_items()
            check_apart([*self.files_read(), *filter(None, (i.held for i in self.items))], path)
            count = sum(item.status != "skipped" for item in self.items)
            images = self._examined(count)
        if not images:
            first = self.failures()[0]
            raise ValueError(first if count == 1 else f"all {count} images failed: {first}")
        if count == 1:
            title, sections = images[0].name, contents.of_image(images[0], self.steps)
            images[0].field.said.repeat()
        else:
            title = f"Report on {len(images):,} image{'s' * (len(images) > 1)}"
            sections = contents.of_batch(images, self.items, self.steps, job.said())
            warn_of(self.items, "the report")
        html = page(title, sections)
        with atomic(path, overwrite=overwrite) as temporary:
            temporary.write_bytes(html)

    def _examined(self, count: int) -> list[Examined]:
        found = sorted(self.results(partial(_examine, count)), key=lambda each: each[0].number)
        names, images = distinct_names([item for item, _ in found]), []
        for number, (name, (item, own)) in enumerate(zip(names, found, strict=True), start=1):
            known = item.group, own.has_scale, item.labels, item.said
            images.append(Examined(number, FieldFigures(name, own.figures(), *known), own))
        return images


def _examine(count: int, recipe: Recipe, item: Item) -> Findings:
    if count == 1:
        side = _SIDE_ALONE
    elif count <= ALL_IN_FULL or item.number < EXAMPLES:
        side = _SIDE_IN_BATCH
    else:
        side = THUMBNAIL if item.number < WITH_PICTURES else 0
    image = item.read(recipe)
    image.messages.repeat()  # an open image, or a saved result, has a past
    return examine(recipe, image, Detail(side), in_batch=count > 1)
