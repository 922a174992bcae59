"""Which results of a recipe are read more than once, and so are worth storing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.global_step import GlobalStep
from napari_microprep.engine.steps.packages import is_ours
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.io.storage import scratch
from napari_microprep.workflow.history import Entries
from napari_microprep.workflow.wiring import AS_READ, Wiring

_AS_QUICK_AS_READING = ("select", "crop", "label_phases")


@dataclass(frozen=True)
class Readers:
    """By the indices of the steps that make them: the results that are read again.

    Attributes
    ----------
    shared
        Those with several readers.
    surveyed
        Those with a reader that looks at them first, and then goes over them once more.
    """

    shared: frozenset[int] = frozenset()
    surveyed: frozenset[int] = frozenset()

    @classmethod
    def of(
        cls,
        entries: Entries,
        wanted: Iterable[str | None],
        *,
        measuring: bool,
        also_read: Iterable[int],
    ) -> Readers:
        """For a caller that reads what `Recipe.run` describes."""
        wiring = Wiring.of(entries)
        readers = Counter([*map(wiring.result, wanted), *(wiring.given[i] for i in also_read)])
        masks, surveyed = set[int](), set[int]()
        for index, entry in reversed(list(enumerate(entries))):
            readers[index] += index in masks  # all steps with the same ROI share one copy of it
            if not (entry.enabled and (readers[index] if entry.is_step else measuring)):
                continue
            read = [wiring.given[index]]
            for key, reference in entry.declaration.references():
                (masks.add if key == "roi" else read.append)(wiring.named[reference.name])
            if _reads_what_was_labelled(entry.declaration):
                read.append(_what_was_labelled(entries, wiring, index))
            readers.update(read)
            surveyed.update(read if _surveys(entry.declaration) else ())
        return cls(frozenset(i for i, count in readers.items() if count > 1), frozenset(surveyed))

    def stores(self, index: int, result: Image, unstored: list[Step]) -> bool:
        """Whether to store the `result` at `index`, each read of which runs `unstored` steps."""
        unstored = [s for s in unstored if not (s.calibrates or s.name in _AS_QUICK_AS_READING)]
        if not unstored:
            return False
        # Steps that number the objects of a plane keep them by themselves, in far less room.
        is_numbered, size = result.labels and result.dtype.itemsize > 1, result.raster.nbytes
        if is_numbered and isinstance(unstored[-1], GlobalStep) and size > scratch.MEMORY_BYTES:
            return False
        # For one reader of a large image, our own filters run again and spare the scratch folder.
        is_foreign = not all(is_ours(type(step)) for step in unstored)
        is_worth_it = is_foreign or size <= scratch.MEMORY_BYTES // 4
        return index in self.shared or (index in self.surveyed and is_worth_it)


def _surveys(declaration: Declaration) -> bool:
    if not isinstance(declaration, Step) or isinstance(declaration, GlobalStep):
        return True
    values = (value for _, value in declaration)
    if declaration.gives_labels():
        return type(declaration).prepare is not Step.prepare
    return any(isinstance(v, Estimator) or (isinstance(v, str) and v == "auto") for v in values)


def _reads_what_was_labelled(declaration: Declaration) -> bool:
    return dict(declaration).get("intensity", False) is None


def _what_was_labelled(entries: Entries, wiring: Wiring, index: int) -> int:
    """The result from which the labels come that the entry at `index` is given."""
    found = AS_READ
    while (index := wiring.given[index]) != AS_READ:
        if isinstance(step := entries[index].declaration, Step) and step.gives_labels():
            found = wiring.given[index]
    return found
