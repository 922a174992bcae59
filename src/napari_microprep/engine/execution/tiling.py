"""Cut a raster into tiles and work through them."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.runner import map_tasks, run_tasks, worker_count
from napari_microprep.engine.raster import Array, ArrayRaster, Plane, Raster
from napari_microprep.engine.slices import Slices

Result = TypeVar("Result")

TILE_BYTES = 4 << 20
SLAB_BYTES = 24 << 20
LARGEST_SLAB_BYTES = 256 << 20
"""Beyond this, a slab is thinner than its margin calls for, and voxels are read more often."""
SMALLEST_SHARED_AREA = 1 << 17
"""Below this many pixels, starting threads costs more than it saves."""
_SMALLEST_PAIR = 1 << 20
"""From this many pixels on, a second core pays for the seam between two bands."""


class Slab(NamedTuple):
    """What one task reads: a `box` of `plane`, or with `slices` of each of those."""

    plane: Plane
    slices: Slices | None
    box: Box

    @property
    def planes(self) -> list[Plane]:
        return self.slices.planes(self.plane) if self.slices else [self.plane]

    def read(self, raster: Raster) -> Array:
        """The pixels of each of `planes`, along a first axis."""
        if self.slices:
            return raster.read_slab(self.plane, self.slices, self.box)
        return raster.read(self.plane, self.box)[np.newaxis]


def slab_thickness(raster: Raster, area: int) -> int:
    """How many slices of so many pixels to read together: 1 unless `raster` has a depth.

    With twice the depth, and tiles of `tile_shape`, a voxel is read less than three times.
    """
    if not raster.depth:
        return 1
    size = area * raster.pixel_bytes
    wanted = min(max(SLAB_BYTES // size, 2 * raster.depth), LARGEST_SLAB_BYTES // size)
    return min(max(wanted, 1), raster.planes[raster.depth_axis])


def slabs(
    raster: Raster, boxes: Sequence[Box], planes: Sequence[Plane] | None = None
) -> list[Slab]:
    """The tasks that read `boxes` of `planes`, or of all: without a depth, one plane each."""
    planes = planes or raster.all_planes()
    if not raster.depth:
        return [Slab(plane, None, box) for plane in planes for box in boxes]
    shared = max(math.ceil(len(planes) * len(boxes) / worker_count()), 2 * raster.depth)
    most = min(slab_thickness(raster, max(box.area for box in boxes)), shared)
    left, runs = set(planes), []
    for plane in sorted(left):
        run = Slices(raster.depth_axis, plane[raster.depth_axis], plane[raster.depth_axis])
        while run.thickness < most and (following := run.at(plane, run.stop)) in left:
            left.remove(following)
            run = run._replace(stop=run.stop + 1)
        if run.thickness:
            runs.append((plane, run))
    return [Slab(plane, run, box) for plane, run in runs for box in boxes]


def tile_shape(raster: Raster, *, multiple: int = 1) -> tuple[int, int]:
    """Rows and columns of a task: whole blocks, a few megabytes, and large beside the margin.

    Both are multiples of `multiple`, for a writer whose own tiles must not straddle tasks.
    """
    area = max(TILE_BYTES // raster.pixel_bytes, 1 << 20)
    unit_rows, unit_columns = (round_up(length, multiple) for length in raster.block)
    least_rows, least_columns = map(least_side, raster.reach)
    if raster.depth:  # a task is many slices thick, and has a margin across them too
        area = min(area, max(SLAB_BYTES // (4 * raster.depth * raster.pixel_bytes), 1 << 16))
        least_rows, least_columns = least_rows * 3 // 2, least_columns * 3 // 2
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
    """As `tile_shape`, but one large band or a few become an even number, for two cores."""
    rows, columns = tile_shape(raster)
    has_few = raster.block[0] == 1 and raster.height <= 4 * rows
    if has_few and raster.bounds.area >= _SMALLEST_PAIR:
        rows = min(rows, max(math.ceil(raster.height / 2), least_side(raster.reach[0])))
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
    planes = planes or raster.all_planes()
    tasks = slabs(raster, boxes, planes)
    task = partial(_on_slab, function, raster)
    readable = small_results and raster.worker_readable
    results = map_tasks(task, tasks, label=label, worker_readable=readable, brief=True)
    return _by_plane(results, ((plane, box) for plane in planes for box in boxes))


def _on_slab(
    function: Callable[[Array, Plane, Box], Result], raster: Raster, slab: Slab
) -> dict[tuple[Plane, Box], Result]:
    parts = zip(slab.planes, slab.read(raster), strict=True)
    return {(plane, slab.box): function(pixels, plane, slab.box) for plane, pixels in parts}


def _by_plane(
    results: Generator[dict[tuple[Plane, Box], Result], None, None],
    order: Iterable[tuple[Plane, Box]],
) -> Generator[Result, None, None]:
    waiting: dict[tuple[Plane, Box], Result] = {}
    with closing(results):
        for tile in order:
            while tile not in waiting:
                waiting |= next(results)
            yield waiting.pop(tile)
        next(results, None)  # a cluster is checked once more at the end


def compute(raster: Raster, *, label: str = "Computing") -> Array:
    """All of `raster` as a new array."""
    out = np.empty(raster.shape, raster.dtype)
    _fill(raster, raster.bounds, raster.all_planes(), partial(_place_in, out), label)
    return out


def _place_in(whole: Array, slab: Slab) -> Array:
    index: list[int | slice] = list(slab.plane)
    if slab.slices:
        index[slab.slices.axis] = slice(slab.slices.start, slab.slices.stop)
        return whole[tuple(index)]
    return whole[tuple(index)][np.newaxis]


def compute_region(raster: Raster, plane: Plane, box: Box, *, label: str = "Computing") -> Array:
    """As `Raster.read`, on all cores and cancellable."""
    out = raster.empty(box)
    _fill(raster, box, [plane], lambda _: out[np.newaxis], label)
    return out


def compute_slab(
    raster: Raster, plane: Plane, slices: Slices, box: Box, *, label: str = "Computing"
) -> Array:
    """As `Raster.read_slab`, on all cores and cancellable. May be a view: never write to it."""

    def place(slab: Slab) -> Array:
        first = slab.plane[slices.axis] - slices.start
        return out[first : first + len(slab.planes)]

    if isinstance(raster, ArrayRaster):
        return raster.read_slab(plane, slices, box)
    out = np.empty((slices.thickness, *raster.shape_of(box)), raster.dtype)
    _fill(raster, box, slices.planes(plane), place, label)
    return out


def _fill(
    raster: Raster, region: Box, planes: list[Plane], place: Callable[[Slab], Array], label: str
) -> None:
    """Read `region` of `planes` into the array, of one slice or more, that `place` gives a task."""

    def fill(slab: Slab) -> None:
        out = place(slab)[:, *slab.box.within(region).slices]
        if slab.slices:
            raster.read_slab_into(slab.plane, slab.slices, slab.box, out)
        else:
            raster.read_into(slab.plane, slab.box, out[0])

    raster.prepare()
    run_tasks(fill, slabs(raster, _even_parts(raster, region, len(planes)), planes), label=label)


def _even_parts(raster: Raster, region: Box, planes: int) -> list[Box]:
    """Tiles of `region`, levelled where the source allows so that no core sits idle."""
    rows, columns = tile_shape(raster)
    workers = 0 if region.area < SMALLEST_SHARED_AREA else worker_count()
    if planes >= max(4, 2 * raster.depth) * workers or raster.block[0] > 64:
        return list(region.split(rows, columns))
    height, width = region.shape
    bands = max(round(height / rows / workers), 1) * workers
    local = Box(0, 0, height, width).split(math.ceil(height / bands), columns)
    return [box.shifted(region.y0, region.x0) for box in local]
