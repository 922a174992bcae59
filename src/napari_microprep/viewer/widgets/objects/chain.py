"""The entries of a document that the Objects widget writes and reads back.

It changes only its own: the steps that find the objects, one step of conditions, the deletions and
the two measurements. Whatever else stands between them stays.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.filters.objects.steps import Label, SplitTouching
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.measure.objects.measurements import (
    CountObjects,
    MeasureObjects,
    ObjectMeasurement,
)
from napari_microprep.measure.objects.selection import KeepObjects
from napari_microprep.workflow.document import Document
from napari_microprep.workflow.stages import with_names

_SEPARATE_DELETIONS = 20
"""Each is a step, which starts from the stored result before it. Later ones join the last."""


def source_stage(document: Document, stage: int) -> int:
    """The image that the labels of `stage` were made from, if there is one; else `stage`."""
    found: int | None = stage
    while found is not None and document.stages[found].labels:
        found = document.stages[found].parent
    return stage if found is None else found


def measured_stages(document: Document, stage: int) -> list[int]:
    """The labels that come straight from `stage`, or are it, and whose objects are measured."""
    own = [stage] if indices(document, stage, _is_table) and document.stages[stage].labels else []
    children = (each for each in document.children(stage) if document.stages[each].labels)
    return own or [found for child in children for found in measured_stages(document, child)]


def indices(document: Document, stage: int, fits: Callable[[Declaration], bool]) -> list[int]:
    """Of the entries of `stage` that are switched on."""
    own = range(document.stages[stage].start, document.stages[stage].stop)
    return [i for i in own if document.entries[i].enabled and fits(document.entries[i].declaration)]


def measurement_of(document: Document, stage: int) -> MeasureObjects | None:
    """The one that gives the table of the objects of `stage`."""
    found = [document.bound(index) for index in indices(document, stage, _is_table)]
    return found[-1] if found and isinstance(found[-1], MeasureObjects) else None


def _is_table(declaration: Declaration) -> bool:
    return isinstance(declaration, MeasureObjects)


def is_conditions(declaration: Declaration) -> bool:
    """Whether `declaration` only keeps objects by their measures."""
    is_keeping = isinstance(declaration, KeepObjects)
    return is_keeping and not any(dict(declaration)[n] for n in ("ids", "drop_ids", "drop_at"))


def _is_deletion(declaration: Declaration) -> bool:
    return isinstance(declaration, KeepObjects) and bool(declaration.drop_at)


def finding_steps(document: Document, stage: int, new: Sequence[Declaration]) -> list[int]:
    """The entries at the start of `stage` that `new` may replace: the same way to find objects.

    Another channel of the same image gives objects of their own.
    """
    has_channels = "C" in document.stages[source_stage(document, stage)].image.axes

    def way(step: Declaration) -> object:
        if isinstance(step, Segment) and has_channels:
            return step.name, step.channel
        return Label.name if isinstance(step, SplitTouching) else step.name

    found = indices(document, stage, lambda _: True)[: len(new)]
    old = [document.entries[index].declaration for index in found]
    return found if list(map(way, old)) == list(map(way, new)) else []


def rewrite(
    document: Document,
    stage: int,
    replaced: dict[int, Declaration | None],
    added: Sequence[Declaration],
    measurements: Sequence[ObjectMeasurement] = (),
) -> None:
    """As one edit: replace entries, add steps after the last of `stage`, and measure it so."""
    trial, found = document.copy(), document.stages[stage]
    for each in measurements:
        kind = CountObjects if isinstance(each, CountObjects) else MeasureObjects
        if earlier := indices(trial, stage, lambda old, kind=kind: isinstance(old, kind)):  # type: ignore[misc]
            trial.update({earlier[-1]: each})
        else:
            trial.record(each, stage)
    if added:
        trial.splice(found.end, found.end, added)
    trial.update(replaced)
    document.edit(document.history.with_entries(trial.entries))


def move_forward(document: Document, stage: int) -> None:
    """Put `stage` before all others that start from its parent, so that those can read it."""
    stages, found = document.stages, document.stages[stage]
    entries = list(with_names(document.entries, stages, [each.name for each in stages]))
    first = stages[document.children(found.parent or 0)[0]].start
    if first < found.start:
        for each in stages[1:]:
            entries[each.start] = replace(entries[each.start], source=stages[each.parent or 0].name)
        entries[first : found.stop] = (
            *entries[found.start : found.stop],
            *entries[first : found.start],
        )
        document.edit(document.history.with_entries(entries))


def delete_at(document: Document, stage: int, places: Sequence[tuple[int, ...]]) -> None:
    """Remove the objects of `stage` that lie at `places`."""
    earlier = indices(document, stage, _is_deletion)
    if len(earlier) >= _SEPARATE_DELETIONS and earlier[-1] == document.stages[stage].end - 1:
        last = document.entries[earlier[-1]].declaration
        document.update({earlier[-1]: last.changed(drop_at=(*dict(last)["drop_at"], *places))})
    else:
        volume = getattr(measurement_of(document, stage), "volume", None)
        rewrite(document, stage, {}, [KeepObjects.create(drop_at=places, volume=volume)])
