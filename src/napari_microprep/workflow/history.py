"""A chain of steps and the ROIs beside it, with undo and redo."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.workflow.regions import Regions


@dataclass(frozen=True)
class Entry:
    """A step or measurement in a chain. One that is switched off is kept, but skipped.

    Attributes
    ----------
    name, source
        ``as`` and ``from`` in a recipe: what its result is called, and the name of the result
        that it works on, if that is not the last step's.
    """

    declaration: Declaration
    enabled: bool = True
    name: str | None = None
    source: str | None = None

    @property
    def is_step(self) -> bool:
        """Whether it gives an image, and not a table."""
        return isinstance(self.declaration, Step)


Entries = tuple[Entry, ...]


def active_steps(entries: Iterable[Entry]) -> list[Step]:
    """The entries that change pixels."""
    return [e.declaration for e in entries if e.enabled and isinstance(e.declaration, Step)]


@dataclass(frozen=True)
class History:
    """Immutable: each edit returns a new history, so a failed or cancelled one changes nothing."""

    entries: Entries = ()
    regions: Regions = field(default_factory=Regions)
    past: tuple[tuple[Entries, Regions], ...] = ()
    future: tuple[tuple[Entries, Regions], ...] = ()

    @property
    def present(self) -> tuple[Entries, Regions]:
        return self.entries, self.regions

    @property
    def steps(self) -> list[Step]:
        return active_steps(self.entries)

    def with_entries(self, entries: Iterable[Entry], regions: Regions | None = None) -> History:
        state = tuple(entries), regions or self.regions
        return self if state == self.present else History(*state, (*self.past, self.present))

    def edited(self, index: int, declaration: Declaration) -> History:
        return self._replaced(index, replace(self.entries[index], declaration=declaration))

    def switched(self, index: int, *, enabled: bool) -> History:
        return self._replaced(index, replace(self.entries[index], enabled=enabled))

    def reset(self) -> History:
        return self.with_entries(())

    def undone(self) -> History:
        if not self.past:
            return self
        return History(*self.past[-1], self.past[:-1], (self.present, *self.future))

    def redone(self) -> History:
        if not self.future:
            return self
        return History(*self.future[0], (*self.past, self.present), self.future[1:])

    def _replaced(self, index: int, entry: Entry) -> History:
        return self.with_entries([*self.entries[:index], entry, *self.entries[index + 1 :]])
