"""What one block holds of each object: rows of sums, which add up over the blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane
from napari_microprep.engine.roi import union_slab
from napari_microprep.filters.objects.seams import Block
from napari_microprep.filters.objects.space import Space
from napari_microprep.measure.objects.intensities import Pairing
from napari_microprep.measure.objects.store import group_starts
from napari_microprep.measure.objects.tiles import REACH, Layers
from napari_microprep.measure.scope import Region

Key: TypeAlias = str | tuple[str, int]
"""What rows are of: SHAPES, EXTENTS, a compartment, or the tallies of one channel in one."""
SHAPES, EXTENTS = "shapes", "extents"
OBJECT, CELL, RING = "", "cell", "ring"
SIZE, UNTALLIED, FIRST_STATISTIC = range(3)
"""The columns of a compartment. The statistics of each channel follow each other."""


class Summary(NamedTuple):
    """Of the `pixels` of one region that count in `target`: ids in rising order, and their rows."""

    region: int
    target: Block
    pixels: int
    rows: dict[Key, tuple[Array, Array]]


class _Runs(NamedTuple):
    """The runs of a target by id, where those of each id start, and those ids."""

    runs: Array
    starts: Array
    ids: Array

    @property
    def owners(self) -> Array:
        return np.arange(len(self.ids)).repeat(np.diff(self.starts))


@dataclass
class Summariser:
    """Sums up the layers of a `Reader` for each of `regions`, which lie within `whole`.

    A median cannot be added up. So of an object that may go on in another block, each value is
    tallied too, in the first `channels` layers of values. `also_tallied` names further objects.
    """

    space: Space
    pairing: Pairing
    whole: Block
    regions: Sequence[Region]
    channels: int
    has_cells: bool
    also_tallied: Array = field(default_factory=lambda: np.empty(0, np.uint64))

    def __post_init__(self) -> None:
        self._boxes = np.array([region.bounds(self.whole.box) for region in self.regions])

    def __call__(self, plane: Plane, layers: Layers, around: Block, target: Block) -> list[Summary]:
        starts, ends = (
            np.maximum(self._boxes[:, :2], target.box[:2]),
            np.minimum(self._boxes[:, 2:], target.box[2:]),
        )
        touched = np.flatnonzero((starts < ends).all(axis=1)).tolist()
        planes = self.space.planes_of(self.pairing.label_plane(plane), around)
        return [self._of_region(index, planes, layers, around, target) for index in touched]

    def _of_region(
        self, index: int, planes: list[Plane], layers: Layers, given: Block, tile: Block
    ) -> Summary:
        target = tile._replace(box=tile.box & Box(*self._boxes[index].tolist()))
        around = given._replace(box=target.box.grown(REACH, REACH) & given.box)
        ids, counted, *values = (layer[around.index_in(given)] for layer in layers)
        parts = {OBJECT: ids}
        if self.has_cells:
            parts[CELL] = values.pop(0)
        if (rois := self.regions[index].rois) and not (
            inside := union_slab(rois, around.box, planes)
        ).all():
            parts, counted = {name: part * inside for name, part in parts.items()}, counted & inside
        if self.has_cells:
            parts[RING] = parts[CELL] * (parts[OBJECT] == 0)
        window = target.index_in(around)
        rows, objects = self._shapes(parts.pop(OBJECT), counted, around, window)
        runs = {OBJECT: objects} | {name: _by_id(part, window)[0] for name, part in parts.items()}
        if values or self.has_cells:
            crossing = self._crossing(runs.get(CELL, objects), around, tile)
            flat = [layer.reshape(-1, layer.shape[-1]) for layer in values]
            for name, own in runs.items():
                rows |= self._statistics(name, own, flat, np.isin(own.ids, crossing))
        return Summary(index, tile, int(np.count_nonzero(counted[window])), rows)

    def _shapes(
        self, ids: Array, counted: Array, around: Block, window: tuple[slice, slice, slice]
    ) -> tuple[dict[Key, tuple[Array, Array]], _Runs]:
        from napari_microprep.kernels import regions, solids

        objects, everywhere, numbers = _by_id(ids, window)
        (runs, _, found), owners = objects, objects.owners
        if not len(found):
            return {}, objects
        frame = (1, 1) if self.space.is_volume else (0, REACH)
        framed = _framed(everywhere, numbers, counted, *frame)
        if self.space.is_volume:
            sums = np.zeros((len(found), solids.SOLID_SUMS))
            solids.add_solids(runs, owners, framed, solids.contributions(self.space.voxel), sums)
            sums[:, : solids.MOMENTS] += (around.slices[0], *around.box[:2]) * 3
            return {SHAPES: (found, sums)}, objects
        sums, (y0, x0, *_) = np.zeros((len(found), regions.SHAPE_SUMS)), around.box
        regions.add_shapes(runs, owners, framed.ravel(), framed.shape[2], sums)
        sums[:, [regions.Y0, regions.X0]] += y0, x0
        firsts = group_starts(owners, runs[:, 0])
        extents = runs.take(firsts, axis=0)
        extents[:, 2] = runs[np.roll(firsts, -1) - 1, 2]
        extents += np.array([y0, x0, x0], np.int32)
        return {SHAPES: (found, sums), EXTENTS: (found[owners[firsts]], extents)}, objects

    def _crossing(self, objects: _Runs, around: Block, tile: Block) -> Array:
        """The ids that come near a side of `tile` behind which `whole` goes on."""
        if tile == self.whole or not self.channels:
            return self.also_tallied
        z, y = np.divmod(objects.runs[:, 0], around.shape[1])
        extents = (z, z + 1), (y, y + 1), (objects.runs[:, 1], objects.runs[:, 2])
        near = np.zeros(len(z), bool)
        for (low, high), (origin, _), own, outer in zip(
            extents, *map(_spans, (around, tile, self.whole)), strict=True
        ):
            width = 1 if self.space.is_volume else REACH
            near |= (low + origin < own[0] + width) & (own[0] > outer[0])
            near |= (high + origin > own[1] - width) & (own[1] < outer[1])
        return np.union1d(objects.ids[np.unique(objects.owners[near])], self.also_tallied)

    def _statistics(
        self, name: str, objects: _Runs, values: list[Array], tallied: Array
    ) -> dict[Key, tuple[Array, Array]]:
        from napari_microprep.kernels.intensities import statistics, tallies

        runs, starts, ids = objects
        if not len(ids):
            return {}
        sizes = np.add.reduceat(runs[:, 2] - runs[:, 1], starts[:-1], dtype=np.int64)
        by_layer = (statistics(runs, starts, layer, int(sizes.max())) for layer in values)
        rows: dict[Key, tuple[Array, Array]] = {
            name: (ids, np.column_stack([sizes, ~tallied, *by_layer]).astype(float))
        }
        if tallied.any():
            wanted = np.flatnonzero(tallied[objects.owners])
            runs, owners = runs.take(wanted, axis=0), objects.owners[wanted]
            for channel, layer in enumerate(values[: self.channels]):
                keys = tallies(runs, owners, layer)
                keys.sort()
                firsts = group_starts(keys)
                counts, keys = np.diff(firsts, append=len(keys)), keys[firsts]
                tally = np.column_stack([keys.astype(np.uint32).view("f4"), counts.astype("f4")])
                rows[name, channel] = ids[keys >> np.uint64(32)], tally
        return rows


def _spans(block: Block) -> list[tuple[int, int]]:
    y0, x0, y1, x1 = block.box
    return [(block.slices.start, block.slices.stop), (y0, y1), (x0, x1)]


def _by_id(ids: Array, window: tuple[slice, slice, slice]) -> tuple[_Runs, Array, Array]:
    """The runs within `window`; and all runs, with numbers from 1 in place of their ids."""
    from napari_microprep.kernels.components import runs_of

    everywhere, values = runs_of(ids)
    order = _sorting(values)
    numbers, firsts = np.empty(len(order), np.uint32), np.zeros(len(order), np.uint32)
    firsts[group_starts(values[order])] = 1
    numbers[order] = firsts.cumsum(dtype=np.uint32)
    rows = np.zeros(ids.shape[:2], bool)
    rows[window[:2]] = True
    wanted = rows.take(everywhere[:, 0]) & (everywhere[:, 1] < window[2].stop)
    order = order[(wanted & (everywhere[:, 2] > window[2].start))[order]]
    runs, values = everywhere.take(order, axis=0), values[order]
    if window[2] != slice(0, ids.shape[2]):
        runs[:, 1:] = runs[:, 1:].clip(window[2].start, window[2].stop)
    starts = group_starts(values)
    return _Runs(runs, np.append(starts, len(runs)), values[starts]), everywhere, numbers


def _sorting(values: Array) -> Array:
    """A stable argsort. Sorting the values with their places attached is several times quicker."""
    if values.max(initial=0) >> np.uint64(32):
        return np.argsort(values, kind="stable")
    keys = values << np.uint64(32) | np.arange(len(values), dtype=np.uint64)
    keys.sort()
    return keys.astype(np.uint32).astype(np.intp)


def _framed(runs: Array, numbers: Array, counted: Array, slices: int, pixels: int) -> Array:
    """The `numbers` in a frame of so many `slices` and `pixels`, which is outside."""
    from napari_microprep.kernels.components import Pieces
    from napari_microprep.kernels.regions import OUTSIDE

    depth, height, width = counted.shape
    framed = np.empty((depth + 2 * slices, height + 2 * pixels, width + 2 * pixels), np.uint32)
    for z in range(depth):
        Pieces(runs, numbers, 0).paint(z * height, -pixels, framed[z + slices, pixels:-pixels])
    framed[:slices] = framed[depth + slices :] = OUTSIDE
    framed[:, :pixels] = framed[:, -pixels:] = framed[..., :pixels] = framed[..., -pixels:] = (
        OUTSIDE
    )
    if not counted.all():
        inner = framed[slices : depth + slices, pixels:-pixels, pixels:-pixels]
        inner[~counted & (inner == 0)] = OUTSIDE
    return framed
