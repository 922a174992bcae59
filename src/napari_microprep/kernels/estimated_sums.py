"""Quick ways to the sums of a convolution, with the same bits as the direct way.

An FFT, or two passes in float32, gives each sum within a known error. That nearly always decides
how the sum rounds. The few sums that it leaves open are added up directly.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.ring_buffer import Array, overlap, repeat_ends
from napari_microprep.kernels.separable import STRIP, blur

FFT_ERROR = 12
"""In roundings of the largest possible sum: twice what noise, edges and flat areas give."""
_OPEN_SHARE = 0.02
"""With more open sums than this, the vectorised direct way is quicker."""


class Finisher:
    """Turns estimates into pixels for one tile. The arguments are those of `correlate`."""

    def __init__(
        self, pixels: Array, weights: Array, top: int, left: int, divisor: float, limits: Array
    ) -> None:
        self.pixels, self.weights, self.divisor = pixels, weights, divisor
        self.top, self.left = top, left
        self._taps, self._factors = np.argwhere(weights).copy(), weights[weights != 0]
        self._limits = limits
        self.gain = float(np.abs(weights).sum() / abs(divisor))

    def finish(
        self, sums: Array, error: float, corner: tuple[int, int], out: Array, clipped: Array
    ) -> bool:
        """Fill `out` from `corner` on. False, with that part unfinished, if too many are open."""
        y, x = corner
        rows, columns = min(len(sums), len(out) - y), min(sums.shape[1], out.shape[1] - x)
        is_open = np.empty((rows, columns), bool)
        if out.dtype.kind == "f":
            count = _round_to_floats(sums, error, y, x, out, is_open)
        else:
            kind = sums.dtype.type
            limits = self._limits.astype(kind)
            count = _round_to_integers(sums, kind(error), limits, y, x, out, clipped, is_open)
        if count > _OPEN_SHARE * is_open.size:
            return False
        if count:
            ys, xs = np.divmod(np.flatnonzero(is_open), columns)
            ys, xs = ys + y, xs + x
            exact = _sums_at(self.pixels, ys + self.top, xs + self.left, self._taps, self._factors)
            exact /= self.divisor
            if out.dtype.kind != "f":
                rounded = np.rint(exact)
                exact = rounded.clip(*self._limits)
                if clipped.size:
                    clipped[ys, xs] = exact != rounded
            out[ys, xs] = exact
        return True


def by_two_passes(
    finisher: Finisher, column: Array, row: Array, out: Array, clipped: Array
) -> bool:
    """For 8-bit pixels, and symmetric factors whose product is the weights over the divisor."""
    rows = max(128, 8 * len(column))
    buffer = np.empty(rows * STRIP, np.float32)
    roundings = (len(column) + len(row)) // 2 + 6
    # Weights in 256ths of a power of two give exact sums, and many true ties.
    scaled = [
        256 * factor / 2 ** np.ceil(np.log2(np.abs(factor).sum())) for factor in (column, row)
    ]
    is_exact = all((factor == np.rint(factor)).all() for factor in scaled)
    error = -1 if is_exact else roundings * 2.0**-24 * 255 * finisher.gain
    for y in range(0, len(out), rows):
        for x in range(0, out.shape[1], STRIP):
            shape = min(rows, len(out) - y), min(STRIP, out.shape[1] - x)
            sums = buffer[: shape[0] * shape[1]].reshape(shape)
            corner = finisher.top + y + len(column) // 2, finisher.left + x + len(row) // 2
            blur(finisher.pixels, weights=row, weights_down=column, corner=corner, out=sums)
            if not finisher.finish(sums, error, (y, x), out, clipped):
                return False
    return True


def by_fft(finisher: Finisher, out: Array, clipped: Array) -> list[tuple[slice, slice]]:
    """By overlap and save, in cells. Returns the parts of `out` that are left to do."""
    from scipy import fft

    pixels, weights = finisher.pixels, finisher.weights
    working: Any = np.float32 if pixels.itemsize == 1 else np.float64
    shape = [
        fft.next_fast_len(min(max(256, 4 * side), length + side - 1), real=True)
        for side, length in zip(weights.shape, out.shape, strict=True)
    ]
    rows, columns = (size - side + 1 for size, side in zip(shape, weights.shape, strict=True))
    spectrum = fft.rfft2(weights / finisher.divisor, shape).conj()
    spectrum = spectrum.astype(np.result_type(working, np.complex64))
    # The direct sum has its own error, and it is that sum's bits that are wanted.
    relative_error = (FFT_ERROR * float(np.finfo(working).eps) + weights.size * 2.0**-52) / 2
    cell, unfinished = np.empty(shape, working), []
    for y in range(0, len(out), rows):
        for x in range(0, out.shape[1], columns):
            _fill_cell(pixels, finisher.top + y, finisher.left + x, cell)
            largest = 255 if pixels.itemsize == 1 else max(cell.max(), -cell.min())
            error = relative_error * largest * finisher.gain
            if np.isfinite(error):
                product = fft.rfft2(cell)
                product *= spectrum
                halfway = fft.ifft(product, axis=0, overwrite_x=True)[:rows]
                sums = fft.irfft(halfway, shape[1])[:, :columns]
                if finisher.finish(np.ascontiguousarray(sums), error, (y, x), out, clipped):
                    continue
            unfinished.append((slice(y, y + rows), slice(x, x + columns)))
    return unfinished


@kernel
def _fill_cell(pixels: Array, top: int, left: int, cell: Array) -> None:
    begin, first, count = overlap(left, pixels.shape[1], cell.shape[1])
    for y in range(len(cell)):
        source, inner = pixels[min(max(top + y, 0), len(pixels) - 1), first:], cell[y, begin:]
        for x in range(count):
            inner[x] = source[x]
        repeat_ends(cell[y], begin, count)


@kernel
def _round_to_integers(
    sums: Array,
    error: float,
    limits: Array,
    top: int,
    left: int,
    out: Array,
    clipped: Array,
    is_open: Array,
) -> int:
    low, high, certain, count = limits[0], limits[1], sums.dtype.type(0.5 - error), 0
    for y in range(len(is_open)):
        line, result, opens, found = sums[y], out[top + y, left:], is_open[y], np.int32(0)
        for x in range(len(opens)):
            rounded = np.rint(line[x])
            doubtful = abs(line[x] - rounded) >= certain
            held = low if rounded < low else high if rounded > high else rounded
            result[x], opens[x], found = np.int32(held), doubtful, np.int32(found + doubtful)
        count += int(found)
        if clipped.size:
            marks = clipped[top + y, left:]
            for x in range(len(opens)):
                rounded = np.rint(line[x])
                marks[x] = (rounded < low) | (rounded > high)
    return count


@kernel
def _round_to_floats(
    sums: Array, error: float, top: int, left: int, out: Array, is_open: Array
) -> int:
    count = 0
    for y in range(len(is_open)):
        line, result, opens = sums[y], out[top + y, left:], is_open[y]
        for x in range(len(opens)):
            low, high = np.float32(line[x] - error), np.float32(line[x] + error)
            result[x], opens[x] = high, low != high
            count += low != high
    return count


@kernel
def _sums_at(pixels: Array, ys: Array, xs: Array, taps: Array, factors: Array) -> Array:
    """In the order of the direct way, so with its bits."""
    (height, width), flat = pixels.shape, pixels.reshape(-1)
    offsets, sums = taps[:, 0] * width + taps[:, 1], np.zeros(len(ys))
    below, beside = taps[:, 0].max(), taps[:, 1].max()
    for i in range(len(ys)):
        y, x, total = ys[i], xs[i], 0.0
        if 0 <= y < height - below and 0 <= x < width - beside:
            near = flat[y * width + x :]
            for tap in range(len(taps)):
                total += near[np.uintp(offsets[tap])] * factors[tap]
        else:
            for tap in range(len(taps)):
                row = min(max(y + taps[tap, 0], 0), height - 1)
                total += pixels[row, min(max(x + taps[tap, 1], 0), width - 1)] * factors[tap]
        sums[i] = total
    return sums
