"""Sum by symmetric weights along X, then along Y. Tiling cannot change a bit of the result."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import (
    aligned_rows,
    overlap,
    prefetch_row,
    repeat_ends,
)
from napari_microprep.kernels.simd import BLOCK, weighted_sum_of_pairs

STRIP = 1024
"""Columns blurred at a time, so that the rows under the weights stay in the cache."""
_BATCH = 8
"""Rows that are summed block by block, so that what they share stays in the nearest cache."""


def blur(pixels: Array, *, weights: Array, corner: tuple[int, int], out: Array) -> None:
    """Fill `out`, whose first pixel is at `corner`. Edge pixels are repeated.

    Weights are odd in number; for an integer `out` they are positive and sum to 1. Sums are in
    float32 where that holds every pixel value.
    """
    working = np.result_type(pixels.dtype, np.float32)
    halves = weights[: len(weights) // 2 + 1].astype(working)
    halves[-1] /= 2  # the middle pairs with itself
    count = len(weights) + 2 * _BATCH
    rows = aligned_rows(count, min(STRIP, out.shape[1]) + len(weights), working)
    rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
    source, out = (a.view(np.uint8 if a.dtype == bool else a.dtype) for a in (pixels, out))
    source.flags.writeable = False
    limits = np.array([-np.inf, np.inf], working)
    if out.dtype.kind != "f":
        limits[:] = np.iinfo(out.dtype).min, np.iinfo(out.dtype).max
        if out.itemsize == 8:  # its top rounds up as a float, and would wrap
            limits[1] = np.nextafter(limits[1], 0)
    starts = np.empty((_BATCH + 1, 2 * len(halves)), np.intp)
    _sweep(source, *corner, out, rows, halves, limits, starts)


@kernel(_nrt=False)
def _sweep(
    pixels: Array,
    top: int,
    left: int,
    out: Array,
    rows: Array,
    halves: Array,
    limits: Array,
    starts: Array,
) -> None:
    """`rows` are a ring of rows summed along X, then a row of pixels, then a batch of results."""
    ring, pitch, count = len(rows) - _BATCH - 1, rows.shape[1], len(halves)
    flat, line, across, reach = rows.reshape(-1), rows[ring], starts[_BATCH], count - 1
    for i in range(count):
        across[i], across[count + i] = ring * pitch + i, ring * pitch + 2 * reach - i
    for x0 in range(0, out.shape[1], STRIP):
        columns, loaded = min(STRIP, out.shape[1] - x0), 0
        begin, first, length = overlap(left + x0 - reach, pixels.shape[1], columns + 2 * reach)
        for y0 in range(0, len(out), _BATCH):
            batch = min(_BATCH, len(out) - y0)
            while loaded < y0 + batch + 2 * reach:
                source = pixels[min(max(top + loaded - reach, 0), len(pixels) - 1), first:]
                inner = line[begin:]
                for x in range(length):
                    inner[x] = source[x]
                prefetch_row(pixels, top + loaded - reach + 1, first, length)
                repeat_ends(line[: columns + 2 * reach], begin, length)
                weighted_sum_of_pairs(flat, across, halves, count, loaded % ring * pitch, columns)
                loaded += 1
            for y in range(batch):
                oldest = (y0 + y) % ring
                for i in range(count):
                    above, below = oldest + i, oldest + 2 * reach - i
                    starts[y, i] = (above - ring if above >= ring else above) * pitch
                    starts[y, count + i] = (below - ring if below >= ring else below) * pitch
            for x in range(0, columns, BLOCK // rows.itemsize):
                for y in range(batch):
                    target = (ring + 1 + y) * pitch
                    weighted_sum_of_pairs(flat[x:], starts[y], halves, count, target, 1)
            for y in range(batch):
                prefetch_row(out, y0 + y + 1, x0, columns)
                _leave(rows[ring + 1 + y], limits[0], limits[1], out[y0 + y, x0 : x0 + columns])


@kernel(_nrt=False)
def _leave(sums: Array, low: float, high: float, result: Array) -> None:
    if high == np.inf:
        for x in range(len(result)):
            result[x] = sums[x]
    elif high < 65536:  # by way of 32 bits, for which there are vector instructions
        for x in range(len(result)):
            result[x] = np.int32(np.rint(sums[x]))
    else:
        for x in range(len(result)):
            result[x] = min(max(np.rint(sums[x]), low), high)
