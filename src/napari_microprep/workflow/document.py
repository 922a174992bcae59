"""All that the user has done to one source image. Widgets show and edit it; a recipe saves it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from napari_microprep.engine.image import Image
from napari_microprep.engine.provenance import RECIPE_VERSION
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.filters.extent.steps import Crop, DataBar, NoData, SetScale
from napari_microprep.workflow.document_results import Results
from napari_microprep.workflow.history import Entries, Entry, History, active_steps
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.recipe_format import (
    MAX_STEPS,
    entries_from,
    regions_as_data,
    regions_from,
    steps_as_data,
)
from napari_microprep.workflow.regions import Regions, moved
from napari_microprep.workflow.stages import CALIBRATIONS, Chain, Stage, holds_objects

Kind = TypeVar("Kind", bound=Declaration)


class Document:
    """The scale, data bar, ROIs, steps and measurements of `source`, under one undo history.

    The scale and the data bar are steps at the start of the chain, and phases are the parameters
    of the entries that use them. An edit that does not fit the image raises ValueError and
    changes nothing. `stage` is an index into `stages`. Edits in a row with the same `merge` key,
    such as the moves of a slider, are undone as one.

    Attributes
    ----------
    listeners
        Called after every change.
    """

    def __init__(self, source: Image) -> None:
        self.source, self.history, self.results = source, History(), Results()
        self.listeners: list[Callable[[], object]] = []
        self.chain = Chain(source, ())
        self._merge: Hashable = None

    @property
    def entries(self) -> Entries:
        return self.history.entries

    @property
    def regions(self) -> Regions:
        return self.history.regions

    @property
    def stages(self) -> list[Stage]:
        return self.chain.stages

    def copy(self) -> Document:
        """A document to try an edit on. It shares the results, and has no listeners."""
        twin = copy.copy(self)
        twin.listeners = []
        return twin

    def recipe(self) -> Recipe:
        recipe = Recipe(self.entries)
        recipe.regions = self.regions
        return recipe

    def rois_on(self, image: Image) -> tuple[Roi, ...]:
        """The chosen ROIs in the pixels of `image`, which is the source or comes from it."""
        return moved(self.regions.in_use, self.source, image)

    def find(self, kind: type[Kind], stage: int = -1) -> Kind | None:
        """The last entry of `kind` in `stage`; else the first after it, or the last before it."""
        stop = self.stages[stage].stop
        own = range(stop - 1, self.stages[stage].start - 1, -1)
        for index in (*own, *range(stop, len(self.entries)), *reversed(range(stop))):
            entry = self.entries[index]
            if entry.enabled and isinstance(entry.declaration, kind):
                return entry.declaration
        return None

    def edit(self, history: History, *, merge: Hashable = None) -> None:
        """Take `history`, which is the present one after one edit."""
        if history is self.history:
            return
        if len(history.entries) > MAX_STEPS:
            raise ValueError(f"a recipe holds at most {MAX_STEPS} steps")
        history = self._with_rois_followed(history)
        if merge is not None and merge == self._merge:
            history = replace(history, past=self.history.past)
        self._take(history, merge)

    def undo(self) -> None:
        self._take(self.history.undone())

    def redo(self) -> None:
        self._take(self.history.redone())

    def undo_step(self) -> None:
        """Go back to the last chain that had other steps. The ROIs and measurements stay."""
        earlier = self.history
        while earlier.past and earlier.steps == self.history.steps:
            earlier = earlier.undone()
        if earlier.steps == self.history.steps:
            return
        before = self.copy()
        before._take(earlier)
        if self.regions.rois:
            before.set_regions(self.regions)
        for number, stage in enumerate(self.stages):
            for index in range(stage.start, stage.stop):
                entry, same = self.entries[index], before.stage_like(number, stage.labels)
                is_new = isinstance(entry.declaration, Measurement) and entry not in earlier.entries
                if is_new and entry.enabled and before.stages[same].labels == stage.labels:
                    before.record(self._moved(index, before.stages[same].image), same)
        unamended = before.history.present == earlier.present
        redo = earlier.future if unamended else (self.history.present,)
        self._take(History(*before.history.present, earlier.past, redo))

    def stage_like(self, stage: int, labels: bool) -> int:
        """The stage of this kind that stands for what was `stage` before the chain changed."""
        alike = [index for index, each in enumerate(self.stages) if each.labels == labels]
        return min(alike, key=lambda index: (abs(index - stage), -index), default=0)

    def set_regions(self, regions: Regions, *, merge: Hashable = None) -> None:
        """Change the ROIs, or whether they are used. Measurements that used them follow."""
        self.edit(self.history.with_entries(self.entries, regions), merge=merge)

    def record(self, measurement: Declaration, stage: int = -1, *, merge: Hashable = None) -> None:
        """Measure the picture of `stage` so, in place of its earlier measurement of that name."""
        found = self.stages[stage]
        for index in reversed(range(self.chain.after_steps(found), found.stop)):
            if self.entries[index].declaration.name == measurement.name:
                self._splice(index, index + 1, [Entry(measurement)], merge)
                return
        self._splice(found.stop, found.stop, [Entry(measurement)], merge)

    def update(self, changes: dict[int, Declaration | None], *, merge: Hashable = None) -> None:
        """Replace the entries at these indices, as one edit. None removes one."""
        entries = [
            replace(entry, declaration=declaration)
            for index, entry in enumerate(self.entries)
            if (declaration := changes.get(index, entry.declaration)) is not None
        ]
        self.edit(self.history.with_entries(entries), merge=merge)

    def add(self, declarations: Sequence[Declaration], stage: int = -1) -> bool:
        """Work on the picture of `stage`. Returns whether the later stages had to be given up.

        They stay, and are computed anew, if they still follow from it: a filter goes in before
        the labels that are made from its image, and labels replace those of the same step.
        """
        stage %= len(self.stages)
        if len(declarations) == 1 and self._describes_source(declarations[0], stage):
            self._calibrate(declarations[0])
            return False
        found, later = self.stages[stage], self.stages[stage + 1 :]
        new = list(map(Entry, declarations))
        turns = holds_objects(Chain(found.image, tuple(new)).images[-1]) != found.labels
        start = found.stop if turns else self.chain.after_steps(found)
        kept = self._still_following(found, later, new, turns)
        # Measurements of the picture go on to describe the filtered picture.
        moving = [e for e in self.entries[start : found.stop] if not _repeated(e, new)]
        if kept is not None:
            with suppress(ValueError):
                self._splice(start, len(self.entries), [*new, *moving, *kept])
                return False
        if later and later[0].labels == (found.labels != turns):
            given_up = self.entries[self.chain.after_steps(later[0]) : later[0].stop]
            measurements = [e for e in given_up if isinstance(e.declaration, Measurement)]
            moving += [e for e in measurements if not _repeated(e, [*new, *moving])]
        self._splice(start, len(self.entries), [*new, *moving])
        return bool(later)

    def open(self, recipe: Recipe) -> None:
        """Take the steps and ROIs of `recipe`. A scale or data bar that it does not set stays."""
        named = {entry.declaration.name for entry in recipe.entries}
        own = [
            entry
            for entry in self.entries[: self.stages[0].stop]
            if isinstance(entry.declaration, SetScale | DataBar)
            and entry.declaration.name not in named
        ]
        chain = Chain(self.source, (*own, *recipe.entries), self.chain)
        regions = recipe.regions if recipe.regions.rois else _regions_in(chain)
        unused = Regions(self.regions.rois, chosen=False) if self.regions.rois else Regions()
        self._take(self.history.with_entries(chain.entries, regions or unused))

    def restore(self) -> None:
        """Take the ROIs and measurements that were saved with the source, if any."""
        notes: Any = (self.source.provenance or {}).get("document")
        if notes is None or self.source.steps:
            return
        try:
            steps = {"version": RECIPE_VERSION, "steps": notes["measurements"]}
            (y, x), regions = map(int, notes["origin"]), regions_from(notes)
        except (TypeError, LookupError):
            raise ValueError("the record of them is damaged") from None
        rois = moved(regions.rois, self.source, self.source.replace(origin=(y, x)))
        self._take(History(entries_from(steps, Files()), replace(regions, rois=rois)))

    def notes(self, stage: int) -> dict[str, Any] | None:
        """What to save with the picture of `stage`, for `restore` and `Recipe.load`."""
        found = self.stages[stage]
        own = self.entries[self.chain.after_steps(found) : found.stop]
        # One that reads another image may name a layer that is never saved.
        measuring = [
            e for e in own if isinstance(e.declaration, Measurement) and not e.declaration.inputs()
        ]
        if not (measuring or self.regions.rois):
            return None
        origin = [a - b for a, b in zip(found.image.origin, self.source.origin, strict=True)]
        listed = {"measurements": steps_as_data(measuring), "origin": origin}
        return listed | regions_as_data(self.regions)

    def set_source(self, source: Image) -> None:
        """Other pixels under the same steps. If they do not fit, the steps are switched off."""
        self.source, self.results = source, Results()
        try:
            self._take(self.history)
        except ValueError:
            self._take(History(tuple(replace(entry, enabled=False) for entry in self.entries)))

    def _take(self, history: History, merge: Hashable = None) -> None:
        self.chain = Chain(self.source, history.entries, self.chain)
        self.history, self._merge = history, merge
        for listener in list(self.listeners):
            listener()

    def _splice(self, start: int, stop: int, new: Iterable[Entry], merge: Hashable = None) -> None:
        entries = [*self.entries[:start], *new, *self.entries[stop:]]
        self.edit(self.history.with_entries(entries), merge=merge)

    def _describes_source(self, step: Declaration, stage: int) -> bool:
        if isinstance(step, DataBar):  # its rows are counted from the bottom
            return not any(isinstance(done, Crop) for done in self.stages[stage].steps)
        return isinstance(step, SetScale) or (isinstance(step, NoData) and stage == 0)

    def _calibrate(self, step: Declaration) -> None:
        def superseded(index: int, other: Declaration) -> bool:
            applies = isinstance(step, SetScale) or index < self.stages[0].stop
            return applies and other.name == step.name and not (other.roi or step.roi)

        rest = [e for i, e in enumerate(self.entries) if not superseded(i, e.declaration)]
        leading = (i for i, e in enumerate(rest) if not isinstance(e.declaration, CALIBRATIONS))
        rest.insert(next(leading, len(rest)), Entry(step))
        self.edit(self.history.with_entries(rest))

    def _still_following(
        self, found: Stage, later: list[Stage], new: list[Entry], turns: bool
    ) -> Entries | None:
        """The entries after `found` that go on from `new`; None if they do not."""
        if not later:
            return ()
        rest = self.entries[found.stop :]
        if later[0].labels == found.labels:
            return None
        if not turns:
            return rest
        names = [step.name for step in active_steps(new)]
        if [entry.declaration.name for entry in rest[: len(names)]] != names:
            return None
        return tuple(entry for entry in rest[len(names) :] if not _repeated(entry, new))

    def _moved(self, index: int, target: Image) -> Declaration:
        """The declaration at `index`, with its ROIs in the pixels of `target`."""
        declaration = self.entries[index].declaration
        rois = moved(declaration.roi, self.chain.images[index], target)
        return declaration if rois == declaration.roi else declaration.changed(roi=rois)

    def _with_rois_followed(self, history: History) -> History:
        """A measurement keeps to the chosen ROIs if it used them, and else to its own place."""
        chain, entries = Chain(self.source, history.entries, self.chain), list(history.entries)
        places = {id(entry): index for index, entry in enumerate(self.entries)}
        for index, entry in enumerate(entries):
            measurement, old = entry.declaration, places.get(id(entry))
            if old is None or isinstance(measurement, Step) or not measurement.takes_roi:
                continue
            if measurement.roi == self.rois_on(self.chain.images[old]):
                rois = moved(history.regions.in_use, self.source, chain.images[index])
            else:
                rois = moved(measurement.roi, self.chain.images[old], chain.images[index])
            if rois != measurement.roi:
                entries[index] = replace(entry, declaration=measurement.changed(roi=rois))
        return replace(history, entries=tuple(entries))


def _repeated(entry: Entry, others: Iterable[Entry]) -> bool:
    """Whether `entry` is a measurement that one of `others` takes the place of."""
    names = {other.declaration.name for other in others}
    return isinstance(entry.declaration, Measurement) and entry.declaration.name in names


def _regions_in(chain: Chain) -> Regions | None:
    """For a recipe that lists no ROIs of its own: those of the last entry that has some."""
    chosen = True
    for entry, image in reversed(list(zip(chain.entries, chain.images, strict=False))):
        declaration = entry.declaration
        if entry.enabled and declaration.roi and not isinstance(declaration, Crop | NoData):
            return Regions(moved(declaration.roi, image, chain.images[0]), chosen)
        chosen &= not (entry.enabled and declaration.takes_roi)
    return None
