"""Sums under weights that are a product of one row for each axis, in a plane or in a slab."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.engine.selecting import select
from napari_microprep.filters.footprint.windows import Window, shape_of, surround, whole, within

_SLICES_BYTES = 4 << 20
_PART_AREA = 1 << 19


def weighted_sums(
    pixels: Array, weights: Sequence[Array], window: Window, out: Array, working: np.dtype[Any]
) -> Array:
    """Fill `out`, summing in the `working` type. Edge pixels are repeated."""
    from napari_microprep.kernels.separable import across_slices, blur

    corner = window[-2].start, window[-1].start
    how: dict[str, Any] = {"weights": weights[-1], "down": weights[-2], "working": working}
    if len(window) == 2:
        blur(pixels, corner=corner, out=out, **how)
        return out
    count = min(max(_SLICES_BYTES // (pixels[0].size * working.itemsize), 2), len(out))
    room = np.empty((count, *pixels.shape[1:]), working)
    for start in range(0, len(out), count):
        check_cancelled()
        results = out[start : start + count]
        across_slices(pixels, weights[0], window[0].start + start, room[: len(results)])
        blur(room, corner=corner, out=results, **how)
    return out


def weighted_means(
    pixels: Array,
    missing: Array | None,
    weights: Sequence[Array],
    window: Window,
    out: Array,
    working: np.dtype[Any],
) -> Array:
    """As `weighted_sums`, of the pixels that are not `missing`. At those, `out` is not defined."""
    from napari_microprep.kernels.separable import divide

    if missing is None:
        return weighted_sums(pixels, weights, window, out, working)
    one = np.ones((1,) * pixels.ndim, bool)
    full = weighted_sums(one, weights, whole(one.shape), np.empty(one.shape, working), working)
    for part, held, place in parts(pixels, window, [len(row) // 2 for row in weights]):
        known, (sums, kept) = ~missing[held], np.empty((2, *shape_of(part)), working)
        weighted_sums(select(known, pixels[held], 0), weights, within(part, held), sums, working)
        weighted_sums(known, weights, within(part, held), kept, working)
        divide(sums, kept, full.item(), out[place])
    return out


def parts(
    pixels: Array, window: Window, reaches: Sequence[int]
) -> Iterator[tuple[Window, Window, slice]]:
    """Parts of `window` whose sums stay in the cache: each, its surround, and its place."""
    length, *rest = shape_of(window)
    step = max(_PART_AREA // int(np.prod(rest)), 12 * reaches[0], 1)
    for start in range(0, length, step):
        check_cancelled()
        first = window[0].start + start
        part = slice(first, min(first + step, window[0].stop)), *window[1:]
        yield part, surround(pixels, part, reaches), slice(start, start + step)
