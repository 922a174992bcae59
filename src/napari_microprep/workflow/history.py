"""A chain of steps that can be edited, with undo and redo."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step


@dataclass(frozen=True)
class Entry:
    """A step or measurement in a chain. One that is switched off is kept, but skipped."""

    declaration: Declaration
    enabled: bool = True


Entries = tuple[Entry, ...]


def active_steps(entries: Iterable[Entry]) -> list[Step]:
    """The entries that change pixels."""
    return [e.declaration for e in entries if e.enabled and isinstance(e.declaration, Step)]


@dataclass(frozen=True)
class History:
    """Immutable: each edit returns a new history, so a failed or cancelled one changes nothing."""

    entries: Entries = ()
    past: tuple[Entries, ...] = ()
    future: tuple[Entries, ...] = ()

    @property
    def steps(self) -> list[Step]:
        return active_steps(self.entries)

    def with_entries(self, entries: Iterable[Entry]) -> History:
        entries = tuple(entries)
        return self if entries == self.entries else History(entries, (*self.past, self.entries))

    def appended(self, declarations: Iterable[Declaration]) -> History:
        return self.with_entries([*self.entries, *map(Entry, declarations)])

    def edited(self, index: int, declaration: Declaration) -> History:
        return self._replaced(index, replace(self.entries[index], declaration=declaration))

    def switched(self, index: int, *, enabled: bool) -> History:
        return self._replaced(index, replace(self.entries[index], enabled=enabled))

    def removed(self, index: int) -> History:
        return self._replaced(index)

    def moved(self, index: int, to: int) -> History:
        entries = list(self.entries)
        entries.insert(to, entries.pop(index))
        return self.with_entries(entries)

    def reset(self) -> History:
        return self.with_entries(())

    def undone(self) -> History:
        if not self.past:
            return self
        return History(self.past[-1], self.past[:-1], (self.entries, *self.future))

    def redone(self) -> History:
        if not self.future:
            return self
        return History(self.future[0], (*self.past, self.entries), self.future[1:])

    def _replaced(self, index: int, *entries: Entry) -> History:
        return self.with_entries([*self.entries[:index], *entries, *self.entries[index + 1 :]])
