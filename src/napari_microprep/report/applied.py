"""A recipe applied to one image, so that no filter is computed twice."""

from __future__ import annotations

from typing import NamedTuple

from napari_microprep.engine.image import Image
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import Select
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.regions import moved
from napari_microprep.workflow.stages import holds_objects


class Link(NamedTuple):
    """An entry of a recipe, with its number and the image that it is given."""

    number: int
    declaration: Declaration
    image: Image


class Applied:
    """The images along `recipe`. One that is read more than once is kept.

    Attributes
    ----------
    before
        The source with its scale and its chosen channel.
    after
        What the filters make of it on the way to the result, before anything is labelled.
    filters
        The steps from one to the other.
    """

    def __init__(self, recipe: Recipe, source: Image) -> None:
        entries = {index: entry for index, entry in enumerate(recipe.entries) if entry.enabled}
        drawn = [
            index
            for index, entry in entries.items()
            if not isinstance(entry.declaration, Step) or entry.declaration.gives_labels()
        ]
        # The result is both measured and drawn.
        chain = recipe.run(source, [None, None], measuring=True, also_read=drawn)
        self.links = [Link(i + 1, chain.declarations[i], chain.images[i]) for i in entries]
        self.before = self.after = source
        self.result = chain.result()
        self.filters: list[Step] = []
        self._is_labelled = False
        results = {id(chain.declarations[index]): chain.results[index] for index in entries}
        for step in chain.steps_to():
            self._add(step, results[id(step)])

    def _add(self, step: Step, result: Image) -> None:
        describes = step.calibrates or isinstance(step, Select)
        if describes and not (self.filters or self._is_labelled):
            self.before = self.after = result
            return
        self._is_labelled |= holds_objects(result)
        if not self._is_labelled:
            self.after = result
            self.filters.append(step)

    def labelled_within(self, image: Image) -> tuple[Roi, ...]:
        """The ROIs of the last step that made the labels of `image` inside ROIs."""
        for _, step, given in reversed(self.links):
            is_earlier = any(step is each for each in image.steps)
            if is_earlier and isinstance(step, Step) and step.gives_labels() and step.roi:
                return moved(step.roi, given, image)
        return ()

    def rois(self) -> dict[Roi, str]:
        """Every ROI on `before`, with its name in the tables, or else that of its step."""
        names: dict[Roi, str] = {}
        for _, entry, given in sorted(self.links, key=lambda e: isinstance(e.declaration, Step)):
            for count, roi in enumerate(moved(entry.roi, given, self.before), start=1):
                is_region = not isinstance(entry, Step) or entry.gives_labels()
                names.setdefault(roi, roi.name or (f"ROI {count}" if is_region else entry.title))
        return names
