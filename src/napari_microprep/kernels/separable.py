"""Sum by symmetric weights along X, then along Y. Tiling cannot change a bit of the result."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import (
    aligned_rows,
    overlap,
    prefetch_row,
    repeat_ends,
)
from napari_microprep.kernels.simd import BLOCK, weighted_sum_of_pairs, weighted_sum_of_slices

STRIP = 1024
"""Columns blurred at a time, so that the rows under the weights stay in the cache."""
_BATCH = 8
"""Rows that are summed block by block, so that what they share stays in the nearest cache."""


def blur(
    pixels: Array,
    *,
    weights: Array,
    corner: tuple[int, int],
    out: Array,
    down: Array | None = None,
    working: np.dtype[Any] | None = None,
) -> None:
    """Fill `out`, whose first pixel is at `corner`, or each of a stack. Edge pixels are repeated.

    The `weights` serve along Y too, unless those are given as `down`. They are odd in number; for
    an integer `out` they are positive and sum to 1. Unless another `working` type is given, sums
    are in float32 where that holds every pixel value.
    """
    working = working or np.result_type(pixels.dtype, np.float32)
    down = weights if down is None else down
    count = len(down) + 2 * _BATCH
    rows = aligned_rows(count, min(STRIP, out.shape[-1]) + len(weights), working)
    rows[...] = 0  # stray bits in the spare columns could be denormal, and slow
    source, out = (a.view(np.uint8 if a.dtype == bool else a.dtype) for a in (pixels, out))
    source.flags.writeable = False
    starts = np.empty((_BATCH + 1, max(len(weights), len(down)) + 1), np.intp)
    halves = _halves(weights, working), _halves(down, working)
    sweep = _sweep if out.ndim == 2 else _sweep_each
    sweep(source, *corner, out, rows, *halves, _limits(out.dtype, working), starts)


def _halves(weights: Array, dtype: np.dtype[Any]) -> Array:
    halves = weights[: len(weights) // 2 + 1].astype(dtype)
    halves[-1] /= 2  # the middle pairs with itself
    return halves


@cache
def _limits(dtype: np.dtype[Any], working: np.dtype[Any]) -> Array:
    limits = np.array([-np.inf, np.inf], working)
    if dtype.kind != "f":
        limits[:] = np.iinfo(dtype).min, np.iinfo(dtype).max
        if dtype.itemsize == 8:  # its top rounds up as a float, and would wrap
            limits[1] = np.nextafter(limits[1], 0)
    return limits


def across_slices(slab: Array, weights: Array, first: int, out: Array) -> None:
    """Fill the float slices `out` with the sums along Z, from slice `first` of `slab` on."""
    source = slab.view(np.uint8 if slab.dtype == bool else slab.dtype).reshape(len(slab), -1)
    sums, area = out.reshape(len(out), -1), source.shape[1]
    if (lacking := BLOCK // out.itemsize - area) > 0:  # the kernel works on whole blocks
        source = np.pad(source, [(0, 0), (0, lacking)])
        sums = np.empty((len(out), area + lacking), out.dtype)
    source.flags.writeable = False
    halves, places = _halves(weights, out.dtype), np.arange(len(weights) // 2 + 1)
    offsets = np.concatenate([places - places[-1], places[-1] - places])
    slices = (np.arange(first, first + len(out))[:, np.newaxis] + offsets).clip(0, len(slab) - 1)
    _across(source.reshape(-1), slices * source.shape[1], halves, sums.reshape(-1))
    if lacking > 0:
        out.reshape(len(out), -1)[...] = sums[:, :area]


@kernel(_nrt=False)
def _across(slab: Array, starts: Array, halves: Array, out: Array) -> None:
    area, block = len(out) // len(starts), BLOCK // out.itemsize
    for strip in range(0, area, STRIP):  # the slices share these pixels in the cache
        for z in range(len(starts)):
            for start in range(strip, min(strip + STRIP, area), block):
                x = min(start, area - block)
                weighted_sum_of_slices(slab[x:], starts[z], halves, len(halves), out, z * area + x)


def divide(sums: Array, kept: Array, whole: float, out: Array) -> None:
    """Fill `out` with the means, where `kept` is what pixels with data have of the `whole` weight.

    Where they have all of it, a mean has the bits that `blur` gives. `sums` are overwritten.
    """
    result = out.view(np.uint8 if out.dtype == bool else out.dtype).reshape(-1)
    limits = _limits(result.dtype, sums.dtype)
    _divide(sums.reshape(-1), kept.reshape(-1), sums.dtype.type(whole), limits, result)


@kernel(_nrt=False, error_model="numpy")
def _divide(sums: Array, kept: Array, whole: float, limits: Array, out: Array) -> None:
    for x in range(len(sums)):
        sums[x] = (
            sums[x] / (whole if kept[x] == 0 else kept[x]) * whole if kept[x] != whole else sums[x]
        )
    _leave(sums, limits[0], limits[1], out)


@kernel(_nrt=False)
def _sweep_each(pixels: Array, top: int, left: int, out: Array, *rest: Array) -> None:
    for z in range(len(out)):
        _sweep(pixels[z], top, left, out[z], *rest)


@kernel(_nrt=False)
def _sweep(
    pixels: Array,
    top: int,
    left: int,
    out: Array,
    rows: Array,
    along: Array,
    halves: Array,
    limits: Array,
    starts: Array,
) -> None:
    """`rows` are a ring of rows summed along X, then a row of pixels, then a batch of results."""
    ring, pitch, count = len(rows) - _BATCH - 1, rows.shape[1], len(halves)
    flat, line, across, reach = rows.reshape(-1), rows[ring], starts[_BATCH], count - 1
    pairs, side = len(along), len(along) - 1
    for i in range(pairs):
        across[i], across[pairs + i] = ring * pitch + i, ring * pitch + 2 * side - i
    for x0 in range(0, out.shape[1], STRIP):
        columns, loaded = min(STRIP, out.shape[1] - x0), 0
        begin, first, length = overlap(left + x0 - side, pixels.shape[1], columns + 2 * side)
        for y0 in range(0, len(out), _BATCH):
            batch = min(_BATCH, len(out) - y0)
            while loaded < y0 + batch + 2 * reach:
                source = pixels[min(max(top + loaded - reach, 0), len(pixels) - 1), first:]
                inner = line[begin:]
                for x in range(length):
                    inner[x] = source[x]
                prefetch_row(pixels, top + loaded - reach + 1, first, length)
                repeat_ends(line[: columns + 2 * side], begin, length)
                weighted_sum_of_pairs(flat, across, along, pairs, loaded % ring * pitch, columns)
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


@kernel(fastmath={"reassoc"})
def mark_above_mean(
    padded: Array, means: Array, down: Array, along: Array, gain: float, offset: float, out: Array
) -> bool:
    """Mark the unsigned pixels that exceed ``gain * mean - offset``, exactly.

    `means` are estimates in float32, from pixels that are `padded` by the weights' reach. Those
    too close to call are summed again in float64. It gives up, with False, if they are many, as in
    flat areas.
    """
    slack = np.float32((len(down) + len(along) + 16) * 2.0**-25)
    lowered, left = np.float32(offset), 4 * means.size // (len(down) * len(along)) + 16
    unsure = slack * abs(lowered)
    for y in range(len(out)):
        own, row, marks, close = padded[y + len(down) // 2, len(along) // 2 :], means[y], out[y], 0
        for x in range(len(row)):
            excess = np.float32(own[x]) + lowered - row[x]
            marks[x] = excess > 0
            close |= abs(excess) < slack * row[x] + unsure
        for x in range(len(row) if close else 0):
            if abs(np.float32(own[x]) + lowered - row[x]) < slack * row[x] + unsure:
                left -= 1
                if left < 0:
                    return False
                mean = 0.0
                for i in range(len(down)):
                    line, total = padded[y + i, x:], 0.0
                    for j in range(len(along)):
                        total += along[j] * line[j]
                    mean += down[i] * total
                marks[x] = own[x] > gain * mean - offset
    return True
