"""Median filters: a vector of pixels at a time for small footprints, else a sliding histogram."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.chords import find_chords
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.order_keys import bits_of, decode, encode, key_code
from napari_microprep.kernels.ring_buffer import aligned_rows, overlap, repeat_ends
from napari_microprep.kernels.simd import REGISTER, median_of_rows, medians_of_squares

MOST_FOR_VECTORS = {1: 255, 2: 255, 4: 49, 8: 49}
"""By bytes per pixel: the largest footprint for which `vector_median` is the faster."""
_NETWORK_SIZES = (9, 25, 49)
"""Each is compiled when first needed. Other counts are made up with lowest and highest keys."""
_SQUARES = (3, 3), (5, 5), (7, 7)
_GROUP_BITS = 5
_GROUP = 1 << _GROUP_BITS


def suits_squares(mask: Array, out: Array) -> bool:
    """Whether `square_median` can fill `out`, with the anchor in the middle of `mask`."""
    fits = (out.shape[1] - len(mask) + 1) * out.itemsize >= REGISTER
    return out.dtype.kind != "f" and mask.shape in _SQUARES and fits and bool(mask.all())


def square_median(pixels: Array, side: int, top: int, left: int, out: Array) -> None:
    """As `vector_median`, for the commonest footprints."""
    source, out = (a.view(np.uint8 if a.dtype == bool else a.dtype) for a in (pixels, out))
    source.flags.writeable = False
    ends = np.zeros((side + 3, 3 * side + REGISTER), out.dtype)
    _sweep_squares(source, top, left, out, ends, (0,) * side)


@kernel
def _sweep_squares(
    pixels: Array, top: int, left: int, out: Array, ends: Array, side: tuple[int, ...]
) -> None:
    """The ends of the rows, where pixels may be repeated, are put side by side in `ends`."""
    (height, width), columns, reach = pixels.shape, out.shape[1], len(side) // 2
    source, result, flat = pixels.reshape(-1), out.reshape(-1), ends.reshape(-1)
    starts, end_starts = np.empty(len(side) + 1, np.intp), np.arange(len(ends)) * ends.shape[1]
    xs = np.arange(3 * reach) + left - reach
    xs = np.concatenate((xs, xs + columns - reach)).clip(0, width - 1)
    length = max(4 * reach, REGISTER // pixels.itemsize)
    for y in range(0, len(out), 2):
        for i in range(len(starts)):
            row = min(max(top + y + i - reach, 0), height - 1)
            starts[i] = row * width + left
            for x in range(len(xs)):
                ends[i, x] = pixels[row, xs[x]]
        second = min(y + 1, len(out) - 1)  # the upper row is written last, so it may be the same
        targets = y * columns + reach, second * columns + reach
        medians_of_squares(source, starts, result, targets, columns - 2 * reach, side)
        medians_of_squares(flat, end_starts, flat, (end_starts[-2], end_starts[-1]), length, side)
        for x in range(reach):
            out[second, x], out[second, x - reach] = ends[-1, x], ends[-1, 3 * reach + x]
            out[y, x], out[y, x - reach] = ends[-2, x], ends[-2, 3 * reach + x]


def vector_median(pixels: Array, offsets: Array, top: int, left: int, out: Array) -> None:
    """Fill `out`, whose corner is pixel (`top`, `left`), from pixels that hold no NaN."""
    network = next(((0,) * size for size in _NETWORK_SIZES if size >= len(offsets)), ())
    size = len(network) or len(offsets)
    up, back = offsets.min(axis=0).tolist()
    height, width = (np.ptp(offsets, axis=0) + 1).tolist()
    bits = bits_of(pixels)
    # After the ring of rows come a row of the lowest key, one of the highest, and the result.
    rows = aligned_rows(height + 3, out.shape[1] + width, bits.dtype)
    pitch = rows.shape[1]
    rows[height], rows[height + 1] = 0, np.iinfo(bits.dtype).max
    starts = np.full(size, (height + 1) * pitch, np.intp)
    starts[len(offsets) :][: size // 2 - len(offsets) // 2] = height * pitch
    taps = np.ascontiguousarray(offsets - np.array([up, back]))
    result, code = bits_of(out, writeable=True), key_code(pixels.dtype)
    _sweep(bits, top, left, result, code, rows, up, back, width, taps, starts, network)


@kernel
def _sweep(
    bits: Array,
    top: int,
    left: int,
    out: Array,
    code: Array,
    rows: Array,
    up: int,
    back: int,
    width: int,
    taps: Array,
    starts: Array,
    network: tuple[int, ...],
) -> None:
    height, pitch, columns = len(rows) - 3, rows.shape[1], out.shape[1]
    flat = rows.reshape(-1)
    for y in range(1 - height, len(out)):
        keys = rows[(y + height - 1) % height, : columns + width - 1]
        _enter(bits[min(max(top + y + up + height - 1, 0), len(bits) - 1)], left + back, keys, code)
        if y >= 0:
            for tap in range(len(taps)):
                starts[tap] = (y + taps[tap, 0]) % height * pitch + taps[tap, 1]
            median_of_rows(flat, starts, starts.size, (height + 2) * pitch, columns, network)
            decode(rows[height + 2], bits[top + y, left:], out[y], code)


@kernel
def _enter(row: Array, x: int, keys: Array, code: Array) -> None:
    """Encode `row` from `x` on, repeating its ends."""
    begin, first, count = overlap(x, row.size, keys.size)
    encode(row[first : first + count], keys[begin:], code)
    repeat_ends(keys, begin, count)


def histogram_median(padded: Array, mask: Array, own: Array) -> Array:
    """The median under `mask` wherever it fits into `padded` (Huang, Yang and Tang 1979).

    `own` are the pixels that the result replaces: they stay if they, or all under `mask`, are NaN.
    """
    bits, code = bits_of(padded).reshape(-1), key_code(padded.dtype)
    keys = np.empty_like(bits)
    encode(bits, keys, code)
    rows, columns, lengths = find_chords(mask)
    begins = (rows * padded.shape[1] + columns).astype(np.uintp)
    ends = begins + lengths.astype(np.uintp)
    out = np.empty_like(own, order="C")
    if padded.itemsize == 1 and mask.size < 1 << 15 and mask.all():
        found = _slide_columns(keys.reshape(padded.shape), *mask.shape)
    elif padded.itemsize <= 2:
        levels = 1 << 8 * padded.itemsize
        found = _slide(keys, padded.shape[1], begins, ends, levels, out.shape)
    else:  # too many levels to count: number those that occur, with NaN after them all
        values, ranks = np.unique(keys, return_inverse=True)
        ranks[np.isnan(padded).reshape(-1)] = values.size
        places = _slide(
            ranks.astype(np.uint32), padded.shape[1], begins, ends, values.size, out.shape
        )
        found = values.take(places, mode="clip")
    original = bits_of(np.ascontiguousarray(own)).reshape(-1)
    decode(found.reshape(-1), original, bits_of(out, writeable=True).reshape(-1), code)
    if padded.dtype.kind == "f":
        np.copyto(out, own, where=places == values.size)
    return out


@kernel
def _slide(
    keys: Array, pitch: int, begins: Array, ends: Array, levels: int, shape: tuple[int, int]
) -> Array:
    """Keys equal to `levels` stand for no data."""
    out = np.empty(shape, keys.dtype)
    counts = np.zeros(levels + _GROUP, np.int32)
    groups = np.zeros(levels // _GROUP + 1, np.int32)
    grouped = keys.itemsize > 1
    total = np.int64((ends - begins).sum())
    median = 0
    for y in range(shape[0]):
        row = keys[y * pitch :]
        below = _count_all(row, begins, ends, counts, groups, 1, median)
        for x in range(shape[1]):
            rank = (total - counts[levels]) // 2
            while below > rank:
                if grouped and median % _GROUP == 0:
                    skipped = groups[(median >> _GROUP_BITS) - 1]
                    if below - skipped > rank:
                        below, median = below - skipped, median - _GROUP
                        continue
                median -= 1
                below -= counts[median]
            while below + counts[median] <= rank:
                if grouped and median % _GROUP == 0:
                    skipped = groups[median >> _GROUP_BITS]
                    if below + skipped <= rank:
                        below, median = below + skipped, median + _GROUP
                        continue
                below += counts[median]
                median += 1
            out[y, x] = median
            if x + 1 < shape[1]:
                for chord in range(begins.size):
                    old, new = row[begins[chord] + np.uintp(x)], row[ends[chord] + np.uintp(x)]
                    counts[old] -= 1
                    counts[new] += 1
                    below += np.int64(new < median) - np.int64(old < median)
                    if grouped:
                        groups[np.uintp(old >> _GROUP_BITS)] -= 1
                        groups[np.uintp(new >> _GROUP_BITS)] += 1
        _count_all(row[shape[1] - 1 :], begins, ends, counts, groups, -1, median)
    return out


@kernel
def _count_all(
    row: Array, begins: Array, ends: Array, counts: Array, groups: Array, change: int, median: int
) -> int:
    """Add a whole neighbourhood to the histogram, or take it out; how many lie below `median`."""
    below = 0
    for chord in range(begins.size):
        for index in range(begins[chord], ends[chord]):
            key = row[index]
            counts[key] += change
            if row.itemsize > 1:
                groups[np.uintp(key >> _GROUP_BITS)] += change
            below += key < median
    return below


@kernel
def _slide_columns(keys: Array, height: int, width: int) -> Array:
    """An 8-bit median over a rectangle, at one cost for any size (Perreault and Hébert 2007).

    The histograms count the keys up to each level, so every step is a plain loop over levels.
    """
    out = np.empty((len(keys) - height + 1, keys.shape[1] - width + 1), np.uint8)
    columns = np.zeros((keys.shape[1] + 1, 256), np.int16)
    window, steps = np.empty(256, np.int16), np.zeros(512, np.int16)
    steps[256:] = 1
    rank = np.int16(height * width // 2)
    for y in range(len(keys)):
        window[:] = 0
        for x in range(keys.shape[1]):
            new = np.uintp(256 - np.intp(keys[y, x]))
            old = np.uintp(256 - np.intp(keys[y - height, x]) if y >= height else 0)
            right, left = np.uintp(x + 1), np.uintp(max(x + 1 - width, 0))
            for level in range(np.uintp(256)):
                columns[right, level] += steps[new + level] - steps[old + level]
            if y >= height - 1:
                median = np.int16(0)
                for level in range(np.uintp(256)):
                    count = np.int16(window[level] + columns[right, level] - columns[left, level])
                    window[level] = count
                    median = np.int16(median + np.int16(count <= rank))
                if x >= width - 1:
                    out[y - height + 1, x - width + 1] = median
    return out
