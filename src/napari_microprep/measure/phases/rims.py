"""Find and remove the halos in a map of phases, whose greys are no longer known.

They show as a thin rim of a middle phase wherever a darker and a brighter one would touch. The
ids of a map that thresholds made rise with the grey.
"""

from __future__ import annotations

import operator
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from napari_microprep.engine.execution.job import inform, without_counts
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.measure.phases.halos import MARGIN, MOST_PASSES, Slopes
from napari_microprep.measure.scope import Scope

_IDS = 256
_WIDEST = 8
"""Pixels. A longer way through a middle phase is through a grain of it."""
_HALO_WIDTH, _COATING_WIDTH = 2.5, 3.5
"""A rim between these is as likely to be the one as the other."""
_SLENDER, _SURELY_SLENDER = 4.5, 7
"""The mean run over the width of a halo. The bands of a smooth pattern stay below the second."""
_FEW, _ENOUGH = 100, 2000
_FIRST_TILES = 16
_DEEP, _LEAST_CORE, _CORE_OF_BANDS = 3, 0.005, 0.025
"""Where such bands widen, they have up to that share of cores for each pixel of their width."""


class _Crossings(NamedTuple):
    """What the rows and columns of a map pass through.

    Attributes
    ----------
    rims
        By width: the runs of a phase between a darker and a brighter one.
    contacts
        By the lower and the higher id: how often two grains meet, with nothing between.
    runs, pixels
        In all, and by id.
    cores
        By id: the pixels that lie too deep in their phase to be in a rim.
    """

    rims: Array
    contacts: Array
    runs: int
    pixels: Array
    cores: Array

    def bare(self) -> int:
        """The contacts that a halo would have come between."""
        present = np.flatnonzero(self.pixels)
        return int(np.triu(self.contacts[np.ix_(present, present)], 2).sum())

    def has_middle_grains(self) -> bool:
        """Whether the middle phases are more than rims. A phase without grains is a coating."""
        middle = np.flatnonzero(self.pixels)[1:-1]
        least = _LEAST_CORE if self.is_slender(_SURELY_SLENDER) else _CORE_OF_BANDS * self.width()
        return bool(self.cores[middle].sum() > least * self.pixels[middle].sum())

    def is_slender(self, ratio: float) -> bool:
        """Whether the mean run is more than `ratio` times as long as the rims are wide."""
        return bool(self.pixels.sum() > ratio * self.width() * self.runs)

    def width(self) -> float:
        """That of the rims. Lines cross them aslant, so it is that of the narrowest third."""
        limits = np.arange(_WIDEST + 1) + 0.5
        return float(np.interp(self.rims.sum() / 3, self.rims.cumsum(), limits))


def without_rims(scope: Scope, *, zero_is_phase: bool, is_asked: bool) -> Image:
    """The map of `scope` without halos, if it has any. Unless `is_asked`, a doubt is refused."""
    seen = _survey(scope, zero_is_phase)
    width = seen.width()
    thin = int(seen.rims[: round(width) + 2].sum())
    # Only a slight blur leaves gaps in its halos.
    is_everywhere = thin >= (0.3 if width < 1.25 else 0.8) * (thin + seen.bare())
    if thin < _FEW or width >= _COATING_WIDTH or not (is_everywhere and seen.is_slender(_SLENDER)):
        return scope.image
    if not (is_asked or seen.has_middle_grains()):
        inform("A phase that is only a thin rim was taken for a coating: remove_halos removes it.")
        return scope.image
    if width >= _HALO_WIDTH and not is_asked:
        raise ValueError(
            "bright grains have a rim of a darker phase, about 3 pixels wide, which may be a halo "
            "or a real coating: set remove_halos to true or to false"
        )
    inform("The thin rims between darker and brighter phases were taken for halos, and removed.")
    passes = min(round(width), MOST_PASSES)
    step = _WithoutRims.create(zero_is_phase=zero_is_phase, passes=passes, volume=scope.is_volume)
    return scope.image.replace(raster=step(scope.image.replace(labels=True)).raster)


