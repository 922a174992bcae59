"""The ROIs and measurements that the window saves in the record of a picture."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from napari_microprep.engine.image import Image
from napari_microprep.engine.provenance import names_in_record
from napari_microprep.engine.reference import Reference
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.engine.steps.parameters import Files
from napari_microprep.workflow.history import Entry, History
from napari_microprep.workflow.recipe import saved_measurements
from napari_microprep.workflow.recipe_format import regions_as_data, regions_from, steps_as_data
from napari_microprep.workflow.regions import Regions, moved
from napari_microprep.workflow.wiring import names_read


def notes_for(
    picture: Image, source: Image, entries: Iterable[Entry], regions: Regions
) -> dict[str, Any] | None:
    """For a `picture` that is made of `source`, and that the `entries` measure; None if empty."""
    regions = replace(regions, rois=regions.drawn)
    # Of other images, the record knows only the results that the picture was made from.
    known = names_in_record(picture) if picture.steps and not source.steps else []
    measuring = [
        entry
        for entry in entries
        if not (entry.is_step or _holds_pixels(entry))
        if all(name in known for _, name in names_read(entry))
    ]
    if not (measuring or regions.rois):
        return None
    origin = [a - b for a, b in zip(picture.origin, source.origin, strict=True)]
    return {"measurements": steps_as_data(measuring), "origin": origin, **regions_as_data(regions)}


def history_in(image: Image) -> History | None:
    """What was saved with `image`, for working on it; None if nothing was."""
    record: Any = image.provenance or {}
    if (notes := record.get("document")) is None or image.steps:
        return None
    try:
        (y, x), regions = map(int, notes["origin"]), regions_from(notes)
        saved = saved_measurements(record, Files())
    except (TypeError, LookupError):
        raise ValueError("the record of them is damaged") from None
    rois = moved(regions.drawn, image, image.replace(origin=(y, x)))
    # The results that the others read came before this image.
    entries = tuple(entry for entry in saved if not names_read(entry))
    return History(entries, replace(regions, rois=rois))


def _holds_pixels(entry: Entry) -> bool:
    inputs = (value for _, value in entry.declaration if isinstance(value, Input))
    return any(not isinstance(each.identity, Reference) for each in inputs)
