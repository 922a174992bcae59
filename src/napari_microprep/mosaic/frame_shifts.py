"""Measure how far each frame of an image has drifted, as tiles are registered."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_microprep.engine.box import Box
from napari_microprep.engine.cache import Budget, Cache
from napari_microprep.engine.execution.job import chose, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.planes import Selected
from napari_microprep.engine.raster import Array
from napari_microprep.io.sets.naming import some_of
from napari_microprep.mosaic.correlation import Correlogram, band_pass
from napari_microprep.mosaic.matching import Match, Matcher, Pair, is_clear
from napari_microprep.mosaic.solving import solve
from napari_microprep.mosaic.subpixel import remaining_shift
from napari_microprep.mosaic.tiles import Tiles

_SIDE = 512
"""Frames are first compared at about this size, and then ever more finely in a window of it."""
_TOLERANCE = 0.5
_LEAST_CORRELATION = 0.12
"""The pattern of the camera makes even an empty frame match a little, at no shift."""


def frame_shifts(image: Image, axis: int, channel: str | None) -> Array:
    """The (y, x) by which each frame along `axis` must move."""
    count, of_channels = image.shape[axis], image.axes[axis] == "C"
    names = image.channels if of_channels and image.channels else range(count)
    first = image.metadata.channel_index(channel, count) if of_channels and channel else 0
    frames = Tiles([_frame(image, axis, index) for index in range(count)])
    comparer = _FrameComparer(frames, Matcher(frames, None if of_channels else channel).channel)
    # The first frame keeps errors from adding up, and the neighbours follow a changing specimen.
    pairs = [(j, i) for i in range(count) for j in {first, i - 1, i - 2} if j >= 0 and j != i]
    matches = comparer.matches(pairs)
    groups = solve(np.zeros((count, 2)), matches, _TOLERANCE).groups
    if bridges := _bridges(groups, pairs):
        matches |= comparer.matches(bridges)
    shifts, _, groups = solve(np.zeros((count, 2)), matches, _TOLERANCE)
    sizes = np.bincount(groups)
    if not of_channels and sizes[groups[first]] == 1:
        first = int(np.argmax(groups == sizes.argmax()))
    shifts -= shifts[first]
    unmatched: list[int] = []
    for index in np.sort(np.unique(groups, return_index=True)[1]).tolist():
        if (members := groups == groups[index])[first]:
            continue
        shifts[members] += (0 if of_channels or not index else shifts[index - 1]) - shifts[index]
        unmatched += np.flatnonzero(members).tolist() if of_channels else [index]
    if unmatched:
        what, fate = (
            ("channel", "is not")
            if of_channels
            else ("frame", "moves with the one before, and may not be")
        )
        listed = some_of([str(names[index]) for index in unmatched])
        warn(f"no match was found for {what} {listed}, so it {fate} aligned")
    farthest = np.hypot(*shifts.T).max()
    chose(
        "shifts",
        shifts.round(2).tolist(),
        f"the frames were shifted by up to {farthest:.1f} pixels",
    )
    return shifts


def _frame(image: Image, axis: int, index: int) -> Image:
    changes = {"channels": None, "channel_colours": None} if image.axes[axis] == "C" else {}
    axes = image.axes[:axis] + image.axes[axis + 1 :]
    return image.rearranged(partial(Selected, axis=axis, indices=index), axes=axes, **changes)


def _bridges(groups: Array, tried: list[Pair]) -> list[Pair]:
    """Pairs across each run of frames that match nothing, as while the focus was lost."""
    matched = np.flatnonzero(np.bincount(groups)[groups] > 1).tolist()
    apart = {(i, j) for i, j in pairwise(matched) if groups[i] != groups[j]}
    return sorted(apart - set(tried))


class _FrameComparer:
    """Unlike tiles, frames may well lie at no shift from each other."""

    def __init__(self, frames: Tiles, channel: int) -> None:
        self._frames, self._channel, self._whole = frames, channel, Box(0, 0, *frames.size)
        self._factor = max(
            min(round(math.sqrt(self._whole.area) / _SIDE), min(frames.size) // 64), 1
        )
        self._thumbnails: Cache[int, Array] = Cache(Budget(64 << 20))

    def matches(self, pairs: list[Pair]) -> dict[Pair, Match]:
        found = map_tasks(self._match, pairs, label="Comparing frames")
        return {pair: match for pair, match in zip(pairs, found, strict=True) if match}

    def _match(self, pair: Pair) -> Match | None:
        first, second = (self._thumbnails.get(index, self._thumbnail) for index in pair)
        reach = np.array(first.shape) // 2
        peak = Correlogram(first, second, -reach, reach).peak()
        if not is_clear(peak) or peak.correlation < _LEAST_CORRELATION:
            return None
        agreement = first * np.roll(second, np.rint(peak.shift).astype(int), (0, 1))
        factor, shift = self._factor, peak.shift * self._factor
        while True:
            factor = max(factor // 3, 1)
            y, x = whole = np.rint(shift).astype(int).tolist()
            box = self._best_window(agreement, _SIDE * factor) & self._whole.shifted(y, x)
            boxes = zip(pair, (box, box.shifted(-y, -x)), strict=True)
            if min(box.shape) >= 8 * factor:
                rest = remaining_shift(*(self._binned(*place, factor) for place in boxes))
                shift = shift if rest is None else whole + factor * rest
            if factor == 1:
                return Match(shift, peak.correlation)

    def _best_window(self, agreement: Array, side: int) -> Box:
        """Where the thumbnails agree most."""
        if side >= max(self._whole.shape):
            return self._whole
        sums = ndimage.uniform_filter(agreement, max(side // self._factor, 1), mode="constant")
        centre = np.multiply(np.unravel_index(sums.argmax(), sums.shape), self._factor)
        corner = np.minimum(centre - side // 2, np.subtract(self._whole.shape, side)).clip(min=0)
        return Box(0, 0, side, side).shifted(*corner.tolist()) & self._whole

    def _thumbnail(self, index: int) -> Array:
        return band_pass(self._binned(index, self._whole, self._factor))

    def _binned(self, index: int, box: Box, factor: int) -> Array:
        return self._frames.binned(index, box, factor, self._channel).sum(axis=2)
