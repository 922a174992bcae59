"""Which result feeds which entry, and edits of the entries that keep that right."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from napari_microprep.engine.reference import SOURCE, check_name, unused_name
from napari_microprep.engine.steps.declaration import Declaration, did_you_mean
from napari_microprep.workflow.history import Entries, Entry

AS_READ = -1
"""Stands for the source among the indices of entries."""


class WiringError(ValueError):
    """The name under `key` of the entry at `index` is wrong."""

    def __init__(self, message: str, index: int, key: str) -> None:
        super().__init__(f"step {index + 1}: {message}")
        self.index, self.key = index, key


@dataclass(frozen=True)
class Wiring:
    """Each result is known by the index of the step that makes it.

    A step that is switched off passes on what it is given, under its own name too.

    Attributes
    ----------
    given
        For each entry, the result that it works on; and then the end result.
    named
        The result of each name. `SOURCE` includes the calibrations that the entries start with.
    """

    given: list[int]
    named: dict[str, int]

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> Wiring:
        """Raises WiringError for a wrong name. A measurement may read a later result."""
        given, named, latest = [], {SOURCE: AS_READ}, AS_READ
        _check_names(entries)
        for index, entry in enumerate(entries):
            _check_known(entries, index, named, only_from=not entry.is_step)
            given.append(latest if entry.source is None else named[entry.source])
            if not entry.is_step:
                continue
            declaration = entry.declaration
            is_first = latest == named[SOURCE] and not any(
                e.enabled and e.is_step for e in entries[latest + 1 : index]
            )
            latest = index if entry.enabled else given[-1]
            if is_first and declaration.calibrates and not declaration.references():
                named[SOURCE] = latest
            if entry.name is not None:
                named[entry.name] = latest
        for index in range(len(entries)):
            _check_known(entries, index, named)
        return cls([*given, latest], named)

    def result(self, name: str | None) -> int:
        """Of that name; the end result for None."""
        if name is not None and name not in self.named:
            raise ValueError(f"the recipe has no result {name!r}; {did_you_mean(name, self.named)}")
        return self.given[-1] if name is None else self.named[name]


def check_order(entries: Sequence[Entry]) -> None:
    """Raise WiringError unless each entry reads only what is made before it."""
    Wiring.of(entries)
    for index in range(len(entries)):
        _check_known(entries, index, [SOURCE, *names_in(entries[:index])])


def names_in(entries: Iterable[Entry]) -> list[str]:
    """The names of the results."""
    return [entry.name for entry in entries if entry.name and entry.is_step]


def names_read(entry: Entry) -> list[tuple[str, str]]:
    """Each result that `entry` names, after the key that it stands under."""
    further = [(key, each.name) for key, each in entry.declaration.references()]
    return further if entry.source is None else [("from", entry.source), *further]


def _check_names(entries: Sequence[Entry]) -> None:
    taken: dict[str, int] = {}
    for index, entry in enumerate(entries):
        if entry.source is not None and not isinstance(entry.source, str):
            raise WiringError("'from' takes the name of one earlier result", index, "from")
        if entry.name is None:
            continue
        try:
            check_name(entry.name)
        except ValueError as error:
            raise WiringError(str(error), index, "as") from None
        if not entry.is_step:
            cause = f"{entry.declaration.name} gives a table, and only an image can be named"
            raise WiringError(cause, index, "as")
        if (first := taken.setdefault(entry.name, index)) != index:
            raise WiringError(f"step {first + 1} has the name {entry.name!r} already", index, "as")


def _check_known(
    entries: Sequence[Entry], index: int, known: Iterable[str], *, only_from: bool = False
) -> None:
    entry, known = entries[index], list(known)
    for key, name in names_read(entry):
        if name in known or (key != "from" and (only_from or not entry.enabled)):
            continue
        makers = [number for number, each in enumerate(entries, start=1) if each.name == name]
        if not makers:
            cause = f"there is no result {name!r:.70}; {did_you_mean(name, known)}"
        elif makers[0] == index + 1:
            cause = f"{name!r} is the result of this same step"
        else:
            cause = f"{name!r} is made later, by step {makers[0]}: move that step up"
        raise WiringError(f"{key}: {cause}", index, key)


def renamed(entries: Iterable[Entry], old: str, new: str) -> Entries:
    """With `new` wherever the result `old` is made or read."""

    def name(given: str | None) -> str | None:
        return new if given == old else given

    return tuple(
        replace(
            entry,
            declaration=entry.declaration.unbound(lambda each: name(each.name) or ""),
            name=name(entry.name),
            source=name(entry.source),
        )
        if old == entry.name or old in (read for _, read in names_read(entry))
        else entry
        for entry in entries
    )


def after_reading(steps: Sequence[Declaration], entries: Sequence[Entry]) -> Entries:
    """`entries` for the image that `steps` make of a source: `SOURCE` goes on to mean that."""
    joined = [*map(Entry, steps), *entries]
    last = len(steps) + Wiring.of(entries).named[SOURCE]
    is_read = any(name == SOURCE for entry in entries for _, name in names_read(entry))
    if not is_read or Wiring.of(joined).named[SOURCE] == last:
        return tuple(joined)
    name = joined[last].name or unused_name("as_read", names_in(entries))
    joined[last] = replace(joined[last], name=name)
    return (*joined[: last + 1], *renamed(joined[last + 1 :], SOURCE, name))


def spliced(entries: Sequence[Entry], start: int, stop: int, new: Iterable[Entry]) -> Entries:
    """With `new` in place of ``entries[start:stop]``, between the same results.

    The new steps start from what the old ones did, and the last takes their name. Steps that are
    only inserted continue the step before them, and take its name. Without new steps, whatever
    started from the old ones starts from what they were given.
    """
    before, new, after = list(entries[:start]), list(new), list(entries[stop:])
    old = [entry for entry in entries[start:stop] if entry.is_step]
    source = old[0].source if old else None
    name = old[-1].name if old else None
    steps = [index for index, entry in enumerate(new) if entry.is_step]
    previous = max((i for i, entry in enumerate(before) if entry.is_step), default=None)
    if steps:
        if not old and previous is not None and not new[steps[0]].source:
            name, before[previous] = before[previous].name, replace(before[previous], name=None)
        new[steps[0]] = replace(new[steps[0]], source=new[steps[0]].source or source)
        new[steps[-1]] = replace(new[steps[-1]], name=new[steps[-1]].name or name)
        return (*before, *new, *after)
    after = _starting_from([*new, *after], source)
    if name is None:
        return (*before, *after)
    heir = source or (SOURCE if previous is None else before[previous].name)
    if heir is None and previous is not None:
        before[previous] = replace(before[previous], name=name)
        return (*before, *after)
    return (*before, *(replace(e, source=heir) if e.source == name else e for e in after))


def _starting_from(entries: list[Entry], source: str | None) -> list[Entry]:
    """`entries` with `source` for those that worked on the result before them."""
    stop = next((i + 1 for i, entry in enumerate(entries) if entry.is_step), len(entries))
    first = [e if e.source or not source else replace(e, source=source) for e in entries[:stop]]
    return first + entries[stop:]


def swapped(entries: Sequence[Entry], upper: int) -> Entries:
    """With the entry at `upper` and the next in each other's place.

    Within one run of steps, ``from`` stays at its start and ``as`` at its end.
    """
    first, second = entries[upper : upper + 2]
    if first.is_step and second.is_step and not (first.name or second.source):
        first, second = (
            replace(first, name=second.name, source=None),
            replace(second, name=None, source=first.source),
        )
    return (*entries[:upper], second, first, *entries[upper + 2 :])


def beside_their_results(entries: Entries) -> Entries:
    """Each measurement right after the result that it measures, and so without ``from``."""
    wiring, ordered, latest = Wiring.of(entries), [], AS_READ
    strays: dict[int, list[Entry]] = {}
    for index, entry in enumerate(entries):
        if entry.source and not entry.is_step:
            strays.setdefault(wiring.given[index], []).append(replace(entry, source=None))
    for index, entry in enumerate(entries):
        if entry.is_step and (entry.enabled or entry.source):
            ordered += strays.pop(latest, [])
            latest = index if entry.enabled else wiring.given[index]
        if entry.is_step or not entry.source:
            ordered.append(entry)
    return (*ordered, *strays.pop(latest, []))
