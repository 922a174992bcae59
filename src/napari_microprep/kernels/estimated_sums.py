"""Quick ways to the sums of a convolution, cell by cell: by an FFT, or in one or two passes.

Each gives the bits of the direct way, and returns the parts of the result that it left undone.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.fourier import SMALLEST_SIDE, Correlator
from napari_microprep.kernels.ring_buffer import overlap, prefetch_row, repeat_ends
from napari_microprep.kernels.rounding import Sums, finish
from napari_microprep.kernels.two_passes import Passes, correlate_twice, passes_for, roundings

Part = tuple[int, int, int, int]
"""Top, left, height and width."""

FFT_ERROR = 12
"""In roundings of the largest possible sum: twice what noise, edges and flat areas give."""


def by_two_passes(sums: Sums, column: Array, row: Array) -> list[Part]:
    """For 8-bit or float32 pixels, and factors whose product is the weights over the divisor."""
    is_byte = sums.pixels.itemsize == 1
    passes = passes_for(
        column, row, sums.out.shape, np.dtype(np.float32 if is_byte else np.float64)
    )
    if is_byte:
        is_exact = _is_short(column, 8) and _is_short(row, 8)
        error = -1.0 if is_exact else roundings(passes) * 2.0**-24 * _gain(sums)
    else:  # the direct way has an error of the same size
        error = (roundings(passes) + len(column) + len(row) + 4) * 2.0**-53 * _gain(sums)
    return _by_passes(sums, passes, error)


def by_one_pass(sums: Sums) -> list[Part]:
    """For 8-bit pixels and few weights. Twice as many float32 fit into a vector as float64."""
    weights = sums.weights / sums.divisor
    passes = passes_for(np.empty(0), weights, sums.out.shape, np.dtype(np.float32))
    is_exact = _is_short(weights, 16) and _is_short(sums.weights, 16)
    return _by_passes(
        sums, passes, -1.0 if is_exact else roundings(passes) * 2.0**-24 * _gain(sums)
    )


def _is_short(weights: Array, bits: int) -> bool:
    """Whether they have so few `bits`. Such weights give exact sums, and many true ties."""
    scaled = weights * 2 ** (bits - np.ceil(np.log2(np.abs(weights).sum())))
    return bool((scaled == np.rint(scaled)).all())


def _by_passes(sums: Sums, passes: Passes, error: float) -> list[Part]:
    parts = _parts(sums.out, *passes.size)
    done = _pass_over_cells(sums, passes, error, np.array(parts))
    return [part for part, is_done in zip(parts, done.tolist(), strict=True) if not is_done]


@kernel
def _pass_over_cells(sums: Sums, passes: Passes, error: float, parts: Array) -> Any:
    done = np.zeros(len(parts), np.bool_)
    cell = passes.rows[: passes.size[0] + len(sums.weights) - 1]
    for i, (y, x, height, width) in enumerate(parts):
        peak = _fill_cell(sums.pixels, sums.top + y, sums.left + x, passes.length, cell)
        if peak < np.inf:
            correlate_twice(passes)
            done[i] = finish(cell, error * peak, (y, x, height, width), sums)
    return done


def by_fft(sums: Sums) -> list[Part]:
    """By overlap and save."""
    pixels, weights = sums.pixels, sums.weights
    working: Any = np.dtype(np.float32 if pixels.itemsize == 1 else np.float64)
    height, width = map(_cell_side, weights.shape, sums.out.shape)
    correlator = Correlator(weights / sums.divisor, (height, width), working)
    # The direct sum has its own error, and it is that sum's bits that are wanted.
    error = _gain(sums) * (FFT_ERROR * float(np.finfo(working).eps) + weights.size * 2.0**-52) / 2
    parts = _parts(sums.out, height - len(weights) + 1, width - weights.shape[1] + 1)
    unfinished = []
    for first in range(0, len(parts), 2):
        filled, largest = [], 0.0
        correlator.cells[len(parts) - first :] = 0
        for part, cell in zip(parts[first : first + 2], correlator.cells, strict=False):
            peak = _fill_cell(pixels, sums.top + part[0], sums.left + part[1], width, cell)
            if math.isfinite(peak):
                filled.append((part, cell))
                largest = max(largest, peak)  # cells that go through together share their errors
            else:
                cell[...] = 0
                unfinished.append(part)
        correlator.correlate()
        unfinished += [
            part for part, cell in filled if not finish(cell, error * largest, part, sums)
        ]
    return unfinished


def _gain(sums: Sums) -> float:
    return float(np.abs(sums.weights).sum() / abs(sums.divisor))


def _parts(out: Array, rows: int, columns: int) -> list[Part]:
    height, width = out.shape
    return [
        (y, x, min(rows, height - y), min(columns, width - x))
        for y in range(0, height, rows)
        for x in range(0, width, columns)
    ]


def _cell_side(side: int, length: int) -> int:
    """The power of two that gives `length` sums under `side` weights with the least work."""

    def work(cell: int) -> float:
        return -(-length // (cell - side + 1)) * cell * max(cell / 256, 1) ** 0.5

    least = max(1 << (side - 1).bit_length(), SMALLEST_SIDE)
    return min((least << n for n in range(6) if least << n <= max(256, 4 * least)), key=work)


@kernel
def _fill_cell(pixels: Array, top: int, left: int, width: int, cell: Array) -> float:
    """Returns a bound on the size of the values."""
    begin, first, count = overlap(left, pixels.shape[1], width)
    largest = np.int32(0)
    for y in range(len(cell)):
        source, inner = pixels[min(max(top + y, 0), len(pixels) - 1), first:], cell[y, begin:]
        prefetch_row(pixels, top + y + 2, first, count)
        for x in range(count):
            inner[x] = source[x]
            if pixels.itemsize > 1:  # these bits are in the same order, and vectorise
                largest = max(largest, np.float32(abs(inner[x])).view(np.int32))
        if count < width:
            repeat_ends(cell[y, :width], begin, count)
    return float(np.int32(largest).view(np.float32)) if pixels.itemsize > 1 else 255.0
