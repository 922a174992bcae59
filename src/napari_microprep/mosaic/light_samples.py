"""What the light of a mosaic is fitted to: blocks of its overlaps, and each tile's highlights."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import all_results
from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.matching import Pair, spread_over
from napari_microprep.mosaic.tile_light import TileLight
from napari_microprep.mosaic.tiles import Tiles

_MOST_BLOCKS = 60_000
_BLOCKS_PER_OVERLAP = 500
_MOST_TILES = 36
_HIGHLIGHTS, _HIGHLIGHT_SIDE = 8, 3


class Overlaps(NamedTuple):
    """Blocks of the specimen that two tiles show.

    Attributes
    ----------
    overlap
        For each block, its index in `pairs`.
    points, values
        In the first and in the second tile: (2, blocks, y and x), (2, blocks, colours).
    """

    pairs: list[Pair]
    overlap: Array
    points: Array
    values: Array


class Highlights(NamedTuple):
    """The brightest small blocks of some `tiles`, such as bare glass between the tissue.

    Attributes
    ----------
    points, values
        (tiles, blocks, y and x), (tiles, blocks, colours).
    """

    tiles: Array
    points: Array
    values: Array


def sample_overlaps(
    tiles: Tiles, corners: Array, depths: Array, pairs: list[Pair], channel: int
) -> Overlaps:
    """About as many blocks from each overlap."""
    blocks = min(_BLOCKS_PER_OVERLAP, max(_MOST_BLOCKS // len(pairs), 16))
    task = partial(_blocks_of, tiles, corners, depths, channel, blocks)
    points, values = zip(*all_results(task, pairs, label="Sampling the overlaps"), strict=True)
    overlap = np.repeat(np.arange(len(pairs)), [part.shape[1] for part in points])
    return Overlaps(pairs, overlap, np.concatenate(points, 1), np.concatenate(values, 1))


def _blocks_of(
    tiles: Tiles, corners: Array, depths: Array, channel: int, count: int, pair: Pair
) -> tuple[Array, Array]:
    whole, (y, x) = Box(0, 0, *tiles.size), (corners[pair[1]] - corners[pair[0]]).tolist()
    boxes = whole & whole.shifted(y, x), whole & whole.shifted(-y, -x)
    side = max(min(max(round(math.sqrt(boxes[0].area / count)), 8), min(boxes[0].shape) // 3), 1)
    parts = zip(pair, boxes, tiles.shared_slices(depths[pair[1]] - depths[pair[0]]), strict=True)
    means = [tiles.binned(index, box, side, channel, slices) for index, box, slices in parts]
    rows, columns, colours = means[0].shape
    kept = np.array(spread_over(rows * columns, count))
    centres = np.column_stack(np.divmod(kept, columns)) * side + (side - 1) / 2
    values = np.array([each.reshape(-1, colours)[kept] for each in means])
    # Structure in one tile and none in the other: a failed or misplaced frame, not a gain.
    with np.errstate(all="ignore"):
        grey = values.mean(axis=2)
        calm, busy = np.sort(grey.std(axis=1) / np.abs(grey.mean(axis=1)))
    if busy > max(0.15, 3 * calm):
        values[:] = np.nan
    return np.array([centres + box[:2] for box in boxes]), values


def sample_highlights(tiles: Tiles, light: TileLight, channel: int) -> Highlights:
    """`light` evens out each tile enough to tell where it is brightest."""
    indices = spread_over(len(tiles), _MOST_TILES)
    task = partial(_highlights_of, tiles, light, channel)
    points, values = zip(*all_results(task, indices, label="Sampling the tiles"), strict=True)
    return Highlights(np.array(indices), np.stack(points), np.stack(values))


def _highlights_of(tiles: Tiles, light: TileLight, channel: int, index: int) -> tuple[Array, Array]:
    side = min(max(_HIGHLIGHT_SIDE, max(tiles.size) // 512), *tiles.size)
    means = tiles.binned(index, Box(0, 0, *tiles.size), side, channel)
    even, shape = means.copy(), means.shape[:2]
    light.correct(even, index, channel, Box(0, 0, *shape), side)
    darkness = np.fmin(-np.einsum("yxc->yx", even), np.inf).ravel()
    count = min(_HIGHLIGHTS, darkness.size)
    ys, xs = np.unravel_index(darkness.argpartition(count - 1)[:count], shape)
    return np.column_stack([ys, xs]) * side + (side - 1) / 2, means[ys, xs]
