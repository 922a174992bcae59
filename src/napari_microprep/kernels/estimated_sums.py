"""Quick ways to the sums of a convolution, with the same bits as the direct way.

An FFT, or two passes in float32, gives each sum within a known error. That nearly always decides
how the sum rounds. The few sums that it leaves open are added up directly.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.fourier import SMALLEST_SIDE, Correlator
from napari_microprep.kernels.ring_buffer import Array, overlap, repeat_ends
from napari_microprep.kernels.two_passes import TwoPasses

Part = tuple[slice, slice]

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

    def finish(self, sums: Array, error: float, part: Part, out: Array, clipped: Array) -> bool:
        """Fill `part` of `out`. False, with that part unfinished, if too many sums are open."""
        (y, x), (height, width) = (edge.start for edge in part), out[part].shape
        places = np.empty((int(_OPEN_SHARE * height * width), 2), np.intp)
        box = y, x, height, width
        if out.dtype.kind == "f":
            count = _round_to_floats(sums, error, box, out, places)
        else:
            count = _round_to_integers(sums, error, self._limits, box, out, clipped, places)
        if count > len(places):
            return False
        if count:
            corner, places = (self.top, self.left), places[:count]
            exact = _sums_at(self.pixels, corner, places, self._taps, self._factors)
            _put(exact, self.divisor, self._limits, places, out, clipped)
        return True


def by_two_passes(
    finisher: Finisher, column: Array, row: Array, out: Array, clipped: Array
) -> list[Part]:
    """For 8-bit pixels, and factors whose product is the weights over the divisor.

    `row` is symmetric. Returns the parts of `out` that are left to do.
    """
    passes = TwoPasses(column, row, out.shape)
    # Weights in 256ths of a power of two give exact sums, and many true ties.
    scaled = [
        256 * factor / 2 ** np.ceil(np.log2(np.abs(factor).sum())) for factor in (column, row)
    ]
    is_exact = all((factor == np.rint(factor)).all() for factor in scaled)
    return _by_cells(
        finisher, passes, -1 if is_exact else passes.roundings() * 2.0**-24, out, clipped
    )


def by_fft(finisher: Finisher, out: Array, clipped: Array) -> list[Part]:
    """By overlap and save. Returns the parts of `out` that are left to do."""
    weights = finisher.weights
    working = np.dtype(np.float32 if finisher.pixels.itemsize == 1 else np.float64)
    height, width = map(_cell_side, weights.shape, out.shape)
    correlator = Correlator(weights / finisher.divisor, (height, width), working)
    # The direct sum has its own error, and it is that sum's bits that are wanted.
    error = (FFT_ERROR * float(np.finfo(working).eps) + weights.size * 2.0**-52) / 2
    return _by_cells(finisher, correlator, error, out, clipped)


def _cell_side(side: int, length: int) -> int:
    """The power of two that gives `length` sums under `side` weights with the least work."""

    def work(cell: int) -> float:
        return -(-length // (cell - side + 1)) * cell * max(cell / 256, 1) ** 0.5

    least = max(1 << (side - 1).bit_length(), SMALLEST_SIDE)
    return min((least << n for n in range(6) if least << n <= max(256, 4 * least)), key=work)


def _by_cells(
    finisher: Finisher, way: Correlator | TwoPasses, error: float, out: Array, clipped: Array
) -> list[Part]:
    """`error` is relative to the largest possible sum, and negative if there is none."""
    rows, columns = (np.subtract(way.shape, finisher.weights.shape) + 1).tolist()
    parts = [
        (slice(y, y + rows), slice(x, x + columns))
        for y in range(0, len(out), rows)
        for x in range(0, out.shape[1], columns)
    ]
    unfinished = []
    for first in range(0, len(parts), len(way.cells)):
        filled, largest = [], 0.0
        way.cells[len(parts) - first :] = 0
        for part, cell in zip(parts[first : first + len(way.cells)], way.cells, strict=False):
            corner = finisher.top + part[0].start, finisher.left + part[1].start
            if np.isfinite(peak := _fill_cell(finisher.pixels, *corner, way.shape[1], cell)):
                filled.append((part, cell))
                largest = max(largest, peak)  # cells that go through together share their errors
            else:
                cell[...] = 0
                unfinished.append(part)
        way.correlate()
        bound = error * largest * finisher.gain
        unfinished += [p for p, sums in filled if not finisher.finish(sums, bound, p, out, clipped)]
    return unfinished


@kernel
def _fill_cell(pixels: Array, top: int, left: int, width: int, cell: Array) -> float:
    """Returns a bound on the size of the values."""
    begin, first, count = overlap(left, pixels.shape[1], width)
    largest = np.int32(0)
    for y in range(len(cell)):
        source, inner = pixels[min(max(top + y, 0), len(pixels) - 1), first:], cell[y, begin:]
        for x in range(count):
            inner[x] = source[x]
            if pixels.itemsize > 1:  # these bits are in the same order, and vectorise
                largest = max(largest, np.float32(abs(inner[x])).view(np.int32))
        if count < width:
            repeat_ends(cell[y, :width], begin, count)
    return float(np.int32(largest).view(np.float32)) if pixels.itemsize > 1 else 255.0


@kernel
def _round_to_integers(
    sums: Array, error: float, limits: Array, box: Any, out: Array, clipped: Array, places: Array
) -> int:
    """Returns how many are open, and lists as many of them as `places` holds."""
    (top, left, height, width), kind = box, sums.dtype.type
    low, high, certain = kind(limits[0]), kind(limits[1]), kind(0.5 - error)
    is_open, count = np.zeros(width // 64 * 64 + 64, np.bool_), 0
    for y in range(height):
        line, result = sums[y], out[top + y, left:]
        for x in range(width):
            rounded = np.rint(line[x])
            is_open[x] = abs(line[x] - rounded) >= certain
            rounded = rounded if rounded > low else low
            result[x] = np.int32(rounded if rounded < high else high)
        count = _list(is_open, top + y, left, places, count)
        if clipped.size:
            marks = clipped[top + y, left:]
            for x in range(width):
                rounded = np.rint(line[x])
                marks[x] = (rounded < low) | (rounded > high)
    return count


@kernel
def _round_to_floats(sums: Array, error: float, box: Any, out: Array, places: Array) -> int:
    top, left, height, width = box
    is_open, count = np.zeros(width // 64 * 64 + 64, np.bool_), 0
    for y in range(height):
        line, result = sums[y], out[top + y, left:]
        for x in range(width):
            low, high = np.float32(line[x] - error), np.float32(line[x] + error)
            result[x], is_open[x] = high, low != high
        count = _list(is_open, top + y, left, places, count)
    return count


@kernel(_nrt=False)
def _list(is_open: Array, y: int, left: int, places: Array, count: int) -> int:
    words = is_open.view(np.uint64)
    for first in range(np.uintp(0), np.uintp(len(words)), np.uintp(8)):
        any_open = np.uint64(0)
        for i in range(np.uintp(8)):
            any_open |= words[first + i]
        for x in range(8 * np.intp(first), 8 * np.intp(first) + 64 if any_open else 0):
            if is_open[x]:
                if count < len(places):
                    places[count, 0], places[count, 1] = y, left + x
                count += 1
    return count


@kernel
def _sums_at(pixels: Array, corner: Any, places: Array, taps: Array, factors: Array) -> Array:
    """In the order of the direct way, so with its bits."""
    (height, width), flat = pixels.shape, pixels.reshape(-1)
    offsets, sums = taps[:, 0] * width + taps[:, 1], np.zeros(len(places))
    below, beside = taps[:, 0].max(), taps[:, 1].max()
    inner, starts, count = np.empty(len(places), np.intp), np.empty(len(places), np.intp), 0
    for i in range(len(places)):
        y, x, total = places[i, 0] + corner[0], places[i, 1] + corner[1], 0.0
        if 0 <= y < height - below and 0 <= x < width - beside:
            inner[count], starts[count], count = i, y * width + x, count + 1
            continue
        for tap in range(len(taps)):
            row = min(max(y + taps[tap, 0], 0), height - 1)
            total += pixels[row, min(max(x + taps[tap, 1], 0), width - 1)] * factors[tap]
        sums[i] = total
    for i in range(0, count, 3):  # one sum would keep waiting for its last addition
        j, k = min(i + 1, count - 1), min(i + 2, count - 1)
        a, b, c = flat[starts[i] :], flat[starts[j] :], flat[starts[k] :]
        p = q = r = 0.0
        for tap in range(len(taps)):
            at, factor = np.uintp(offsets[tap]), factors[tap]
            p, q, r = p + a[at] * factor, q + b[at] * factor, r + c[at] * factor
        sums[inner[i]], sums[inner[j]], sums[inner[k]] = p, q, r
    return sums


@kernel
def _put(
    sums: Array, divisor: float, limits: Array, places: Array, out: Array, clipped: Array
) -> None:
    for i in range(len(sums)):
        y, x, value = places[i, 0], places[i, 1], sums[i] / divisor
        if limits[0] != limits[1]:
            rounded = np.rint(value)
            value = min(max(rounded, limits[0]), limits[1])
            if clipped.size:
                clipped[y, x] = value != rounded
        out[y, x] = value
