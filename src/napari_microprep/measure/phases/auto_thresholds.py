"""Choose thresholds for one channel and time point, and say what is doubtful about them.

The peaks of the histogram propose the phases. The layout of its pixels then decides whether a
small peak is a rare phase or an outlier, which the histogram alone cannot. The plateaus of the
picture show the phases whose peaks the halos have buried.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import Messages, without_counts
from napari_microprep.engine.raster import Array
from napari_microprep.measure.padding import FEW_LEVELS
from napari_microprep.measure.phases.distribution import Distribution, refined
from napari_microprep.measure.phases.peaks import (
    MINIMUM_SHARE,
    HistogramPeak,
    best_split,
    landscape,
    minimum_cross_entropy,
    valley,
)
from napari_microprep.measure.phases.pixel_layout import (
    Islands,
    PixelLayout,
    is_patterned,
    islands,
    layouts,
)
from napari_microprep.measure.phases.plateaus import plateaus
from napari_microprep.measure.scope import Scope

NOTHING_TO_MEASURE = "there is nothing to measure: every pixel is NaN, transparent or no data"

RARE = 0.02
"""A peak with a smaller share of the pixels has to show by its layout that it is a phase."""
FAR = 6
"""From so many standard deviations of a peak on, pixels are not its noise."""
_ENOUGH_OBJECTS = 5
_LARGEST_RIPPLE = 0.08


@dataclass(frozen=True)
class Suggestion:
    """Thresholds, the median grey of each phase, and what there is to say about them.

    Attributes
    ----------
    is_clear
        Whether the histogram shows so many phases, so that none had to be split.
    """

    thresholds: tuple[float, ...]
    levels: tuple[float, ...]
    said: Messages
    is_clear: bool = True


def suggest(scope: Scope, distribution: Distribution, phases: int | None = None) -> Suggestion:
    """Thresholds for so many `phases`, or for all. `distribution` is that of ``scope.whole``."""
    if not distribution.total:
        raise ValueError(NOTHING_TO_MEASURE)
    if scope.raster.dtype.kind == "b":
        return Suggestion((1.0,), (0.0, 1.0), Messages())
    with without_counts():
        distribution = refined(distribution, scope)
        search = _Search(scope, distribution, phases)
        cuts = search.cuts()
    thresholds = tuple(float(search.edges[cut]) for cut in cuts)
    said = Messages(tuple(search.notes.values()), tuple(search.doubts.values()))
    is_clear = not search.doubts.keys() & {"one level", "few peaks"}
    return Suggestion(thresholds, distribution.medians(thresholds), said, is_clear)


class _Search:
    """`counts` loses the outliers as they are found; `all_counts` keeps them."""

    def __init__(self, scope: Scope, distribution: Distribution, phases: int | None) -> None:
        self.scope, self.phases, self.edges = scope, phases, distribution.edges
        self.all_counts, self.counts = distribution.counts, distribution.counts.copy()
        self.heights, self.peaks = landscape(self.counts)
        self.notes: dict[str, str] = {}
        self.doubts: dict[str, str] = {}
        self._layouts: dict[HistogramPeak, PixelLayout] = {}

    def cuts(self) -> list[int]:
        """The first bin of each phase but the first."""
        if np.count_nonzero(self.counts) == 1:
            return [self._beside_the_only_level()]
        self._drop_clipped_tails()
        self._drop_outliers()
        self._drop_ripples()
        cuts = self._between_peaks()
        return self._between_plateaus(len(cuts) + 1 - ("few peaks" in self.doubts)) or cuts

    def _between_plateaus(self, found: int) -> list[int]:
        """If halos have hidden some of the phases, so that the peaks gave only those `found`."""
        if found == self.phases or np.count_nonzero(self.all_counts) <= FEW_LEVELS:
            return []
        tops = plateaus(self.scope, self.edges, max(found, 2))
        if self.phases not in (None, len(tops)) or not tops:
            return []
        self.doubts.pop("few peaks", None)
        self.notes = {key: note for key, note in self.notes.items() if key.startswith("outliers")}
        middles = [self.edges[a] / 2 + self.edges[b] / 2 for a, b in pairwise(tops)]
        return [int(cut) for cut in np.searchsorted(self.edges, middles)]

    def _between_peaks(self) -> list[int]:
        if self.phases in (None, 2) and (cuts := self._around_one_ground()):
            return cuts
        chosen = sorted(self.peaks[: self.phases])
        self._note_rare_ends(chosen)
        return self._filled_up(self._valleys(chosen))

    def _beside_the_only_level(self) -> int:
        index = int(np.argmax(self.counts))
        value, white = self.edges[index], full_scale(self.scope.raster.dtype)[1]
        self.doubts["one level"] = "all pixels have the same grey level, so there is one phase"
        return index if value == 1 or value > white / 2 else index + 1

    def _layout_of(self, peaks: Sequence[HistogramPeak]) -> list[PixelLayout]:
        new = [peak for peak in peaks if peak not in self._layouts]
        ranges = [(self.edges[peak.start], self.edges[peak.stop]) for peak in new]
        self._layouts |= dict(zip(new, layouts(self.scope, ranges), strict=True))
        return [self._layouts[peak] for peak in peaks]

    def _named(self, peak: HistogramPeak) -> str:
        share = self.all_counts[peak.start : peak.stop].sum() / self.all_counts.sum()
        top = peak.start + np.argmax(self.all_counts[peak.start : peak.stop])
        level = self.edges[top if peak.flat else peak.top]
        return f"the {float(f'{100 * share:.2g}'):g} % of the pixels near grey level {level:.5g}"

    def _drop(self, peak: HistogramPeak) -> None:
        self.counts[peak.start : peak.stop] = 0
        self.peaks = [each for each in self.peaks if each != peak]

    def _drop_clipped_tails(self) -> None:
        """Clipping heaps the end of a slope, or of the noise, up into a peak that is no phase."""
        ordered = sorted(self.peaks)
        if len(ordered) < 2 or all(peak.flat for peak in ordered):
            return
        used = np.flatnonzero(self.counts)
        for end, (peak, neighbour) in ((used[0], ordered[:2]), (used[-1], ordered[:-3:-1])):
            reach = abs(peak.top - neighbour.top) // 6
            beside = self.counts[max(end - reach, 0) : end + reach + 1].sum() - self.counts[end]
            is_heap = self.counts[end] == self.counts[peak.start : peak.stop].max()
            small = self.counts[end] < min(beside, RARE * self.counts.sum())
            if not is_heap or len(self.peaks) < 2:
                continue
            may_be_noise = len(self.peaks) > 2 and beside > self.counts[end] / 5
            if small or (may_be_noise and self._layout_of([peak])[0].specks):
                self.peaks.remove(peak)

    def _drop_outliers(self) -> None:
        """Drop specks and what was drawn on the image, and put padding last."""
        is_noisy = not all(peak.flat for peak in self.peaks)
        ends = min(self.peaks), max(self.peaks)
        suspects = [
            peak
            for peak in self.peaks
            if (peak.share < RARE and peak != self.peaks[0])
            or (is_noisy and peak.flat and peak in ends and self._stands_alone(peak))
        ]
        for peak, layout in zip(suspects, self._layout_of(suspects), strict=True):
            is_drawn = is_noisy and peak.flat and layout.local
            if peak.share >= RARE:
                if is_drawn:
                    self.peaks = [*(each for each in self.peaks if each != peak), peak]
                    self.doubts["padding"] = (
                        f"{self._named(peak)} all have one value: if they are padding or a "
                        "border and not a phase, declare that value as no data"
                    )
            elif is_drawn and peak in ends and self._is_saturated(peak, layout):
                self._drop(peak)
            elif layout.specks or is_drawn:
                if peak in ends or is_drawn:  # between two phases, specks are bits of halo
                    what = "single hot pixels" if layout.specks else "lettering, a border or a spot"
                    self.notes[f"outliers {peak == ends[0]}"] = (
                        f"{self._named(peak)} look like {what}, and count with the nearest "
                        "phase: leave them out with a ROI or as no data or, if they are a "
                        "phase, give the thresholds"
                    )
                self._drop(peak)
            elif self.phases is None and peak not in ends and self._is_halo(peak, layout):
                self.notes["halos"] = f"{self._named(peak)} were taken for the remains of halos"
                self._drop(peak)
        if not self.peaks:
            self.counts = self.all_counts.copy()
            self.peaks = landscape(self.counts).peaks

    def _drop_ripples(self) -> None:
        """The edges of like grains pass through like greys, which makes small peaks of halo."""
        middle = sorted(self.peaks)[1:-1] if self.phases is None else []
        small = [peak for peak in middle if peak.share < _LARGEST_RIPPLE]
        for peak, layout in zip(small, self._layout_of(small), strict=True):
            if layout.sloped:
                self._drop(peak)
                below = max(each.top for each in self.peaks if each < peak)
                above = min(each.top for each in self.peaks if each > peak)
                self.heights[peak.start : peak.stop] = self.heights[below:above].min()

    def _is_saturated(self, peak: HistogramPeak, layout: PixelLayout) -> bool:
        """Whether it is the core of something almost as bright or dark, where lettering is not."""
        usual = self.edges[np.searchsorted(self.counts.cumsum(), self.counts.sum() / 2)]
        return bool(abs(layout.rim - self.edges[peak.top]) < abs(layout.rim - usual))

    def _is_halo(self, peak: HistogramPeak, layout: PixelLayout) -> bool:
        """Delineation leaves small pieces of halo, whose greys vary more than a phase's do."""
        main = self.peaks[0]
        is_wide = peak.stop - peak.start > 1.5 * (main.stop - main.start)
        return peak.share < RARE / 10 and layout.fine and is_wide

    def _stands_alone(self, peak: HistogramPeak) -> bool:
        """Whether no slope leads up to it, as one would to a saturated phase."""
        reach = max(2 * (peak.stop - peak.start), 4)
        around = self.counts[max(peak.start - reach, 0) : peak.stop + reach]
        return bool(around.sum() - around.max() <= 0.01 * around.max())

    def _around_one_ground(self) -> list[int] | None:
        """The cut between a ground and objects that make a slope, or many peaks, beside it."""
        ground = max(self.peaks, key=lambda peak: peak.share)
        others = [peak for peak in self.peaks if peak != ground]
        spread = self._spread(ground)
        low, high = round(ground.top - FAR * spread), round(ground.top + FAR * spread) + 1
        bright = self.counts[high:].sum() >= self.counts[: max(low, 0)].sum()
        start, stop = (high, len(self.counts)) if bright else (0, low)
        beyond = [peak for peak in others if (peak.top > ground.top) == bright]
        opposite = [peak for peak in others if peak not in beyond]
        if start >= stop or any(peak.share >= RARE for peak in opposite):
            return None
        share = self.counts[start:stop].sum() / self.counts.sum()
        tail = HistogramPeak(start if bright else stop - 1, start, stop, share, False)
        all_rare = all(peak.share < RARE for peak in others)
        if all_rare and MINIMUM_SHARE <= share < RARE and self._is_flaw(tail, ground, spread):
            return None
        is_slope = all_rare and share > max(3 * sum(peak.share for peak in beyond), MINIMUM_SHARE)
        if is_slope and share < RARE and self._layout_of([tail])[0].specks:
            return None
        if not (is_slope or (beyond and ground.share >= 0.3 and not ground.flat)):
            return None
        objects = islands(self.scope, self.edges[start if bright else stop], bright)
        if not (is_slope or self._vary_one_by_one(objects, beyond)):
            return None
        if is_slope or len(beyond) > 1:
            cut = self._beside(ground, spread, bright, beyond if is_slope else [])
        else:
            (cut,) = self._valleys([ground, *beyond])
        if len(objects.medians) >= _ENOUGH_OBJECTS:  # keep the faintest of them
            faintest = np.abs(np.searchsorted(self.edges, objects.medians) - ground.top).min()
            if faintest < abs(cut - ground.top):
                cut = ground.top + round(max(0.8 * faintest, 4 * spread)) * (1 if bright else -1)
        if len(beyond) > 1 and not is_slope:
            self.notes["varied"] = (
                "the objects differ in brightness, and were all taken for one phase: "
                "if they are several phases, give their number or the thresholds"
            )
        elif is_slope and share < RARE and self._layout_of([tail])[0].local:
            self._note_local(tail)
        return [cut] if self.phases else sorted([cut, *self._valleys([ground, *opposite])])

    def _valleys(self, peaks: Sequence[HistogramPeak]) -> list[int]:
        return [valley(self.heights, self.edges, a.top, b.top) for a, b in pairwise(sorted(peaks))]

    def _spread(self, peak: HistogramPeak) -> float:
        """The standard deviation in bins, from the width at half the height on the wider side."""
        sides = self.heights[peak.top :: -1], self.heights[peak.top :]
        widths = [np.argmax(np.r_[side, 0] <= side[0] / 2) for side in sides]
        return float(max(widths) - 0.5) / 1.177

    def _is_flaw(self, tail: HistogramPeak, ground: HistogramPeak, spread: float) -> bool:
        """Drop a crack or a pit that lies in a pattern of two phases with no valley between."""
        counts = self.counts[tail.start : tail.stop]
        distance = np.average(np.arange(tail.start, tail.stop), weights=counts) - ground.top
        # Keep the tail if cutting it off explains more of the greys than halving the ground would.
        if tail.share * abs(distance) > spread / 3 or not self._layout_of([tail])[0].local:
            return False
        bins = np.clip(np.rint(ground.top + np.array([-4, 4]) * spread), 0, len(self.counts))
        start, stop = bins.astype(int)
        if not is_patterned(self.scope, (self.edges[start], self.edges[stop])):
            return False
        self.notes["flaw"] = (
            f"{self._named(tail._replace(top=round(ground.top + distance)))} lie in a few spots, "
            "and were taken for a flaw: if they are a phase, ask for three phases"
        )
        self.counts[:start] = self.counts[stop:] = 0
        self.peaks = [ground]
        return True

    def _vary_one_by_one(self, objects: Islands, peaks: Sequence[HistogramPeak]) -> bool:
        """Whether each object has a grey of its own, where the grains of a phase share one."""
        if len(objects.medians) < _ENOUGH_OBJECTS or objects.areas.max() > objects.areas.sum() / 3:
            return False
        if np.average(objects.deviations, weights=objects.areas) > objects.medians.std():
            return False  # they are made of several phases, or are all alike
        group = np.digitize(objects.medians, self.edges[self._valleys(peaks)])
        noise, loose = np.percentile(objects.deviations, 10), 0
        tops = sorted(peak.top for peak in peaks)
        # Uneven light spreads a phase too, but leaves the valley to the next one empty.
        is_apart = self.heights[self._valleys(peaks)].max(initial=0) < self.heights[tops].min() / 5
        is_firm = is_apart and np.bincount(group).min() >= 2 * _ENOUGH_OBJECTS
        step = np.diff(self.edges[tops]).min() if len(tops) > 1 else 0
        allowed = max(noise / 2, step / (4 if is_firm else 10))
        for greys in (objects.medians[group == each] for each in np.unique(group)):
            typical = np.median(np.abs(greys - np.median(greys)))
            loose += len(greys) * (len(greys) < 3 or typical > allowed)
        return loose >= 0.4 * len(group)

    def _beside(
        self, ground: HistogramPeak, spread: float, bright: bool, ignored: Sequence[HistogramPeak]
    ) -> int:
        """Li's threshold or, if there is one before that, the valley next to the ground."""
        counts, heights, top = self._without_strays().copy(), self.heights, ground.top
        for peak in ignored:
            counts[peak.start : peak.stop] = 0
        if not bright:
            counts, heights, top = counts[::-1], heights[::-1], len(counts) - 1 - top
        black, near = max(round(top - 3 * spread), 0), round(top + 3 * spread) + 1
        cut = max(black + minimum_cross_entropy(counts[black:]), near)
        between = heights[top:cut]
        highest_after = np.maximum.accumulate(between[::-1])[::-1]
        if (dips := np.flatnonzero(between < 0.3 * highest_after)).size:
            first = top + dips[0]
            rise = first + np.argmax(np.r_[np.diff(dips) > 1, True])
            cut = (first + rise + 2) // 2
        return int(cut if bright else len(counts) - cut)

    def _without_strays(self) -> Array:
        """Without the few pixels so far out that they would outweigh all others in a variance."""
        low, high = np.searchsorted(self.counts.cumsum() / self.counts.sum(), [2e-4, 1 - 2e-4])
        bins = np.arange(len(self.counts))
        kept = self.counts * ((bins >= 2 * low - high) & (bins <= 2 * high - low))
        return kept if np.count_nonzero(kept) > 1 else self.counts

    def _note_local(self, peak: HistogramPeak) -> None:
        self.notes["local"] = (
            f"{self._named(peak)} were taken for a phase, but lie in only a few spots: if they "
            "are dust or lettering, leave them out with a ROI, or give the thresholds"
        )

    def _note_rare_ends(self, chosen: Sequence[HistogramPeak]) -> None:
        # Pores and cracks are usual at the dark end. The brightest phase is what gets counted.
        for peak, limit in ((chosen[0], RARE / 4), (chosen[-1], RARE / 2)):
            is_rare = peak.share < (limit if len(chosen) > 2 else RARE)
            if is_rare and peak in self._layouts and self._layouts[peak].local:
                self._note_local(peak)
                return
        if self.phases is None and len(chosen) > 2 and chosen[-1].share < RARE / 2:
            self.notes["rare"] = (
                f"the brightest of {len(chosen)} phases is {self._named(chosen[-1])}: if they "
                "only are the brightest objects of the phase below, give the thresholds"
            )

    def _filled_up(self, cuts: list[int]) -> list[int]:
        """Where peaks are too few, the widest phases are split."""
        wanted, found = self.phases or 2, len(cuts) + 1
        if found < wanted:
            clear = "one clear peak" if found == 1 else f"{found} clear peaks"
            self.doubts["few peaks"] = (
                f"the histogram has only {clear}, so check the suggested thresholds; "
                "a median filter or an illumination correction may separate the phases"
            )
        for counts in (self._without_strays(), self.all_counts):
            while len(cuts) + 1 < wanted and (cut := best_split(counts, cuts)) is not None:
                cuts = sorted([*cuts, cut])
        return cuts
