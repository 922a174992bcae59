"""The thresholds that separate phases: given as numbers, or chosen for each plane."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.execution.job import Messages, chose, without_counts
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.measure.phases.auto_thresholds import NOTHING_TO_MEASURE, Suggestion
from napari_microprep.measure.phases.distribution import (
    Distribution,
    Distributions,
    comparable,
    count_levels,
    pooled,
)
from napari_microprep.measure.phases.levels import suggest_for
from napari_microprep.measure.scope import Scope

MOST_PHASES = 255
_MOST_MESSAGES = 5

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
        "or auto, to find them for each image, channel and time point.",
    )


def listed(thresholds: Iterable[float]) -> str:
    """Thresholds as a user would type them."""
    return ", ".join(f"{value:.10g}" for value in thresholds)


def plane_thresholds(
    thresholds: Thresholds,
    scope: Scope,
    distributions: Distributions | None = None,
    *,
    count: int | None = None,
    levels: Sequence[float] = (),
) -> PlaneThresholds:
    """The thresholds of each plane as numbers. What "auto" stands for is reported.

    Each channel and time point gets its own, so without a `count` their number may differ; the
    slices of a volume share them. That costs a pass, unless the `distributions` are given.
    """
    if thresholds != "auto":
        return dict.fromkeys(scope.planes, thresholds)
    if scope.raster.dtype.kind == "b" and count in (None, 2):
        return dict.fromkeys(scope.planes, (1.0,))
    with without_counts():
        suggestions = {
            scope.volume_name(volume.planes[0]): suggest_for(volume, whole, count, levels)
            for volume, whole in volume_distributions(scope, distributions)
        }
    if not suggestions:
        raise ValueError(NOTHING_TO_MEASURE)
    named = {name: list(each.thresholds) for name, each in suggestions.items()}
    if None in named:
        chose("thresholds", named[None], f"Thresholds: {listed(named[None])}")
    else:
        each = [f"{listed(values)} for {name}" for name, values in named.items()]
        shown = each if len(each) <= 8 else [*each[:3], "...", each[-1]]
        chose("thresholds", named, f"Thresholds: {'; '.join(shown)}")
    _said_of(suggestions).repeat()
    any_one = next(iter(suggestions.values()))  # for a plane that holds no data
    return {p: suggestions.get(scope.volume_name(p), any_one).thresholds for p in scope.planes}


def volume_distributions(
    scope: Scope, distributions: Distributions | None = None
) -> Iterator[tuple[Scope, Distribution]]:
    """Each channel and time point that holds data, with its histogram."""
    if distributions and len(scope.volumes()) > 1:  # bins of floats suit the brightest only
        distributions = distributions if next(iter(distributions.values())).discrete else None
    for planes in scope.volumes():
        volume = scope.only(planes).as_volume(len(planes) > 1)
        whole = pooled(distributions or count_levels(volume), scope.whole, planes)
        if whole.total:
            yield volume, whole


def _said_of(suggestions: Mapping[str | None, Suggestion]) -> Messages:
    """Each message with its channel and time point. A long series gives only its first few."""

    def named(kind: str) -> tuple[str, ...]:
        found = [
            message if name is None else f"{name}: {message}"
            for name, each in suggestions.items()
            for message in getattr(each.said, kind)
        ]
        more = f"{len(found) - _MOST_MESSAGES} more such messages concern other planes"
        return (*found[:_MOST_MESSAGES], *[more] * (len(found) > _MOST_MESSAGES))

    return Messages(named("notes"), named("warnings"))


def range_numbers(values: Array, thresholds: Sequence[float]) -> Array:
    """For each of `values`: 1 below the first threshold, 2 below the second, and so on."""
    numbers = np.ones(values.shape, np.uint8)
    for threshold in thresholds:
        numbers += at_least(values, threshold).view(np.uint8)
    return numbers


def at_least(values: Array, threshold: float) -> Array:
    """Where `values` reach `threshold`, compared in their own type, which is much faster."""
    if values.dtype.kind in "iu":
        return values >= math.ceil(threshold)
    return values >= comparable([threshold], values.dtype)[0]
