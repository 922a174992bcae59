"""The exact result along the lines that cut an image into cells (after Barnes 2016).

Each cell is solved alone, and leaves only its levels on the seams and a forest that says how
its seam pixels join. Flooding the union of the forests gives the final levels on all seams. From
those, any cell can be finished without the others, however often a path has crossed it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array
from napari_microprep.filters.reconstruction.in_memory import InMemoryReconstruction, SpillEdges

SMALLEST_SIDE = 1024
LARGEST_SIDE = 4096
SEAM_PIXELS = 4_200_000
"""Cells grow to keep the seams within this, which takes about 300 MB to solve."""

Reconstruct: TypeAlias = Callable[[Box, Array | None], Iterator[InMemoryReconstruction]]
"""Gives a cell's reconstruction for each colour, from the levels of its seams if known."""


@dataclass(frozen=True)
class Cells:
    """Squares of `side` pixels. The `overlap` rows and columns at each cut are seams.

    They start `lead` pixels before the cut.
    """

    bounds: Box
    side: int
    overlap: tuple[int, int]
    lead: int = 0

    @classmethod
    def covering(cls, bounds: Box, overlap: tuple[int, int]) -> Cells:
        side = SMALLEST_SIDE
        while side < max(overlap) or (
            side < LARGEST_SIDE and bounds.area * sum(overlap) > SEAM_PIXELS * side
        ):
            side *= 2
        return cls(bounds, side, overlap)

    def under(self, box: Box) -> list[Box]:
        """The cells that `box` touches."""
        return list((box.snapped(self.side, self.side) & self.bounds).split(self.side, self.side))

    def window(self, cell: Box) -> Box:
        """`cell` with the seams along it. Any two neighbouring pixels share a window."""
        rows, columns = self.overlap
        window = Box(cell.y0, cell.x0, cell.y1 + rows, cell.x1 + columns)
        return window.shifted(-self.lead, -self.lead) & self.bounds

    @property
    def node_count(self) -> int:
        rows, columns = self._seam_lines
        return rows * self.bounds.x1 + columns * self.bounds.y1

    @property
    def _seam_lines(self) -> tuple[int, int]:
        cut_rows, cut_columns = ((length - 1) // self.side for length in self.bounds.shape)
        return cut_rows * self.overlap[0], cut_columns * self.overlap[1]

    def seams(self, cell: Box) -> tuple[Array, Array, Array]:
        """The seam pixels in the window of `cell`: row and column in it, and number overall."""
        window, (height, width) = self.window(cell), self.bounds.shape
        ys, xs = np.arange(window.y0, window.y1), np.arange(window.x0, window.x1)
        (row, on_row), (column, on_column) = self._line(ys, 0), self._line(xs, 1)
        y, x = _all_pairs(np.flatnonzero(on_row), np.arange(len(xs)))
        v, u = _all_pairs(np.flatnonzero(~on_row), np.flatnonzero(on_column))
        across = row[y] * width + xs[x]
        down = self._seam_lines[0] * width + column[u] * height + ys[v]
        return np.concatenate([y, v]), np.concatenate([x, u]), np.concatenate([across, down])

    def _line(self, places: Array, axis: int) -> tuple[Array, Array]:
        """Which seam line each row or column is, and whether it is one."""
        cuts, past = np.divmod(places + self.lead, self.side)
        is_cut = (cuts > 0) & (cuts * self.side < self.bounds.shape[axis])
        return (cuts - 1) * self.overlap[axis] + past, is_cut & (past < self.overlap[axis])


def _all_pairs(rows: Array, columns: Array) -> tuple[Array, Array]:
    return np.repeat(rows, len(columns)), np.tile(columns, len(rows))


def seam_levels(
    cells: Cells, reconstruct: Reconstruct, *, symmetric: bool, worker_readable: bool
) -> Array:
    """The final levels of all seam pixels, by colour and number.

    If some steps do not lead back, a cell cannot leave all its paths. Cells whose seams have
    risen are then solved again, until all agree with their seams.
    """
    boxes = cells.under(cells.bounds)
    survey = partial(_survey, cells, reconstruct, symmetric)
    seen, two_way, one_way = zip(
        *map_tasks(survey, boxes, label="Tracing connections", worker_readable=worker_readable),
        strict=True,
    )
    levels = np.zeros((len(seen[0]), cells.node_count), seen[0].dtype)
    known = dict(zip(boxes, seen, strict=True))
    while boxes:
        for cell in boxes:
            nodes = cells.seams(cell)[2]
            levels[:, nodes] = np.maximum(levels[:, nodes], known[cell])
        for colour, level in enumerate(levels):
            _spread(level, [p[colour] for p in two_way], [p[colour] for p in one_way if p])
        if symmetric:
            break
        offers = ((cell, levels[:, cells.seams(cell)[2]]) for cell in known)
        risen = [(cell, offer) for cell, offer in offers if (offer != known[cell]).any()]
        boxes = [cell for cell, _ in risen]
        revisit = partial(_revisit, cells, reconstruct)
        answers = map_tasks(
            revisit, risen, label="Following one-way paths", worker_readable=worker_readable
        )
        known.update(zip(boxes, answers, strict=True))
    return levels


def _survey(
    cells: Cells, reconstruct: Reconstruct, symmetric: bool, cell: Box
) -> tuple[Array, list[SpillEdges], list[SpillEdges]]:
    def numbered(passes: SpillEdges) -> SpillEdges:
        return SpillEdges(nodes[passes.ends].astype(np.uint32), passes.weights)

    ys, xs, nodes = cells.seams(cell)
    levels, two_way, one_way = [], [], []
    for part in reconstruct(cell, None):
        levels.append(part.level[ys, xs])
        two_way.append(numbered(part.two_way_edges(ys, xs)))
        if not symmetric:
            one_way.append(numbered(part.one_way_edges(ys, xs)))
    return np.array(levels), two_way, one_way


def _revisit(cells: Cells, reconstruct: Reconstruct, offer: tuple[Box, Array]) -> Array:
    ys, xs, _ = cells.seams(offer[0])
    return np.array([part.level[ys, xs] for part in reconstruct(*offer)])


def _spread(level: Array, two_way: list[SpillEdges], one_way: list[SpillEdges]) -> None:
    from napari_microprep.kernels.reconstruction import flood_graph

    ends, weights = (np.concatenate(parts) for parts in zip(*two_way, *one_way, strict=True))
    flood_graph(level, ends, weights, sum(len(passes.weights) for passes in two_way))
