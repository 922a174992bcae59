"""A recipe applied to one image, so that no filter is computed twice."""

from __future__ import annotations

from typing import NamedTuple

from napari_microprep.engine.execution.cluster import active_client
from napari_microprep.engine.image import Image
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.step import Step
from napari_microprep.filters.extent.steps import Crop, Select
from napari_microprep.io.storage import scratch
from napari_microprep.measure.phases.fractions import LabelPhases
from napari_microprep.workflow.recipe import Recipe
from napari_microprep.workflow.regions import moved
from napari_microprep.workflow.stages import CALIBRATIONS, holds_objects

_DESCRIBING = (*CALIBRATIONS, Select)


class Link(NamedTuple):
    """An entry of a recipe, with its number and the image that it is given."""

    number: int
    declaration: Declaration
    image: Image


class Applied:
    """The images along `recipe`. One that is read more than once is computed now, and kept.

    Attributes
    ----------
    before
        The source with its scale and its chosen channel.
    after
        What the filters make of it, before anything is labelled.
    filters
        The steps from one to the other.
    """

    def __init__(self, recipe: Recipe, source: Image) -> None:
        self.before = self.after = self.result = source
        self.links: list[Link] = []
        self.filters: list[Step] = []
        self._is_costly = self._is_labelled = False
        for number, entry in enumerate(recipe.entries, start=1):
            if entry.enabled:
                self._add(number, entry.declaration)
        if holds_objects(self.result):
            self._keep()

    def _add(self, number: int, entry: Declaration) -> None:
        if not isinstance(entry, Step) or (entry.gives_labels() and not holds_objects(self.result)):
            self._keep()
        self.links.append(Link(number, entry, self.result))
        if not isinstance(entry, Step):
            return
        self.result = entry(self.result)
        self._is_costly |= not isinstance(entry, (*_DESCRIBING, Crop, LabelPhases))
        if isinstance(entry, _DESCRIBING) and not (self.filters or self._is_labelled):
            self.before = self.after = self.result
            return
        self._is_labelled |= holds_objects(self.result)
        if not self._is_labelled:
            self.after = self.result
            self.filters.append(entry)

    def _keep(self) -> None:
        image = self.result
        # Steps that number objects keep their results by themselves, in far less room.
        is_numbered = image.labels and image.dtype.itemsize > 1
        if not self._is_costly or is_numbered or active_client() is not None:
            return
        try:
            scratch.check_room(image)
        except OSError:  # it is then computed in each pass
            return
        stored = scratch.store(image)
        self.after = stored if self.after is image else self.after
        # Later steps must meet what they would in a batch, where a result has no pyramid.
        self.result, self._is_costly = stored.replace(levels=()), False

    def labelled_within(self, image: Image) -> tuple[Roi, ...]:
        """The ROIs of the last step that made the labels of `image` inside ROIs."""
        for _, step, given in reversed(self.links):
            is_earlier = len(given.steps) < len(image.steps)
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
