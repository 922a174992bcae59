"""Where new steps go among the entries of a document. No way of adding them removes another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from napari_microprep.engine.reference import SOURCE, unused_name
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.filters.extent.steps import Select
from napari_microprep.workflow.history import Entries, Entry
from napari_microprep.workflow.stages import Stage, with_names
from napari_microprep.workflow.wiring import names_in, spliced


def ways_to_add(
    entries: Entries,
    stages: Sequence[Stage],
    index: int,
    steps: Sequence[Declaration],
    *,
    changes_kind: bool,
    name: str | None,
) -> Iterator[Entries]:
    """`entries` with `steps` on the picture of stage `index`: each way, the best first.

    A filter changes the picture, and all that is made from it follows. Labels take the place of
    those that the same steps made of the same channel. The last way is a picture of their own.

    Parameters
    ----------
    changes_kind
        Whether the steps turn intensities into labels, or labels into intensities.
    name
        For a picture of their own in any case: what to call it.
    """
    stage, new = stages[index], [Entry(step) for step in steps]
    children = [each for each in stages if each.parent == index]
    for child in children:
        old = entries[child.start : child.stop][: len(new)]
        is_meant = child.name == name if name else changes_kind
        is_repeated = child.end - child.start == len(new) and _declarations(old) == list(steps)
        if (is_meant and _are_alike(old, new)) or (is_repeated and not (index or name)):
            yield spliced(entries, child.start, child.start + len(new), new)
    if not (changes_kind or name):
        if index:
            yield spliced(entries, stage.end, stage.end, new)
        elif all(child.labels != stage.labels for child in children):
            yield before_all(entries, stage.end, new)
    is_last = index == len(stages) - 1
    if not (is_last and changes_kind):
        entries = with_names(entries, stages, [stage.name])
    new[0] = replace(new[0], source=None if is_last else stage.name)
    new[-1] = replace(new[-1], name=name and unused_name(name, [each.name for each in stages]))
    yield (*entries, *new)


def _declarations(entries: Sequence[Entry]) -> list[Declaration]:
    return [entry.declaration for entry in entries if entry.enabled]


def _are_alike(old: Sequence[Entry], new: Sequence[Entry]) -> bool:
    """Whether they are the same steps on the same channel."""

    def kinds(entries: Sequence[Entry]) -> list[object]:
        return [
            each if isinstance(each, Select) else (each.name, dict(each).get("channel"))
            for each in _declarations(entries)
        ]

    return kinds(old) == kinds(new)


def before_all(entries: Entries, start: int, new: list[Entry]) -> Entries:
    """With the first filter of the source at `start`. All that worked on the source follows it."""
    rest = list(entries[start:])
    if any(entry.source == SOURCE for entry in rest):
        name = unused_name("filtered", names_in(entries))
        new = [*new[:-1], replace(new[-1], name=name)]
        rest = [replace(e, source=name) if e.source == SOURCE else e for e in rest]
    return (*entries[:start], *new, *rest)
