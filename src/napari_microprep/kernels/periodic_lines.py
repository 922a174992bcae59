"""Plan the minimum over a convex, symmetric footprint as a chain of small ones.

A convex polygon with a centre of symmetry is the Minkowski sum of half of its edges. On the pixel
grid each edge is a periodic line (Jones and Soille 1996), made by doubling from pairs of points.
Every pair is checked against the footprint itself, so the result is exact, not a likeness.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.chords import Plan, plan_mask

SIDES = range(15, 514)
"""Smaller footprints gain nothing, and larger ones take long to plan."""
_MOST_LEFT_OVER = 16
_WRITE_COST = 2
"""Of a pass, in rows read."""


def best_plan(mask: Array, anchor: tuple[int, int]) -> Plan:
    """The plan by chords or by periodic lines, whichever reads less."""
    by_chords = plan_mask(mask, anchor)
    top, left, height, width = by_chords[:4]
    if height not in SIDES or width not in SIDES:
        return by_chords
    by_lines = _plan(mask[top + anchor[0] :, left + anchor[1] :][:height, :width], top, left)
    return by_lines if by_lines and _cost(by_lines) < 0.8 * _cost(by_chords) else by_chords


def _cost(plan: Plan) -> int:
    return len(plan.taps) + _WRITE_COST * len(plan.passes)


def _plan(mask: Array, top: int, left: int) -> Plan | None:
    whole = mask[::-1]  # its rows are ages
    core = whole.copy()
    # The single pixel at each tip of a disk is no sum of anything.
    for tip in (core[0], core[-1], core[:, 0], core[:, -1]):
        tip &= np.count_nonzero(tip) > 1
    tips, pairs = np.argwhere(whole & ~core), []
    for pair in _pairs(core):
        if (smaller := _divided(core, pair)) is not None:
            core = smaller
            pairs.append(pair)
    if not pairs or np.count_nonzero(core) > _MOST_LEFT_OVER:
        return None
    pairs.sort(key=lambda pair: pair[:, 0].max())  # two of one height read three rows, not four
    if len(pairs) % 2:
        pairs.append(np.zeros((1, 2), np.intp))
    extra, passes, groups = mask.shape[1] - 1, [], []
    for ring, (first, second) in enumerate(zip(pairs[::2], pairs[1::2], strict=True)):
        points = np.unique((first[:, np.newaxis] + second).reshape(-1, 2), axis=0)
        extra -= points[:, 1].max()
        groups.append(np.insert(points, 0, ring, axis=1))
        passes.append((ring + 1, sum(map(len, groups)), extra))
    tables = len(passes)
    groups += [np.insert(np.argwhere(core), 0, tables, axis=1), np.insert(tips, 0, 0, axis=1)]
    taps = np.concatenate(groups, dtype=np.intp)
    depths = np.ones(tables + 3, np.intp)
    np.maximum.at(depths, taps[:, 0], taps[:, 1] + 1)
    table = np.array([*passes, (tables + 1, len(taps), 0)], np.intp)
    return Plan(top, left, len(mask), mask.shape[1], 0, depths, table, np.ascontiguousarray(taps))


def _pairs(mask: Array) -> Iterator[Array]:
    """Pairs of points whose sum may be `mask`: the sparsest lines first, as others fill them."""
    lines = []
    for edge in _edges(mask):
        count = math.gcd(*edge)
        lines += [(np.array(edge) // count, count)] if count else []
    for step, count in sorted(lines, key=lambda line: -np.abs(line[0]).sum()):
        lengths: list[int] = []
        while sum(lengths) < count:
            lengths.append(min(sum(lengths) + 1, count - sum(lengths)))
        for length in reversed(lengths):
            pair = np.array([(0, 0), length * step], np.intp)
            yield pair - pair.min(axis=0)


def _edges(mask: Array) -> list[tuple[int, int]]:
    """The first row of the convex hull, and its edges down the right side."""
    rows = np.flatnonzero(mask.any(axis=1))
    ends = mask.shape[1] - 1 - mask[rows, ::-1].argmax(axis=1)
    hull: list[tuple[int, int]] = []
    for y, x in zip(rows.tolist(), ends.tolist(), strict=True):
        while len(hull) > 1:
            (y0, x0), (y1, x1) = hull[-2:]
            if (x1 - x0) * (y - y0) > (x - x0) * (y1 - y0):
                break
            hull.pop()
        hull.append((y, x))
    first_row = 0, hull[0][1] - int(mask[rows[0]].argmax())
    return [first_row, *((y1 - y0, x1 - x0) for (y0, x0), (y1, x1) in pairwise(hull))]


def _divided(mask: Array, pair: Array) -> Array | None:
    """The points whose sum with `pair` is exactly `mask`, if there are such."""
    rows, columns = mask.shape - pair.max(axis=0)
    if min(rows, columns) < 1:
        return None
    places = [np.s_[y : y + rows, x : x + columns] for y, x in pair]
    smaller, again = mask[places[0]] & mask[places[1]], np.zeros_like(mask)
    for place in places:
        again[place] |= smaller
    return smaller if np.array_equal(again, mask) else None
