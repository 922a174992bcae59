"""What a batch and a report have in common: their images, what those share, and going through."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Protocol, Self, runtime_checkable

from napari_microprep.engine.execution.job import Messages, inform, listening, warn, without_counts
from napari_microprep.engine.image import Image
from napari_microprep.engine.paths import is_address
from napari_microprep.filters.illumination.background import Background
from napari_microprep.io.listing import files_in_set, find_files
from napari_microprep.io.reading import files_of
from napari_microprep.workflow.batch import backgrounds
from napari_microprep.workflow.batch.attempts import Value, attempts
from napari_microprep.workflow.batch.groups import group_pattern, sort_into_groups
from napari_microprep.workflow.batch.named_items import items_of_sets, label_single_files
from napari_microprep.workflow.batch.plan import OWN_SERIES, Item, held_item, list_items, waiting
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.image_parts import image_parts, without_parts
from napari_microprep.workflow.recipe import Recipe

_MEASURED_IMAGES = ("intensity", "spots")
"""Unlike a marker or a mask, such an input never suits other fields than its own."""
_SHARING = {"mean": "the mean of their own", "stack": "estimated from them together"}


@runtime_checkable
class SeesAllFields(Protocol):
    """A step or measurement that decides something, such as a list of phases, for a whole batch."""

    def needs_all_fields(self) -> bool:
        """Whether its parameters leave that open."""

    def survey_field(self, image: Image) -> Any:
        """What it must know of one field: something small, such as a histogram."""

    def for_all_fields(self, surveys: Sequence[Any]) -> Self:
        """The declaration that each field then gets."""


@dataclass
class BatchWork:
    """A recipe and its inputs. `items` can be watched while the work goes on.

    Attributes
    ----------
    sources
        Files, folders and patterns; or addresses and images.
    background
        "each", "mean", "stack" or a background's file; by default, what the recipe says.
    dark
        The camera's offset, or the file of a dark frame, for the illumination step.
    series
        The index or the name of the image in each file, or "all". By default, work that measures
        takes all, and other work the one that opens.
    group
        The part of their names by which the inputs are grouped; see `group_pattern`.
    sets, names
        Whether the files that make one image are one input. A pattern for their names implies it.
    """

    recipe: Recipe
    sources: Sequence[Any]
    _: KW_ONLY
    background: str | Path | None = None
    dark: str | None = None
    series: int | str | None = None
    group: str | None = None
    sets: bool = False
    names: str | None = None
    items: list[Item] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.sets = self.sets or bool(self.names)
        self.groups: dict[str, list[Item]] = {}
        self.steps, self.sharing = backgrounds.resolved(self.recipe, self.background, self.dark)
        """The recipe as it is run, and how its background is shared."""
        if self.group:
            group_pattern(self.group)

    @cached_property
    def files(self) -> list[Path]:
        """Those of the sources."""
        paths = list(filter(_is_path, self.sources))
        return files_in_set(paths, self.names) if self.sets and paths else find_files(paths)

    def files_read(self) -> list[Path]:
        """The files of the images, of the recipe, and of whatever its steps read."""
        own = (file for item in self.items for file in item.files)
        given = [Path(each) for each in (self.background, self.dark) if each]
        used = [*self.recipe.files(), *self.steps.files(), *filter(Path.is_file, given)]
        return [*own, *(member for file in used for member in files_of(file))]

    def failures(self) -> list[str]:
        """A line for each input that failed, which names it."""
        return [
            item.error if item.source.name in item.error else f"{item.name}: {item.error}"
            for item in self.items
            if item.error
        ]

    def no_images(self) -> ValueError:
        names = ", ".join(map(str, self.sources)) or "an empty list"
        return ValueError(f"there are no images in {names}")

    def measures(self) -> bool:
        """Whether it gives numbers, which would pass for those of all the images in a file."""
        return any(entry.enabled and not entry.is_step for entry in self.steps.entries)

    def list_items(self, is_result: Callable[[Path], bool] = lambda _: False) -> None:
        """Fill `items` and `groups`, and make `steps` suit that many images."""
        series = OWN_SERIES if self.series is None and self.measures() else self.series
        if self.sets:
            self.items = items_of_sets(self.files, self.names, series, is_result)
        else:
            self.items = list_items(self.files, series, is_result)
        self.items += [held_item(each) for each in self.sources if not _is_path(each)]
        if all(item.status == "skipped" for item in self.items):
            raise self.no_images()
        if not self.sets:
            label_single_files(waiting(self.items), by_channel=not self.group)
        self.groups = sort_into_groups(waiting(self.items), self.group)
        with listening() as job:
            match waiting(self.items):
                case [only]:
                    self.recipe.check_source(only.held.path if only.held else only.source)
                case [_, *_]:
                    self._suit_many()
        for number, item in enumerate(waiting(self.items)):
            item.number, item.said = number, job.said()
        if self.sharing == "auto":
            self.steps, self.sharing = backgrounds.settled(self.steps, self.groups.values())

    def _suit_many(self) -> None:
        parts = image_parts(self.steps.entries)
        for part in parts:
            if part.parameter in _MEASURED_IMAGES:
                raise ValueError(
                    f"{part} is one image, on which every field would be measured: make it a "
                    "channel of the image itself, and join the files of each field (--sets)"
                )
            if part.kind == "edits":
                inform(f"{part} belongs to one image, so it was left out")
            else:
                warn(f"{part} was made for one image, and is used for all of them")
        if edits := [part for part in parts if part.kind == "edits"]:
            self.steps = Recipe(without_parts(self.steps.entries, edits))

    def shares_anything(self) -> bool:
        """Whether the result of one image depends on the others of its group."""
        return self.sharing != "each" or bool(_seeing_all(self.steps))

    def results(
        self, task: Callable[[Recipe, Item], Value]
    ) -> Generator[tuple[Item, Value], None, None]:
        """Yield each waiting item as `task` finishes it. The task must pickle."""
        recipes = {name: self._for_group(own) for name, own in self.groups.items() if waiting(own)}
        with closing(attempts(partial(_in_group, task, recipes), waiting(self.items))) as found:
            for item, value, said in found:
                item.status, item.said = "done", item.said + said
                yield item, value

    def kept(self, background: Background) -> Background | str:
        """What stands in the recipe for a `background` that many images share."""
        return background

    def _for_group(self, group: list[Item]) -> Recipe:
        """`steps` with all that the images of `group` have in common."""
        recipe = self.steps
        with without_counts() as job:
            if self.sharing != "each":
                recipe = self._with_shared_background(group)
            for index in _seeing_all(recipe) if len(group) > 1 else ():
                recipe = _decided_for_all(recipe, index, group)
        for item in waiting(group):
            item.said += Messages(tuple(job.notes), tuple(job.warnings))
        return recipe

    def _with_shared_background(self, group: list[Item]) -> Recipe:
        if (background := backgrounds.shared_background(self.steps, self.sharing, group)) is None:
            return self.steps
        whose = f"The images of the group {group[0].group}" if group[0].group else "All images"
        kept = self.kept(background)
        saved = f", and saved as {Path(kept).name}" if isinstance(kept, str) else ""
        inform(f"{whose} were corrected with one background, {_SHARING[self.sharing]}{saved}")
        return backgrounds.with_background(self.steps, kept)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and not is_address(source)


def _in_group(
    task: Callable[[Recipe, Item], Value], recipes: Mapping[str, Recipe], item: Item
) -> Value:
    return task(recipes[item.group], item)


def _seeing_all(recipe: Recipe) -> list[int]:
    return [
        index
        for index, entry in enumerate(recipe.entries)
        if entry.enabled and isinstance(each := entry.declaration, SeesAllFields)
        if each.needs_all_fields()
    ]


def _decided_for_all(recipe: Recipe, index: int, group: Sequence[Item]) -> Recipe:
    usable = [item for item in group if item.status != "failed"]
    task = partial(_survey, recipe, index)
    found = {item.number: survey for item, survey, _ in attempts(task, usable, "Surveying")}
    if not found:
        return recipe
    entries, declaration = list(recipe.entries), recipe.entries[index].declaration
    assert isinstance(declaration, SeesAllFields)
    decided = declaration.for_all_fields([found[number] for number in sorted(found)])
    entries[index] = replace(entries[index], declaration=decided)
    return Recipe(entries)


def _survey(recipe: Recipe, index: int, item: Item) -> Any:
    chain = Chain(item.read(recipe), recipe.entries[: index + 1])
    declaration: Any = chain.declarations[index]
    return declaration.survey_field(chain.images[index])
