"""One background for a whole batch, or for each of its groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal

from napari_microprep.engine.execution.job import Job, Messages, current_job, warn
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.filters.extent.steps import Select
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.automatic.estimator import Automatic
from napari_microprep.filters.illumination.estimators.dim_ground import if_common, shading_of
from napari_microprep.filters.illumination.estimators.fields.from_fields import witnesses_in
from napari_microprep.filters.illumination.estimators.fields.stack_periodic import (
    Stack,
    fields_disagree,
)
from napari_microprep.filters.illumination.estimators.mean import mean_background
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.parameter import background_for, with_dark
from napari_microprep.filters.illumination.steps import CorrectIllumination
from napari_microprep.workflow.adding import before_all
from napari_microprep.workflow.batch.attempts import Value, attempts
from napari_microprep.workflow.batch.plan import Item
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.history import Entry, History
from napari_microprep.workflow.recipe import Recipe

Sharing = Literal["each", "mean", "stack", "auto"]
"""The last leaves it to `settled`."""
SHARINGS: tuple[Sharing, ...] = ("each", "mean", "stack")
_LEAST_FIELDS, _FIELDS_ASKED = 6, 24
_FIRST_FIELDS = 3
"""If none of these shows bright objects on a dim ground, no more are read."""


def correction_in(recipe: Recipe) -> tuple[int, CorrectIllumination] | None:
    """The first illumination step that is switched on, with its index."""
    for index, entry in enumerate(recipe.entries):
        if entry.enabled and isinstance(entry.declaration, CorrectIllumination):
            return index, entry.declaration
    return None


def resolved(
    recipe: Recipe, choice: str | Path | None, dark: str | None = None
) -> tuple[Recipe, Sharing]:
    """The recipe with an illumination step that suits `choice`, and how that step is shared.

    `choice` is a `Sharing`, or the file of a background. Without one, the recipe decides.
    `dark` is the camera's offset, or the file of a dark frame.
    """
    recipe, sharing = _with_choice(recipe, choice)
    if not dark:
        return recipe, sharing
    if (found := correction_in(recipe)) is None:
        raise ValueError("a dark level needs an illumination step: choose a background too")
    return with_background(recipe, with_dark(found[1].background, dark)), sharing


def _with_choice(recipe: Recipe, choice: str | Path | None) -> tuple[Recipe, Sharing]:
    found = correction_in(recipe)
    if choice is None:
        if found and isinstance(found[1].background, Automatic) and found[1].method == "auto":
            return recipe, "auto"
        return recipe, "stack" if found and isinstance(found[1].background, Stack) else "each"
    if found is None:
        # The estimate must know which pixels count.
        first = len(list(takewhile(_describes, recipe.entries)))
        entries = before_all(recipe.entries, first, [Entry(CorrectIllumination.create())])
        return _with_choice(Recipe(entries), choice)
    if choice not in SHARINGS:
        return with_background(recipe, str(choice)), "each"
    if choice == "stack" and not isinstance(found[1].background, Stack):
        dark = getattr(found[1].background, "dark", None)
        recipe = with_background(recipe, Stack.create(**{"dark": dark} if dark else {}))
    elif isinstance(found[1].background, Background):
        recipe = with_background(recipe, "auto")  # a finished background cannot be estimated anew
    return recipe, SHARINGS[SHARINGS.index(choice)]


def settled(recipe: Recipe, groups: Collection[Sequence[Item]]) -> tuple[Recipe, Sharing]:
    """As `resolved`, once the images are known, for a background that was left automatic.

    One field of dim fluorescence can hardly tell its light, so many of them share one.
    """
    found = correction_in(recipe)
    assert found is not None
    steps = Recipe(recipe.entries[: found[0] + 1])
    with (current_job() or Job()).child().active():
        are_shared = groups and all(_share_a_light(steps, group) for group in groups)
    return _with_choice(recipe, "stack") if are_shared else (recipe, "each")


def _share_a_light(steps: Recipe, items: Sequence[Item]) -> bool:
    """Whether they are fields of one shape, whose objects show one uneven light."""
    if len(items) < _LEAST_FIELDS:
        return False
    items = [replace(item, number=number) for number, item in enumerate(items)]
    some = items[:: -(-len(items) // _FIELDS_ASKED)]
    found = _of_fields(witnesses_in, steps, some[:_FIRST_FIELDS])
    if not any(map(any, found.values())):
        return False
    found |= _of_fields(witnesses_in, steps, some[_FIRST_FIELDS:])
    channels = map(if_common, zip(*found.values(), strict=False))
    shadings = (shading_of(witnesses) for witnesses in channels if witnesses)
    if not any(shading and shading.is_proven for shading in shadings):
        return False
    layouts = _of_fields(Layout.of, steps, items).values()
    if len({layout.per_field() for layout in layouts}) > 1:
        return False
    usable = (item for item in some if item.number in found)
    return not fields_disagree([_given(steps, item.read(steps)) for item in usable])


def _of_fields(
    task: Callable[[Image], Value], steps: Recipe, items: Sequence[Item]
) -> dict[int, Value]:
    """By the number of each item that can be read. The others fail later, in their turn."""
    found = attempts(partial(_of_field, task, steps), list(map(replace, items)), "Checking")
    return dict(sorted((item.number, value) for item, value, _ in found))


def _of_field(task: Callable[[Image], Value], steps: Recipe, item: Item) -> Value:
    return task(_given(steps, item.read(steps)).without_data_bar())


def _describes(entry: Entry) -> bool:
    return isinstance(entry.declaration, Select) or entry.declaration.calibrates


def with_background(recipe: Recipe, background: Any) -> Recipe:
    """`recipe`, which has an illumination step, with another background in it."""
    found = correction_in(recipe)
    assert found is not None
    index, step = found
    return Recipe(
        History(recipe.entries).edited(index, step.changed(background=background)).entries
    )


def shared_background(recipe: Recipe, sharing: Sharing, items: Sequence[Item]) -> Background | None:
    """Estimate from the images as the illumination step meets them; None if none is usable.

    An image that cannot be read, or is not the size of most, is marked as failed.
    """
    found = correction_in(recipe)
    assert found is not None
    index, step = found
    steps = Recipe(recipe.entries[: index + 1])
    usable = _usable(steps, items)
    if not usable:
        return None
    images = [_given(steps, item.read(steps)) for item in usable]
    if isinstance(step.background, Stack) and sharing == "stack":
        return step.background.from_images(images)
    if fields_disagree(images):
        warn(
            "The fields disagree in their light, so one background cannot suit them all: "
            "give each channel or set-up its own (in a batch, use --group)"
        )

    warnings: set[str] = set()

    def each() -> Iterator[Background]:
        with closing(attempts(partial(_estimate, steps, step), usable, "Estimating")) as found:
            for _, background, said in found:
                warnings.update(said.warnings)  # its notes are of a background that is not used
                yield background

    mean = mean_background(each())
    Messages(warnings=tuple(sorted(warnings))).repeat()
    return mean


def _given(steps: Recipe, image: Image) -> Image:
    """What the last of `steps`, the correction, is given. That need not fit the image yet."""
    *earlier, last = steps.entries
    plain = replace(last, declaration=CorrectIllumination.create())
    return Chain(image, (*earlier, plain)).images[len(earlier)]


def _usable(steps: Recipe, items: Sequence[Item]) -> list[Item]:
    checked = list(attempts(partial(_check, steps), items, "Checking"))
    sizes = Counter((layout.size, layout.colours) for _, layout, _ in checked)
    usual = max(sizes, key=lambda size: (sizes[size], size), default=None)
    for item, layout, _ in checked:
        if usual is not None and (layout.size, layout.colours) != usual:
            item.fail(
                f"one background cannot serve both {layout.size} pixels in {layout.colours} "
                f"channel(s) and the {usual[0]} in {usual[1]} of the other images"
            )
    return [item for item in items if item.status != "failed"]


def _check(steps: Recipe, item: Item) -> Layout:
    """Read all of a file, since damage found halfway through an estimate would end the batch."""
    image: Image = item.read(steps)
    for _ in map_tiles(lambda *_: None, image.raster, label="Checking", small_results=False):
        pass
    return Layout.of(_given(steps, image).without_data_bar())


def _estimate(steps: Recipe, step: CorrectIllumination, item: Item) -> Background:
    return background_for(step.background, _given(steps, item.read(steps)))
