"""Tell whether a correction helps, from a few rows of the image.

Uneven light spreads the grey levels of each material, which raises the entropy of the histogram
(Likar, Maintz, Viergever and Pernus 2000). That needs no knowledge of the materials.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from statistics import fmean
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


class Effect(NamedTuple):
    """What a correction does to one channel."""

    spread: float
    """How many times as wide as before the grey levels of a material are spread."""
    change: float
    """How differently it changes the parts of the image, as a share of the usual grey level."""


def entropy(values: Array, width: float) -> float:
    """Of the histogram with bins of `width`. Each value is shared between two bins."""
    from napari_microprep.kernels import line_samples

    return line_samples.entropy(np.ascontiguousarray(values, float), float(width))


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
    return [Effect(*map(fmean, zip(*each, strict=True))) for each in found.values()]


def _samples(lines: Lines, filler: Sequence[Value]) -> tuple[Array, Array, float]:
    """Where short runs of pixels lie; their means, or NaN; and the finest step that means much."""
    from napari_microprep.kernels.line_samples import finest_step, run_means

    colours, rows, windows, length = lines.pixels.shape
    run, starts = _runs(windows, length)
    pixels, counted = lines.end_to_end()
    top = float(full_scale(pixels.dtype)[1]) if pixels.dtype.kind in "iu" else math.inf
    values = np.array(filler, float).reshape(-1, colours)
    means = run_means(pixels, counted, starts, run, values, top)
    xs = np.concatenate([starts + (x + (run - 1) / 2) for x in lines.starts.tolist()])
    # Whole grey levels make a comb of the histogram, which any correction would blur.
    return xs, means.reshape(colours, rows, -1), finest_step(pixels, starts) / math.sqrt(run)


@lru_cache(maxsize=4)
def _runs(windows: int, length: int) -> tuple[int, Array]:
    """The length of the runs in a window, and where they start."""
    run = max(min(RUN, length // SAMPLES_PER_ROW), 1)
    count = min(SAMPLES_PER_ROW // windows, length)
    return run, np.arange(count) * (length - run) // max(count - 1, 1)


def _effect(
    correction: Correction, channel: Plane, values: Array, ys: Array, xs: Array, finest: float
) -> Effect | None:
    from napari_microprep.kernels.line_samples import before_and_after, beside_raised

    twice, count, rise = beside_raised(values)
    if count < LEAST_SAMPLES or not rise:
        return None
    both = correction.corrected(twice, channel, ys, np.concatenate([xs, xs]))
    return _compared(before_and_after(values, both, count, rise), finest)


def spread_of(before: Array, after: Array, gains: Array, finest: float) -> float:
    """`Effect.spread`, for a correction that multiplies each value's contrast by `gains`."""
    return _compared(np.array(np.broadcast_arrays(before, after, gains), float), finest).spread


def _compared(found: Array, finest: float) -> Effect:
    from napari_microprep.kernels.line_samples import spread_and_change

    level = _level(found[0])
    width = float(max(RESOLUTION * level, finest))
    spread, change = spread_and_change(found, width, 0.01 * RESOLUTION)
    return Effect(spread, change / (level or 1))


def _level(values: Array) -> float:
    sizes = np.sort(np.abs(values[::3]))
    return float(sizes[len(sizes) // 2]) or float(np.abs(values).mean())
