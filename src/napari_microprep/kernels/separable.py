"""Sum by symmetric weights along X, then along Y. Tiling cannot change a bit of the result."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import Array, aligned_rows, overlap, repeat_ends
from napari_microprep.kernels.simd import weighted_sum_of_pairs

STRIP = 1024
"""Columns blurred at a time, so that the rows under the weights stay in the cache."""


def blur(
    pixels: Array,
    *,
    weights: Array,
    corner: tuple[int, int],
    out: Array,
    weights_down: Array | None = None,
) -> None:
    """Fill `out`, whose first pixel is at `corner`. Edge pixels are repeated.

    Weights are odd in number; for an integer `out` they are positive and sum to 1. Along Y they
    are the same unless given. Sums are in float32 where that holds every pixel value.
    """
    working = np.result_type(pixels.dtype, np.float32)
    down = weights if weights_down is None else weights_down
    across_halves, down_halves = (w[: len(w) // 2 + 1].astype(working) for w in (weights, down))
    across_halves[-1] /= 2  # the middle pairs with itself
    down_halves[-1] /= 2
    rows = aligned_rows(len(down) + 2, min(STRIP, out.shape[1]) + len(weights), working)
    rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
    source, out = (a.view(np.uint8 if a.dtype == bool else a.dtype) for a in (pixels, out))
    source.flags.writeable = False
    limits = np.array([-np.inf, np.inf], working)
    if out.dtype.kind != "f":
        limits[:] = np.iinfo(out.dtype).min, np.iinfo(out.dtype).max
        if out.itemsize == 8:  # its top rounds up as a float, and would wrap
            limits[1] = np.nextafter(limits[1], 0)
    _sweep(source, *corner, out, rows, across_halves, down_halves, limits)


@kernel
def _sweep(
    pixels: Array,
    top: int,
    left: int,
    out: Array,
    rows: Array,
    across_halves: Array,
    halves: Array,
    limits: Array,
) -> None:
    size, pitch, count, pairs = len(rows) - 2, rows.shape[1], len(halves), len(across_halves)
    flat, line, sums, width = rows.reshape(-1), rows[size], rows[size + 1], 2 * pairs - 1
    across, down = np.empty(2 * pairs, np.intp), np.empty(2 * count, np.intp)
    for i in range(pairs):
        across[i], across[pairs + i] = size * pitch + i, size * pitch + width - 1 - i
    low, high = limits[0], limits[1]
    for x0 in range(0, out.shape[1], STRIP):
        columns, slot = min(STRIP, out.shape[1] - x0), 0
        begin, first, length = overlap(left + x0 - width // 2, pixels.shape[1], columns + width - 1)
        for y in range(1 - size, len(out)):
            source = pixels[min(max(top + y + size // 2, 0), len(pixels) - 1), first:]
            inner = line[begin:]
            for x in range(length):
                inner[x] = source[x]
            repeat_ends(line[: columns + width - 1], begin, length)
            weighted_sum_of_pairs(flat, across, across_halves, pairs, slot * pitch, columns)
            slot = slot + 1 if slot + 1 < size else 0  # now the oldest row's
            if y < 0:
                continue
            for i in range(count):
                above, below = slot + i, slot - 1 - i
                down[i] = (above - size if above >= size else above) * pitch
                down[count + i] = (below + size if below < 0 else below) * pitch
            weighted_sum_of_pairs(flat, down, halves, count, (size + 1) * pitch, columns)
            result = out[y, x0:]
            if high == np.inf:
                for x in range(columns):
                    result[x] = sums[x]
            elif high < 65536:  # by way of 32 bits, for which there are vector instructions
                for x in range(columns):
                    result[x] = np.int32(np.rint(sums[x]))
            else:
                for x in range(columns):
                    result[x] = min(max(np.rint(sums[x]), low), high)
