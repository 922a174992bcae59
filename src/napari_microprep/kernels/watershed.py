"""The way from each pixel to its marker, once the level at which it is flooded is known.

Pixels lie in flat, framed arrays, as in `reconstruction`, and higher levels are flooded first. A
pixel follows its highest neighbour. On a plateau it follows one that is nearer to where the flood
came in. Ties go to the first of `shifts`, so that the result does not depend on any order of work.

A key holds both: the wave that reached the pixel, and in its low bits which shift to follow.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

SHIFT_BITS = 5
CLOSED, FIRST_WAVE, PENDING = 0, 1 << SHIFT_BITS, 0xFFFFFFFF

_kernel = kernel(_nrt=False, error_model="numpy")


@_kernel
def follow_slopes(level: Array, keys: Array, shifts: Array, starts: Array, best: Array) -> None:
    """Give a key to each pending pixel that has a higher neighbour. `best` is a spare row."""
    for start in starts:
        own, ours = level[start:], keys[start:]
        for x in range(len(best)):
            best[x] = own[x] if ours[x] == PENDING else ~best.dtype.type(0)
        for index in range(len(shifts)):
            other, key = level[start + shifts[index] :], np.uint32(FIRST_WAVE + index)
            for x in range(len(best)):
                ours[x] = key if other[x] > best[x] else ours[x]
                best[x] = max(best[x], other[x])


@_kernel
def mark_shores(
    level: Array, keys: Array, shifts: Array, starts: Array, width: int, marks: Array
) -> None:
    """Mark the pixels of the first wave that lie beside a pending pixel of their own level."""
    for start in starts:
        own, ours, row = level[start:], keys[start:], marks[start:]
        for shift in shifts:
            other, theirs = level[start + shift :], keys[start + shift :]
            for x in range(width):
                is_first = ours[x] >> SHIFT_BITS == 1
                row[x] |= (theirs[x] == PENDING) & (other[x] == own[x]) & is_first


@_kernel
def share_plateaus(
    level: Array,
    keys: Array,
    zones: Array,
    shifts: Array,
    sources: Array,
    waves: Array,
    queue: Array,
) -> None:
    """Spread from `sources`, whose `waves` rise. A wave stays in its zone, if there are any."""
    head = tail = uint64(0)
    source = wave = 0
    while head < tail or source < len(sources):
        wave = wave + 1 if head < tail else waves[source]
        end, key = tail, np.uint32(FIRST_WAVE * (wave + 1))
        while head < end or (source < len(sources) and waves[source] == wave):
            # Pending pixels that touch have one level, but a source may lie below its neighbours.
            is_source = head == end
            pixel = uint64(sources[source]) if is_source else uint64(queue[head])
            source, head = source + is_source, head + uint64(not is_source)
            for index in range(len(shifts)):
                other = pixel - uint64(shifts[index])
                if is_source and level[other] != level[pixel]:
                    continue
                if len(zones) and zones[other] != zones[pixel]:
                    continue
                earlier = keys[other]
                keys[other], queue[tail] = min(earlier, np.uint32(key + index)), other
                tail += uint64(earlier == PENDING)


@_kernel
def carry_labels(keys: Array, shifts: Array, starts: Array, width: int, labels: Array) -> None:
    """Give each pixel the label at the end of its way. Threads may do so for different rows."""
    for start in starts:
        for first in range(uint64(start), uint64(start + width)):
            if keys[first] == CLOSED or keys[first] == PENDING:
                continue
            pixel = first
            while not labels[pixel] and keys[pixel] != CLOSED:
                pixel += uint64(shifts[keys[pixel] & (FIRST_WAVE - 1)])
            label, last, pixel = labels[pixel], pixel, first
            while pixel != last:
                labels[pixel] = label
                pixel += uint64(shifts[keys[pixel] & (FIRST_WAVE - 1)])
