"""The entries of a recipe, applied lazily to one image."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

from napari_microprep.engine.execution.job import Messages, listening
from napari_microprep.engine.image import Image
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.steps.step import Measurement, Step
from napari_microprep.engine.table import Table
from napari_microprep.workflow.history import Entries
from napari_microprep.workflow.readers import Readers
from napari_microprep.workflow.shared_result import SharedResult
from napari_microprep.workflow.wiring import AS_READ, Wiring

Measured = list[tuple[int, Measurement, Table]]
"""Each measurement of a recipe, with its number from 1 and its table."""


class Chain:
    """Raises ValueError if an entry does not fit `source`. Reads no pixels.

    Parameters
    ----------
    earlier
        A chain on the same source, whose results are used where the steps are the same.
    readers
        Says which results are worth storing when they are first read. Without it, none is.

    Attributes
    ----------
    images
        What each entry is given, and then the end result.
    results
        What each entry passes on.
    declarations
        Those of the entries, bound to the results that they name unless they are switched off.
    """

    def __init__(
        self,
        source: Image,
        entries: Entries,
        earlier: Chain | None = None,
        *,
        readers: Readers | None = None,
    ) -> None:
        self.source, self.entries, self.wiring = source, entries, Wiring.of(entries)
        self.declarations = [entry.declaration for entry in entries]
        self._made = {AS_READ: source}
        unstored: dict[int, list[Step]] = {}
        for index, entry in enumerate(entries):
            if not (entry.enabled and isinstance(step := entry.declaration, Step)):
                continue
            given = self._made[self.wiring.given[index]]
            self.declarations[index] = step = step.bound(given, self.result_of)
            result = earlier and earlier._result_of_same(step, given)
            result = result or applied(step, given, self.result_of)
            steps = [*unstored.get(self.wiring.given[index], ()), step]
            if readers is not None and readers.stores(index, result, steps):
                result = result.replace(raster=SharedResult(result.raster))
            else:
                unstored[index] = steps
            self._made[index] = result
        self.images = [self._made[index] for index in self.wiring.given]
        self.results = [self._made.get(index, self.images[index]) for index in range(len(entries))]
        for index, entry in enumerate(entries):
            if entry.enabled and not entry.is_step:
                given = self.images[index]
                self.declarations[index] = entry.declaration.bound(given, self.result_of)

    def result(self, name: str | None = None) -> Image:
        """Of that name; by default the end result."""
        return self._made[self.wiring.result(name)]

    def result_of(self, reference: Reference) -> Image:
        return self.result(reference.name)

    def steps_to(self, index: int | None = None) -> tuple[Step, ...]:
        """The bound steps from the source to the result of the step at `index`, or to the end."""
        index, steps = self.wiring.given[-1] if index is None else index, []
        while index != AS_READ:
            steps.append(self.declarations[index])
            index = self.wiring.given[index]
        return tuple(step for step in reversed(steps) if isinstance(step, Step))

    def _result_of_same(self, step: Step, given: Image) -> Image | None:
        made = (i for i in self._made if i != AS_READ and self.images[i] is given)
        return next((self._made[i] for i in made if self.declarations[i] == step), None)


def applied(step: Step, given: Image, result_of: Callable[[Reference], Image]) -> Image:
    """The lazy result of a bound `step`, which keeps the messages of all that it reads."""
    with listening() as job:
        result = step(given)
    others = [part for _, each in step.references() for part in result_of(each).said]
    said = {id(part): part for part in (*result.said, *others, [job.said()])}
    return result.replace(said=tuple(said.values()), steps=(*given.steps, step))


def measured(chain: Chain) -> Measured:
    """Run the measurements. Each table has the messages of all that it was made from."""
    from napari_microprep.measure.liberation.measurements import measure_together

    tables: Measured = []
    measurements = {
        index: each
        for index, each in enumerate(chain.declarations)
        if chain.entries[index].enabled and isinstance(each, Measurement)
    }
    for _, group in groupby(measurements, chain.wiring.given.__getitem__):  # they may share a pass
        indices = list(group)
        image, together = chain.images[indices[0]], [measurements[index] for index in indices]
        with listening() as job:
            image.raster.prepare()  # here, where what it says is heard
            found = measure_together(image, together)
        unclaimed = _without(job.said(), sum((table.messages for table in found), Messages()))
        for index, each, table in zip(indices, together, found, strict=True):
            read = [image, *(chain.result_of(reference) for _, reference in each.references())]
            said = sum((one.messages for one in read), Messages()) + table.messages + unclaimed
            tables.append((index + 1, each, replace(table, messages=said)))
    return tables


def _without(messages: Messages, others: Messages) -> Messages:
    return Messages(
        tuple(note for note in messages.notes if note not in others.notes),
        tuple(warning for warning in messages.warnings if warning not in others.warnings),
    )
