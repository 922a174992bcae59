"""The peaks of a histogram, and thresholds that part them."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.raster import Array
from napari_microprep.measure.distribution import Distribution

RESOLUTION = 256
"""Peaks closer than a few times the range over this are one peak."""
FEW_LEVELS = 8
"""An image with no more levels than this is classified already: each level is a peak."""
LEAST_DIP = 0.1
"""How far, as a share of its height, the histogram must fall between a peak and a higher one."""
LEAST_SIGNIFICANCE = 5.0
"""The same fall, in standard deviations of counting noise."""
LOW_PEAK, LEAST_DIP_OF_LOW_PEAK = 0.04, 0.7
"""A peak this low beside the highest must stand well apart, or it is a ripple in a halo."""
LEAST_SHARE = 1e-4
"""Of all pixels, those that a peak must hold."""
MOST_TRUSTED_PIXELS = 1 << 21
"""Beyond this many pixels, ripples come from the instrument and no longer average out."""


class _Landscape(NamedTuple):
    heights: Array
    """The smoothed counts."""
    peaks: Array
    """Their bins, the most significant first."""


def find_peaks(distribution: Distribution) -> Array:
    """The bins at which the histogram peaks, from dark to bright."""
    return np.sort(_landscape(distribution).peaks)


def suggest_thresholds(distribution: Distribution, phases: int | None = None) -> tuple[float, ...]:
    """Thresholds in the valleys between the peaks, or between the `phases` clearest of them.

    Where peaks are too few, the widest phases are split by Otsu's criterion.
    """
    if not distribution.total:
        raise ValueError("there is nothing to measure: every pixel is NaN")
    heights, peaks = _landscape(distribution)
    cuts = [_valley(heights, *pair) for pair in pairwise(np.sort(peaks[:phases]))]
    wanted = phases or max(len(peaks), 2)
    if len(cuts) + 1 < wanted:
        clear = "one clear peak" if len(peaks) == 1 else f"{len(peaks)} clear peaks"
        warn(f"the histogram has only {clear}, so check the suggested thresholds")
    while len(cuts) + 1 < wanted and (cut := _best_split(distribution.counts, cuts)) is not None:
        cuts = sorted([*cuts, cut])
    return tuple(float(distribution.edges[cut]) for cut in cuts or [len(heights)])


def _landscape(distribution: Distribution) -> _Landscape:
    counts = distribution.counts
    used = np.flatnonzero(counts)
    if len(used) <= FEW_LEVELS:
        return _Landscape(counts.astype(float), used[np.argsort(-counts[used], kind="stable")])
    sigma = _smoothing(counts, used)
    trusted = counts[used[0] : used[-1] + 1] * min(MOST_TRUSTED_PIXELS / distribution.total, 1.0)
    heights = np.zeros(len(counts))
    heights[used[0] : used[-1] + 1] = _smoothed(trusted, sigma)
    # The root of a count has noise 1/2, and smoothing averages 2 sqrt(pi) sigma bins.
    noise = math.sqrt(2) * 0.5 / math.sqrt(2 * math.sqrt(math.pi) * sigma)
    tops, bases = _summits(heights, min((LEAST_SIGNIFICANCE * noise) ** 2, heights.max()))
    significance = (np.sqrt(heights[tops]) - np.sqrt(bases)) / noise
    shares = np.array([_excess(heights, *peak) for peak in zip(tops, bases, strict=True)])
    dips = np.where(heights[tops] < LOW_PEAK * heights.max(), LEAST_DIP_OF_LOW_PEAK, LEAST_DIP)
    clear = (significance >= LEAST_SIGNIFICANCE) & (bases <= (1 - dips) * heights[tops])
    clear &= shares >= LEAST_SHARE * heights.sum()
    clear[np.argmax(significance)] = True
    return _Landscape(heights, tops[clear][np.argsort(-significance[clear], kind="stable")])


def _smoothing(counts: Array, used: Array) -> float:
    """Sigma in bins: wide enough to fill the comb that stretching an image leaves."""
    share = counts.cumsum() / counts.sum()
    low, high = np.searchsorted(share, [0.001, 0.999])  # hot pixels do not count as range
    gaps, weights = np.diff(used), np.minimum(counts[used[:-1]], counts[used[1:]])
    order = np.argsort(gaps)
    usual = np.searchsorted(weights[order].cumsum(), 0.75 * weights.sum())
    return float(max((high - low) / RESOLUTION, gaps[order][usual]))


def _smoothed(counts: Array, sigma: float) -> Array:
    """A wide Gaussian works on groups of bins, so that 16 bits are as quick as 8."""
    from scipy.ndimage import gaussian_filter1d

    width = max(int(sigma / 16), 1)
    starts = np.arange(0, len(counts), width)
    sizes = np.diff(starts, append=len(counts))
    means = gaussian_filter1d(np.add.reduceat(counts, starts) / sizes, sigma / width)
    return np.interp(np.arange(len(counts)), starts + sizes // 2, means)


def _summits(heights: Array, least: float) -> tuple[Array, Array]:
    """The local maxima from `least` up, and the height of each one's pass to a higher one."""
    padded = np.pad(heights, 1)
    tops = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]) & (heights >= least))
    bases = np.zeros(len(tops))
    for i, top in enumerate(tops):
        before = np.flatnonzero(heights[:top] >= heights[top])[-1:]
        after = np.flatnonzero(heights[top:] > heights[top])[:1] + top
        passes = [heights[min(top, end) : max(top, end)].min() for end in (*before, *after)]
        bases[i] = max(passes, default=0)
    return tops, bases


def _excess(heights: Array, top: int, base: float) -> float:
    """The pixels in the part of a peak that rises above `base`."""
    low = np.flatnonzero(np.pad(heights, 1) <= base) - 1
    after = np.searchsorted(low, top)
    return float((heights[low[after - 1] + 1 : low[after]] - base).sum())


def _valley(heights: Array, left: int, right: int) -> int:
    """The first bin of the brighter phase: on the valley's floor, and as central as may be.

    A blurred boundary is half-way between its two greys, so the middle is the fair cut.
    """
    between = heights[left + 1 : right + 1]
    lowest = between.min()
    level = lowest + 0.02 * max(min(heights[left], heights[right]) - lowest, 0)
    floor = np.flatnonzero(between <= level) + left + 1
    return int(floor[np.argmin(np.abs(floor - (left + right + 0.5) / 2))])


def _best_split(counts: Array, cuts: list[int]) -> int | None:
    """The further cut that removes the most variance, if any phase holds two levels."""
    best, best_gain = None, 0.0
    for start, stop in pairwise([0, *cuts, len(counts)]):
        used = np.flatnonzero(counts[start:stop]) + start
        if len(used) < 2:
            continue
        weights = counts[used].astype(float)
        below, moment = weights.cumsum(), (weights * used).cumsum()
        lean = moment[:-1] - below[:-1] * moment[-1] / below[-1]
        gains = lean**2 * below[-1] / (below[:-1] * (below[-1] - below[:-1]))
        if gains[k := int(np.argmax(gains))] > best_gain:
            best, best_gain = int(used[k] + used[k + 1] + 1) // 2, gains[k]
    return best
