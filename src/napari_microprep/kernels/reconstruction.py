"""Greyscale reconstruction by dilation: raster scans, then a priority queue.

Levels are unsigned integers. Pixels lie in flat arrays, framed by a mask of 0 as wide as the
neighbourhood, so that no loop needs a bounds check. A pixel at ``p`` raises those at ``p + steps``.

A flood takes pixels from the highest level down, so each is raised at most once, however its
path winds. The queue is a radix heap: a key waits in the bucket of the highest byte in which it
differs from the current level, and moves down at most once per byte.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.graphs import root

Queue: TypeAlias = tuple[Array, Array, Array, Array, Array, Array]

# No kernel allocates, so reference counting, which is slow in inner loops, is switched off.
_kernel = kernel(_nrt=False, error_model="numpy")

_BUCKETS = 8 * 256
_CURRENT, _FREE, _USED = range(3)
_PIXELS_PER_TURN = 1 << 22


def _queue(capacity: int, dtype: np.dtype[Any]) -> Queue:
    """Entry 0 ends a list. Entries are reused."""
    items, links = np.empty(capacity + 1, np.uint32), np.empty(capacity + 1, np.uint32)
    heads, occupied = np.zeros(_BUCKETS, np.uint32), np.zeros(_BUCKETS // 64, np.uint64)
    state = np.array([np.iinfo(dtype).max, 0, 0], np.uint64)
    return items, np.empty(capacity + 1, dtype), links, heads, occupied, state


def _with_room(queue: Queue, count: int) -> Queue:
    """`queue`, or a longer copy if `count` more entries might not fit."""
    if queue[5][_USED] + count < len(queue[0]):
        return queue
    longer = [np.empty(2 * len(part) + count, part.dtype) for part in queue[:3]]
    for new, old in zip(longer, queue, strict=False):
        new[: len(old)] = old
    return longer[0], longer[1], longer[2], *queue[3:]


@inlined
def _is_full(queue: Queue, count: int) -> bool:
    return queue[5][_USED] + uint64(count) >= uint64(len(queue[0]))


@inlined
def _file(queue: Queue, entry: Any, key: Any) -> None:
    _, _, links, heads, occupied, state = queue
    shift = (uint64(63) - leading_zeros((key ^ state[_CURRENT]) | uint64(1))) & uint64(56)
    bucket = shift * uint64(32) + (~(key >> shift) & uint64(255))
    links[entry] = heads[bucket]
    heads[bucket] = entry
    occupied[bucket >> uint64(6)] |= uint64(1) << (bucket & uint64(63))


@inlined
def _push(queue: Queue, item: Any, key: Any) -> None:
    """`key` must not be above the key last popped."""
    items, keys, links, _, _, state = queue
    entry = state[_FREE]
    if entry:
        state[_FREE] = links[entry]
    else:
        entry = state[_USED] = state[_USED] + uint64(1)
    items[entry], keys[entry] = item, key
    _file(queue, entry, uint64(key))


@inlined
def _pop(queue: Queue) -> tuple[Any, Any]:
    """The item with the highest key, and that key; key 0 when none is left."""
    items, keys, links, heads, occupied, state = queue
    word = uint64(0)
    while word < uint64(len(occupied)):
        if not occupied[word]:
            word += uint64(1)
            continue
        bucket = word * uint64(64) + trailing_zeros(occupied[word])
        entry = heads[bucket]
        heads[bucket] = links[entry] if bucket < uint64(256) else 0
        if not heads[bucket]:
            occupied[word] &= occupied[word] - uint64(1)
        if bucket < uint64(256):
            links[entry], state[_FREE] = state[_FREE], entry
            return uint64(items[entry]), keys[entry]
        highest, other = keys[entry], links[entry]
        while other:
            highest, other = max(highest, keys[other]), links[other]
        state[_CURRENT] = highest
        while entry:
            other = links[entry]
            _file(queue, entry, uint64(keys[entry]))
            entry = other
        word = uint64(0)
    keys[0] = 0
    return uint64(0), keys[0]


@inlined
def _raise_run(target: Array, source: Array, mask: Array) -> None:
    for x in range(len(target)):
        target[x] = max(target[x], min(source[x], mask[x]))


@inlined
def _copy_run(target: Array, source: Array) -> None:
    for x in range(len(target)):
        target[x] = source[x]


@_kernel
def _sweep(
    level: Array, mask: Array, shifts: Array, starts: Array, stride: int, spare: Array
) -> int:
    width = len(spare[0]) - stride
    pad = (stride - width) // 2
    before, beside = spare[0, :width], spare[1, :stride]
    changed = 0
    for turn in range(2 * len(starts)):
        down = turn < len(starts)
        start = starts[turn if down else 2 * len(starts) - 1 - turn]
        row, top = level[start : start + width], mask[start:]
        _copy_run(before, row)
        for shift in shifts:
            if abs(shift) > pad and (shift > 0) == down:
                _raise_run(row, level[start - shift :], top)
        # A scan along the row would not vectorise, and costs more than it saves the flood.
        for _ in range(2):
            _copy_run(beside, level[start - pad :])
            for shift in shifts:
                if abs(shift) <= pad:
                    _raise_run(row, beside[pad - shift :], top)
        count = np.uint32(0)
        for x in range(width):
            count = np.uint32(count + (row[x] != before[x]))
        changed += int(count)
    return changed


def sweep(level: Array, mask: Array, shifts: Array, starts: Array, width: int, stride: int) -> int:
    """Carry levels down, then up, the rows that begin at `starts`; count the changes."""
    return _sweep(level, mask, shifts, starts, stride, np.empty((2, width + stride), level.dtype))


@_kernel
def _enqueue(
    level: Array, mask: Array, shifts: Array, starts: Array, marks: Array, queue: Queue
) -> int:
    """Queue the pixels that can raise a neighbour; return for how many rows there was room."""
    for done, start in enumerate(starts):
        if _is_full(queue, len(marks)):
            return done
        own = level[start:]
        for x in range(len(marks)):
            marks[x] = 0
        for shift in shifts:
            other, top = level[start + shift :], mask[start + shift :]
            for x in range(len(marks)):
                marks[x] |= other[x] < min(own[x], top[x])
        found = np.uint8(0)
        for x in range(len(marks)):
            found = np.uint8(found | marks[x])
        for x in range(len(marks) if found else 0):
            if marks[x]:
                _push(queue, start + x, own[x])
    return len(starts)


@_kernel
def _drain(level: Array, mask: Array, shifts: Array, queue: Queue) -> bool:
    for _ in range(_PIXELS_PER_TURN):
        if _is_full(queue, len(shifts)):
            break
        pixel, height = _pop(queue)
        if not height:
            return True
        if level[pixel] == height:
            for shift in shifts:
                other = pixel + uint64(shift)
                raised = min(height, mask[other])
                if level[other] < raised:
                    level[other] = raised
                    _push(queue, other, raised)
    return False


def flood(level: Array, mask: Array, shifts: Array, starts: Array, width: int) -> Iterator[None]:
    """Raise `level` to its final state, yielding now and then so that the caller can stop."""
    queue, marks = _queue(len(level) // 8, level.dtype), np.empty(width, np.uint8)
    while len(starts):
        queue = _with_room(queue, width)
        starts = starts[_enqueue(level, mask, shifts, starts, marks, queue) :]
    while not _drain(level, mask, shifts, queue):
        queue = _with_room(queue, len(shifts))
        yield


@_kernel
def _label_watersheds(
    level: Array,
    mask: Array,
    shifts: Array,
    seeds: Array,
    labels: Array,
    forest: tuple[Array, Array, Array],
    queue: Queue,
) -> int:
    parents, ends, weights = forest
    for index, pixel in enumerate(seeds):
        if level[pixel] < mask[pixel]:
            level[pixel], labels[pixel] = mask[pixel], index + 1
            _push(queue, pixel, mask[pixel])
    count = 0
    while True:
        pixel, height = _pop(queue)
        if not height:
            return count
        label = labels[pixel]
        for shift in shifts:
            other = pixel + uint64(shift)
            met = labels[other]
            if not met:
                raised = min(height, mask[other])
                if level[other] < raised:
                    level[other], labels[other] = raised, label
                    _push(queue, other, raised)
            elif met != label and level[other] >= height:
                # Floods meet from the highest pass down, so this is Kruskal's algorithm.
                ours, theirs = root(parents, label), root(parents, met)
                if ours != theirs:
                    parents[ours] = theirs
                    ends[count, 0], ends[count, 1], weights[count] = label - 1, met - 1, height
                    count += 1


def label_watersheds(
    level: Array, mask: Array, shifts: Array, seeds: Array
) -> tuple[Array, Array, Array]:
    """Raise the pixels `seeds` to their mask, and flood a finished `level` from all at once.

    Returns
    -------
    labels
        For each pixel, 1 + the index of the seed that raised it, or 0.
    ends, heights
        If `shifts` are symmetric: a forest of pairs of seeds, and the level that can pass
        between each pair. It carries all that the pixels could add to any seed.
    """
    labels = np.zeros(len(level), np.uint32)
    parents = np.arange(len(seeds) + 1, dtype=np.uint32)
    ends, weights = np.empty((len(seeds), 2), np.uint32), np.empty(len(seeds), level.dtype)
    queue = _queue(len(level), level.dtype)
    count = _label_watersheds(level, mask, shifts, seeds, labels, (parents, ends, weights), queue)
    return labels, ends[:count].copy(), weights[:count].copy()


@_kernel
def _flood_graph(
    level: Array, ends: Array, weights: Array, two_way: int, lists: Any, queue: Queue
) -> None:
    first, following = lists
    for end in range(len(ends)):
        if end < 2 * two_way or end % 2 == 0:
            following[end], first[ends[end]] = first[ends[end]], end
    for node in range(len(level)):
        if level[node] and first[node] >= 0:
            _push(queue, node, level[node])
    while True:
        pixel, height = _pop(queue)
        if not height:
            return
        end = first[pixel] if level[pixel] == height else -1
        while end >= 0:
            other, raised = ends[end ^ 1], min(height, weights[end >> 1])
            if level[other] < raised:
                level[other] = raised
                _push(queue, other, raised)
            end = following[end]


def flood_graph(level: Array, ends: Array, weights: Array, two_way: int) -> None:
    """Raise the `level` of nodes along edges, each no higher than its height.

    An edge leads from its first end to its second, and the first `two_way` also lead back.
    """
    lists = np.full(len(level), -1, np.int32), np.empty(ends.size, np.int32)
    queue = _queue(len(level) + ends.size, level.dtype)
    _flood_graph(level, ends.ravel(), weights, two_way, lists, queue)
