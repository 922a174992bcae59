"""The watershed from markers, in one piece or cell by cell.

The level at which a pixel is flooded is a reconstruction from the markers. Given those levels, the
way from a pixel to its marker is known locally, except on plateaus, where it follows the distance
from the shore. Cells pass these distances to each other until they agree, and the ways that cross
the seams are then followed to their markers. A volume is held in memory.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.cellwise import CellRaster
from napari_microprep.engine.execution.runner import map_tasks, run_tasks
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.filters.objects.space import Space, in_memory
from napari_microprep.filters.reconstruction.border_graph import Cells, seam_levels
from napari_microprep.filters.reconstruction.in_memory import InMemoryReconstruction
from napari_microprep.filters.reconstruction.levels import level_type, to_levels

LABEL = "Flooding"
_STRIP_AREA = 1 << 17
BYTES_PER_VOXEL = 32
_SHIFT_BITS = 5
"""As in the kernels, which a declaration must not import."""
_UNREACHED = 0xFFFFFFFF >> _SHIFT_BITS


def flooded(
    height: Raster,
    markers: Raster,
    mask: Raster | None,
    connectivity: int,
    space: Space,
    *,
    downward: bool = False,
) -> Raster:
    """The watershed of `height`, from its lowest values or, if `downward`, from its highest."""
    if not space.is_volume:
        return _FloodedPlanes(height, markers, mask, connectivity, downward)
    sources = [height, markers] if mask is None else [height, markers, mask]
    return in_memory(partial(_in_volume, connectivity, downward), sources, markers.dtype, space)


def _in_volume(
    connectivity: int, downward: bool, height: Array, markers: Array, mask: Array | None = None
) -> Array:
    flood = _Flood(height, markers, mask, connectivity, downward)
    flood.levels.reconstruct()
    flood.find_ways()
    return flood.labelled()


def _offsets(axes: int, connectivity: int) -> Array:
    """Sides come before corners, so that the way up an even slope is straight."""
    from napari_microprep.kernels.components import AXES_PER_STEP

    steps = sorted(itertools.product((-1, 0, 1), repeat=axes), key=np.count_nonzero)[1:]
    return np.array(
        [step for step in steps if np.count_nonzero(step) <= AXES_PER_STEP[connectivity]]
    )


class _Flood:
    """One window. A `mask` of ids keeps the flood of each lowest plateau within one id."""

    def __init__(
        self, height: Array, markers: Array, mask: Array | None, connectivity: int, downward: bool
    ) -> None:
        from napari_microprep.kernels.watershed import FIRST_WAVE, PENDING

        def load(rows: slice) -> None:
            inside = height[rows] == height[rows]
            if mask is not None:
                np.logical_and(inside, mask[rows], out=inside)
            marked = (markers[rows] != 0) & inside
            np.copyto(labels[rows], markers[rows], where=marked)
            np.copyto(levels.mask[rows], to_levels(height[rows], downward), where=inside)
            np.copyto(levels.level[rows], levels.mask[rows], where=marked)
            np.copyto(keys[rows], PENDING, where=inside)
            np.copyto(keys[rows], FIRST_WAVE, where=marked)

        offsets = _offsets(height.ndim, connectivity)
        self.levels = levels = InMemoryReconstruction(
            height.shape, level_type(height.dtype), offsets
        )
        self.keys, keys = levels.framed(np.uint32)
        self.shifts: Array = offsets @ levels.strides
        self.labels, labels = levels.framed(markers.dtype)
        self._result, self._zones = labels, np.empty(0, np.uint64)
        if mask is not None and mask.dtype.kind != "b":
            self._zones, zones = levels.framed(np.uint64)
            zones[...] = mask.view(f"u{mask.itemsize}")
        self._for_strips(load, len(height), height[0].size)

    def _for_strips(self, function: Callable[[slice], object], count: int, size: int) -> None:
        step = -(-_STRIP_AREA // size)
        run_tasks(function, [slice(i, i + step) for i in range(0, count, step)], label=LABEL)

    def _for_rows(self, function: Callable[[Array], object]) -> None:
        starts = self.levels.starts
        self._for_strips(lambda rows: function(starts[rows]), len(starts), self._result.shape[-1])

    def find_ways(self, ring: Array | None = None, waves: Array | None = None) -> None:
        """`ring` are the pixels of other cells, and `waves` what is known of their distances."""
        from napari_microprep.kernels import watershed

        level, width = self.levels.flat_level, self._result.shape[-1]
        arrays, marks = (level, self.keys, self.shifts), np.zeros(len(level), bool)
        if ring is not None:
            self.keys[ring] = watershed.CLOSED
        self._for_rows(
            lambda starts: watershed.follow_slopes(*arrays, starts, np.empty_like(level[:width]))
        )
        self._for_rows(lambda starts: watershed.mark_shores(*arrays, starts, width, marks))
        sources = np.flatnonzero(marks)
        times = np.ones(len(sources), np.uint32)
        if ring is not None and waves is not None:
            order = np.argsort(waves)[: np.count_nonzero(waves < _UNREACHED)]
            sources, times = np.append(sources, ring[order]), np.append(times, waves[order])
        queue = np.empty(len(level), np.uint32)
        watershed.share_plateaus(level, self.keys, self._zones, self.shifts, sources, times, queue)

    def carry(self, labels: Array) -> None:
        """Give each pixel what `labels` hold at the end of its way."""
        from napari_microprep.kernels.watershed import carry_labels

        width, bits = self._result.shape[-1], labels.view(f"u{labels.itemsize}")
        self._for_rows(lambda starts: carry_labels(self.keys, self.shifts, starts, width, bits))

    def labelled(self) -> Array:
        self.carry(self.labels)
        return self._result


class _Seams(NamedTuple):
    """What is known of the pixels on both sides of the cuts between cells."""

    levels: Array
    waves: Array
    labels: Array

    def at(self, nodes: Array) -> _Seams:
        return _Seams(*(values[nodes] for values in self))


class _Visit(NamedTuple):
    """What a cell found out.

    Attributes
    ----------
    own, waves, links, labels
        Its own seam pixels, and for each: its wave, and where its way ends: at a seam pixel of
        another cell, or else at itself and with a label.
    ring, limits
        The seam pixels of other cells, and the wave below which each would change this cell.
    """

    own: Array
    waves: Array
    links: Array
    labels: Array
    ring: Array
    limits: Array


class _FloodedPlanes(CellRaster):
    def __init__(
        self,
        height: Raster,
        markers: Raster,
        mask: Raster | None,
        connectivity: int,
        downward: bool,
    ) -> None:
        super().__init__(height, markers.dtype)
        self._sources, self._mask = (height, markers), mask
        self._connectivity, self._downward = connectivity, downward
        for source in filter(None, (height, markers, mask)):
            source.prepare()
            self.worker_readable &= source.worker_readable
        self._cells = Cells(self.bounds, self.side, (2, 2), lead=1)
        self._seams: dict[Plane, _Seams] = {}
        if not self.one_piece:
            self._seams = {plane: self._solve_seams(plane) for plane in self.all_planes()}

    def _loaded(self, plane: Plane, cell: Box, levels: Array | None) -> _Flood:
        box = self._cells.window(cell)
        height, markers = (self.fetch(source, plane, box) for source in self._sources)
        mask = None if self._mask is None else self.fetch(self._mask, plane, box)
        window = _Flood(height, markers, mask, self._connectivity, self._downward)
        if levels is not None:
            window.levels.level[self._cells.seams(cell)[:2]] = levels
        window.levels.reconstruct()
        return window

    def _levels(self, plane: Plane, cell: Box, _: object) -> Iterator[InMemoryReconstruction]:
        yield self.apart(self._loaded, plane, cell, None).levels

    def _with_ways(self, plane: Plane, cell: Box, seams: _Seams) -> tuple[_Flood, Array, Array]:
        """The window, the flat index of each seam pixel, and which of those the cell owns."""
        window, (ys, xs, _) = self._loaded(plane, cell, seams.levels), self._cells.seams(cell)
        inner = cell.within(self._cells.window(cell))
        own = (inner.y0 <= ys) & (ys < inner.y1) & (inner.x0 <= xs) & (xs < inner.x1)
        pixels = window.levels.starts[ys] + xs
        window.find_ways(pixels[~own], seams.waves[~own])
        return window, pixels, own

    def _visit(self, plane: Plane, offer: tuple[Box, _Seams]) -> _Visit:
        cell, seams = offer
        window, pixels, own = self.apart(self._with_ways, plane, cell, seams)
        nodes, ring, level = self._cells.seams(cell)[2], pixels[~own], window.levels.flat_level
        ends = np.zeros(len(level), np.uint32)
        unreached = (
            window.keys >> _SHIFT_BITS == _UNREACHED
        )  # until a later visit, ways may end here too
        terminals = np.append(np.flatnonzero((window.labels != 0) | unreached), ring)
        ends[terminals] = terminals
        self.apart(window.carry, ends)
        ends, order = ends[pixels[own]], np.argsort(ring)
        place = order[np.searchsorted(ring, ends, sorter=order).clip(max=len(ring) - 1)]
        links = np.where(ring[place] == ends, nodes[~own][place], nodes[own])
        waves = window.keys[pixels[own]] >> _SHIFT_BITS
        beside = ring + window.shifts[:, np.newaxis]
        limits = ((window.keys[beside] >> _SHIFT_BITS) * (level[beside] == level[ring])).max(axis=0)
        return _Visit(
            nodes[own],
            np.where(waves, waves, _UNREACHED),
            links,
            window.labels[ends],
            nodes[~own],
            np.minimum(limits, seams.waves[~own]),
        )

    def _solve_seams(self, plane: Plane) -> _Seams:
        count, remote = self._cells.node_count, self.worker_readable
        survey, visit = partial(self._levels, plane), partial(self._visit, plane)
        levels = seam_levels(self._cells, survey, symmetric=True, worker_readable=remote)[0]
        seams = _Seams(levels, np.full(count, _UNREACHED, np.uint32), np.zeros(count, self.dtype))
        links, rings = np.arange(count), {}
        cells = self.cells(self.bounds)
        while cells:
            offers = [(cell, seams.at(self._cells.seams(cell)[2])) for cell in cells]
            visits = map_tasks(visit, offers, label=LABEL, worker_readable=remote)
            for found, cell in zip(visits, cells, strict=True):
                seams.waves[found.own], seams.labels[found.own] = found.waves, found.labels
                links[found.own], rings[cell] = found.links, (found.ring, found.limits)
            cells = [c for c, (ring, limits) in rings.items() if (seams.waves[ring] < limits).any()]
        while not np.array_equal(further := links[links], links):
            links = further
        return seams._replace(labels=seams.labels[links])

    def solve(self, plane: Plane, cell: Box) -> Array:
        if self.one_piece:
            window = self._loaded(plane, cell, None)
            window.find_ways()
            return window.labelled()
        seams = self._seams[plane].at(self._cells.seams(cell)[2])
        window, pixels, own = self._with_ways(plane, cell, seams)
        window.labels[pixels[~own]] = seams.labels[~own]
        return window.labelled()[cell.within(self._cells.window(cell)).slices]
