"""The minimum or maximum over any flat neighbourhood, by a plan from `chords`."""

from __future__ import annotations

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.chords import Plan, interleaved
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.order_keys import (
    LAST,
    bits_of,
    decode,
    encode,
    key_code,
)
from napari_microprep.kernels.ring_buffer import aligned_rows
from napari_microprep.kernels.simd import minimum_of_rows

RING_BYTES = 576 << 10
"""The image is swept in strips narrow enough for the rings to stay in a core's own cache."""
STRIP_BYTES = 2 << 10, 4 << 10


def extremum(pixels: Array, plan: Plan, top: int, left: int, out: Array, largest: bool) -> None:
    """Fill `out`, whose corner is pixel (`top`, `left`). Both arrays are C-contiguous."""
    if pixels.ndim == 3:
        plan, left = interleaved(plan, pixels.shape[2]), left * pixels.shape[2]
        pixels, out = pixels.reshape(len(pixels), -1), out.reshape(len(out), -1)
    size, ring_rows = pixels.itemsize, int(plan.depths.sum())
    widest = min(max(RING_BYTES // ring_rows, STRIP_BYTES[0]), STRIP_BYTES[1]) // size
    strips = -(-out.shape[1] // max(widest, 4 * plan.width))
    strip = -(-out.shape[1] // strips)
    bits, code = bits_of(pixels), key_code(pixels.dtype, largest)
    rows = aligned_rows(ring_rows, strip + plan.width, bits.dtype)
    places = np.empty((3, max(len(plan.depths), len(plan.taps))), np.intp)
    _sweep(bits, top, left, bits_of(out, writeable=True), code, rows, places, strip, *plan)


@kernel(_nrt=False)
def _sweep(
    bits: Array,
    top: int,
    left: int,
    out: Array,
    code: Array,
    rows: Array,
    places: Array,
    strip: int,
    up: int,
    back: int,
    height: int,
    width: int,
    origin: int,
    depths: Array,
    passes: Array,
    taps: Array,
) -> None:
    rings, pitch, tables = rows.reshape(-1), rows.shape[1], depths.size - 3
    firsts, newest, starts = places[0], places[1], places[2]
    used = 0
    for ring in range(depths.size):
        firsts[ring] = newest[ring] = used
        used += depths[ring] * pitch
    for x in range(0, out.shape[1], strip):
        columns = min(strip, out.shape[1] - x)
        for y in range(1 - height, out.shape[0]):
            for ring in range(tables + 1):
                newest[ring] += pitch
                if newest[ring] == firsts[ring + 1]:
                    newest[ring] = firsts[ring]
            keys = rings[newest[0] : newest[0] + columns + width - 1]
            entering = top + y + up + height - 1
            _enter(bits, entering, left + x + back, keys, code)
            # Small footprints would otherwise spend a third of their time waiting for memory.
            ahead = _address(bits, entering + 1, left + x)
            begin = 0
            # Until the rings are full, only the tables are kept up.
            for index in range(len(passes) if y >= 0 else tables):
                end = passes[index, 1]
                for tap in range(begin, end):
                    ring = taps[tap, 0]
                    start = newest[ring] - taps[tap, 1] * pitch
                    if start < firsts[ring]:
                        start += depths[ring] * pitch
                    starts[tap - begin] = start + taps[tap, 2]
                target, length = newest[passes[index, 0]], columns + passes[index, 2]
                minimum_of_rows(rings, starts, end - begin, target, length, ahead)
                begin, ahead = end, _address(out, y, x)
            if y >= 0:
                result = rings[firsts[passes[-1, 0]] + origin :]
                decode(result, bits[top + y, left + x :], out[y, x : x + columns], code)


@kernel(_nrt=False)
def _enter(bits: Array, y: int, x: int, keys: Array, code: Array) -> None:
    """Encode a row from (`y`, `x`) on. Beyond the array lies the last key, which never wins."""
    begin = end = 0
    if 0 <= y < bits.shape[0]:
        begin = min(max(-x, 0), keys.size)
        end = max(min(bits.shape[1] - x, keys.size), begin)
        encode(bits[y, x + begin : x + end], keys[begin:end], code)
    keys[:begin] = code[LAST]
    keys[end:] = code[LAST]


@inlined
def _address(array: Array, y: int, x: int) -> int:
    return int(np.intp(array.ctypes.data)) + (y * array.shape[1] + x) * array.itemsize
