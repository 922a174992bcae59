"""Measure the shift between two tiles, or find that it cannot be measured."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy import ndimage

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.camera_pattern import camera_pattern
from napari_microprep.mosaic.correlation import (
    THINNEST,
    BestShift,
    Correlogram,
    band_pass,
    correlation,
    detail_of,
    without_best_spot,
)
from napari_microprep.mosaic.subpixel import remaining_shift
from napari_microprep.mosaic.tiles import Tiles

Pair = tuple[int, int]

MINIMUM_HEIGHT = 5.5
MINIMUM_LEAD = 1.4
CLEAR_LEAD = 3
"""A match that leads by less may be a chance likeness."""
_MINIMUM_ANYWHERE = 0.25
SEARCH = 0.06
"""How far from its given place a tile is looked for at first, as a share of its size."""
_THUMBNAIL_PIXELS = 256 * 256
_SEARCH_PIXELS = 16_000
_REFINING_PIXELS = 100_000
_SIDES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
_thumbnails = Budget(32 << 20)


class Match(NamedTuple):
    """Where the second tile's corner lies in the first (y, x), as for `BestShift`."""

    shift: Array
    correlation: float
    lead: float = math.inf


class Matcher:
    """Compares tiles on one channel at one time point, with colours and slices averaged.

    Attributes
    ----------
    searched
        What `anywhere` has found for each pair so far.
    depths
        The slice at which each tile is said to start. Only slices that two share are compared.
    """

    def __init__(
        self,
        tiles: Tiles,
        channel: int | str | None = None,
        depths: Array | None = None,
        time: int = 0,
    ) -> None:
        self.tiles, self.size, self.time = tiles, np.array(tiles.size), time
        self.depths = np.zeros(len(tiles), int) if depths is None else depths
        self.radius = np.maximum(SEARCH * self.size, 12)
        self.searched: dict[Pair, Match | None] = {}
        self._whole = Box(0, 0, *tiles.size)
        self._factor = self._reduction(self._whole, _THUMBNAIL_PIXELS)
        self._thumbnails: Cache[int, Array] = Cache(_thumbnails)
        if channel is None:
            self.channel = self._clearest_channel()
        else:
            self.channel = tiles.first.metadata.channel_index(channel, tiles.channel_count)
        self._pattern = camera_pattern(tiles, spread_over(len(tiles), 15), self.channel)

    def near(self, pair: Pair, shift: Array, radius: Array | None = None) -> Match | None:
        """The match within `radius` of `shift`, if there is a clear one."""
        radius = self.radius if radius is None else radius
        usual = self._reduction(self._strips(shift, radius)[0], _SEARCH_PIXELS)
        # Fine texture shows only in small pixels, and a blurred, noisy picture only in large ones.
        for factor in dict.fromkeys((usual, max(usual // 2, 1), 2 * usual)):
            peak = self._peak(pair, shift, np.maximum(radius, 8 * factor), factor)
            if is_clear(peak) or _is_alone(peak):
                match = Match(peak.shift, peak.correlation, peak.lead)
                if self._is_of_specimen(pair, match, factor):
                    return self.refined(pair, match, factor)
        return None

    def anywhere(self, pairs: Iterable[Pair]) -> None:
        """Try every shift between each pair, on thumbnails; the results go to `searched`."""
        new = [pair for pair in dict.fromkeys(pairs) if pair not in self.searched]
        found = all_results(self._anywhere, new, label="Comparing tiles")
        self.searched.update(zip(new, found, strict=True))

    def refined(self, pair: Pair, match: Match, factor: int | None = None) -> Match:
        """A match that was found at a reduction by `factor`, measured again more finely."""
        factor = factor or self._factor
        finest = self._reduction(self._strips(match.shift, np.zeros(2))[0], _REFINING_PIXELS)
        while True:
            factor, whole = max(factor // 3, finest), np.rint(match.shift)
            boxes = self._strips(whole, np.zeros(2))
            if min(boxes[0].shape) < THINNEST * factor:
                return match
            if (rest := remaining_shift(*self._both(pair, boxes, factor))) is not None:
                match = match._replace(shift=whole + factor * rest)
            if factor == finest:
                return match

    def slice_by_slice(self, pair: Pair, shift: Array) -> tuple[Array, Array]:
        """The detail in the overlap at `shift`, for each of two tiles as (slices, pixels)."""
        boxes = self._strips(shift, np.zeros(2))
        factor, slices = self._reduction(boxes[0], _SEARCH_PIXELS), range(self.tiles.length("Z"))
        first, second = (
            np.array(
                [detail_of(self._binned(i, box, factor, range(z, z + 1))).ravel() for z in slices]
            )
            for i, box in zip(pair, boxes, strict=True)
        )
        return first, second

    def is_blank(self, index: int) -> bool:
        """Whether a tile shows little but noise and shading."""
        return _detail(self._binned(index, self._whole, self._factor)) < 2

    def _anywhere(self, pair: Pair) -> Match | None:
        first, second = (self._thumbnails.get(index, self._thumbnail) for index in pair)
        whole, reach = Box(0, 0, *first.shape), np.array(first.shape)
        surface = Correlogram(first, second, -reach, reach)
        surface.leave_out_zero()
        # Chance likenesses of large areas can hide a thin overlap, so each side is tried alone too.
        sides = ((reach * (0.8 * way - 0.2), reach * (0.8 * way + 0.2)) for way in _SIDES)
        for limits in ((None, None), *sides):
            if not is_clear(peak := surface.peak(*limits)):
                continue
            # Among so many shifts, a weak likeness or that of one speck proves nothing.
            y, x = np.rint(peak.shift).astype(int).tolist()
            here, there = whole & whole.shifted(y, x), whole & whole.shifted(-y, -x)
            if without_best_spot(first[here.slices], second[there.slices]) > _MINIMUM_ANYWHERE:
                match = Match(peak.shift * self._factor, peak.correlation, peak.lead)
                if self._is_of_specimen(pair, match, self._factor):
                    return match
        return None

    def _thumbnail(self, index: int) -> Array:
        return band_pass(self._binned(index, self._whole, self._factor))

    def _binned(self, index: int, box: Box, factor: int, slices: range | None = None) -> Array:
        pixels = _grey(self.tiles.binned(index, box, factor, self.channel, slices, self.time))
        return pixels - _grey(self._pattern.binned(0, box, factor, 0)) if self._pattern else pixels

    def _both(self, pair: Pair, boxes: tuple[Box, Box], factor: int) -> tuple[Array, Array]:
        here, there = self.tiles.shared_slices(self.depths[pair[1]] - self.depths[pair[0]])
        return (
            self._binned(pair[0], boxes[0], factor, here or None),
            self._binned(pair[1], boxes[1], factor, there or None),
        )

    def _strips(self, shift: Array, radius: Array) -> tuple[Box, Box]:
        """The parts of two tiles that can overlap at shifts within `radius` of `shift`."""
        y, x, down, across = (round(float(value)) for value in (*shift, *radius))
        reach = self._whole.grown(down, across)
        return self._whole & reach.shifted(y, x), self._whole & reach.shifted(-y, -x)

    def _reduction(self, box: Box, pixels: int) -> int:
        return max(min(round(math.sqrt(box.area / pixels)), min(box.shape) // 24), 1)

    def _peak(self, pair: Pair, shift: Array, radius: Array, factor: int) -> BestShift | None:
        boxes = self._strips(shift, radius)
        if min(boxes[0].shape) < THINNEST * factor:
            return None
        first, second = map(band_pass, self._both(pair, boxes, factor))
        offset = np.subtract(boxes[0][:2], boxes[1][:2])
        low, high = (np.rint((shift + r - offset) / factor).astype(int) for r in (-radius, radius))
        peak = Correlogram(first, second, low, high).peak()
        return peak and peak._replace(shift=peak.shift * factor + offset)

    def _is_of_specimen(self, pair: Pair, match: Match, factor: int) -> bool:
        """What the camera adds to every tile matches just as well with the two tiles exchanged."""
        boxes = self._strips(match.shift, np.zeros(2))
        if min(boxes[0].shape) < factor:
            return False
        if (np.abs(match.shift) < self.radius).all():  # stacks that lie above each other
            return bool(self.depths[pair[0]] != self.depths[pair[1]])
        return (
            correlation(*map(band_pass, self._both((pair[1], pair[0]), boxes, factor)))
            < 0.5 * match.correlation
        )

    def _clearest_channel(self) -> int:
        tiles = self.tiles
        if tiles.channel_count == 1:
            return 0
        sample = spread_over(len(tiles), 6)
        scores = [
            sum(_detail(_grey(tiles.binned(i, self._whole, self._factor, channel))) for i in sample)
            for channel in range(tiles.channel_count)
        ]
        best = int(np.argmax(scores))
        name = tiles.first.channels[best] if tiles.first.channels else best
        chose("channel", name, f"channel {name} is compared, because it is the clearest")
        return best


def _detail(pixels: Array) -> float:
    """How many times as much detail a picture has as its noise alone would give."""
    if min(pixels.shape) < 16:
        return 0
    pixels = pixels.astype(np.float64)
    band = ndimage.gaussian_filter(pixels, 1) - ndimage.gaussian_filter(pixels, 2)
    finest = np.diff(np.diff(pixels, axis=0), axis=1)
    rows, columns = (length // 12 for length in finest.shape)
    blocks = finest[: 12 * rows, : 12 * columns].reshape(rows, 12, columns, 12).var(axis=(1, 3))
    band, finest, blocks = (a[np.isfinite(a)] for a in (band[6:-6, 6:-6], finest, blocks))
    if not (band.size and blocks.any()):
        return 0
    # For white noise of variance 1, the two variances are 0.036 and 4.
    coarse = band.var() / 0.036 / (finest.var() / 4)
    # Fine texture looks like noise, but it is not the same everywhere.
    calm, busy = np.quantile(blocks, [0.1, 0.95])
    return float(max(coarse, busy / max(calm, 0.01 * blocks.mean()) / 3))


def spread_over(count: int, most: int) -> list[int]:
    """At most `most` of `count` indices, rising, that favour no row or column of a grid."""
    return sorted(np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)[:most].tolist())


def is_clear(peak: BestShift | None) -> TypeGuard[BestShift]:
    """Whether a shift stands out from all the others that were tried."""
    return peak is not None and peak.height >= MINIMUM_HEIGHT and peak.lead >= MINIMUM_LEAD


def _is_alone(peak: BestShift | None) -> TypeGuard[BestShift]:
    """Among the few shifts near a given place, a lower peak will do if it has no rival."""
    return peak is not None and peak.height >= 4.2 and peak.lead >= 2


def _grey(colours: Array) -> Array:
    return np.einsum("yxc->yx", colours) if colours.shape[2] > 1 else colours[..., 0]
