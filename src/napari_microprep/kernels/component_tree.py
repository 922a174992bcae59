"""Area openings by union-find, of pixels and of a graph.

A. Meijster and M. H. F. Wilkinson (2002). A comparison of algorithms for connected set openings and
closings. IEEE Transactions on Pattern Analysis and Machine Intelligence 24, 484-494.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.graphs import root


def component_tree(pixels: Array, shifts: Array, slots: Array) -> Array:
    """The parent of each of `pixels`, which are flat indices from the highest level down.

    A parent comes after its children, and a root is its own. `slots` is an image of zeros, and
    is left with 1 + the place of each pixel in the list.
    """
    parent, forest, lowest = np.empty((3, len(pixels)), np.uint32)
    _grow_tree(pixels, shifts, slots, np.empty(len(shifts), np.uint32), parent, forest, lowest)
    return parent.astype(np.int64)


@kernel(_nrt=False)
def _grow_tree(
    pixels: Array,
    shifts: Array,
    slots: Array,
    beside: Array,
    parent: Array,
    forest: Array,
    lowest: Array,
) -> None:
    """The root of a set is its oldest node, which keeps paths short; `lowest` is its newest."""
    for node in range(len(pixels)):
        pixel, count = uint64(pixels[node]), uint64(0)
        for index in range(len(shifts)):
            slot = slots[pixel + uint64(shifts[index])]
            beside[count] = slot - 1
            count += uint64(slot != 0)
        ours = np.uint32(node)
        parent[ours] = forest[ours] = ours
        for place in range(count):
            if forest[beside[place]] == ours:
                continue
            theirs = root(forest, beside[place])
            if theirs != ours:
                parent[lowest[theirs]] = node
                forest[max(ours, theirs)] = min(ours, theirs)
                ours = min(ours, theirs)
        lowest[ours], slots[pixel] = node, node + 1


@kernel
def opened(parent: Array, heights: Array, floors: Array, area: int) -> Array:
    """The highest level at which each node is in a component of `area`, else its floor."""
    sizes, result = np.ones(len(parent), np.int64), floors.copy()
    for node in range(len(parent)):
        if parent[node] != node:
            sizes[parent[node]] += sizes[node]
    for node in range(len(parent) - 1, -1, -1):
        result[node] = heights[node] if sizes[node] >= area else result[parent[node]]
    return result


@kernel
def condensed(parent: Array, heights: Array, wanted: Array) -> Array:
    """The node that stands for each, when only the levels above `wanted` nodes are kept apart."""
    needed, stand_in = wanted.copy(), np.arange(len(parent))
    for node in range(len(parent)):
        needed[parent[node]] |= needed[node]
    for node in range(len(parent) - 1, -1, -1):
        if not needed[node] or heights[node] == heights[parent[node]]:
            stand_in[node] = stand_in[parent[node]]
    return stand_in


@kernel
def opened_graph(ends: Array, heights: Array, sizes: Array, area: int) -> Array:
    """The height at which each node first belongs to `area`, or 0. Edges come highest first."""
    forest, result = np.arange(len(sizes)), np.zeros(len(sizes), heights.dtype)
    for edge in range(len(ends)):
        one, other = root(forest, ends[edge, 0]), root(forest, ends[edge, 1])
        if one == other:
            continue
        if sizes[one] + sizes[other] < area:
            forest[one] = other
            sizes[other] += sizes[one]
            continue
        for node in (one, other):
            if sizes[node] < area:
                sizes[node], result[node] = area, heights[edge]
    for node in range(len(sizes)):
        result[node] = result[root(forest, node)]
    return result
