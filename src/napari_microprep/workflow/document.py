"""All that the user has done to one source image. Widgets show and edit it; a recipe saves it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

from napari_microprep.engine.execution.job import Job
from napari_microprep.engine.image import Image
from napari_microprep.engine.reference import Reference, unused_name
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.filters.extent.steps import Crop, DataBar, NoData
from napari_microprep.workflow import wiring
from napari_microprep.workflow.adding import ways_to_add
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.chosen_rois import chosen_on, regions_in, with_rois_followed
from napari_microprep.workflow.document_results import Results
from napari_microprep.workflow.history import Entries, Entry, History
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.recipe_format import (
    MAX_STEPS,
)
from napari_microprep.workflow.regions import Regions, moved
from napari_microprep.workflow.saved_notes import history_in, notes_for
from napari_microprep.workflow.stages import holds_objects, stages_of, with_names

Kind = TypeVar("Kind", bound=Declaration)


class Document:
    """The scale, data bar, ROIs, steps and measurements of `source`, under one undo history.

    The scale and the data bar are steps at the start of the chain, and phases are the parameters
    of the entries that use them. An edit that does not fit the image raises ValueError and
    changes nothing. `stage` is an index into `stages`. Edits in a row with the same `merge` key,
    such as the moves of a slider, are undone as one.

    The entries hold only the names of the results that they read; `bound` gives their pixels.
    Each measurement stands in the stage that it measures, even if it reads a later one.

    Attributes
    ----------
    listeners
        Called after every change.
    """

    def __init__(self, source: Image) -> None:
        self.source, self.history, self.results = source, History(), Results()
        self.listeners: list[Callable[[], object]] = []
        self.chain = Chain(source, ())
        self.stages = stages_of(self.chain)
        self._merge: Hashable = None

    @property
    def entries(self) -> Entries:
        return self.history.entries

    @property
    def regions(self) -> Regions:
        return self.history.regions

    def copy(self) -> Document:
        """A document to try an edit on. It shares the results, and has no listeners."""
        twin = copy.copy(self)
        twin.listeners = []
        return twin

    def recipe(self) -> Recipe:
        """Of several results, each has its name, so that a batch can save any."""
        has_several = len(self.stages) > 2 or wiring.names_in(self.entries)
        names = [stage.name for stage in self.stages if has_several]
        entries, early, late = self._named(names), [], []
        for index, entry in enumerate(entries):
            known = [self.stages[0].name, *wiring.names_in(entries[:index])]
            if entry.is_step or all(name in known for _, name in wiring.names_read(entry)):
                early.append(entry)
            else:
                late.append(replace(entry, source=self.stages[self.stage_at(index)].name))
        recipe = Recipe([*early, *late])
        recipe.regions = self.regions
        return recipe

    def stage_at(self, index: int) -> int:
        """The stage that the entry at `index` is part of."""
        return max(number for number, stage in enumerate(self.stages) if stage.start <= index)

    def stage_like(self, stage: int, labels: bool) -> int:
        """The stage of this kind that stands for what was `stage` before the chain changed."""
        alike = [index for index, each in enumerate(self.stages) if each.labels == labels]
        return min(alike, key=lambda index: (abs(index - stage), -index), default=0)

    def children(self, stage: int) -> list[int]:
        """The stages that start from `stage`."""
        return [i for i, each in enumerate(self.stages) if each.parent == stage % len(self.stages)]

    def readers(self, stage: int) -> list[int]:
        """The indices of the entries of other stages that start from `stage`, or read it."""
        found = self.stages[stage]
        names = [found.name, *wiring.names_in(self.entries[found.start : found.stop])]
        starts = [self.stages[child].start for child in self.children(stage)]
        return [
            index
            for index, entry in enumerate(self.entries)
            if index in starts or any(name in names for _, name in wiring.names_read(entry))
            if not found.start <= index < found.stop
        ]

    def is_needed(self, stage: int) -> bool:
        """Whether another stage reads `stage`, other than to measure in the chosen ROI."""
        return any(self._depends_on(index, stage) for index in self.readers(stage))

    def result(self, reference: Reference) -> Image:
        """The result of that name, as it was computed, or else lazy."""
        stage = next((each for each in self.stages if each.name == reference.name), None)
        if stage is None:
            return self.chain.result_of(reference)
        return self.results.find(stage.steps) or stage.image

    def bound(self, index: int) -> Declaration:
        """The declaration at `index`, with the pixels of the results that it reads."""
        entry, given = self.entries[index], self.chain.images[index]
        return entry.declaration.bound(given, self.result) if entry.enabled else entry.declaration

    def input(
        self,
        stage: int,
        channel: str | None = None,
        *,
        given: Image | None = None,
        values: bool = False,
    ) -> Input:
        """The result of `stage` as a parameter of a step that works on `given`."""
        result = self.result(reference := Reference(self.stages[stage].name, channel, values))
        return Input.of_result(reference, result, given or result)

    def rois_on(self, image: Image) -> tuple[Roi, ...]:
        """The chosen ROIs in the pixels of `image`, which is the source or comes from it."""
        return tuple(
            roi.bound(self.result(roi.reference), image) if isinstance(roi, ResultRoi) else roi
            for roi in chosen_on(image, self.regions, self.chain)
        )

    def find(self, kind: type[Kind], stage: int = -1) -> Kind | None:
        """The last entry of `kind` in `stage`; else the first after it, or the last before it."""
        stop = self.stages[stage].stop
        own = range(stop - 1, self.stages[stage].start - 1, -1)
        for index in (*own, *range(stop, len(self.entries)), *reversed(range(stop))):
            if self.entries[index].enabled and isinstance(self.entries[index].declaration, kind):
                return cast(Kind, self.bound(index))
        return None

    def edit(self, history: History, *, merge: Hashable = None) -> None:
        """Take `history`, which is the present one after one edit."""
        if history is self.history:
            return
        if len(history.entries) > MAX_STEPS:
            raise ValueError(f"a recipe holds at most {MAX_STEPS} steps")
        entries = tuple(replace(e, declaration=e.declaration.unbound()) for e in history.entries)
        history = with_rois_followed(replace(history, entries=entries), self.regions, self.chain)
        history = replace(history, entries=wiring.beside_their_results(history.entries))
        if history.present == self.history.present:
            return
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
        for index, entry in enumerate(self.entries):
            stage = self.stages[number := self.stage_at(index)]
            same = before.stage_like(number, stage.labels)
            is_new = isinstance(entry.declaration, Measurement) and entry not in earlier.entries
            if is_new and entry.enabled and before.stages[same].labels == stage.labels:
                with suppress(ValueError):  # it reads the result that is taken back
                    before.record(self._moved(index, before.stages[same].image), same)
        unamended = before.history.present == earlier.present
        redo = earlier.future if unamended else (self.history.present,)
        self._take(History(*before.history.present, earlier.past, redo))

    def set_regions(self, regions: Regions, *, merge: Hashable = None) -> None:
        """Change the ROIs, or whether they are used. Measurements that used them follow."""
        entries = self._named([roi.name for roi in regions.rois if isinstance(roi, ResultRoi)])
        self.edit(self.history.with_entries(entries, regions), merge=merge)

    def record(self, measurement: Declaration, stage: int = -1, *, merge: Hashable = None) -> None:
        """Measure the picture of `stage` so, in place of its earlier measurement of that name."""
        found = self.stages[stage]
        for index in reversed(range(found.end, found.stop)):
            if self.entries[index].declaration.name == measurement.name:
                self.splice(index, index + 1, [measurement], merge=merge)
                return
        self.splice(found.stop, found.stop, [measurement], merge=merge)

    def update(self, changes: dict[int, Declaration | None], *, merge: Hashable = None) -> None:
        """Replace the entries at these indices, as one edit. None removes one."""
        entries = self._named_for(each for each in changes.values() if each is not None)
        for index, new in sorted(changes.items(), reverse=True):
            kept = [] if new is None else [replace(entries[index], declaration=new)]
            entries = wiring.spliced(entries, index, index + 1, kept)
        self.edit(self.history.with_entries(entries), merge=merge)

    def splice(
        self, start: int, stop: int, declarations: Sequence[Declaration], *, merge: Hashable = None
    ) -> None:
        """Put `declarations` in place of ``entries[start:stop]``; see `wiring.spliced`."""
        entries = self._named_for(declarations)
        entries = wiring.spliced(entries, start, stop, map(Entry, declarations))
        self.edit(self.history.with_entries(entries), merge=merge)

    def remove(self, index: int) -> None:
        """What came after the entry goes on from what that was given."""
        try:
            self.update({index: None})
        except wiring.WiringError as error:
            reader = self.entries[error.index + (error.index >= index)].declaration
            name = self.entries[index].name
            raise ValueError(f"{reader.title} needs the result {name!r}: change it first") from None

    def add(
        self, declarations: Sequence[Declaration], stage: int = -1, *, name: str | None = None
    ) -> int:
        """Work on the picture of `stage`, and return the stage of the result; see `ways_to_add`."""
        stage %= len(self.stages)
        if len(declarations) == 1 and self._describes_source(declarations[0], stage):
            self._calibrate(declarations[0])
            return stage
        trial, steps = self.copy(), [each for each in declarations if isinstance(each, Step)]
        if steps:
            stage = trial._add_steps(steps, stage, name)
        for each in declarations:
            if not isinstance(each, Step):
                trial.record(each, stage)
        if trial.history.present != self.history.present:
            self.chain = trial.chain
            self._take(self.history.with_entries(*trial.history.present))
        return stage

    def discard(self, stage: int) -> None:
        """Remove the entries of `stage`, and all that need it."""
        gone, waiting = set[int](), [stage % len(self.stages)]
        while waiting:
            found = self.stages[number := waiting.pop()]
            gone |= set(range(found.start, found.stop))
            for index in set(self.readers(number)) - gone:
                if self.entries[index].is_step:
                    waiting.append(self.stage_at(index))
                elif self._depends_on(index, number):
                    gone.add(index)
        kept = [entry for index, entry in enumerate(self.entries) if index not in gone]
        self.edit(self.history.with_entries(kept))

    def rename(self, stage: int, wish: str) -> None:
        """Call the result of `stage` `wish`, as nearly as a recipe allows."""
        old = self.stages[stage].name
        new = unused_name(wish, [each.name for each in self.stages if each.name != old])
        rois = tuple(
            ResultRoi.of(replace(roi.reference, name=new))
            if isinstance(roi, ResultRoi) and roi.name == old
            else roi
            for roi in self.regions.rois
        )
        entries = wiring.renamed(self._named([old]), old, new)
        self.edit(self.history.with_entries(entries, replace(self.regions, rois=rois)))

    def open(self, recipe: Recipe) -> None:
        """Take the steps and ROIs of `recipe`. A scale or data bar that it does not set stays."""
        named = {entry.declaration.name for entry in recipe.entries}
        own = [
            replace(entry, name=None)
            for entry in self.entries[: self.stages[0].stop]
            if entry.declaration.calibrates and not entry.declaration.takes_roi
            if entry.declaration.name not in named
        ]
        entries = wiring.beside_their_results((*own, *recipe.entries))
        chain = Chain(self.source, entries, self.chain)
        unused = Regions(self.regions.drawn, chosen=False) if self.regions.drawn else Regions()
        regions = recipe.regions if recipe.regions.rois else regions_in(chain) or unused
        self._take(self.history.with_entries(entries, regions))

    def restore(self) -> None:
        """Take the ROIs and measurements that were saved with the source, if any."""
        if (history := history_in(self.source)) is not None:
            self._take(history)

    def notes(self, stage: int) -> dict[str, Any] | None:
        """What to save with the picture of `stage`, for `restore` and `Recipe.load`."""
        found = self.stages[stage]
        picture = self.results.find(found.steps) or found.image
        return notes_for(picture, self.source, self.entries[found.end : found.stop], self.regions)

    def set_source(self, source: Image) -> None:
        """Other pixels under the same steps. If they do not fit, the steps are switched off."""
        self.source, self.results = source, Results()
        try:
            self._take(self.history)
        except ValueError:
            self._take(History(tuple(replace(entry, enabled=False) for entry in self.entries)))

    def _take(self, history: History, merge: Hashable = None) -> None:
        self.chain = Chain(self.source, history.entries, self.chain)
        self.history, self.stages, self._merge = history, stages_of(self.chain), merge
        for listener in list(self.listeners):
            listener()

    def _depends_on(self, index: int, stage: int) -> bool:
        """Whether a reader of `stage` is lost without it; a measurement follows the chosen ROI."""
        entry, name = self.entries[index], self.stages[stage].name
        chosen = chosen_on(self.chain.images[index], self.regions, self.chain)
        keys = {key for key, read in wiring.names_read(entry) if read == name}
        return entry.is_step or keys != {"roi"} or entry.declaration.roi != chosen

    def _named(self, names: Sequence[str]) -> Entries:
        return with_names(self.entries, self.stages, names)

    def _named_for(self, declarations: Iterable[Declaration]) -> Entries:
        """The entries, with a name on each result that `declarations` read."""
        return self._named([one.name for each in declarations for _, one in each.references()])

    def _add_steps(self, steps: Sequence[Step], stage: int, name: str | None) -> int:
        image = self.stages[stage].image
        with Job().active():  # the steps will speak when they join the chain
            for step in steps:
                image = step.bound(image, self.result)(image)
        new = [step.unbound().model_copy() for step in steps]
        turns = holds_objects(image) != self.stages[stage].labels
        *better, last = ways_to_add(
            self._named_for(new), self.stages, stage, new, changes_kind=turns, name=name
        )
        for entries in (*better, last):
            # The later steps may not fit the changed picture, or the new ones may read it.
            with suppress(*[ValueError] * (entries is not last)):
                self.edit(self.history.with_entries(entries))
                break
        return self.stage_at(max(i for i, e in enumerate(entries) if e.declaration is new[-1]))

    def _describes_source(self, step: Declaration, stage: int) -> bool:
        if isinstance(step, DataBar):  # its rows are counted from the bottom
            return not any(isinstance(done, Crop) for done in self.stages[stage].steps)
        if isinstance(step, NoData):
            return stage == 0 and not step.references()
        return step.calibrates

    def _calibrate(self, step: Declaration) -> None:
        entries, source = self.entries, self.stages[0]
        everywhere = not isinstance(step, DataBar | NoData)
        for index in reversed(range(len(entries) if everywhere else source.stop)):
            other = entries[index].declaration
            if other.name == step.name and not (other.roi or step.roi):
                entries = wiring.spliced(entries, index, index + 1, [])
        place = next(
            (i for i, e in enumerate(entries) if not e.declaration.calibrates), len(entries)
        )
        self.edit(self.history.with_entries(wiring.spliced(entries, place, place, [Entry(step)])))

    def _moved(self, index: int, target: Image) -> Declaration:
        """The declaration at `index`, with its ROIs in the pixels of `target`."""
        declaration = self.entries[index].declaration
        rois = moved(declaration.roi, self.chain.images[index], target)
        return declaration if rois == declaration.roi else declaration.changed(roi=rois)
