"""A chain of steps in stages: the pictures of it that the user is shown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from napari_microprep.engine.image import Image
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import DataBar, NoData, Select, SetScale
from napari_microprep.workflow.history import Entries, Entry, active_steps

CALIBRATIONS = (SetScale, DataBar, NoData)
"""Steps that change no pixel. At the start of a chain they describe the source itself."""


@dataclass(frozen=True)
class Stage:
    """The entries from `start` to before `stop`, which end in one picture.

    The first stage is the source. The next begins with the first filter, and another wherever
    intensities turn into labels or labels into intensities, since one is drawn over the other.

    Attributes
    ----------
    steps
        All that lead from `source` to `image`, which is lazy.
    """

    start: int
    stop: int
    steps: tuple[Step, ...]
    source: Image
    image: Image

    @property
    def labels(self) -> bool:
        return holds_objects(self.image)


def holds_objects(image: Image) -> bool:
    """Whether `image` is labels or a mask."""
    return image.labels or image.dtype == bool


class Chain:
    """Entries applied to a source, lazily. Raises ValueError if one of them does not fit.

    Attributes
    ----------
    images
        What each entry is given, and then the end result.
    """

    def __init__(self, source: Image, entries: Entries, earlier: Chain | None = None) -> None:
        self.entries, self.images = entries, [source]
        known = earlier._links if earlier and earlier.images[0] is source else []
        self._links: list[tuple[Step, Image]] = []
        for entry in entries:
            image = self.images[-1]
            for step in active_steps([entry]):
                done = len(self._links)
                known = known if done < len(known) and known[done][0] == step else []
                image = known[done][1] if known else step(image)
                self._links.append((step, image))
            self.images.append(image)
        starts = _starts(entries, self.images)
        self.stages = [
            Stage(start, stop, tuple(active_steps(entries[:stop])), source, self.images[stop])
            for start, stop in zip(starts, [*starts[1:], len(entries)], strict=True)
        ]

    def after_steps(self, stage: Stage) -> int:
        """The index after the last step of `stage`: what follows it measures its picture."""
        own = range(stage.start, stage.stop)
        return max((i + 1 for i in own if active_steps([self.entries[i]])), default=stage.start)


def _starts(entries: Sequence[Entry], images: Sequence[Image]) -> list[int]:
    starts: list[int] = []
    last: tuple[int, Step] | None = None
    for index, entry in enumerate(entries):
        for step in active_steps([entry]):
            turns = holds_objects(images[index]) != holds_objects(images[index + 1])
            if turns or not (starts or isinstance(step, CALIBRATIONS)):
                # Picking the channel to segment is no picture of its own.
                picked = turns and last and isinstance(last[1], Select) and last[0] == index - 1
                start = index - bool(picked)
                starts += [] if start in starts else [start]
            last = index, step
    return [0, *starts]
