"""Join straight pieces of outline into rings that never touch themselves."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel


def rings(edges: Array, starts: Array) -> tuple[Array, Array]:
    """Follow `edges`, rows of y, x and the y, x that they lead to, with the object on their right.

    Object k has the edges from ``starts[k]`` to ``starts[k + 1]``, sorted by where they begin.

    Returns
    -------
    corners
        Rows of y, x.
    found
        For each ring: its object, where its corners end, and its area, negative for a hole.
    """
    dy, dx = np.sign(edges[:, 2] - edges[:, 0]), np.sign(edges[:, 3] - edges[:, 1])
    corners, found = np.empty((len(edges), 2), np.int32), np.empty((len(edges) // 4, 3), np.int64)
    spare = np.empty(len(edges), np.int64), np.full(len(edges), -1), np.zeros(len(edges), bool)
    count = _rings(edges, _successors(edges, starts, dy, dx), 2 * dy + dx, spare, corners, found)
    found = found[:count]
    found[:, 0] = np.searchsorted(starts, found[:, 0], "right") - 1
    return corners[: found[-1, 1]], found


def _successors(edges: Array, starts: Array, dy: Array, dx: Array) -> Array:
    """For each edge, the one that follows it, and any other that begins at the same corner."""
    owners = np.arange(len(starts) - 1).repeat(np.diff(starts))
    following = np.empty(len(edges), np.int64)
    # As many edges end at a corner as begin there, so sorting by ends pairs them up.
    following[np.lexsort((edges[:, 3], edges[:, 2], owners))] = np.arange(len(edges))
    twins = np.arange(len(edges))
    first = np.flatnonzero((edges[1:, :2] == edges[:-1, :2]).all(axis=1) & (np.diff(owners) == 0))
    twins[first], twins[first + 1] = first + 1, first
    # Turning right keeps pixels apart that touch only at a corner.
    turns_right = (dy[following] == dx) & (dx[following] == -dy)
    following = np.where(turns_right, following, twins[following])
    return np.column_stack([following, twins[following]])


@kernel(_nrt=False)
def _rings(
    edges: Array, successors: Array, headings: Array, spare: Any, corners: Array, found: Array
) -> int:
    path, depth_of, used = spare
    corner_count = ring_count = 0
    for first in range(len(edges)):
        edge, depth = first, 0
        while not used[edge]:
            used[edge] = True
            path[depth], depth_of[edge] = edge, depth
            depth += 1
            start = max(depth_of[successors[edge, 0]], depth_of[successors[edge, 1]])
            if start >= 0:  # back at a corner of the path: what lies between is a ring
                area, before = 0, edge
                for place in range(start, depth):
                    part = path[place]
                    if headings[part] != headings[before]:
                        corners[corner_count, 0] = edges[part, 0]
                        corners[corner_count, 1] = edges[part, 1]
                        corner_count += 1
                    area += np.int64(edges[part, 1]) * (edges[part, 2] - edges[part, 0])
                    depth_of[part] = -1
                    before = part
                found[ring_count, 0] = edge
                found[ring_count, 1] = corner_count
                found[ring_count, 2] = area
                ring_count += 1
                depth = start
            edge = successors[edge, 0]
    return ring_count