def _survey(scope: Scope, zero_is_phase: bool) -> _Crossings:
    """Of as many tiles as it takes to tell."""
    seen = _crossings(zero_is_phase, np.zeros((1, 1), np.uint8), np.zeros((1, 1), bool))
    with without_counts():
        parts = scope.scattered(partial(_crossings, zero_is_phase), "Looking for halos")
        for tiles, part in enumerate(parts, start=1):
            seen = _Crossings._make(map(operator.add, seen, part))
            phases = max(int(np.count_nonzero(seen.pixels)), len(scope.image.classes))
            is_enough = seen.rims.sum() + seen.bare() >= _ENOUGH and seen.has_middle_grains()
            if is_enough or (tiles >= _FIRST_TILES and phases < 3):
                break
    return seen


def _as_ranges(ids: Array, zero_is_phase: bool, counted: Array | None) -> Array:
    """From 1, with 0 for what was not measured. High ids were not made by thresholds."""
    is_known = (ids >= 0) & (ids < _IDS - zero_is_phase)
    ranges: Array = ids.astype(np.uint8) + np.uint8(zero_is_phase)
    ranges *= is_known if counted is None else is_known & counted
    return ranges


def _crossings(zero_is_phase: bool, ids: Array, counted: Array | None) -> _Crossings:
    ranges = _as_ranges(ids, zero_is_phase, counted)
    lines = np.concatenate([np.pad(each, ((0, 0), (1, 0))).ravel() for each in (ranges, ranges.T)])
    starts = np.flatnonzero(np.r_[True, lines[1:] != lines[:-1]])
    own, lengths = lines[starts].astype(np.intp), np.diff(starts, append=lines.size)
    low, high = np.minimum(own[:-2], own[2:]), np.maximum(own[:-2], own[2:])
    is_rim = (low > 0) & (low < own[1:-1]) & (own[1:-1] < high) & (lengths[1:-1] <= _WIDEST)
    pairs = np.minimum(own[:-1], own[1:]) * _IDS + np.maximum(own[:-1], own[1:])
    are_grains = np.minimum(lengths[:-1], lengths[1:]) > _HALO_WIDTH
    before, at, after = np.s_[: -2 * _DEEP], np.s_[_DEEP:-_DEEP], np.s_[2 * _DEEP :]
    centres, around = ranges[at, at], ((before, at), (after, at), (at, before), (at, after))
    is_core = np.logical_and.reduce([ranges[each] == centres for each in around])
    return _Crossings(
        np.bincount(lengths[1:-1][is_rim], minlength=_WIDEST + 1),
        np.bincount(pairs[are_grains], minlength=_IDS**2).reshape(_IDS, _IDS),
        int(np.count_nonzero(own)),
        np.bincount(own, lengths * (own > 0), _IDS),
        4 * np.bincount(centres[::2, ::2][is_core[::2, ::2]], minlength=_IDS),
    )


class _WithoutRims(Step):
    """Blurring the ids gives each thin rim a slope again, and leaves a thick one its plateau."""

    name: ClassVar[str] = "remove_halos"
    on_labels = "ids"
    handles_gaps: ClassVar[bool] = True

    zero_is_phase: bool
    passes: int
    volume: bool

    def margin(self) -> tuple[int, int]:
        return MARGIN, MARGIN

    def depth(self) -> int:
        return MARGIN * self.volume

    def apply(self, tile: Tile, out: Array) -> None:
        counted = None if tile.gaps is None else ~tile.gaps
        ranges = _as_ranges(tile.pixels, self.zero_is_phase, counted)
        slopes = Slopes(ranges, ranges)
        slopes.soften(self.passes, axes=ranges.ndim)
        cleaned = slopes.dissolved(tile.index, np.r_[np.inf, np.inf, np.full(_IDS - 2, 0.25)])
        out[...] = tile.pixels[tile.index]
        is_changed = cleaned != ranges[tile.index]
        out[is_changed] = cleaned[is_changed] - self.zero_is_phase
