"""The sizes of whole objects, weighted for those that the frame cuts.

A large object is less likely to lie wholly inside the frame than a small one. So each whole one
stands for as many as the frame has places, over the places where its box would fit
(Miles 1974; Lantuéjoul 1978).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array
from napari_microprep.measure.liberation.pieces import AREA, CUT, STARTS, STOPS

_MOST_BLOCKS = 64


class Population(NamedTuple):
    """By rising area: how many whole objects have it, and for how many they stand."""

    areas: Array
    counts: Array
    weights: Array


class Sizes:
    """How many whole objects have each area and box; and how many, of what area, were cut."""

    def __init__(self) -> None:
        self._blocks = [np.zeros((0, 5), np.int64)]
        self.cut = self.cut_pixels = 0

    def add(self, sums: Array) -> None:
        is_cut = sums[:, CUT] > 0
        self.cut += int(is_cut.sum())
        self.cut_pixels += int(sums[is_cut, AREA].sum())
        whole = sums[~is_cut, : AREA + 1]
        sides = whole[:, STOPS] - whole[:, STARTS]
        self._blocks.append(np.column_stack([whole[:, AREA], sides, np.ones(len(whole), np.int64)]))
        if len(self._blocks) > _MOST_BLOCKS:
            self._gathered()

    def _gathered(self) -> Array:
        """A row for each area and box, with its count."""
        rows = np.concatenate(self._blocks)
        _, height, width = rows[:, 1:4].max(axis=0, initial=0) + 1
        boxes = (rows[:, 1] * height + rows[:, 2]) * width + rows[:, 3]
        order = np.lexsort([boxes, rows[:, 0]])
        differs = np.diff(boxes[order], prepend=-1) | np.diff(rows[order, 0], prepend=-1)
        firsts = np.flatnonzero(differs)
        gathered = rows[order[firsts]]
        gathered[:, 4] = np.add.reduceat(rows[order, 4], firsts)
        self._blocks = [gathered]
        return gathered

    def population(self, frames: Array) -> Population:
        """`frames` has the sides of each frame that was searched: two, or three in a volume."""
        rows = self._gathered()
        counts, sides = rows[:, 4], rows[:, 4 - frames.shape[1] : 4]
        weights = counts.astype(float)
        if self.cut and len(rows):
            kinds, repeats = np.unique(frames, axis=0, return_counts=True)
            places = np.zeros(len(rows))
            for frame, number in zip(kinds, repeats, strict=True):
                places += number * (frame - sides).clip(0).prod(axis=1)
            weights *= frames.prod(axis=1).sum() / np.maximum(places, 1)
        areas, index = np.unique(rows[:, 0], return_inverse=True)
        whole = np.bincount(index, counts).astype(np.int64)
        return Population(areas, whole, np.bincount(index, weights))


def frames_of(extent: Array, boxes: Array) -> Array:
    """The sides of the frames within `extent`: one for each of the ROIs' `boxes` if none touch."""
    starts, stops = extent[STARTS], extent[STOPS]
    sides = (np.minimum(boxes[:, 2:], stops[1:]) - np.maximum(boxes[:, :2], starts[1:])).clip(0)
    if len(boxes) < 2 or _any_touch(boxes):
        return np.array([stops - starts])
    return np.column_stack([np.full(len(sides), stops[0] - starts[0]), sides])


def _any_touch(boxes: Array) -> bool:
    boxes = boxes[np.argsort(boxes[:, 0])]
    for index, (_, x0, y1, x1) in enumerate(boxes.tolist()):
        later = boxes[index + 1 : np.searchsorted(boxes[:, 0], y1, "right")]
        if ((later[:, 1] <= x1) & (x0 <= later[:, 3])).any():
            return True
    return False
