"""Tell whether a correction helps, from a few rows of the image.

Uneven light spreads the grey levels of each material, which raises the entropy of the histogram
(Likar, Maintz, Viergever and Pernus 2000). That needs no knowledge of the materials.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.filters.illumination.correction import Correction
from napari_microprep.filters.illumination.filler import RUN, Value
from napari_microprep.filters.illumination.lines import Lines

SAMPLES_PER_ROW = 64
LEAST_SAMPLES = 400
RESOLUTION = 0.01
"""Differences below this share of the usual grey level do not count."""
_BINS = 2048


class Effect(NamedTuple):
    """What a correction does to one channel."""

    spread: float
    """How many times as wide as before the grey levels of a material are spread."""
    change: float
    """How differently it changes the parts of the image, as a share of the usual grey level."""


def entropy(values: Array, width: float) -> float:
    """Of the histogram with bins of `width`. Each value is shared between two bins."""
    places = ((values - values.mean()) / width).clip(-_BINS, _BINS) + _BINS
    below = places.astype(np.intp)
    upper = np.bincount(below, places - below)
    counts = np.append(np.bincount(below) - upper, 0) + np.append(0, upper)
    shares = counts[counts > 1e-9] / len(values)
    return float(-(shares * np.log(shares)).sum())


def effects(
    correction: Correction,
    lines: Mapping[Plane, Lines],
    filler: Mapping[Plane, Sequence[Value]],
) -> list[Effect]:
    """For each channel that has enough usable pixels, the mean over its planes."""
    axis = correction.image.axes.find("C")
    found: dict[tuple[int, int], list[Effect]] = {}
    for plane, read in lines.items():
        xs, means, finest = _samples(read, filler[plane])
        for colour, values in enumerate(means):
            if effect := _effect(correction, (*plane, colour), values, read.ys, xs, finest):
                found.setdefault((plane[axis] if axis >= 0 else 0, colour), []).append(effect)
    return [Effect(*map(float, np.mean(each, axis=0))) for each in found.values()]


def _samples(lines: Lines, filler: Sequence[Value]) -> tuple[Array, Array, float]:
    """Where short runs of pixels lie; their means, or NaN; and the finest step that means much."""
    *_, windows, length = lines.pixels.shape
    run = max(min(RUN, length // SAMPLES_PER_ROW), 1)
    starts = np.linspace(0, length - run, min(SAMPLES_PER_ROW // windows, length)).astype(int)
    columns = np.add.outer(np.arange(run), starts)
    pixels, usable = lines.pixels[..., columns], lines.counted[..., columns]
    for value in filler:
        usable &= np.logical_or.reduce(pixels != np.reshape(value, (-1, 1, 1, 1, 1)))
    if pixels.dtype.kind in "iu":
        usable = usable & (pixels < full_scale(pixels.dtype)[1])
    with np.errstate(invalid="ignore"):
        means = np.where(usable.all(axis=-2), pixels.mean(axis=-2, dtype=float), np.nan)
    xs = np.add.outer(lines.starts, starts + (run - 1) / 2).ravel()
    # Whole grey levels make a comb of the histogram, which any correction would blur.
    some = pixels[0, :, 0, 0].ravel()[::3]
    steps = np.diff(np.unique(some[np.isfinite(some)]).astype(float))
    finest = min(steps.min(), 0.1 * steps.sum()) / math.sqrt(run) if len(steps) else 0.0
    return xs, means.reshape(*means.shape[:2], -1), finest


def _effect(
    correction: Correction, channel: Plane, values: Array, ys: Array, xs: Array, finest: float
) -> Effect | None:
    known = np.isfinite(values)
    if np.count_nonzero(known) < LEAST_SAMPLES:
        return None
    before, values = values[known], np.where(known, values, np.nan)
    if not (level := _level(before)):
        return None
    after, raised = (correction.corrected(values + more, channel, ys, xs) for more in (0, level))
    after, gains = after[known], (raised - after)[known] / level
    return Effect(spread_of(before, after, gains, finest), float(np.std(after - before)) / level)


def spread_of(before: Array, after: Array, gains: Array, finest: float) -> float:
    """`Effect.spread`, for a correction that multiplies each value's contrast by `gains`."""
    width = max(RESOLUTION * _level(before), 0.01 * RESOLUTION * float(np.ptp(before)), finest)
    # Lowering the contrast lowers the entropy too, and must not count as a gain.
    gain = math.exp(np.log(np.abs(gains).clip(min=1e-6)).mean())
    return math.exp(entropy(after / gain, width) - entropy(before, width)) if width else 1.0


def _level(values: Array) -> float:
    return float(np.median(np.abs(values[::3]))) or float(np.abs(values).mean())
