"""Cut a raster into tiles and work through them."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.runner import map_tasks, run_tasks, worker_count
from napari_microprep.engine.raster import Array, Plane, Raster

Result = TypeVar("Result")

TILE_BYTES = 4 << 20
SMALLEST_SHARED_AREA = 1 << 17
"""Below this many pixels, starting threads costs more than it saves."""


def tile_shape(raster: Raster, *, multiple: int = 1) -> tuple[int, int]:
    """Rows and columns of a task: whole blocks, a few megabytes, and large beside the margin.

    Both are multiples of `multiple`, for a writer whose own tiles must not straddle tasks.
    """
    area = max(TILE_BYTES // raster.pixel_bytes, 1 << 20)
    unit_rows, unit_columns = (round_up(length, multiple) for length in raster.block)
    least_rows, least_columns = map(least_side, raster.reach)
    if unit_rows * unit_columns > 16 * area and unit_rows > 2048:  # one huge block
        unit_rows, unit_columns = multiple, round_up(raster.width, multiple)
    if unit_columns >= raster.width:  # strips: bands as wide as memory allows
        rows = round_up(max(least_rows, area // raster.width, 64), unit_rows)
        widest = max(2 * area // min(rows, raster.height), least_columns, 1024)
        parts = math.ceil(raster.width / widest)
        return rows, round_up(math.ceil(raster.width / parts), multiple)
    rows = _whole_units(math.isqrt(area), least_rows, unit_rows)
    return rows, _whole_units(area // rows, least_columns, unit_columns)


def paired_tile_shape(raster: Raster) -> tuple[int, int]:
    """As `tile_shape`, but a few bands become an even number, which two cores share evenly."""
    rows, columns = tile_shape(raster)
    has_few = raster.block[0] == 1 and raster.height <= 4 * rows
    return paired_rows(raster.height, rows) if has_few else rows, columns


def paired_rows(height: int, most: int) -> int:
    """The rows of one band, or else of an even number of bands, with at most `most` each."""
    return most if height <= most else math.ceil(height / round_up(math.ceil(height / most), 2))


def least_side(reach: int) -> int:
    """The side of a tile that a margin of `reach` neither dwarfs nor makes huge."""
    return min(8 * reach, max(2 * reach, 2048))


def _whole_units(wanted: int, least: int, unit: int) -> int:
    return max(wanted // unit * unit, round_up(max(least, 1), unit))


def map_tiles(
    function: Callable[[Array, Plane, Box], Result],
    raster: Raster,
    *,
    label: str,
    shape: tuple[int, int] | None = None,
    planes: Sequence[Plane] | None = None,
    region: Box | None = None,
    small_results: bool = True,
) -> Generator[Result, None, None]:
    """Yield ``function(pixels, plane, box)`` for each tile, plane by plane and row by row.

    With `small_results`, the tiles of a raster that workers can read run on the cluster.
    """
    raster.prepare()
    boxes = list((region or raster.bounds).split(*(shape or tile_shape(raster))))
    tiles = [(plane, box) for plane in planes or raster.all_planes() for box in boxes]
    task = partial(_on_tile, function, raster)
    readable = small_results and raster.worker_readable
    return map_tasks(task, tiles, label=label, worker_readable=readable, brief=True)


def _on_tile(
    function: Callable[[Array, Plane, Box], Result], raster: Raster, tile: tuple[Plane, Box]
) -> Result:
    return function(raster.read(*tile), *tile)


def compute(raster: Raster, *, label: str = "Computing") -> Array:
    """All of `raster` as a new array."""
    out = np.empty(raster.shape, raster.dtype)
    _fill(raster, raster.bounds, {plane: out[plane] for plane in raster.all_planes()}, label)
    return out


def compute_region(raster: Raster, plane: Plane, box: Box, *, label: str = "Computing") -> Array:
    """As `Raster.read`, on all cores and cancellable."""
    out = raster.empty(box)
    _fill(raster, box, {plane: out}, label)
    return out


def _fill(raster: Raster, region: Box, planes: dict[Plane, Array], label: str) -> None:
    def fill(tile: tuple[Plane, Box]) -> None:
        plane, box = tile
        raster.read_into(plane, box, planes[plane][box.within(region).slices])

    raster.prepare()
    boxes = _even_parts(raster, region)
    tiles = [(plane, box) for plane in planes for box in boxes]
    run_tasks(fill, tiles, label=label)


def _even_parts(raster: Raster, region: Box) -> list[Box]:
    """Tiles of `region`, levelled where the source allows so that no core sits idle."""
    rows, columns = tile_shape(raster)
    if raster.block[0] > 64 or region.area < SMALLEST_SHARED_AREA:
        return list(region.split(rows, columns))
    height, width = region.shape
    bands = max(round(height / rows / worker_count()), 1) * worker_count()
    local = Box(0, 0, height, width).split(math.ceil(height / bands), columns)
    return [box.shifted(region.y0, region.x0) for box in local]
