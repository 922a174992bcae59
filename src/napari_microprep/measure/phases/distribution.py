"""Exact counts of grey levels, gathered tile by tile."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.measure.scope import Region, Scope

MOST_BINS = 4096
"""For float and wide integer pixels, which have too many values for a bin each."""
_FEW_BINS, _REFINEMENTS = 64, 4


@dataclass(frozen=True, eq=False)
class Distribution:
    """`counts[i]` pixels have ``edges[i] <= value < edges[i + 1]``.

    Attributes
    ----------
    discrete
        Whether every bin holds just one value: its lower edge.
    """

    edges: Array
    counts: Array
    discrete: bool

    @property
    def levels(self) -> Array:
        """The value that stands for each bin."""
        return self.edges[:-1] if self.discrete else self.edges[:-1] / 2 + self.edges[1:] / 2

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def between(self, thresholds: Iterable[float]) -> Array | None:
        """The pixels in each phase; None if a threshold cuts a bin, so that it takes a recount."""
        cuts = np.array(list(thresholds), float)
        if not (self.discrete or np.isin(cuts, self.edges[1:-1]).all()):
            return None
        return self.about(cuts)

    def about(self, thresholds: Iterable[float]) -> Array:
        """The pixels in each phase, if a bin belongs to the phase of its lower edge."""
        cuts = list(thresholds)
        below = np.concatenate([[0], self.counts.cumsum()])[np.searchsorted(self.edges[:-1], cuts)]
        return np.diff(below, prepend=0, append=self.total)

    def medians(self, thresholds: Sequence[float]) -> tuple[float, ...]:
        """The median of each phase; of an empty one, the nearest grey that it could have."""
        counts = self.about(thresholds)
        middles = np.searchsorted(self.counts.cumsum(), counts.cumsum() - counts / 2)
        medians = self.levels[middles].astype(float)
        limits = np.r_[thresholds[0] - 1, thresholds] if len(thresholds) else medians
        return tuple(np.where(counts, medians, limits).tolist())


Distributions = dict[tuple[Plane, Region], Distribution]


def count_levels(scope: Scope) -> Distributions:
    """The distribution of each plane and region, all on the same bins.

    Pixels of up to 16 bits take one pass, and others a first one for their range. Of a volume,
    the first plane gets all: a histogram of 16 bits for each slice would fill the memory.
    """
    dtype = scope.raster.dtype
    if dtype.kind != "f" and dtype.itemsize <= 2:
        lowest = int(full_scale(dtype)[0])
        edges, discrete = np.arange(lowest, lowest + 256**dtype.itemsize + 1), True
        count: Callable[[Array], _Span] = _count_values
    else:
        edges = _round_edges(*_extent(scope, _extent_of), dtype)
        discrete = dtype.kind != "f" and edges[1] - edges[0] == 1
        count = partial(_count_bins, edges=edges)
    spans = dict.fromkeys(
        ((plane, region) for plane in scope.planes for region in scope.regions),
        _trimmed(np.zeros(0, np.int64)),
    )
    firsts = {plane: stack[0] for stack in scope.stacks() for plane in stack}
    for plane, region, span in scope.summarise(count, "Counting grey levels"):
        spans[firsts[plane], region] = _added(spans[firsts[plane], region], span)
    first, everything = reduce(_added, spans.values())
    nothing = first, np.zeros(max(len(everything), 1), np.int64)
    edges = edges[first : first + len(nothing[1]) + 1]
    return {
        key: Distribution(
            edges, (_added(nothing, span) if span[1].size else nothing)[1], bool(discrete)
        )
        for key, span in spans.items()
    }


def pooled(
    distributions: Distributions, region: Region, planes: Iterable[Plane] | None = None
) -> Distribution:
    """`region` in `planes` together; by default in all."""
    if planes is None:
        planes = [plane for plane, where in distributions if where == region]
    parts = [distributions[plane, region] for plane in planes]
    return Distribution(
        parts[0].edges, reduce(np.add, (p.counts for p in parts)), parts[0].discrete
    )


def refined(distribution: Distribution, scope: Scope) -> Distribution:
    """With finer bins where outliers, or a brighter plane, have pressed many pixels into few.

    `distribution` is of ``scope.whole``. The result's bins may differ in width.
    """
    edges, counts = distribution.edges, distribution.counts
    settled: set[float] = set()
    for _ in range(0 if distribution.discrete else _REFINEMENTS):
        used = np.flatnonzero(counts)
        apart = np.flatnonzero(np.diff(used) > _FEW_BINS)
        runs = np.stack([used[np.r_[0, apart + 1]], used[np.r_[apart, -1]] + 1], axis=1)
        sizes = np.array([counts[start:stop].sum() for start, stop in runs])
        narrow = (runs[:, 1] - runs[:, 0] < _FEW_BINS) & (sizes > distribution.total / 5)
        waiting = [run for run in runs[narrow].tolist() if edges[run[0]] not in settled]
        if not waiting:
            break
        start, stop = waiting[0]
        settled.add(edges[start])
        limits = tuple(comparable(edges[[start, stop]], scope.raster.dtype))
        low, high = _extent(scope, partial(_extent_within, limits))
        finer = _round_edges(low, high, scope.raster.dtype)
        inner = finer[(finer > edges[start]) & (finer < edges[stop])]
        if low == high or len(inner) < 2 * (stop - start):
            continue
        # What lies outside `limits` is left out, and the rest of it joins the two outer bins.
        kept = np.r_[inner[0] * 2 - inner[1], inner, inner[-1] * 2 - inner[-2]]
        parts = scope.summarise(partial(_count_within, limits, kept), "Counting grey levels")
        spans = (span for _, region, span in parts if region == scope.whole)
        _, inside = reduce(_added, spans, (0, np.zeros(len(inner) + 1, np.int64)))
        edges = np.r_[edges[: start + 1], inner, edges[stop:]]
        counts = np.r_[counts[:start], inside, counts[stop:]]
    return Distribution(edges, counts, distribution.discrete)


def _within(limits: tuple[float, ...], values: Array) -> Array:
    inside: Array = values[(values >= limits[0]) & (values < limits[1])]
    return inside


def _extent_within(limits: tuple[float, ...], values: Array) -> tuple[float, float]:
    return _extent_of(_within(limits, values))


def _count_within(limits: tuple[float, ...], edges: Array, values: Array) -> _Span:
    return _count_bins(_within(limits, values), edges)


def comparable(thresholds: Iterable[float], dtype: np.dtype[np.generic]) -> Array:
    """`thresholds` as pixels of `dtype` compare with them: 0.7 is not above float32's 0.7."""
    with np.errstate(over="ignore"):
        return np.array(list(thresholds), float).astype(dtype if dtype.kind == "f" else float)


