"""Keep a list of phases from image to image, while the brightness and the phases in view change.

A phase is known by its level: its median grey. The thresholds of an image are its own, and the
levels only say which of its peaks is which phase.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import Messages
from napari_microprep.engine.raster import Array
from napari_microprep.measure.phases.auto_thresholds import Suggestion, suggest
from napari_microprep.measure.phases.distribution import Distribution
from napari_microprep.measure.scope import Scope

_LEAST_CONTRAST = 1 / 3
"""Of the usual step between two phases. The halves of one peak that differ by less are noise."""
_SAME_GREY = 0.06
"""Of the smallest step between two phases: levels this close in two fields are one phase."""
_COST_OF_BRIGHTNESS = 0.3
"""A change of brightness is this much less surprising than a peak that is off by as much."""


def suggest_for(
    scope: Scope, distribution: Distribution, count: int | None, levels: Sequence[float] = ()
) -> Suggestion:
    """Thresholds for `count` phases that have had these `levels`; without a count, for all."""
    found = suggest(scope, distribution)
    if count is None or (len(found.levels) == count and _fits(found, levels)):
        return found
    forced = suggest(scope, distribution, count)
    if len(forced.levels) == count and _fits(forced, levels):
        return forced
    if not levels:
        raise ValueError(f"the image has too few grey levels for {count} phases: give thresholds")
    if found.is_clear:
        return _placed(np.array(found.levels), found.thresholds, np.array(levels))
    return _placed(np.array(distribution.medians(())), (), np.array(levels))


def _fits(found: Suggestion, levels: Sequence[float]) -> bool:
    """Whether another brightness and contrast explain the levels that were `found`."""
    if not levels:
        return True
    ratios = np.diff(found.levels) / np.diff(levels)
    stands_out = found.is_clear or ratios.min() >= _LEAST_CONTRAST
    return bool(stands_out and ratios.max() <= 1.5 * ratios.min())


def _placed(own: Array, cuts: Sequence[float], levels: Array) -> Suggestion:
    """For an image that lacks some of the phases, or has others: its `own` levels and `cuts`."""

    def cost(moved: Array) -> float:
        misses = np.abs(own[:, np.newaxis] - moved).min(axis=int(len(own) <= len(moved)))
        misses = np.minimum(misses, np.diff(moved).mean() / 3)  # one stranger must not pull all
        return float(misses.mean() + _COST_OF_BRIGHTNESS * np.abs(moved - levels).mean())

    moved = min(_brightnesses(own, levels), key=cost)
    nearest, steps = np.abs(own[:, np.newaxis] - moved).argmin(axis=0), np.diff(moved)
    room = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    present = np.abs(own[nearest] - moved) < room / 3
    placed = np.where(present, own[nearest], moved)
    thresholds = []
    for index, (low, high) in enumerate(pairwise(placed.tolist())):
        middle = low / 2 + high / 2
        valleys = [cut for cut in cuts if low < cut <= high and present[index : index + 2].all()]
        thresholds.append(min(valleys, key=lambda cut: abs(cut - middle), default=middle))
    missing = ", ".join(map(str, (np.flatnonzero(~present) + 1).tolist()))
    notes = [f"The histogram has no peak for phase {missing} of the list."] * bool(missing)
    warnings = [
        f"the pixels near grey level {level:.5g} are none of the listed phases, and count with "
        "the nearest: add a phase for them"
        for level in np.delete(own, nearest[present])
    ]
    said = Messages(tuple(notes), tuple(warnings))
    return Suggestion(tuple(thresholds), tuple(placed.tolist()), said)


def _brightnesses(own: Array, levels: Array) -> Iterator[Array]:
    """`levels` under each gain and each offset that lays one of them on one of `own`."""
    for level in levels:
        for found in own:
            yield levels + (found - level)
            if level > 0 and found > 0:
                yield levels * (found / level)


class FieldLevels(NamedTuple):
    """The levels of one field: of the phases that it shows, and of as many as were asked for."""

    found: Suggestion
    asked: Suggestion
    median: float


def common_levels(fields: Sequence[FieldLevels], count: int | None) -> tuple[float, ...]:
    """One list for all `fields`, of `count` phases if that is given."""
    alike = _at_one_brightness(fields)
    if alike and count in (None, len(alike)):
        return alike
    count = count or max(len(field.asked.levels) for field in fields)
    clear = [f.found.levels for f in fields if f.found.is_clear and len(f.found.levels) == count]
    complete = clear or [f.asked.levels for f in fields if len(f.asked.levels) == count]
    return tuple(np.median(complete, axis=0).tolist()) if complete else ()


def _at_one_brightness(fields: Sequence[FieldLevels]) -> tuple[float, ...]:
    """Every level of any field, if their peaks lie at the same greys wherever they have them."""
    lists = [field.found.levels for field in fields if field.found.is_clear]
    if not lists:
        return ()
    step = min(np.diff(levels).min() for levels in lists)
    plain = [
        field.median
        for field in fields
        if not field.found.is_clear and np.ptp(field.found.levels) < _LEAST_CONTRAST * step
    ]
    greys = np.sort([*plain, *(level for levels in lists for level in levels)])
    groups = np.split(greys, np.flatnonzero(np.diff(greys) > step / 2) + 1)
    if any(np.ptp(group) > _SAME_GREY * step for group in groups):
        return ()
    # Only a phase that two fields share shows that they are equally bright.
    phases = [set(np.digitize(levels, [group[0] for group in groups])) for levels in lists]
    linked = phases[0]
    for _ in groups:
        linked = linked.union(*(each for each in phases if each & linked))
    if not all(each & linked for each in phases):
        return ()
    return tuple(float(np.median(group)) for group in groups)
