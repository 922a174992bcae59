"""The record that a saved image keeps of how it was made."""

from __future__ import annotations

from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microprep._version import __version__
from napari_microprep.engine.image import Image
from napari_microprep.engine.reference import SOURCE, Reference, unused_name
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.roi import MaskRoi, Roi

if TYPE_CHECKING:
    from napari_microprep.engine.steps.step import Step

RECORD_VERSION = 3
"""2 added no data; 3, named results, notes and warnings."""
RECIPE_VERSION = 3
"""2 added the drawn ROIs; 3, named results and volumes."""


def record_of(image: Image) -> dict[str, Any]:
    """JSON-ready: the package version, the recipe, and the record of the file it started from."""
    steps, messages = _with_masks_named(image.steps, image.start), image.messages
    listing = StepListing(steps)
    record: dict[str, Any] = {
        "version": RECORD_VERSION,
        "package_version": __version__,
        "recipe": {"version": RECIPE_VERSION, "steps": listing.steps},
        "data_bar": image.data_bar,
    }
    optional = {
        "chosen": {  # by the number of the step
            str(listing.number_of(steps[: index + 1])): dict(values)
            for index, values in image.choices.items()
            if values and index < len(image.steps)
        },
        "masks": {  # where a step looked for objects, which its entry now only names
            str(listing.number_of(steps[: index + 1])): [roi.describe() for roi in step.roi]
            for index, step in enumerate(image.steps)
            if step is not steps[index]
        },
        "notes": list(messages.notes),
        "warnings": list(messages.warnings),
        "document": dict(image.document or {}),
    }
    record |= {key: value for key, value in optional.items() if value}
    if image.path is not None:
        record["source"] = image.path.name
    if image.series is not None:
        record["series"] = image.series
    if image.provenance is not None:
        record["earlier"] = dict(image.provenance)
    return record


def _with_masks_named(steps: tuple[Step, ...], start: object) -> tuple[Step, ...]:
    """A ROI that steps made from the same image is listed as those, so each image gets its own."""

    def named(roi: Roi) -> Roi:
        if not (isinstance(roi, MaskRoi) and roi.made_by and roi.made_by[0] == start):
            return roi
        makers = _with_masks_named(roi.made_by[1], start)
        return ResultRoi.of(Reference(makers[-1].name, steps=makers))

    pairs = ((step, tuple(map(named, step.roi))) for step in steps)
    return tuple(s if rois == s.roi else s.model_copy(update={"roi": rois}) for s, rois in pairs)


def names_in_record(image: Image) -> list[str]:
    """The results that the recipe in `record_of` will have names for."""
    return [SOURCE, *(each.name for step in image.steps for _, each in step.references())]


def files_behind(image: Image) -> list[Path]:
    """The files that the parameters of the image's steps came from."""
    return list(dict.fromkeys(path for step in image.steps for path in step.files()))


class StepListing:
    """A chain as the ``steps`` of a recipe, with the steps behind each result that it reads.

    A result is known by all the steps that lead to it from the source.
    """

    def __init__(self, chain: tuple[Step, ...]) -> None:
        self.steps: list[dict[str, dict[str, Any]]] = []
        self._results: list[tuple[Step, ...]] = []
        self._calibration = tuple(takewhile(lambda step: step.calibrates, chain))
        self._names: dict[int, str] = {}
        self._add(chain)
        for index, name in self._names.items():
            next(iter(self.steps[index].values()))["as"] = name

    def number_of(self, result: tuple[Step, ...]) -> int:
        return self._results.index(result) + 1

    def _add(self, result: tuple[Step, ...]) -> None:
        if not result or result in self._results:
            return
        given, step = result[:-1], result[-1]
        for needed in (given, *(each.steps or () for _, each in step.references())):
            self._add(needed)
        values = step.unbound(lambda each: self._name(each.steps or (), each.name)).to_entry()
        if given != (self._results[-1] if self._results else ()):
            values = {"from": self._name(given, given[-1].name if given else ""), **values}
        self._results.append(result)
        self.steps.append({step.name: values})

    def _name(self, result: tuple[Step, ...], wish: str) -> str:
        if result == self._calibration[: len(result)]:
            return SOURCE
        index, taken = self._results.index(result), list(self._names.values())
        is_free = wish != SOURCE and wish not in taken
        return self._names.setdefault(index, wish if is_free else unused_name(wish, taken))
