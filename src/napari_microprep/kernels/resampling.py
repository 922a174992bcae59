"""Blur pixels onto the nodes of a background, and enlarge its nodes again.

Sums along a row are worked out on a transposed copy, in which a vector holds neighbouring rows.
A value does not depend on which others are computed with it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.simd import REGISTER
from napari_microprep.kernels.vectors import (
    add_three,
    filled,
    load,
    load_as_float32,
    plain_sum,
    store,
    store_three,
    transpose,
)

_LANES = REGISTER // 4
_GROUP, _BLOCK = 4, 3 * _LANES
"""Sums of so many rows and columns stay in registers."""


class Band(NamedTuple):
    """A matrix of `count` rows, in groups. A group's `weights` begin at its column in `starts`."""

    count: int  # type: ignore[assignment]
    starts: Array
    weights: Array
    """Of shape (groups, columns, rows of a group)."""


@kernel
def band_of(table: Array, length: int, positions: Array, low: int, high: int) -> Band:
    """The weights of pixels `low` to `high` of `length`, at `positions` that rise.

    `table` has centred weights for the pixels near the start, for all in the middle, and for those
    near the end. A position between two pixels mixes theirs.
    """
    reach, groups, span = table.shape[1] // 2, -(-len(positions) // _GROUP), 0
    for first in range(0, len(positions), _GROUP):
        last = min(first + _GROUP, len(positions)) - 1
        span = max(span, int(positions[last]) - int(positions[first]) + 2 * reach + 2)
    span = min(span, high - low)
    starts, weights = np.empty(groups, np.intp), np.zeros((groups, span, _GROUP), np.float32)
    for node, position in enumerate(positions):
        group, below = node // _GROUP, int(position)
        if node % _GROUP == 0:
            starts[group] = min(max(below - reach, low), high - span) - low
        for pixel in range(below, min(below + 2, length)):
            row = table[max(min(pixel, reach), pixel - length + len(table))]
            share, offset = 1 - abs(position - pixel), pixel - reach - low - starts[group]
            for i in range(max(-offset, 0), min(len(row), span - offset)):
                weights[group, offset + i, node % _GROUP] += share * row[i]
    return Band(len(positions), starts, weights)


@kernel
def band_of_mask(mask: Array, length: int, first: int, stop: int) -> Band:
    """`mask` centred on values `first` to `stop` of `length`, with the end values repeated."""
    reach, groups = len(mask) // 2, -(-(stop - first) // _GROUP)
    span = min(len(mask) + _GROUP - 1, length)
    starts = np.minimum(np.maximum(first - reach + _GROUP * np.arange(groups), 0), length - span)
    weights = np.zeros((groups, span, _GROUP), np.float32)
    for node in range(stop - first):
        for i, weight in enumerate(mask):
            at = min(max(first + node - reach + i, 0), length - 1)
            weights[node // _GROUP, at - starts[node // _GROUP], node % _GROUP] += weight
    return Band(stop - first, starts, weights)


def reduced(values: Array, down: Band, across: Band) -> Array:
    """``down @ values @ across.T`` in float32. All values must be finite."""
    if values.dtype not in (np.uint8, np.uint16):
        values = values.astype(np.float32, copy=False)
    if values.shape[1] < _BLOCK:
        values = np.pad(values, ((0, 0), (0, _BLOCK - values.shape[1])))
    source = np.ascontiguousarray(values).view()
    source.flags.writeable = False
    return _reduced(source, down, across)[: down.count, : across.count]


@kernel
def _reduced(values: Array, down: Band, across: Band) -> Array:
    width, columns = values.shape[1], _whole(across.count, _LANES)
    out = np.empty((_whole(down.count, _BLOCK), columns), np.float32)
    pitch, groups = _whole(width, _LANES) | _LANES, _BLOCK // _GROUP
    lines, turned = np.zeros(_BLOCK * pitch, np.float32), np.empty(_BLOCK * pitch, np.float32)
    nodes = np.zeros(columns * _BLOCK, np.float32)
    for y in range(0, down.count, _BLOCK):
        some = slice(y // _GROUP, y // _GROUP + groups)
        _multiply(down.starts[some], down.weights[some], values.reshape(-1), width, lines, pitch)
        _turn(lines, _BLOCK, pitch, turned)
        _multiply(across.starts, across.weights, turned, _BLOCK, nodes, _BLOCK)
        _turn(nodes, columns, _BLOCK, out[y:].reshape(-1))
    return out


@kernel(_nrt=False)
def _multiply(
    starts: Array, weights: Array, values: Array, width: int, out: Array, pitch: int
) -> None:
    zero = filled(np.float32(0))
    for group in range(len(starts)):
        factors = weights[group]
        for block in range(0, width, _BLOCK):
            x = min(block, width - _BLOCK)
            a = b = c = d = zero, zero, zero
            for i in range(len(factors)):
                at = (starts[group] + i) * width + x
                row = (
                    load_as_float32(values, at),
                    load_as_float32(values, at + _LANES),
                    load_as_float32(values, at + 2 * _LANES),
                )
                a, b = add_three(a, row, factors[i, 0]), add_three(b, row, factors[i, 1])
                c, d = add_three(c, row, factors[i, 2]), add_three(d, row, factors[i, 3])
            at = group * _GROUP * pitch + x
            store_three(out, at, a)
            store_three(out, at + pitch, b)
            store_three(out, at + 2 * pitch, c)
            store_three(out, at + 3 * pitch, d)


@kernel(_nrt=False)
def _turn(source: Array, height: int, width: int, out: Array) -> None:
    """Transpose flat arrays whose sides are whole vectors."""
    for x in range(0, width, _LANES):
        for y in range(0, height, _LANES):
            transpose(source, y * width + x, width, out, x * height + y, height)


@kernel(_nrt=False)
def _whole(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def enlarged_rows(values: Array, columns: Array, weights: Array) -> Array:
    """At ``[y, x]``, the sum over four k of ``weights[x, k] * values[y, columns[x, k]]``."""
    (height, width), length = values.shape, len(columns)
    work = np.zeros((2, _LANES * -(-width // _LANES) * _LANES), np.float32)
    out = np.empty(-(-height // _LANES) * _LANES * length + _LANES, np.float32)
    _enlarge(values, columns, weights, work, out)
    return out[: height * length].reshape(height, length)


@kernel(_nrt=False)
def _enlarge(values: Array, columns: Array, weights: Array, work: Array, out: Array) -> None:
    rows, turned, length, pitch = work[0], work[1], len(columns), work.shape[1] // _LANES
    for top in range(0, len(values), _LANES):
        for y in range(min(_LANES, len(values) - top)):
            source, row = values[top + y], rows[y * pitch :]
            for x in range(len(source)):
                row[x] = source[x]
        for x in range(0, pitch, _LANES):
            transpose(rows, x, pitch, turned, x * _LANES, _LANES)
        for block in range(0, length, _LANES):
            # In a row shorter than a vector, the next overwrites what is written beyond its end.
            first = max(min(block, length - _LANES), 0)
            for x in range(first, min(first + _LANES, length)):
                at, by = columns[x], weights[x]
                near = plain_sum(_term(turned, at[0], by[0]), _term(turned, at[1], by[1]))
                far = plain_sum(_term(turned, at[2], by[2]), _term(turned, at[3], by[3]))
                store(rows, (x - first) * _LANES, plain_sum(near, far))
            transpose(rows, 0, _LANES, out, top * length + first, length)


@inlined
def _term(turned: Array, column: Any, weight: Any) -> Any:
    return filled(weight) * load(turned, np.intp(column) * _LANES)
