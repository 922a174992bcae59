"""The computed pictures of a document."""

from __future__ import annotations

import threading
from collections.abc import Sequence

from napari_microprep.engine.execution.job import listening
from napari_microprep.engine.image import Image
from napari_microprep.engine.once import holding
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.steps.step import Step
from napari_microprep.io.storage import scratch
from napari_microprep.workflow.chain import applied
from napari_microprep.workflow.stages import Stage

_Stored = list[tuple[tuple[Step, ...], Image]]


class Results:
    """Keeps what is shown and, if there is room, what was shown before, so that Undo is instant."""

    def __init__(self) -> None:
        self._shown: _Stored = []
        self._spare: _Stored = []
        self._lock = threading.Lock()

    def copy(self) -> Results:
        twin = Results()
        twin._shown = list(self._shown)
        return twin

    def find(self, steps: tuple[Step, ...]) -> Image | None:
        return next((image for done, image in self._shown + self._spare if done == steps), None)

    def compute(self, stages: Sequence[Stage]) -> list[Image]:
        """The picture of each stage. This may take long, and may run on any thread."""
        with holding(self._lock):  # another thread may be computing the same
            made = [((), stages[0].source), (stages[0].steps, stages[0].image)]
            for stage in stages[1:]:
                made.append((stage.steps, self._computed(stage.steps, made)))
            self._spare = [*self._spare, *(p for p in made[2:] if self.find(p[0]) is None)]
            return [image for _, image in made[1:]]

    def keep(self, stages: Sequence[Stage], images: Sequence[Image]) -> list[Image]:
        """Note what is shown now. Drops and returns all that is older than what it replaces."""
        before = self._shown + self._spare
        shown = [(stage.steps, image) for stage, image in zip(stages, images, strict=True)][1:]
        earlier = [pair for pair in self._shown if not any(pair[1] is i for i in images)]
        if earlier or len(shown) != len(self._shown):
            self._spare = [pair for pair in earlier if _has_room_for(pair[1])]
        self._shown = shown
        kept = {id(image) for _, image in self._shown + self._spare}
        return [image for _, image in before if id(image) not in kept]

    def forget(self, stages: Sequence[Stage] = ()) -> None:
        """Drop all but the pictures of `stages`."""
        wanted = [stage.steps for stage in stages]
        self._shown, self._spare = [pair for pair in self._shown if pair[0] in wanted], []

    def _computed(self, steps: tuple[Step, ...], made: _Stored) -> Image:
        def result_of(reference: Reference) -> Image:
            return self._computed((reference.steps or ())[len(made[0][1].steps) :], made)

        done, image = self._nearest(steps, made)
        result = image
        for step in steps[len(done) :]:
            result = applied(step.bound(result, result_of), result, result_of)
        if result.raster is image.raster:
            return result
        try:
            scratch.check_room(result)
        except OSError:
            self._spare = []  # `store` looks again
        with listening() as job:
            stored = scratch.store(result)
        return stored.replace(said=(*stored.said, [job.said()]))

    def _nearest(self, steps: tuple[Step, ...], made: _Stored) -> tuple[tuple[Step, ...], Image]:
        known = [*made, *self._shown, *self._spare]
        starts = [pair for pair in known if steps[: len(pair[0])] == pair[0]]
        return max(starts, key=lambda pair: len(pair[0]))


def _has_room_for(image: Image) -> bool:
    """Whether two more results of this size would still fit in the scratch folder."""
    on_disk = isinstance(image.raster, scratch.ScratchRaster)
    return not on_disk or scratch.free_bytes() > 3 * image.raster.nbytes
