"""Plan the minimum over a footprint as a short list of operations on whole rows.

A footprint is a set of horizontal chords (Urbach and Wilkinson 2008). One accumulator row takes
them longest first, as in Horner's rule: it takes the left ends of the longest chords, is widened
by the difference to the next length, takes the left ends of those, and so on. The work thus grows
with a footprint's height and width, not with its area. Equal chords stacked into a block are
taken from tables that hold the minimum of the last 4, 16, 64... rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from napari_microprep.kernels.arrays import Array

RADIX = 4
TABLE_COST = RADIX + 2
"""What keeping a table costs, in rows read."""


class Plan(NamedTuple):
    """What to do each time that a row of pixels enters ring 0.

    Attributes
    ----------
    top, left, height, width
        The footprint's bounding box, from its anchor.
    origin
        Where the result starts in the row that the last pass writes.
    depths
        The rows that each ring keeps: the pixels, the tables, and last two for the accumulator.
    passes
        For each: the ring written, the end of its taps, and the columns needed beyond the result.
    taps
        For each row that a pass reads: its ring, its age in rows, and its shift in columns.
    """

    top: int
    left: int
    height: int
    width: int
    origin: int
    depths: Array
    passes: Array
    taps: Array


def interleaved(plan: Plan, samples: int) -> Plan:
    """The plan for rows in which a pixel is `samples` values, each filtered with its own kind."""
    wider = np.array([1, 1, samples], np.intp)
    return plan._replace(
        left=plan.left * samples,
        width=(plan.width - 1) * samples + 1,
        origin=plan.origin * samples,
        passes=plan.passes * wider,
        taps=plan.taps * wider,
    )


def find_chords(mask: Array) -> Array:
    """The row, first column and length of each horizontal run of `mask`, as three rows."""
    rows, columns = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    return np.array([rows[::2], columns[::2], columns[1::2] - columns[::2]])


def plan_mask(mask: Array, anchor: tuple[int, int]) -> Plan:
    """The plan for any footprint."""
    chords = find_chords(mask)
    row, column, length = chords[:, np.lexsort((chords[0], chords[1], -chords[2]))]
    stacked = (np.diff(row) == 1) & (np.diff(column) == 0) & (np.diff(length) == 0)
    first = np.flatnonzero(np.r_[True, ~stacked])
    heights = np.diff(first, append=row.size)
    return _plan_blocks(row[first] - anchor[0], column[first] - anchor[1], heights, length[first])


def plan_rectangle(top: int, left: int, height: int, width: int) -> Plan:
    """The plan for a full rectangle, whose mask is never made."""
    return _plan_blocks(*np.array([[top], [left], [height], [width]]))


def _plan_blocks(tops: Array, lefts: Array, heights: Array, lengths: Array) -> Plan:
    """The plan for rectangles that come in order of falling length."""
    top, left = int(tops.min()), int(lefts.min())
    bottom, right = int((tops + heights).max()), int((lefts + lengths).max())
    levels = _table_levels(heights)
    tables = int(levels.max())
    passes: list[Any] = [
        (ring + 1, right - left - 1, [(ring, i * RADIX**ring, 0) for i in range(RADIX)])
        for ring in range(tables)
    ]
    ends, lengths = _left_ends(bottom - tops - heights, lefts - left, heights, lengths, levels)
    # The accumulator moves along with the chords, so that they are read in whole cache lines.
    # It therefore goes back and forth between two rows.
    source, target, origin = tables + 1, tables + 2, 0
    for shifts, length, joining in _horner_steps(ends, lengths):
        earlier, origin = origin, int(joining[:, 2].min()) if len(joining) else 0
        taps = np.vstack([*((source, 0, shift + earlier) for shift in shifts), joining])
        taps[:, 2] -= origin
        passes.append((target, origin + length - 1, taps))
        source, target = target, source
    rings, extras, groups = zip(*passes, strict=True)
    all_taps = np.concatenate(groups, dtype=np.intp)
    depths = np.ones(tables + 3, np.intp)
    np.maximum.at(depths, all_taps[:, 0], all_taps[:, 1] + 1)
    stops = np.cumsum([len(group) for group in groups])
    table = np.array(list(zip(rings, stops, extras, strict=True)), np.intp)
    return Plan(top, left, bottom - top, right - left, origin, depths, table, all_taps)


def _table_levels(heights: Array) -> Array:
    """The table that each block reads, keeping only tables that save more than they cost."""
    fitting = np.searchsorted(RADIX ** np.arange(1, 16), heights, side="right")
    choices = [np.minimum(fitting, highest) for highest in range(fitting.max() + 1)]
    return min(choices, key=lambda k: np.ceil(heights / RADIX**k).sum() + TABLE_COST * k.max())


def _left_ends(
    ages: Array, shifts: Array, heights: Array, lengths: Array, levels: Array
) -> tuple[Array, Array]:
    """The taps that cover the left edge of each block, and the length that each stands for."""
    spans = RADIX**levels
    counts = -(-heights // spans)
    block = np.repeat(np.arange(counts.size), counts)
    nth = np.arange(block.size) - (np.cumsum(counts) - counts)[block]
    rise = np.minimum(nth * spans[block], (heights - spans)[block])
    return np.column_stack([levels[block], ages[block] + rise, shifts[block]]), lengths[block]


def _horner_steps(ends: Array, lengths: Array) -> Iterator[tuple[list[int], int, Array]]:
    """For each pass: the shifts that widen the accumulator, the length left, and the new ends."""
    firsts = np.flatnonzero(np.diff(lengths, prepend=0))
    groups = dict(zip(lengths[firsts].tolist(), np.split(ends, firsts[1:]), strict=True))
    groups.setdefault(1, ends[:0])
    yield [], int(lengths[0]), groups[lengths[0]]
    for length, shorter in pairwise(groups):
        wanted, covered = length - shorter + 1, 1
        while covered < wanted:
            reached = min(covered * RADIX, wanted)
            shifts = [*range(0, reached - covered, covered), reached - covered]
            yield shifts, length - reached + 1, groups[shorter] if reached == wanted else ends[:0]
            covered = reached