_Span = tuple[int, Array]
"""The number of the first bin that holds a pixel, and the counts from there to the last."""


def _trimmed(counts: Array) -> _Span:
    used = np.flatnonzero(counts)
    return (int(used[0]), counts[used[0] : used[-1] + 1].copy()) if used.size else (0, counts[:0])


def _added(one: _Span, other: _Span) -> _Span:
    spans = [span for span in (one, other) if span[1].size]
    first = min((start for start, _ in spans), default=0)
    total = np.zeros(max((start + len(c) for start, c in spans), default=0) - first, np.int64)
    for start, counts in spans:
        total[start - first : start - first + len(counts)] += counts
    return first, total


def _count_values(values: Array) -> _Span:
    from napari_microprep.kernels.histogram import count_values

    if values.dtype.kind == "b":
        hits = np.count_nonzero(values)
        return _trimmed(np.array([values.size - hits, hits]))
    counts = count_values(values.view(f"u{values.itemsize}"))
    return _trimmed(np.roll(counts, len(counts) // 2) if values.dtype.kind == "i" else counts)


def _count_bins(values: Array, edges: Array) -> _Span:
    from napari_microprep.kernels.histogram import count_bins

    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    return _trimmed(count_bins(values, comparable(edges, values.dtype).astype(float)))


def _extent(scope: Scope, of: Callable[[Array], tuple[float, float]]) -> tuple[float, float]:
    """The lowest and the highest finite value."""
    extents = [extent for *_, extent in scope.summarise(of, "Finding the range")]
    low, high = min(low for low, _ in extents), max(high for _, high in extents)
    return (low, high) if low <= high else (0.0, 0.0)


def _extent_of(values: Array) -> tuple[float, float]:
    if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (math.inf, -math.inf)


def _round_edges(low: float, high: float, dtype: np.dtype[np.generic]) -> Array:
    """Edges from below `low` to above `high`, 1, 2 or 5 times a power of ten apart."""
    size = max(abs(low), abs(high)) or 1.0
    finest = max(size * 1e-15, 1.0) if dtype.kind != "f" else size * 1e-6 ** (dtype.itemsize / 4)
    minimum = max(high / (MOST_BINS - 3) - low / (MOST_BINS - 3), finest, 1e-300)
    power = math.floor(math.log10(minimum))
    step = next(step for step in (1, 2, 5, 10) if step * 10.0**power >= minimum)
    first, last = (math.floor(value / (step * 10.0**power)) for value in (low, high))
    # Through text, so that each edge is the very number that a user would type.
    return np.array([float(f"{i * step}e{power}") for i in range(first - 1, last + 3)])
