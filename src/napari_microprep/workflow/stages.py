"""A chain of steps in stages: the pictures of it that the user is shown."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from napari_microprep.engine.image import Image
from napari_microprep.engine.reference import SOURCE, unused_name
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import Select
from napari_microprep.workflow.chain import Chain
from napari_microprep.workflow.history import Entries, Entry, active_steps
from napari_microprep.workflow.wiring import AS_READ, names_in

_NAME_OF_RESULT = {
    "find_tissue": "tissue",
    "expand_labels": "cells",
    "label_phases": "phases",
    "classify_phases": "phases",
    **dict.fromkeys(["segment", "label", "split_touching", "watershed"], "objects"),
}


@dataclass(frozen=True)
class Stage:
    """The entries from `start` to before `stop`: steps that end in a picture, and its measurements.

    The first stage is the source. Another begins with the first filter, after a named result, at
    a step that starts from an earlier result, and wherever intensities turn into labels or labels
    into intensities, since one is drawn over the other.

    Attributes
    ----------
    steps
        All that lead from `source` to `image`, which is lazy. They are bound.
    parent
        The index of the stage that it starts from; None for the source.
    name
        What the recipe calls its result, or will call it once that is needed.
    end
        The index after its last step.
    """

    start: int
    stop: int
    end: int
    steps: tuple[Step, ...]
    source: Image
    image: Image
    parent: int | None
    name: str

    @property
    def labels(self) -> bool:
        return holds_objects(self.image)


def holds_objects(image: Image) -> bool:
    """Whether `image` is labels or a mask."""
    return image.labels or image.dtype == bool


def stages_of(chain: Chain) -> list[Stage]:
    """In the order of their entries."""
    entries, given, starts = chain.entries, chain.wiring.given, _starts(chain)
    stages: list[Stage] = []
    taken = names_in(entries)
    for start, stop in zip(starts, [*starts[1:], len(entries)], strict=True):
        own = [i for i in range(start, stop) if entries[i].enabled and entries[i].is_step]
        result = own[-1] if own else given[start] if stages else AS_READ
        image = chain.source if result == AS_READ else chain.results[result]
        parent, name = None, SOURCE
        if stages:
            parent = max(i for i, each in enumerate(stages) if each.start <= max(given[start], 0))
            parent = 0 if given[start] == AS_READ else parent
            named = [n for n in names_in(entries[start:stop]) if chain.wiring.named[n] == result]
            name = named[-1] if named else unused_name(_wish(entries[start:stop], image), taken)
            taken.append(name)
        end, steps = own[-1] + 1 if own else start, chain.steps_to(result)
        stages.append(Stage(start, stop, end, steps, chain.source, image, parent, name))
    return stages


def _starts(chain: Chain) -> list[int]:
    starts, latest, last = [0], AS_READ, AS_READ
    is_closed = has_steps = True
    for index, entry in enumerate(chain.entries):
        if not entry.is_step:
            continue
        given, start = chain.wiring.given[index], None
        if given != latest:
            start = index
        elif entry.enabled and has_steps and index > chain.wiring.named[SOURCE]:
            turns = holds_objects(chain.images[index]) != holds_objects(chain.results[index])
            if is_closed:
                start = index
            elif turns:  # picking the channel to segment is no picture of its own
                picks = last == index - 1 and isinstance(chain.declarations[last], Select)
                start = index - picks
        if start is not None and start not in starts[1:]:
            starts.append(start)
            is_closed = has_steps = False
        latest, last = (index, index) if entry.enabled else (given, last)
        has_steps |= entry.enabled
        is_closed |= entry.name is not None and has_steps
    return starts


def _wish(entries: Sequence[Entry], image: Image) -> str:
    if not holds_objects(image):
        return "filtered"
    known = [_NAME_OF_RESULT[s.name] for s in active_steps(entries) if s.name in _NAME_OF_RESULT]
    return known[-1] if known else "mask" if image.dtype == bool else "labels"


def with_names(entries: Entries, stages: Sequence[Stage], wanted: Collection[str]) -> Entries:
    """`entries`, of which `stages` were made, with ``as`` on each stage whose name is `wanted`."""
    known, named = names_in(entries), list(entries)
    for stage in stages[1:]:
        if stage.name in wanted and stage.name not in known:
            last = max(stage.end - 1, stage.start)
            named[last] = replace(named[last], name=stage.name)
    return tuple(named)
