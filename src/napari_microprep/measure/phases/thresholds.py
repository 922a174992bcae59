"""The thresholds that separate phases: given as numbers, or chosen for each plane."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.execution.job import chose, warn, without_counts
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.measure.phases.auto_thresholds import NOTHING_TO_MEASURE, Suggestion, suggest
from napari_microprep.measure.phases.distribution import (
    Distributions,
    comparable,
    count_levels,
    pooled,
)
from napari_microprep.measure.scope import Scope

MOST_PHASES = 255

PlaneThresholds = dict[Plane, tuple[float, ...]]


def _as_thresholds(value: Any) -> tuple[float, ...] | Literal["auto"]:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    try:
        items = value.split(",") if isinstance(value, str) else np.atleast_1d(value).tolist()
        numbers = tuple(float(item) for item in items)
    except (TypeError, ValueError, OverflowError):
        given = repr(value)[:60]
        raise ValueError(f"thresholds must be numbers, or 'auto', not {given}") from None
    if not 0 < len(numbers) < MOST_PHASES or not all(map(math.isfinite, numbers)):
        raise ValueError(f"thresholds must be 1 to {MOST_PHASES - 1} finite numbers")
    if any(low >= high for low, high in pairwise(numbers)):
        raise ValueError(f"thresholds must rise from each to the next, unlike {listed(numbers)}")
    return numbers


Thresholds = Annotated[
    tuple[float, ...] | Literal["auto"],
    PlainValidator(_as_thresholds),
    PlainSerializer(lambda value: value if value == "auto" else list(value)),
]


def thresholds_parameter() -> Any:
    """The declaration of a `Thresholds` field."""
    return parameter(
        "auto",
        unit=GREY_LEVELS,
        help="The lowest grey level of each phase after the first, such as 40,78,170; "
        "or auto, to find them for each channel and time point.",
    )


def listed(thresholds: Iterable[float]) -> str:
    """Thresholds as a user would type them."""
    return ", ".join(f"{value:.10g}" for value in thresholds)


def plane_thresholds(
    thresholds: Thresholds, scope: Scope, distributions: Distributions | None = None
) -> PlaneThresholds:
    """The thresholds of each plane as numbers. What "auto" stands for is reported.

    Each channel and time point gets its own, so their number may differ; the slices of a volume
    share them. That costs a pass over the image, unless its `distributions` are given.
    """
    if thresholds != "auto":
        return dict.fromkeys(scope.planes, thresholds)
    if scope.raster.dtype.kind == "b":
        return dict.fromkeys(scope.planes, (1.0,))
    with without_counts():
        suggestions = {}
        if distributions and len(scope.volumes()) > 1:  # bins of floats suit the brightest only
            distributions = distributions if next(iter(distributions.values())).discrete else None
        for planes in scope.volumes():
            volume = scope.only(planes)
            whole = pooled(distributions or count_levels(volume), scope.whole, planes)
            if whole.total:
                suggestions[scope.volume_name(planes[0])] = suggest(volume, whole)
    if not suggestions:
        raise ValueError(NOTHING_TO_MEASURE)
    _warn_of_doubts(suggestions)
    named = {name: list(each.thresholds) for name, each in suggestions.items()}
    if None in named:
        chose("thresholds", named[None], f"Thresholds: {listed(named[None])}")
    else:
        each = [f"{listed(values)} for {name}" for name, values in named.items()]
        shown = each if len(each) <= 8 else [*each[:3], "...", each[-1]]
        chose("thresholds", named, f"Thresholds: {'; '.join(shown)}")
    any_one = next(iter(suggestions.values()))  # for a plane that holds no data
    return {p: suggestions.get(scope.volume_name(p), any_one).thresholds for p in scope.planes}


def _warn_of_doubts(suggestions: Mapping[str | None, Suggestion]) -> None:
    """One warning for each kind of doubt, however many planes have it."""
    kinds: dict[str, list[tuple[str | None, str]]] = {}
    for name, suggestion in suggestions.items():
        for kind, message in suggestion.doubts.items():
            kinds.setdefault(kind, []).append((name, message))
    for (name, message), *others in kinds.values():
        more = f" (and {len(others)} more)" if others else ""
        warn(message if name is None else f"{name}{more}: {message}")


def at_least(values: Array, threshold: float) -> Array:
    """Where `values` reach `threshold`, compared in their own type, which is much faster."""
    if values.dtype.kind in "iu":
        return values >= math.ceil(threshold)
    return values >= comparable([threshold], values.dtype)[0]
