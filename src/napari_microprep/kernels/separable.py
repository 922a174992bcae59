"""Blur by the same symmetric weights along X and Y. Tiling cannot change a bit of the result."""

from __future__ import annotations

import numpy as np
from numba import njit

from napari_microprep.kernels.ring_buffer import Array, aligned_rows, overlap, repeat_ends
from napari_microprep.kernels.simd import weighted_sum_of_pairs

STRIP = 1024
"""Columns blurred at a time, so that the rows under the weights stay in the cache."""


def blur(pixels: Array, *, weights: Array, corner: tuple[int, int], out: Array) -> None:
    """Fill `out`, whose first pixel is at `corner`. Edge pixels are repeated.

    `weights` are positive and sum to 1. Sums are in float32 where that holds every pixel value.
    """
    working = np.result_type(pixels.dtype, np.float32)
    halves = weights[: len(weights) // 2 + 1].astype(working)
    halves[-1] /= 2  # the middle pairs with itself
    rows = aligned_rows(len(weights) + 2, min(STRIP, out.shape[1]) + len(weights), working)
    rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
    if pixels.dtype == bool:
        pixels, out = pixels.view(np.uint8), out.view(np.uint8)
    source = pixels.view()
    source.flags.writeable = False
    limits = np.array([-np.inf, np.inf], working)
    if out.dtype.kind != "f":
        limits[:] = np.iinfo(out.dtype).min, np.iinfo(out.dtype).max
        if out.itemsize == 8:  # its top rounds up as a float, and would wrap
            limits[1] = np.nextafter(limits[1], 0)
    _sweep(source, *corner, out, rows, halves, limits)


@njit(nogil=True, cache=True)
def _sweep(
    pixels: Array, top: int, left: int, out: Array, rows: Array, halves: Array, limits: Array
) -> None:
    size, pitch, count = len(rows) - 2, rows.shape[1], len(halves)
    flat, line, sums = rows.reshape(-1), rows[size], rows[size + 1]
    across, down = np.empty(2 * count, np.intp), np.empty(2 * count, np.intp)
    for i in range(count):
        across[i], across[count + i] = size * pitch + i, size * pitch + size - 1 - i
    low, high = limits[0], limits[1]
    for x0 in range(0, out.shape[1], STRIP):
        columns, slot = min(STRIP, out.shape[1] - x0), 0
        begin, first, length = overlap(left + x0 - size // 2, pixels.shape[1], columns + size - 1)
        for y in range(1 - size, len(out)):
            source = pixels[min(max(top + y + size // 2, 0), len(pixels) - 1), first:]
            inner = line[begin:]
            for x in range(length):
                inner[x] = source[x]
            repeat_ends(line[: columns + size - 1], begin, length)
            weighted_sum_of_pairs(flat, across, halves, count, slot * pitch, columns)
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
