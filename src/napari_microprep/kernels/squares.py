"""The median and the extremes of small squares, which are the commonest footprints."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Literal

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.order_keys import FLIP, bits_of, key_code
from napari_microprep.kernels.simd import REGISTER
from napari_microprep.kernels.simd_ranks import rank_of_squares

SIDES = 3, 5, 7


def square_filter(
    rank: Literal["minimum", "median", "maximum"],
    pixels: Array,
    side: int,
    corner: tuple[int, int],
    out: Array,
    missing: Array | None = None,
) -> None:
    """Fill `out`, whose first pixel is at `corner`. Edge pixels are repeated.

    Both are C-contiguous, and may have colours unless pixels are `missing`. Those take no part and
    stay as they are. So does NaN, which for the median must be marked as `missing`.
    """
    (top, left), step, reach = corner, out[0, :1].size, side // 2
    least = -(-REGISTER // out[0, :1].nbytes) + 2 * reach
    if out.shape[1] < least:  # a row must fill a register
        columns = np.arange(left - reach, left + least + reach)
        wide = pixels.take(columns, 1, mode="clip")
        marks = None if missing is None else missing.take(columns, 1, mode="clip")
        result = np.empty((len(out), least, *out.shape[2:]), out.dtype)
        square_filter(rank, wide, side, (top, reach), result, marks)
        out[...] = result[:, : out.shape[1]]
        return
    flip = key_code(pixels.dtype, rank == "maximum")[FLIP]
    kind = pixels.dtype if pixels.dtype.kind == "f" else flip.dtype
    source, result = (a.reshape(len(a), -1).view(kind) for a in (pixels, out))
    source.flags.writeable = False
    xs = _end_columns(left, out.shape[1], pixels.shape[1], reach, step)
    ends = np.zeros((side + 3) * (len(xs) + REGISTER), kind)
    marks = None if missing is None else bits_of(np.ascontiguousarray(missing)).reshape(-1)
    end_marks = None if missing is None else np.zeros(len(ends), np.uint8)
    how = flip, step, (0,) * side, (0,) * (rank == "median")
    flat, starts = (source.reshape(-1), result.reshape(-1)), np.empty((2, side + 3), np.intp)
    shapes = source.shape, result.shape
    _sweep(*flat, *shapes, top, left * step, marks, xs, ends, end_marks, starts, *how)


@lru_cache(maxsize=16)
def _end_columns(left: int, columns: int, width: int, reach: int, step: int) -> Array:
    """The values of a row that its first and its last `reach` results depend on."""
    first = np.arange(3 * reach) + left - reach
    xs = np.concatenate([first, first + columns - reach]).clip(0, width - 1)
    return np.add.outer(xs * step, np.arange(step)).ravel()


@kernel(_nrt=False)
def _sweep(
    pixels: Array,
    out: Array,
    shape: tuple[int, int],
    size: tuple[int, int],
    top: int,
    left: int,
    marks: Array | None,
    xs: Array,
    ends: Array,
    end_marks: Array | None,
    starts: Array,
    flip: Any,
    step: int,
    side: tuple[int, ...],
    median: tuple[int, ...],
) -> None:
    """Two rows at a time. Their ends, where pixels may be repeated, go side by side in `ends`."""
    (height, width), (count, columns), reach = shape, size, len(side) // 2
    edge, pitch, how = reach * step, len(xs) + REGISTER, (flip, step, side, median)
    for i in range(len(side) + 3):
        starts[1, i] = i * pitch
    upper, lower = (len(side) + 1) * pitch, (len(side) + 2) * pitch
    length = max(4 * edge, REGISTER // pixels.itemsize)
    for y in range(0, count, 2):
        for i in range(len(side) + 1):
            row = min(max(top + y + i - reach, 0), height - 1) * width
            starts[0, i] = row + left
            for x in range(len(xs)):
                ends[i * pitch + x] = pixels[row + xs[x]]
                if marks is not None and end_marks is not None:
                    end_marks[i * pitch + x] = marks[row + xs[x]]
        # The upper row is written last, so the two may be the same.
        one, two = y * columns, min(y + 1, count - 1) * columns
        inner = one + edge, two + edge
        rank_of_squares(pixels, marks, starts[0], out, inner, columns - 2 * edge, how)
        rank_of_squares(ends, end_marks, starts[1], ends, (upper, lower), length, how)
        for target, found in (two, lower), (one, upper):
            for x in range(edge):
                out[target + x] = ends[found + x]
                out[target + columns - edge + x] = ends[found + 3 * edge + x]
