"""Regions with holes and in several parts: as rings of (y, x) vertices, and as one polygon."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi

Point = tuple[float, float]
Edge = tuple[Point, Point]
Polygon = Sequence[Array]
"""An outer ring, then its holes. The last vertex of a ring does not repeat the first."""

_TILE = 2048
_EDGES_AT_ONCE = 256


def joined(rings: Sequence[Array]) -> Array:
    """One outline that encloses, by the even-odd rule, what `rings` do.

    The bridges between rings are followed there and back, so they have no area. They avoid
    pixel centres, because a centre on an outline counts as inside.
    """
    if len(rings) == 1:
        return rings[0]
    there: list[Array] = []
    back: list[Array] = []
    for ring, following in pairwise(rings):
        (y0, x0), (y1, x1) = ring[0], following[0]
        row0, row1, column = (math.floor(value) + 0.25 for value in (y0, y1, x1))
        bridge = np.array([(y0, x0), (row0, x0), (row0, column), (row1, column), (row1, x1)])
        there += [ring, bridge]
        back.append(bridge[::-1])
        back.append(following[:1])
    outline = np.concatenate([*there, rings[-1], *reversed(back)])
    return outline[(outline != np.roll(outline, 1, axis=0)).any(axis=1)]


def polygons_of(roi: Roi) -> list[Polygon]:
    """A polygon or mask ROI as simple rings that do not cross, as GeoJSON asks."""
    if roi.kind != "mask":
        edges = Counter(pairwise([*roi.vertices, roi.vertices[0]]))
        bridges = Counter({(end, start): count for (start, end), count in edges.items()})
        rings = _rings((edges - bridges).elements())
        if not _cross(rings):
            return _nested(rings)
    return _nested(_rings(_pixel_edges(roi)))


def _pixel_edges(roi: Roi) -> Iterable[Edge]:
    """The sides that pixels inside share with pixels outside, clockwise around the inside."""
    for tile in roi.bounds.split(_TILE, _TILE):
        mask = roi.mask(Box(tile.y0 - 1, tile.x0 - 1, tile.y1 + 1, tile.x1 + 1))
        height, width = tile.shape
        for dy, dx in ((-1, 0), (0, 1), (1, 0), (0, -1)):
            beside = mask[1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]
            centres = np.argwhere(mask[1:-1, 1:-1] & ~beside) + np.array(tile[:2])
            for y, x in (centres + np.array([dy, dx]) / 2).tolist():
                yield (y - dx / 2, x + dy / 2), (y + dx / 2, x - dy / 2)


def _rings(edges: Iterable[Edge]) -> list[Array]:
    """Join edges end to start. No ring visits a vertex twice."""
    onward: dict[Point, list[Point]] = defaultdict(list)
    for start, end in edges:
        onward[start].append(end)
    rings = []
    for first in list(onward):
        path = {first: None}  # ordered, and quick to search
        before = here = first
        while ends := onward[here]:
            # Where two pixels meet at a corner, stay with the same pixel.
            end = min(ends, key=lambda end: _turn(before, here, end))
            ends.remove(end)
            if end in path:
                ring = [end]
                while next(reversed(path)) != end:
                    ring.append(path.popitem()[0])
                rings.append(_corners(np.array([end, *ring[:0:-1]])))
            path[end] = None
            before, here = here, end
    return [ring for ring in rings if len(ring) >= 3]


def _turn(first: Point, second: Point, third: Point) -> float:
    (y0, x0), (y1, x1), (y2, x2) = first, second, third
    return (y1 - y0) * (x2 - x1) - (x1 - x0) * (y2 - y1)


def _corners(ring: Array) -> Array:
    """Without the vertices in the middle of a straight side."""
    return ring[_side(np.roll(ring, 1, axis=0), ring, np.roll(ring, -1, axis=0)) != 0]


def _side(start: Array, end: Array, point: Array) -> Array:
    along, across = end - start, point - start
    return np.sign(along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0])


def _cross(rings: Sequence[Array]) -> bool:
    """Whether an edge passes through another, or a vertex lies in the middle of an edge."""
    if not rings:
        return False
    starts = np.concatenate(rings)
    ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    for first in range(0, len(starts), _EDGES_AT_ONCE):
        some = slice(first, first + _EDGES_AT_ONCE)
        near = ((low <= high[some].max(axis=0)) & (high >= low[some].min(axis=0))).all(axis=1)
        a, b, c, d = starts[some, np.newaxis], ends[some, np.newaxis], starts[near], ends[near]
        separated = _side(c, d, a) * _side(c, d, b) < 0
        if (separated & (_side(a, b, c) * _side(a, b, d) <= 0)).any():
            return True
    return False


def _nested(rings: Sequence[Array]) -> list[Polygon]:
    """Each ring that lies inside an odd number of others is a hole of the innermost of them."""
    low = np.array([ring.min(axis=0) for ring in rings])
    high = np.array([ring.max(axis=0) for ring in rings])
    around = [
        [
            other
            for other in np.flatnonzero(((low <= low[i]) & (high >= high[i])).all(axis=1)).tolist()
            if other != i and _encloses(rings[other], ring[:2].mean(axis=0))
        ]
        for i, ring in enumerate(rings)
    ]
    polygons = {i: [ring] for i, ring in enumerate(rings) if len(around[i]) % 2 == 0}
    for i, ring in enumerate(rings):
        if i not in polygons:
            shells = (other for other in around[i] if other in polygons)
            polygons[max(shells, key=lambda other: len(around[other]))].append(ring)
    return list(polygons.values())


def _encloses(ring: Array, point: Array) -> bool:
    (y0, x0), (y1, x1), (y, x) = ring.T, np.roll(ring, -1, axis=0).T, point
    spans = (y0 <= y) != (y1 <= y)
    crossings = x0[spans] + (y - y0[spans]) * (x1 - x0)[spans] / (y1 - y0)[spans]
    return bool(np.count_nonzero(crossings > x) % 2)
