"""The area opening of an image of any size.

A reconstruction from the pixels that a square of that area covers settles most of the image. What
stands out above it are separate caps, and only the large ones need a component tree. Across cells,
the trees of the caps that reach a seam are joined and opened as one graph. A volume is held in
memory.
"""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks, run_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import draw
from napari_microprep.filters.morphology.erode_dilate import eroded
from napari_microprep.filters.reconstruction.in_memory import InMemoryReconstruction
from napari_microprep.filters.reconstruction.raster import Reconstructed
from napari_microprep.filters.reconstruction.volume import ReconstructedVolume

if TYPE_CHECKING:
    from napari_microprep.filters.reconstruction.base import Reconstructing

LABEL = "Measuring areas"
BYTES_PER_VOXEL = 56
"""If one cap fills the volume."""
_WIDEST_SQUARE = 1025
_GROUP_AREA = 1 << 15
"""Caps are sorted in groups of about so many pixels, which stay in the processor's cache."""


def square_side(area: int) -> int:
    """The side of the smallest square of at least `area` pixels; 0 if it is too wide to try."""
    side = math.isqrt(area - 1) + 1
    return side if side <= _WIDEST_SQUARE else 0


def under_squares(levels: Array, tile: Tile, frame: Box, area: int) -> Array:
    """For ``tile.target``, the lowest of `levels` in a square of `area` around each pixel."""
    side = square_side(area)
    inner = frame.grown(-(side // 2), -(side // 2)) & tile.target
    marker = np.zeros(tile.target.shape, levels.dtype)
    if side and inner.area:
        marker[inner.within(tile.target).slices] = eroded(
            np.ascontiguousarray(levels), draw("square", side), inner.within(tile.box).slices
        )
    return marker


class _Forest(NamedTuple):
    """One colour of one cell. In `ends`, seam pixel n is n, and its own node k is -1 - k."""

    floors: Array
    sizes: Array
    ends: Array
    heights: Array


def _open(window: InMemoryReconstruction, area: int, connectivity: int) -> None:
    from napari_microprep.kernels.component_tree import opened
    from napari_microprep.kernels.components import pieces_of

    def open_caps(runs: Array) -> None:
        pixels, heights, parent = _tree(window, runs, slots)
        level = window.flat_level
        level[pixels] = opened(parent, heights, level[pixels], area)

    window.reconstruct()
    runs, numbers, *_ = pieces_of(window.level < window.mask, connectivity)
    sizes = np.bincount(numbers, runs[:, 2] - runs[:, 1], 1).astype(np.int64)
    sizes[sizes < area] = 0
    large = np.flatnonzero(sizes[numbers])
    groups = (sizes.cumsum() // _GROUP_AREA)[numbers[large]]
    order, slots = np.argsort(groups, kind="stable"), window.framed(np.uint32)[0]
    cuts = np.flatnonzero(np.diff(groups[order])) + 1
    run_tasks(open_caps, np.split(runs[large[order]], cuts), label=LABEL)


class AreaOpenedVolume(ReconstructedVolume):
    """As `AreaOpened`, with `area` in voxels."""

    def __init__(self, image: Image, step: Reconstructing, area: int, connectivity: int) -> None:
        self._area, self._connectivity = area, connectivity
        super().__init__(image, step)

    def settle(self, window: InMemoryReconstruction) -> None:
        _open(window, self._area, self._connectivity)


class AreaOpened(Reconstructed):
    """`step`, whose marker is `under_squares`, completed to an opening by `area`."""

    def __init__(self, image: Image, step: Reconstructing, area: int, connectivity: int) -> None:
        self._area, self._connectivity = area, connectivity
        super().__init__(image, step)

    def settle(self, window: InMemoryReconstruction) -> None:
        _open(window, self._area, self._connectivity)

    def _forests(self, plane: Plane, cell: Box) -> list[_Forest]:
        return [self._forest(window, cell) for window in self.survey(plane, cell, None)]

    def _forest(self, window: InMemoryReconstruction, cell: Box) -> _Forest:
        from napari_microprep.kernels.component_tree import condensed
        from napari_microprep.kernels.components import pieces_of

        ys, xs, nodes = self.grid.seams(cell)
        caps = pieces_of(window.level < window.mask, self._connectivity)
        numbers = caps.paint(0, 0, np.empty(window.level.shape, np.uint32))[ys, xs]
        slots = window.framed(np.uint32)[0]
        pixels, heights, parent = _tree(window, caps.runs[np.isin(caps.numbers, numbers)], slots)
        on_seam = slots[(window.starts[ys] + xs)[numbers > 0]].astype(np.int64) - 1
        wanted = np.zeros(len(pixels), bool)
        wanted[on_seam] = True
        tops, node = np.unique(condensed(parent, heights, wanted), return_inverse=True)
        y, x = np.divmod(pixels - window.starts[0], window.stride)
        sizes = np.bincount(node[(y < cell.shape[0]) & (x < cell.shape[1])], minlength=len(tops))
        ends = [
            [-1 - node[tops], -1 - node[parent[tops]]],
            [nodes[numbers > 0], -1 - node[on_seam]],
        ]
        weights = np.append(heights[parent[tops]], heights[on_seam])
        return _Forest(window.level[ys, xs], sizes, np.hstack(ends).T, weights)

    def solve_seams(self, plane: Plane) -> Array:
        cells, task = self.cells(self.bounds), partial(self._forests, plane)
        found = map_tasks(task, cells, label=LABEL, worker_readable=self.worker_readable)
        return np.array([self._opened_seams(cells, part) for part in zip(*found, strict=True)])

    def _opened_seams(self, cells: list[Box], forests: tuple[_Forest, ...]) -> Array:
        from napari_microprep.kernels.component_tree import opened_graph

        count = self.grid.node_count
        floors = np.zeros(count, forests[0].floors.dtype)
        # One more node is large from the start, and each seam pixel joins it at its floor.
        sizes = [np.zeros(count, np.int64), np.array([self._area])]
        ends, first = [np.column_stack([np.arange(count), np.full(count, count)])], count + 1
        for cell, forest in zip(cells, forests, strict=True):
            np.maximum.at(floors, self.grid.seams(cell)[2], forest.floors)
            ends.append(np.where(forest.ends < 0, first - 1 - forest.ends, forest.ends))
            sizes.append(forest.sizes)
            first += len(forest.sizes)
        heights = np.concatenate([floors, *(forest.heights for forest in forests)])
        order = _highest_first(heights)
        edges = np.concatenate(ends)[order]
        return opened_graph(edges, heights[order], np.concatenate(sizes), self._area)[:count]


def _highest_first(levels: Array) -> Array:
    # For narrow types the stable sort is a radix sort.
    return np.argsort(~levels, kind="stable" if levels.itemsize <= 2 else None)


def _tree(window: InMemoryReconstruction, runs: Array, slots: Array) -> tuple[Array, Array, Array]:
    """The pixels of `runs` from the highest down, their levels, and the parent of each."""
    from napari_microprep.kernels.component_tree import component_tree

    lengths = runs[:, 2] - runs[:, 1]
    pixels = np.repeat(window.starts[runs[:, 0]] + runs[:, 2] - lengths.cumsum(), lengths)
    pixels += np.arange(len(pixels))
    heights = window.flat_mask[pixels]
    order = _highest_first(heights)
    pixels = pixels[order]
    return pixels, heights[order], component_tree(pixels, window.shifts, slots)
