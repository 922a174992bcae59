"""The parts of a recipe that suit only the image that it was made on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from napari_microprep.engine.reference import Reference
from napari_microprep.engine.result_roi import ResultRoi
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.inputs import Input
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.parameter import ESTIMATORS
from napari_microprep.filters.reconstruction.marker import Seeds
from napari_microprep.workflow.history import Entries, Entry

PartKind = Literal["ROI", "background", "samples", "marker", "edits"]

_FROM_MANY_FIELDS = ("stack",)
_EDITS_BY_HAND = ("drop_at", "drop_ids", "added", "deleted")


@dataclass(frozen=True)
class ImagePart:
    """A parameter of the entry at `index` that was drawn on one image, or fitted to it."""

    index: int
    parameter: str
    kind: PartKind
    title: str

    def __str__(self) -> str:
        what = {
            "ROI": "The ROI",
            "background": "The fitted background",
            "samples": "The choice of samples",
            "edits": f"The correction by hand “{self.parameter}”",
            "marker": f"The input “{self.parameter}”",
        }[self.kind]
        return f"{what} of step {self.index + 1} ({self.title})"


def image_parts(entries: Iterable[Entry]) -> list[ImagePart]:
    """Those of the entries that are switched on. A measured background suits every image."""
    return [
        ImagePart(index, name, kind, entry.declaration.title)
        for index, entry in enumerate(entries)
        for name, value in entry.declaration
        if entry.enabled and (kind := _kind_of(name, value))
    ]


def without_parts(entries: Sequence[Entry], parts: Iterable[ImagePart]) -> Entries:
    """`entries` for any image: ROIs and edits are dropped, and backgrounds are estimated anew.

    A step that means nothing without its part, such as a crop or a reconstruction from a marker,
    is switched off.
    """
    changed = list(entries)
    for part in parts:
        entry = changed[part.index]
        general = _general(entry.declaration, part)
        change: dict[str, Any] = {"enabled": False} if general is None else {"declaration": general}
        changed[part.index] = replace(entry, **change)
    return tuple(changed)


def _kind_of(name: str, value: Any) -> PartKind | None:
    if name == "roi":
        return None if all(isinstance(roi, ResultRoi) for roi in value) else "ROI"
    if name in _EDITS_BY_HAND:
        return "edits" if len(value) else None
    if isinstance(value, Background):
        kind = value.record.get("kind")
        return "background" if kind in ESTIMATORS and kind not in _FROM_MANY_FIELDS else None
    if isinstance(value, Estimator):
        return "samples" if getattr(value, "samples", None) else None
    if isinstance(value, Input):
        return None if isinstance(value.identity, Reference) else "marker"
    return "marker" if isinstance(value, Seeds) else None


def _general(declaration: Declaration, part: ImagePart) -> Declaration | None:
    value = getattr(declaration, part.parameter)
    if part.kind == "background":
        return declaration.changed(**{part.parameter: _estimator_of(value)})
    if part.kind == "samples":
        return declaration.changed(**{part.parameter: value.changed(samples=None)})
    if part.kind == "edits":
        return declaration.changed(**{part.parameter: ()})
    if part.kind != "ROI":
        return None
    results = tuple(roi for roi in declaration.roi if isinstance(roi, ResultRoi))
    only_says_where = declaration.name in ("crop", "no_data")
    return declaration.changed(roi=results) if results or not only_says_where else None


def _estimator_of(background: Background) -> Estimator | str:
    """What estimates `background` again, with the options that it records."""
    estimator = ESTIMATORS[background.record["kind"]]
    wanted = estimator.parameters().keys() - {"samples"}
    with suppress(ValueError):
        return estimator.create(**{k: v for k, v in background.record.items() if k in wanted})
    return "auto"
