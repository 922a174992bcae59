"""Small algorithms on graphs whose nodes are whole numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel


@inlined
def root(parent: Array, node: Any) -> Any:
    """The root of `node` in a union-find forest, whose paths are halved on the way."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def enclosers(starts: Array, neighbours: Array, eligible: Array) -> Array:
    """For each node, the nearest `eligible` node without which node 0 cannot reach it, or 0.

    The nodes beside n are ``neighbours[starts[n] : starts[n + 1]]``. This is the search for
    articulation points of Hopcroft and Tarjan (1973).
    """
    count = len(starts) - 1
    rank, low, parent = np.full(count, -1), np.zeros(count, np.int64), np.zeros(count, np.int64)
    order, following = np.zeros(count, np.int64), starts[:-1].copy()
    node, seen, rank[0] = 0, 1, 0
    while node or following[0] < starts[1]:
        if following[node] == starts[node + 1]:
            low[parent[node]] = min(low[parent[node]], low[node])
            node = parent[node]
            continue
        other = neighbours[following[node]]
        following[node] += 1
        if rank[other] < 0:
            parent[other], rank[other], low[other], order[seen] = node, seen, seen, other
            node, seen = other, seen + 1
        else:
            low[node] = min(low[node], rank[other])
    # The head of a node's biconnected block separates it; so does all that separates the head.
    head, found = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for node in order[1:seen]:
        head[node] = parent[node] if low[node] >= rank[parent[node]] else head[parent[node]]
        found[node] = head[node] if eligible[head[node]] else found[head[node]]
    return found
