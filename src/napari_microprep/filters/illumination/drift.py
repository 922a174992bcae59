"""Follow the baseline and the bleaching of a time-lapse from frame to frame.

The mean of a frame will not do for either: it rises as colonies grow. So the baseline is followed
on the patches that were bare in the frame before, and the contrast on those that both frames
show an object in.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from napari_microprep.engine.execution.job import chose, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.illumination.correction import Correction
from napari_microprep.filters.illumination.estimators.patches import Lattice, read_patches
from napari_microprep.filters.illumination.filler import usable
from napari_microprep.filters.illumination.layout import Layout

Drift = Literal["none", "baseline", "bleaching"]

PATCHES_PER_SIDE = 128
OBJECT = 6.0
"""How many times its noise a patch must differ from the baseline to show an object."""
LEAST_PATCHES = 8
STEADY = 0.15
"""If the ratios of the patches in two frames scatter by more, the objects have moved."""


def time_axis(layout: Layout) -> int:
    """The axis T; or else the only one that could be time, since a bare stack is called Z."""
    long = [i for i, n in enumerate(layout.planes) if n > 1 and layout.axes[i] != "C"]
    timed = [i for i in long if layout.axes[i] == "T"]
    if not timed and len(long) != 1:
        raise ValueError(f"drift needs a time-lapse, and the axes are {layout.axes}YX")
    return (timed or long)[0]


def drift_of(
    correction: Correction, image: Image, drift: Drift
) -> dict[Plane, tuple[float, float]]:
    """For each plane and colour, the factor and then the shift that make it like the first."""
    layout, raster = correction.image, usable(image).raster
    axis, channel_axis = time_axis(layout), layout.axes.find("C")
    series: dict[int, list[list[Plane]]] = {}
    for plane in raster.all_planes():
        channel = plane[channel_axis] if channel_axis >= 0 else 0
        series.setdefault(channel, [[] for _ in range(layout.planes[axis])])[plane[axis]] += [plane]
    changes: dict[Plane, tuple[float, float]] = {}
    record = []
    for frames in series.values():
        most = max(PATCHES_PER_SIDE // math.isqrt(len(frames[0])), 32)
        lattices = [Lattice.over(length, most) for length in layout.size]
        trackers = [_Tracker() for _ in range(layout.colours)]
        task = partial(_frame, correction, raster, lattices)
        for colours in map_tasks(task, frames, label="Following the drift"):
            for tracker, (values, noise) in zip(trackers, colours, strict=True):
                tracker.add(values, noise)
        for colour, tracker in enumerate(trackers):
            baselines = _filled(tracker.baselines, 0.0)
            contrasts = _filled(tracker.contrasts if drift == "bleaching" else [1] * len(frames), 1)
            if drift == "bleaching" and np.isfinite(tracker.contrasts).sum() < 2:
                warn("no objects were found to measure bleaching on: only the baseline is held")
            record.append({"baseline": _plain(baselines), "contrast": _plain(contrasts)})
            for planes, baseline, contrast in zip(frames, baselines, contrasts, strict=True):
                change = 1 / contrast, baselines[0] - baseline / contrast
                changes |= {(*plane, colour): change for plane in planes}
    moved = max(np.ptp(each["baseline"]) for each in record)
    left = min(each["contrast"][-1] for each in record)
    bleached = f", and the contrast ended at {left:.0%} of the first" * (drift == "bleaching")
    chose("drift", record, f"the baseline moved by {moved:.3g} grey levels{bleached}")
    return changes


def without_drift(correction: Correction, changes: dict[Plane, tuple[float, float]]) -> Correction:
    """`correction` followed by what `drift_of` found."""
    offsets = {key: correction.offsets[key] * a + b for key, (a, b) in changes.items()}
    return replace(correction, offsets=offsets, factors={k: a for k, (a, _) in changes.items()})


def _frame(
    correction: Correction, raster: Raster, lattices: list[Lattice], planes: list[Plane]
) -> list[tuple[Array, float]]:
    """For each colour, the corrected patches of all slices of a frame, and their noise."""
    down, across = lattices
    tables, found = [read_patches(raster, plane, down, across) for plane in planes], []
    for colour in range(raster.colours):
        values = [
            correction.corrected(
                table.means[colour], (*plane, colour), down.centres, across.centres
            )
            for plane, table in zip(planes, tables, strict=True)
        ]
        variances = np.ravel([table.variances[colour] for table in tables])
        variances = variances[np.isfinite(variances)]
        usual = np.quantile(variances, 0.3) if variances.size else 0
        found.append((np.ravel(values).astype(float), math.sqrt(usual / down.side / across.side)))
    return found


class _Tracker:
    """One channel's baseline and contrast in each frame; NaN where a frame does not show it."""

    def __init__(self) -> None:
        self.baselines: list[float] = []
        self.contrasts: list[float] = []
        self._bare: Array | None = None
        self._earlier: tuple[Array, float, float] | None = None

    def add(self, values: Array, noise: float) -> None:
        known = np.isfinite(values)
        if not known.any():
            self.baselines.append(math.nan)
            self.contrasts.append(math.nan)
            return
        still_bare = known if self._bare is None else known & self._bare
        baseline = _mode(values[still_bare if still_bare.sum() >= LEAST_PATCHES else known])
        noise = max(noise, 1e-3 * abs(baseline))
        self._bare = np.abs(values - baseline) <= 3 * noise
        self.baselines.append(
            float(np.median(values[self._bare])) if self._bare.any() else baseline
        )
        self.contrasts.append(self._contrast(values - self.baselines[-1], noise))

    def _contrast(self, relief: Array, noise: float) -> float:
        heights = np.abs(relief)
        objects = heights[heights > OBJECT * noise]
        if len(objects) < LEAST_PATCHES:
            return math.nan
        usual = float(np.sort(objects)[-LEAST_PATCHES // 2])
        for _ in range(5):  # the median of what is at least half as high, however much that is
            usual = float(np.median(objects[objects >= usual / 2]))
        contrast = 1.0
        if self._earlier is not None:
            before, usual_before, contrast = self._earlier
            floor = max(OBJECT * noise, 0.3 * min(usual, usual_before))
            both = (np.minimum(heights, np.abs(before)) > floor) & (relief * before > 0)
            ratios, ratio = np.log(relief[both] / before[both]), usual / usual_before
            if len(ratios) >= LEAST_PATCHES:
                offsets = ratios - (mode := _mode(ratios))
                if (scatter := np.median(np.abs(offsets))) < STEADY:
                    ratio = math.exp(mode + np.median(offsets[np.abs(offsets) <= 2 * scatter]))
            contrast *= ratio
        self._earlier = relief, usual, contrast
        return contrast


def _mode(values: Array) -> float:
    """The half-sample mode (Bickel and Frühwirth 2006), stopped at an eighth of the values."""
    ordered = np.sort(values)
    for _ in range(3):
        half = (len(ordered) + 1) // 2
        start = (ordered[half - 1 :] - ordered[: len(ordered) - half + 1]).argmin()
        ordered = ordered[start : start + half]
    return float(np.median(ordered))


def _filled(values: list[float], default: float) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(values), float(default))
    return np.interp(np.arange(len(values)), known, np.take(values, known))


def _plain(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
