"""The part of a plane or of a slab that a filter computes, as an index into its pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array

Window: TypeAlias = tuple[slice, ...]
"""Rows and columns, or slices, rows and columns. A colour axis may follow in the pixels."""


def whole(shape: Sequence[int]) -> Window:
    """All of an array of this `shape`."""
    return tuple(slice(0, length) for length in shape)


def shape_of(window: Window) -> tuple[int, ...]:
    """The shape of what `window` cuts out."""
    return tuple(max(part.stop - part.start, 0) for part in window)


def box_of(window: Window) -> Box:
    """The rows and columns of `window`."""
    rows, columns = window[-2:]
    return Box(rows.start, columns.start, rows.stop, columns.stop)


def within(window: Window, outer: Window) -> Window:
    """The same pixels as an index into an array that holds `outer`."""
    pairs = zip(window, outer, strict=True)
    return tuple(slice(part.start - held.start, part.stop - held.start) for part, held in pairs)


def surround(pixels: Array, window: Window, reaches: Sequence[int], times: int = 1) -> Window:
    """The part of `pixels` that `times` filters of these reaches look at to compute `window`."""
    return tuple(
        slice(max(part.start - times * reach, 0), min(part.stop + times * reach, length))
        for part, reach, length in zip(window, reaches, pixels.shape, strict=False)
    )


def padding(window: Window, reaches: Sequence[int], held: Window) -> list[tuple[int, int]]:
    """What ``numpy.pad`` must add to `held`, the `surround` of `window`, for the whole reach."""
    return [
        (reach - (part.start - has.start), reach - (has.stop - part.stop))
        for part, reach, has in zip(window, reaches, held, strict=True)
    ]
