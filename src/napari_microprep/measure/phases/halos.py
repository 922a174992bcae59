"""Find and remove the halos that blur draws round bright grains.

The edge of a grain passes through every grey below it, and so reads as a rim of middle phases.
This is delineation (King and Schneider 1993) for known thresholds. It needs no threshold of its
own, and follows each slope to its ends.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import inform, without_counts
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.measure.phases.thresholds import PlaneThresholds, range_numbers
from napari_microprep.measure.scope import Scope

REACH = 9
"""Pixels. It covers the slope of a blur with a sigma of up to about 3."""
MOST_PASSES = 3
MARGIN = REACH + MOST_PASSES
REMOVED = "Halos were given to the nearer phase."

_CELL, _CELLS, _CELLS_OF_A_TILE = 64, 48, 4
_LEAST_TAIL = 0.09
"""What still rises after a threshold, over the step across it. A sigma of 0.5 px gives 0.17."""
_LIKE_NOISE = 0.76, 0.85
"""The limits of `_spread_ratio` for normal noise."""
_CLEAR_BEND = 2.3
"""A slope can be followed once edges bend this many times as much as the noise does."""
_ENOUGH_HALO = 50
"""The fewest pixels or rims that tell what halos are like."""
_DIP = 0.92
"""The slope in the middle of a coating over that at its sides. In halos it is above 1.1."""


def halos_parameter() -> Any:
    """The declaration of a field ``remove_halos: bool | None``."""
    return parameter(
        None,
        label="Halos",
        advanced=True,
        help="Give the blurred rim of each grain to the nearer of the phases on its two sides. "
        "By default for sizes, liberation and association, and wherever thresholds are automatic.",
    )


class Blur(NamedTuple):
    """What the edges of one image are like.

    Attributes
    ----------
    passes
        How often to smooth the greys, so that noise does not end a slope.
    least_sharpness
        A gentler slope is two edges, with a real sliver between them.
    coatings
        The ranges whose rims are mostly real, and all stay.
    """

    passes: int
    least_sharpness: float
    coatings: tuple[int, ...]


def find_blur(scope: Scope, thresholds: PlaneThresholds) -> dict[Plane, Blur]:
    """For the planes that have halos. Each channel and time point is judged by itself."""
    found: dict[Plane, Blur] = {}
    with without_counts():
        for planes in () if scope.image.labels else scope.volumes():
            own = thresholds[planes[0]]
            if len(own) > 1 and (blur := _blur_of(scope.only(planes), own)):
                found |= dict.fromkeys(planes, blur)
    if found:
        inform(REMOVED)
    for number in sorted({number for blur in found.values() for number in blur.coatings}):
        inform(f"Most rims of phase {number} are real coatings, so all of them stay.")
    return found


def without_halos(
    values: Array, ranges: Array, index: tuple[slice, ...], thresholds: Sequence[float], blur: Blur
) -> Array:
    """``ranges[index]`` without halos. `values` are the greys of a plane, or of a slab."""
    slopes = Slopes(values, ranges)
    slopes.soften(blur.passes, axes=2)
    least_sharpness = blur.least_sharpness * (values.ndim == 2)  # the blur along Z is another
    return slopes.dissolved(index, _least_steps(thresholds, blur.coatings), least_sharpness)


class Slopes:
    """The greys and ranges of a plane or a slab, in the frame of no data that the kernels need."""

    def __init__(self, values: Array, ranges: Array) -> None:
        self._inner = (slice(1, -1),) * ranges.ndim
        self._ranges = np.pad(ranges, 1)
        self._greys = np.zeros(self._ranges.shape, np.float32)
        np.copyto(self.greys, values, "unsafe", where=True if ranges.all() else ranges != 0)

    @property
    def greys(self) -> Array:
        return self._greys[self._inner]

    def soften(self, passes: int, axes: int) -> None:
        """Smooth the greys so many times along the last `axes`."""
        from napari_microprep.kernels.halos import soften

        other = np.zeros(self._greys.shape, np.float32) if passes else self._greys
        for stride in self._ranges.strides[-axes:] * passes:
            soften(self._greys.ravel(), self._ranges.ravel(), stride, other.ravel())
            self._greys, other = other, self._greys

    def sharpness(self, least_steps: Array) -> Array:
        """That of each halo, and 0 elsewhere."""
        found = np.zeros_like(self._greys)
        self.dissolved(tuple(slice(0, n) for n in self.greys.shape), least_steps, 0, found)
        return found[self._inner]

    def dissolved(
        self,
        index: tuple[slice, ...],
        least_steps: Array,
        least_sharpness: float = 0,
        sharpness: Array | None = None,
    ) -> Array:
        """The ranges at `index` after `dissolve_halos`, which explains the other arguments."""
        from napari_microprep.kernels.halos import dissolve_halos

        out = self._ranges[self._inner][index].copy()
        starts = np.ix_(*(np.arange(part.start, part.stop) + 1 for part in index[:-1]))
        rows = np.ravel_multi_index((*starts, index[-1].start + 1), self._ranges.shape).ravel()
        *across, down, _ = self._ranges.strides
        words = np.zeros(-(-out.shape[-1] // 8), np.uint64)
        dissolve_halos(
            self._greys.ravel(),
            self._ranges.ravel(),
            rows.astype(np.int64),
            np.array([1, down, down + 1, down - 1, *across], np.int64),
            REACH,
            least_steps.astype(np.float32),
            float(least_sharpness),
            np.zeros(0, np.float32) if sharpness is None else sharpness.ravel(),
            words.view(bool),
            words,
            out.reshape(len(rows), -1),
        )
        return out


def _least_steps(thresholds: Sequence[float], coatings: Sequence[int]) -> Array:
    """No data, the darkest range and the brightest are never halo."""
    steps: Array = np.r_[np.inf, np.inf, np.diff(thresholds) / 4, np.inf]
    steps[list(coatings)] = np.inf
    return steps


def _blur_of(scope: Scope, thresholds: Sequence[float]) -> Blur | None:
    """None for a sharp or a segmented picture, and for noise."""
    tiles = scope.raster.bounds.area * len(scope.planes) / (4 * _CELL) ** 2
    most = max(_CELLS_OF_A_TILE, round(_CELLS / tiles))
    cells: list[tuple[Array, Array]] = []
    for found in scope.scattered(partial(_cells, thresholds, most), "Looking for halos"):
        cells += found
        if len(cells) >= _CELLS:
            break
    if not cells:
        return None
    greys, ranges = (_side_by_side(each) for each in zip(*cells, strict=True))
    if not _has_tails(greys, ranges) or _is_smooth_noise(greys):
        return None
    coatings = _coatings(greys, ranges, thresholds)
    passes, slopes = 0, Slopes(greys, ranges)
    while passes < MOST_PASSES and not _bends_clearly(greys, thresholds):
        slopes.soften(1, axes=2)
        greys, passes = np.where(ranges, slopes.greys, np.nan), passes + 1
    sharpness = slopes.sharpness(_least_steps(thresholds, coatings))
    return Blur(passes, _least_sharpness(sharpness), coatings)


def _cells(
    thresholds: Sequence[float], most: int, values: Array, counted: Array | None
) -> list[tuple[Array, Array]]:
    """The greys and ranges of some parts of a tile that reach across a whole range."""
    ranges = range_numbers(values, thresholds)
    if values.dtype.kind == "f":
        ranges *= np.isfinite(values)
    if counted is not None:
        ranges *= counted
    cells = []
    for box in Box(0, 0, *ranges.shape).split(_CELL, _CELL):
        own = ranges[box.slices]
        if int(own.max()) - int((own - np.uint8(1)).min()) > 2:  # 0 wraps round
            cells.append((np.where(own, values[box.slices].astype(np.float32), np.nan), own))
    return cells[:: math.ceil(len(cells) / most) or 1]


def _side_by_side(cells: Sequence[Array]) -> Array:
    """One below the other, each with a row and a column of no data."""
    nothing = np.nan if cells[0].dtype.kind == "f" else 0
    sheet = np.full((len(cells), _CELL + 1, _CELL + 1), nothing, cells[0].dtype)
    for place, cell in zip(sheet, cells, strict=True):
        place[: cell.shape[0], : cell.shape[1]] = cell
    return sheet.reshape(-1, _CELL + 1)


def _has_tails(greys: Array, ranges: Array) -> bool:
    """Whether greys go on rising after a threshold. In noise or at a sharp edge they do not."""
    values, numbers, tails, jumps = greys.ravel(), ranges.ravel(), [], []
    for stride in (1, -1, ranges.shape[1], -ranges.shape[1]):
        before, after = np.roll(numbers, stride), np.roll(numbers, -stride)
        at = np.flatnonzero((before != numbers) & (after == numbers) & (before > 0) & (after > 0))
        across = values[at] - values.take(at - stride, mode="wrap")
        tails.append(np.sign(across) * (values.take(at + stride, mode="wrap") - values[at]))
        jumps.append(np.abs(across))
    tail, jump = (np.concatenate(each).astype(float) for each in (tails, jumps))
    chance = 4 * np.sqrt(tail @ tail)
    return bool(tail.sum() > max(_LEAST_TAIL * jump.sum(), chance))


def _is_smooth_noise(greys: Array) -> bool:
    """Its greys and their differences are normal. Edges, and plateaus at two greys, are not."""
    steps = np.r_[(greys[4:] - greys[:-4]).ravel(), (greys[:, 4:] - greys[:, :-4]).ravel()]
    return _spread_ratio(steps) > _LIKE_NOISE[0] and _spread_ratio(greys) < _LIKE_NOISE[1]


def _spread_ratio(values: Array) -> float:
    """The mean absolute deviation over the standard deviation: 0.80 if `values` are normal."""
    known = values.ravel()[::3]
    known = known[known == known].astype(float)
    sizes = np.abs(known - known.mean())
    return float(sizes.mean() / (np.sqrt(np.square(sizes).mean()) or 1))


def _coatings(greys: Array, ranges: Array, thresholds: Sequence[float]) -> tuple[int, ...]:
    """The ranges in whose rims the slope mostly eases, which that of one edge never does.

    Many rims together show a dip that the noise hides in each one.
    """
    values, numbers = (np.r_[each.ravel(), each.T.ravel()] for each in (greys, ranges))
    starts = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])
    own, lengths = numbers[starts].astype(int), np.diff(starts)[1:]
    ways = np.sign(np.diff(own))
    is_rim = (ways[:-1] == ways[1:]) & (own[:-2] > 0) & (own[2:] > 0) & (lengths < REACH)
    found = []
    for number, (low, high) in enumerate(pairwise(thresholds), start=2):
        rims = np.flatnonzero(is_rim & (own[1:-1] == number))
        if len(rims) < _ENOUGH_HALO or np.median(lengths[rims]) < 2:
            continue
        way, rows = ways[rims, np.newaxis], np.arange(len(rims))
        lines = values.take(starts[rims + 1, np.newaxis] + np.arange(-1, REACH), mode="clip")
        steps = way * np.diff(lines)
        middles = steps[rows, np.argmax(way * (lines[:, 1:] - (low + high) / 2) >= 0, axis=1)]
        ends = np.stack([steps[:, 0], steps[rows, lengths[rims]]])
        sides = np.median(np.where(way.T > 0, ends, ends[::-1]), axis=1)
        if np.median(middles) < _DIP * sides.min():
            found.append(number)
    return tuple(found)


def _bends_clearly(greys: Array, thresholds: Sequence[float]) -> bool:
    """Whether the second differences at edges stand out from those of the noise."""
    bends, ranges = np.abs(np.diff(greys, 2)), range_numbers(greys, thresholds)
    is_bent = bends > 0  # what is clipped says nothing of the noise
    at_edges = bends[is_bent & (ranges[:, 2:] != ranges[:, :-2])]
    return not at_edges.size or bool(at_edges.mean() > _CLEAR_BEND * np.median(bends[is_bent][::7]))


def _least_sharpness(sharpness: Array) -> float:
    """Well below that of nearly all halos, also where the image is least in focus."""
    cells = [cell[cell > 0] for cell in sharpness.reshape(-1, (_CELL + 1) ** 2)]
    if not (medians := [np.median(cell) for cell in cells if len(cell) >= _ENOUGH_HALO]):
        return 0.0
    usual = np.median(found := np.concatenate(cells))
    spread = np.median(np.abs(found - usual))
    return max(float(min(usual - 4 * spread, 0.8 * min(medians))), 0.0)
