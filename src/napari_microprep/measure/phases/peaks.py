"""The peaks of a histogram, and the cuts that can separate them."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.padding import FEW_LEVELS
from napari_microprep.measure.phases.distribution import Distribution

RESOLUTION = 256
"""Peaks closer than a few times the range over this are one peak."""
MINIMUM_DIP = 0.1
"""How far, as a share of its height, the histogram must fall between a peak and a higher one."""
MINIMUM_SIGNIFICANCE = 5.0
"""The same fall, in standard deviations of counting noise."""
LOW_PEAK, MINIMUM_DIP_OF_LOW_PEAK = 0.04, 0.7
"""A peak this low beside the highest must stand well apart, or it is a ripple in a halo."""
MINIMUM_SHARE = 1e-4
"""Of all pixels, those that a peak must hold."""
MAXIMUM_TRUSTED_PIXELS = 1 << 21
"""Beyond this many pixels, ripples come from the instrument and no longer average out."""


class HistogramPeak(NamedTuple):
    """A peak at bin `top`, which stands out over the bins ``start <= bin < stop``.

    Attributes
    ----------
    share
        Of all pixels, those in these bins.
    flat
        Whether nearly all of them have one value, as what is drawn or saturated has.
    """

    top: int
    start: int
    stop: int
    share: float
    flat: bool


class Landscape(NamedTuple):
    """The smoothed counts, and their peaks with the most significant first."""

    heights: Array
    peaks: list[HistogramPeak]


def find_peaks(distribution: Distribution) -> Array:
    """The bins at which the histogram peaks, from dark to bright."""
    return np.array(sorted(peak.top for peak in landscape(distribution.counts).peaks), int)


def landscape(counts: Array) -> Landscape:
    """The peaks that counting noise cannot explain."""
    used, total = np.flatnonzero(counts), int(counts.sum())
    if len(used) <= FEW_LEVELS:
        levels = used[np.argsort(-counts[used], kind="stable")].tolist()
        peaks = [HistogramPeak(i, i, i + 1, counts[i] / total, True) for i in levels]
        return Landscape(counts.astype(float), peaks)
    found = _smoothed_landscape(counts, _smoothing(counts, used))
    period = _period_of_ripples(found)
    return _smoothed_landscape(counts, period) if period else found


def _period_of_ripples(found: Landscape) -> float | None:
    """Squeezing grey levels together doubles every so many bins, which makes a row of peaks."""
    tops = np.sort([peak.top for peak in found.peaks])
    if len(tops) < 6:
        return None
    period = np.median(np.diff(tops))
    floors = np.array([found.heights[one:other].min() for one, other in pairwise(tops)])
    ripples = (np.abs(np.diff(tops) - period) <= 1) & (floors > found.heights[tops[1:]] / 3)
    return float(period) if ripples.mean() >= 0.7 else None


def _smoothed_landscape(counts: Array, sigma: float) -> Landscape:
    used, total = np.flatnonzero(counts), int(counts.sum())
    trusted = counts[used[0] : used[-1] + 1] * min(MAXIMUM_TRUSTED_PIXELS / total, 1.0)
    heights = np.zeros(len(counts))
    heights[used[0] : used[-1] + 1] = _smoothed(trusted, sigma)
    # The root of a count has noise 1/2, and smoothing averages 2 sqrt(pi) sigma bins.
    noise = math.sqrt(2) * 0.5 / math.sqrt(2 * math.sqrt(math.pi) * sigma)
    tops, bases = _summits(heights, min((MINIMUM_SIGNIFICANCE * noise) ** 2, heights.max()))
    significance = (np.sqrt(heights[tops]) - np.sqrt(bases)) / noise
    shares = np.array([_excess(heights, *peak) for peak in zip(tops, bases, strict=True)])
    dips = np.where(heights[tops] < LOW_PEAK * heights.max(), MINIMUM_DIP_OF_LOW_PEAK, MINIMUM_DIP)
    clear = (significance >= MINIMUM_SIGNIFICANCE) & (bases <= (1 - dips) * heights[tops])
    clear &= shares >= MINIMUM_SHARE * heights.sum()
    clear[np.argmax(significance)] = True
    order = [i for i in np.argsort(-significance, kind="stable") if clear[i]]
    first, *others = (_peak(counts, heights, tops[i], tops[clear]) for i in order)
    return Landscape(heights, [first, *(p for p in others if p.share >= MINIMUM_SHARE / 2)])


def _peak(counts: Array, heights: Array, top: int, tops: Array) -> HistogramPeak:
    """Its bins reach down to a tenth of its height over the valley, on either side."""
    ends = []
    for others, side in ((top - tops, heights[top::-1]), (tops - top, heights[top:])):
        slope = side[: others[others > 0].min(initial=len(side))]
        floor = slope.min() if len(slope) < len(side) else 0
        low = np.flatnonzero(slope <= floor + 0.1 * (slope[0] - floor))
        ends.append(max(int(low[0]), 1) if low.size else len(slope))
    start, stop = int(top) - ends[0] + 1, int(top) + ends[1]
    second, first = np.sort(np.r_[0, counts[start:stop]])[-2:]
    share = counts[start:stop].sum() / counts.sum()
    return HistogramPeak(int(top), start, stop, float(share), bool(first >= 5 * max(second, 1)))


def _smoothing(counts: Array, used: Array) -> float:
    """Sigma in bins: wide enough to fill the comb that stretching an image leaves."""
    share = counts.cumsum() / counts.sum()
    low, high = np.searchsorted(share, [0.001, 0.999])  # hot pixels do not count as range
    gaps, weights = np.diff(used), np.minimum(counts[used[:-1]], counts[used[1:]])
    order = np.argsort(gaps)
    usual = np.searchsorted(weights[order].cumsum(), 0.75 * weights.sum())
    # Nor does the empty stretch up to a white border, which would blur the phases into one.
    empty = gaps[(used[:-1] >= low) & (used[1:] <= high) & (gaps > (high - low) / 2)].sum()
    return float(max((high - low - empty) / RESOLUTION, gaps[order][usual]))


def _smoothed(counts: Array, sigma: float) -> Array:
    """A wide Gaussian works on groups of bins, so that 16 bits are as quick as 8."""
    from scipy.ndimage import gaussian_filter1d

    width = max(int(sigma / 16), 1)
    starts = np.arange(0, len(counts), width)
    sizes = np.diff(starts, append=len(counts))
    means = gaussian_filter1d(np.add.reduceat(counts, starts) / sizes, sigma / width)
    return np.interp(np.arange(len(counts)), starts + sizes // 2, means)


def _summits(heights: Array, minimum: float) -> tuple[Array, Array]:
    """The local maxima from `minimum` up, and the height of each one's pass to a higher one."""
    padded = np.pad(heights, 1)
    tops = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]) & (heights >= minimum))
    bases = np.zeros(len(tops))
    for i, top in enumerate(tops.tolist()):
        start, stop = _stretch(top, heights[:top] < heights[top], heights[top:] <= heights[top])
        before = heights[start - 1 : top].min() if start else 0
        bases[i] = max(before, heights[top:stop].min() if stop < len(heights) else 0)
    return tops, bases


