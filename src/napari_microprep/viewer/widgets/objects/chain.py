"""The entries of a document that the Objects widget writes and reads back."""

from __future__ import annotations

from collections.abc import Sequence

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.objects.steps import Label, SplitTouching
from napari_microprep.filters.segmentation.steps import Segment
from napari_microprep.measure.objects.measurements import CountObjects, MeasureObjects
from napari_microprep.measure.objects.selection import KeepObjects
from napari_microprep.workflow.document import Document
from napari_microprep.workflow.history import Entries, Entry, active_steps

_SEPARATE_DELETIONS = 20
"""Each is a step, which starts from the stored result before it. Then they become one step."""


def own_steps(document: Document, stage: int) -> list[Step]:
    """The steps that make the picture of `stage` from the one before."""
    found = document.stages[stage]
    return list(active_steps(document.entries[found.start : found.stop]))


def holds_our_objects(document: Document, stage: int) -> bool:
    """Whether `stage` holds objects that were found or numbered, which new ones may replace."""
    return any(isinstance(s, Segment | Label | SplitTouching) for s in own_steps(document, stage))


def refinements_start(entries: Entries) -> int:
    """The index from which the entries only split, filter or measure objects."""
    start = len(entries)
    while start and _refines(entries[start - 1].declaration):
        start -= 1
    return start


def _refines(declaration: Declaration) -> bool:
    if isinstance(declaration, KeepObjects):
        return not declaration.ids  # that picks a phase
    return isinstance(declaration, SplitTouching | MeasureObjects | CountObjects)


def is_deletion(declaration: Declaration) -> bool:
    """Whether `declaration` removes objects that the user has picked."""
    return isinstance(declaration, KeepObjects) and bool(declaration.drop_ids)


def replaced(entries: Entries, start: int, new: Sequence[Declaration]) -> Entries:
    """With `new` from `start` on. Deletions stay if the objects keep their ids."""
    earlier = [entry.declaration for entry in entries[start:] if entry.enabled]
    deletions = filter(is_deletion, earlier) if _numbering(earlier) == _numbering(new) else ()
    steps = [each for each in new if isinstance(each, Step)]
    ordered = *steps, *deletions, *(each for each in new if not isinstance(each, Step))
    return (*entries[:start], *map(Entry, ordered))


def _numbering(declarations: Sequence[Declaration]) -> list[Declaration]:
    steps = (each for each in declarations if isinstance(each, Step))
    return [step for step in steps if not isinstance(step, KeepObjects) or step.ids]


def with_deletions(entries: Entries, deletions: Sequence[KeepObjects]) -> Entries:
    """With `deletions` after the last step, and before the measurements that follow it."""
    end = max((i + 1 for i, e in enumerate(entries) if isinstance(e.declaration, Step)), default=0)
    start = end
    while start and entries[start - 1].enabled and is_deletion(entries[start - 1].declaration):
        start -= 1
    if end - start >= _SEPARATE_DELETIONS:
        merged: dict[str, KeepObjects] = {}
        for each in [*(entry.declaration for entry in entries[start:end]), *deletions]:
            assert isinstance(each, KeepObjects)
            first = merged.get(key := repr(each.changed(drop_ids=())))
            merged[key] = each.changed(drop_ids=first.drop_ids + each.drop_ids) if first else each
        return (*entries[:start], *map(Entry, merged.values()), *entries[end:])
    return (*entries[:end], *map(Entry, deletions), *entries[end:])
