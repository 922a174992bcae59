"""The inputs of a batch or a report, as a list of images."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from napari_microprep.engine.execution.job import EXPECTED_ERRORS, Messages, explain
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.paths import is_address
from napari_microprep.filters.extent.steps import DataBar
from napari_microprep.io.reading import (
    files_of,
    identity_of,
    is_image_path,
    list_series,
    open_image,
    stem_of,
)
from napari_microprep.io.sets.file_set import FileSet
from napari_microprep.workflow.batch.journal import files_in, signature
from napari_microprep.workflow.history import active_steps
from napari_microprep.workflow.recipe import Recipe

Status = Literal["waiting", "done", "up to date", "skipped", "failed", "cancelled"]
ALL_SERIES = "all"
OWN_SERIES = -1
"""As `ALL_SERIES`, but without the images that lie in other files of an OME-TIFF set."""


@dataclass
class Item:
    """One input, and what has become of it.

    Attributes
    ----------
    file_set
        The files that make the image, if there are several; `source` is then the first.
    held
        The image itself, if it was not given as a file.
    labels
        What its name says of it, such as its well and its field.
    group
        The images of one group share a background and a list of phases.
    key, output, saved
        What the journal calls the input and the output, and the file of each result to be saved.
    """

    source: Path
    status: Status = "waiting"
    error: str = ""
    said: Messages = field(default_factory=Messages)
    signature: list[int] = field(default_factory=list)
    series: int | None = None
    series_name: str = ""
    files: tuple[Path, ...] = ()
    file_set: FileSet | None = None
    held: Image | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    group: str = ""
    number: int = 0
    key: str = ""
    output: str = ""
    saved: Mapping[str | None, str] = field(default_factory=dict)
    made_from: str = ""

    @property
    def name(self) -> str:
        own = self.file_set.stem if self.file_set else self.source.name
        return f"{own} {self.series_name}".rstrip()

    @property
    def stem(self) -> str:
        return self.file_set.stem if self.file_set else stem_of(self.source)

    def read(self, recipe: Recipe) -> Image:
        """The image. No data bar is looked for if `recipe` sets one."""
        if self.held is not None:
            return self.held
        sets_bar = any(isinstance(step, DataBar) for step in active_steps(recipe.entries))
        if self.file_set is not None:
            return self.file_set.open(look_for_bar=not sets_bar).replace(files=self.files)
        return open_image(self.source, self.series, look_for_bar=not sets_bar)

    @property
    def finished(self) -> bool:
        return self.status in ("done", "up to date")

    def fail(self, error: str) -> None:
        self.status, self.error = "failed", error

    def skip(self, reason: str) -> None:
        self.status, self.said = "skipped", Messages((reason,))


def waiting(items: Sequence[Item]) -> list[Item]:
    """Those that are still to be done."""
    return [item for item in items if item.status == "waiting"]


def held_item(given: Any) -> Item:
    """The item of an image, an array or an address. It never counts as up to date."""
    try:
        image = open_image(given, look_for_bar=True) if is_address(given) else as_image(given)
    except EXPECTED_ERRORS as error:
        if not is_address(given):
            raise
        return Item(Path(given), "failed", explain(error))
    source = image.path or Path(image.name.replace("/", " "))
    return Item(source, signature=[image.raster.nbytes, time.time_ns()], held=image)


def list_items(
    files: Sequence[Path], series: int | str | None, is_result: Callable[[Path], bool]
) -> list[Item]:
    """An item per image; what is no input is marked as skipped.

    `series` is the index or the name of the image in each file, `ALL_SERIES` or `OWN_SERIES`.
    """
    items: list[Item] = []
    first_of_set: dict[Hashable, Item] = {}
    for path in files:
        for item in _items_of(path, series, is_result):
            if item.status == "waiting" and len(item.files) > 1:
                first = first_of_set.setdefault(identity_of(path, item.series), item)
                if first is not item:
                    item.skip(f"a part of {first.name}")
            items.append(item)
    return items


def _items_of(
    path: Path, series: int | str | None, is_result: Callable[[Path], bool]
) -> list[Item]:
    item = Item(path)
    if is_result(path):
        item.skip("a result of an earlier run")
    elif not path.exists():
        item.fail(f"{path} does not exist")
    elif path.is_dir() and not is_image_path(path):
        item.fail(f"{path.name} is a folder, and not an OME-Zarr image")
    elif not is_image_path(path):
        item.skip("not an image")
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
    if wanted in (ALL_SERIES, OWN_SERIES):
        chosen = [
            s for s in found if s.kind == "image" and (wanted == ALL_SERIES or not s.is_elsewhere)
        ]
        if len(chosen) < 2:
            return [item]
    elif not (chosen := [series for series in found if wanted in (series.index, series.name)]):
        raise ValueError(f"{item.source.name} has no image {wanted!r}: see microprep info")
    return [replace(item, series=s.index, series_name=s.name or str(s.index)) for s in chosen]


def distinct_names(items: Sequence[Item]) -> list[str]:
    """A name for each in the tables: with the folder where that is needed, or else the number."""
    uses = Counter(item.name for item in items)
    names = [
        f"{item.source.parent.name}/{item.name}".lstrip("/") if uses[item.name] > 1 else item.name
        for item in items
    ]
    uses = Counter(names)
    return [f"{name} ({n})" if uses[name] > 1 else name for n, name in enumerate(names, start=1)]