def _excess(heights: Array, top: int, base: float) -> float:
    """The pixels in the part of a peak that rises above `base`."""
    start, stop = _stretch(top, heights[:top] > base, heights[top:] > base)
    return float((heights[start:stop] - base).sum())


def _stretch(top: int, before: Array, after: Array) -> tuple[int, int]:
    """The bins round `top` that are True without a break, given those before it and from it on."""
    return before.tobytes().rfind(0) + 1, top + (after.tobytes() + b"\0").find(0)


def valley(heights: Array, edges: Array, left: int, right: int) -> int:
    """The first bin of the brighter phase: on the valley's floor, and as central as may be.

    A blurred boundary is half-way between its two greys, so the middle is the fair cut.
    """
    between = heights[left + 1 : right + 1]
    lowest = between.min()
    level = lowest + 0.005 * max(min(heights[left], heights[right]) - lowest, 0)
    floor = np.flatnonzero(between <= level) + left + 1
    middle = edges[left] / 2 + edges[right] / 4 + edges[right + 1] / 4
    return int(floor[np.argmin(np.abs(edges[floor] - middle))])


def best_split(counts: Array, cuts: list[int]) -> int | None:
    """The further cut that removes the most variance (Otsu 1979), if a phase holds two levels."""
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


def minimum_cross_entropy(counts: Array) -> int:
    """The first bin of the brighter of two phases, by Li and Lee (1993). Bin 0 is black."""
    levels = np.arange(1, len(counts) + 1)
    pixels, sums = counts.cumsum(dtype=float), (counts * levels).cumsum(dtype=float)
    cuts = np.flatnonzero((pixels > 0) & (pixels < pixels[-1]))
    parts = (pixels[cuts], sums[cuts]), (pixels[-1] - pixels[cuts], sums[-1] - sums[cuts])
    gains = sum(total * np.log(total / count) for count, total in parts)
    return int(cuts[np.argmax(gains)]) + 1 if cuts.size else len(counts)
