"""Cut a raster into the tasks of a writer, whose strips or tiles must not straddle them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from napari_microprep.engine.box import Box, round_up
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.execution.runner import map_tasks, worker_count
from napari_microprep.engine.execution.tiling import Slab, slabs, tile_shape
from napari_microprep.engine.raster import Array, Plane, Raster

WriteTask = tuple[Plane, Box]

BANDS_BYTES = 192 << 20
"""What the full-width bands of all threads may hold together."""
_SMALLEST_BUDGET = 16 << 20


def bands(raster: Raster, multiple: int) -> list[WriteTask]:
    """Full-width pieces in file order, whose heights are a `multiple`."""
    rows = min(tile_shape(raster)[0], _affordable_rows(raster))
    return _pieces(raster, round_up(rows, multiple), raster.width)


def blocks(raster: Raster, multiple: int, *, in_rows: bool = False) -> list[WriteTask]:
    """Pieces in file order, whose sides are a `multiple`.

    With `in_rows` they are kept low, for a writer that must collect a whole row of them.
    """
    rows, columns = tile_shape(raster, multiple=multiple)
    if in_rows:
        rows = min(rows, round_up(max(BANDS_BYTES // _row_bytes(raster), 1), multiple))
    if raster.block[1] >= raster.width and rows <= _affordable_rows(raster):
        columns = raster.width  # each strip of the source is then decoded once
    return _pieces(raster, rows, columns)


def read_task(raster: Raster, plane: Plane, box: Box) -> Array:
    """As `Raster.read`; a large box is computed in parts, as filters need far more than it."""
    rows, columns = tile_shape(raster)
    if box.area <= 2 * rows * columns:
        return raster.read(plane, box)
    out = raster.empty(box)
    for part in box.split(rows, columns):
        check_cancelled()
        raster.read_into(plane, part, out[part.within(box).slices])
    return out


def write_slabs(
    raster: Raster,
    write: Callable[[Plane, Box, Array], None],
    multiple: int,
    *,
    label: str,
    local: bool = False,
) -> None:
    """Hand all pixels to `write`, in any order, in boxes whose sides are a `multiple`.

    What reaches across Z is computed many slices at a time. On a cluster the workers write,
    unless `write` is `local` to this computer.
    """
    boxes = list(dict.fromkeys(box for _, box in blocks(raster, multiple)))
    task, remote = partial(_write_slab, raster, write), raster.worker_readable and not local
    for _ in map_tasks(task, slabs(raster, boxes), label=label, worker_readable=remote):
        pass


def _write_slab(raster: Raster, write: Callable[[Plane, Box, Array], None], slab: Slab) -> None:
    read = slab.read(raster) if slab.slices else [read_task(raster, slab.plane, slab.box)]
    for plane, pixels in zip(slab.planes, read, strict=True):
        write(plane, slab.box, pixels)


def padded(pixels: Array, shape: tuple[int, int]) -> Array:
    """A tile from the image's edge, filled up with zeros to the full `shape`."""
    if pixels.shape[:2] == shape:
        return pixels
    out = np.zeros((*shape, *pixels.shape[2:]), pixels.dtype)
    out[: pixels.shape[0], : pixels.shape[1]] = pixels
    return out


def writing_label(level: int) -> str:
    """What the progress bar says."""
    return f"Writing pyramid level {level}" if level else "Writing"


def _row_bytes(raster: Raster) -> int:
    return raster.width * raster.pixel_bytes


def _affordable_rows(raster: Raster) -> int:
    return math.ceil(max(BANDS_BYTES // worker_count(), _SMALLEST_BUDGET) / _row_bytes(raster))


def _pieces(raster: Raster, rows: int, columns: int) -> list[WriteTask]:
    boxes = list(raster.bounds.split(rows, columns))
    return [(plane, box) for plane in raster.all_planes() for box in boxes]
