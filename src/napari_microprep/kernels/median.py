"""Percentiles: a vector of pixels at a time for small footprints, else a sliding histogram."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.chords import find_chords
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.order_keys import bits_of, decode, encode, key_code, keys_of
from napari_microprep.kernels.ring_buffer import aligned_rows, find_starts, overlap, repeat_ends
from napari_microprep.kernels.simd import sum_of_rows
from napari_microprep.kernels.simd_ranks import rank_of_rows

_NETWORK_SIZES = (9, 25, 27, 49)
"""Each is compiled when first needed. Other counts are made up with lowest and highest keys."""
_GROUP_BITS = 5
_GROUP = 1 << _GROUP_BITS


def suits_vectors(mask: Array, out: Array) -> bool:
    """Whether `vector_percentile` is quicker than the histogram.

    That must first sort wide pixels, and does so again for each block that a tall `mask` reaches.
    """
    is_tall = len(mask) > 256
    return int(np.count_nonzero(mask)) <= (255 if out.itemsize <= 2 else 600 if is_tall else 49)


def vector_percentile(
    pixels: Array, missing: Array | None, offsets: Array, q: float, top: int, left: int, out: Array
) -> None:
    """Fill `out`, whose corner is pixel (`top`, `left`). All NaN must be marked as `missing`."""
    count = len(offsets)
    network = next(((0,) * size for size in _NETWORK_SIZES if size >= count), ())
    size = len(network) or count
    up, back = offsets.min(axis=0).tolist()
    height, width = (np.ptp(offsets, axis=0) + 1).tolist()
    bits = bits_of(pixels)
    # After the ring of rows come a row of the lowest key, one of the highest, the result, the
    # ranks, and a second ring that marks the pixels with data.
    rings = 1 if missing is None else 2
    rows = aligned_rows(rings * height + 5, out.shape[1] + width, bits.dtype)
    pitch = rows.shape[1]
    rows[height], rows[height + 1] = 0, np.iinfo(bits.dtype).max
    starts, ranks = np.full(size, (height + 1) * pitch, np.intp), None
    if missing is None and q == 50:
        starts[count:][: size // 2 - count // 2] = height * pitch
    else:
        rows[height + 3], ranks = _ranks(count, q)[count], (height + 3) * pitch
    marks = None if missing is None else bits_of(np.ascontiguousarray(missing))
    taps = np.ascontiguousarray(offsets - np.array([up, back]))
    result, code = bits_of(out, writeable=True), key_code(pixels.dtype)
    place = top, left, up, back, height, width
    _sweep(bits, marks, place, result, code, rows, taps, starts, network, ranks, float(q))


def _ranks(most: int, q: float) -> Array:
    """The rank of the percentile among each number of values from 0 to `most`."""
    counts = np.arange(most + 1)
    return np.minimum(counts * q / 100, np.maximum(counts - 1, 0)).astype(np.int64)


@kernel
def _sweep(
    bits: Array,
    missing: Array | None,
    place: tuple[int, ...],
    out: Array,
    code: Array,
    rows: Array,
    taps: Array,
    starts: Array,
    network: tuple[int, ...],
    ranks: int | None,
    q: float,
) -> None:
    top, left, up, back, height, width = place
    flat, pitch, columns = rows.reshape(-1), rows.shape[1], out.shape[1]
    for y in range(1 - height, len(out)):
        slot, entering = (
            (y + height - 1) % height,
            min(max(top + y + up + height - 1, 0), len(bits) - 1),
        )
        keys = rows[slot, : columns + width - 1]
        _enter(bits[entering], left + back, keys, code)
        if missing is not None:
            _enter_known(missing[entering], left + back, rows[height + 4 + slot, : len(keys)], keys)
        if y < 0:
            continue
        find_starts(taps, y, height, pitch, starts)
        if missing is not None:
            sum_of_rows(flat[(height + 4) * pitch :], starts, len(taps), height * pitch, columns)
            _ranks_among(rows[-1], q, rows[height + 3, :columns])
        rank_of_rows(flat, starts, starts.size, (height + 2) * pitch, columns, network, ranks)
        own, result = bits[top + y, left:], out[y]
        decode(rows[height + 2], own, result, code)
        if missing is not None:
            counts = rows[-1]
            for x in range(columns):
                found, before = result[x], own[x]
                result[x] = found if counts[x] else before


@inlined
def _enter_known(row: Array, x: int, flags: Array, keys: Array) -> None:
    """As `_enter`, for 1 at each pixel with data. The others get the highest key."""
    begin, first, count = overlap(x, row.size, flags.size)
    source, inner = row[first:], flags[begin:]
    for index in range(count):
        inner[index] = source[index] == 0
    repeat_ends(flags, begin, count)
    one = keys.dtype.type(1)
    for index in range(len(keys)):
        keys[index] |= flags[index] - one


@inlined
def _ranks_among(counts: Array, q: float, ranks: Array) -> None:
    """As `_ranks`, for a row."""
    if q == 50:
        for x in range(len(ranks)):
            ranks[x] = counts[x] >> counts.dtype.type(1)
    else:
        for x in range(len(ranks)):
            count = np.int32(counts[x])
            ranks[x] = min(np.int32(count * q / 100), np.int32(count - 1))


@kernel
def _enter(row: Array, x: int, keys: Array, code: Array) -> None:
    """Encode `row` from `x` on, repeating its ends."""
    begin, first, count = overlap(x, row.size, keys.size)
    encode(row[first : first + count], keys[begin:], code)
    repeat_ends(keys, begin, count)


def histogram_percentile(
    padded: Array, missing: Array | None, mask: Array, q: float, own: Array
) -> Array:
    """The percentile under `mask` wherever it fits into `padded` (Huang, Yang and Tang 1979).

    `own` are the pixels that the result replaces: they stay if NaN, or if all under `mask` miss.
    """
    keys, code = keys_of(padded).reshape(-1), key_code(padded.dtype)
    rows, columns, lengths = find_chords(mask)
    begins = (rows * padded.shape[1] + columns).astype(np.uintp)
    ends = begins + lengths.astype(np.uintp)
    out = np.empty_like(own, order="C")
    ranks, levels, values = _ranks(int(lengths.sum()), q), 1 << 8 * padded.itemsize, None
    places, lacks_data = keys, missing is not None and missing.any()
    if padded.itemsize > 2:  # too many levels to count: number those that occur
        values, numbers = np.unique(keys, return_inverse=True)
        places, levels = numbers.astype(np.uint32), values.size
    if missing is not None and lacks_data:
        places = places.astype(np.uint32, copy=False)
        places[missing.reshape(-1)] = levels
    if places.itemsize == 1 and mask.size < 1 << 15 and mask.all():
        places = _slide_columns(keys.reshape(padded.shape), *mask.shape, ranks[-1])
    else:
        places = _slide(places, padded.shape[1], begins, ends, levels, ranks, out.shape)
    found = (
        places.astype(keys.dtype, copy=False)
        if values is None
        else values.take(places, mode="clip")
    )
    original = bits_of(np.ascontiguousarray(own)).reshape(-1)
    decode(found.reshape(-1), original, bits_of(out, writeable=True).reshape(-1), code)
    if lacks_data:
        np.copyto(out, own, where=places == levels)
    return out


@kernel
def _slide(
    keys: Array,
    pitch: int,
    begins: Array,
    ends: Array,
    levels: int,
    ranks: Array,
    shape: tuple[int, int],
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
            rank = ranks[total - counts[levels]]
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
def _slide_columns(keys: Array, height: int, width: int, place: int) -> Array:
    """An 8-bit rank over a rectangle, at one cost for any size (Perreault and Hébert 2007).

    The histograms count the keys up to each level, so every step is a plain loop over levels.
    """
    out = np.empty((len(keys) - height + 1, keys.shape[1] - width + 1), np.uint8)
    columns = np.zeros((keys.shape[1] + 1, 256), np.int16)
    window, steps = np.empty(256, np.int16), np.zeros(512, np.int16)
    steps[256:] = 1
    rank = np.int16(place)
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
