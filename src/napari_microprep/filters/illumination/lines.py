"""A few rows of an image: enough to recognise filler, and to check a correction."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import counting_only
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster, Plane, Raster
from napari_microprep.filters.illumination.estimators.patches import groups

ROWS, ROWS_OF_LARGE = 48, 24
LARGE_IMAGE = 1 << 26
"""From this many pixels on few places are read, since each may take a tile to be decoded."""
WINDOWS, WINDOW = 8, 1024
"""Of a wider image, only so many pieces of this length are read in each row."""


class Lines(NamedTuple):
    """`pixels` are (colours, rows, windows, length), and `counted` the same without colours."""

    ys: Array
    starts: Array
    pixels: Array
    counted: Array

    def end_to_end(self) -> tuple[Array, Array]:
        """`pixels` and `counted` for the kernels: each window of each row is a line."""
        colours, *_, length = self.pixels.shape
        pixels = self.pixels.astype(np.float32) if self.pixels.dtype == np.float16 else self.pixels
        return pixels.reshape(colours, -1, length), self.counted.reshape(-1, length)


def read_lines(image: Image, plane: Plane) -> Lines:
    """Rows spread over one plane, at places that depend on nothing but its shape."""
    raster = image.raster
    count = min(ROWS if raster.bounds.area < LARGE_IMAGE else ROWS_OF_LARGE, raster.height)
    ys = np.arange(1, 2 * count, 2) * raster.height // (2 * count)
    length = raster.width if raster.width <= WINDOWS * WINDOW else WINDOW
    windows = range(WINDOWS if length < raster.width else 1)
    starts = [i * (raster.width - length) // (WINDOWS - 1) for i in windows]
    pixels = np.empty((raster.colours, count, len(starts), length), raster.dtype)
    counted = np.empty(pixels.shape[1:], bool)
    # Rows are read together where that costs no more than reading one of them.
    in_memory = isinstance(raster, ArrayRaster) and isinstance(raster.array, np.ndarray)
    together = max(raster.block[0], min(raster.reach[0] * 2, 1024))
    at_once = raster.bounds.area <= (LARGE_IMAGE if in_memory else 1 << 20)
    places = list(product([slice(0, count)] if at_once else groups(ys, together), windows))
    tasks = [(ys[rows], starts[window]) for rows, window in places]
    task = partial(_read_rows, raster, image.gaps, image.nodata, plane, length)
    raster.prepare()
    image.coverage.prepare()
    readable = raster.worker_readable and image.coverage.worker_readable
    found: Iterator[tuple[Array, Array | bool]] = map(task, tasks)
    if not at_once:  # each may take a tile to be decoded, or filtered
        found = map_tasks(task, tasks, label="Sampling", worker_readable=readable)
    for (rows, window), (values, kept) in zip(places, found, strict=True):
        pixels[:, rows, window] = np.atleast_3d(values).transpose(2, 0, 1)[: raster.colours]
        counted[rows, window] = kept
    if raster.dtype.kind == "f":
        counted &= np.isfinite(pixels).all(axis=0)
    return Lines(ys, np.array(starts), pixels, counted)


def _read_rows(
    raster: Raster,
    gaps: Raster | None,
    nodata: float | None,
    plane: Plane,
    length: int,
    place: tuple[Array, int],
) -> tuple[Array, Array | bool]:
    """Some rows from one column on, and which of their pixels count."""
    ys, x = place
    box = Box(int(ys[0]), x, int(ys[-1]) + 1, x + length)
    with counting_only(Box(0, 0, 0, 0)):
        values = raster.read(plane, box)[ys - box.y0]
    kept = Coverage(None if gaps else nodata).counted(values, plane, box)
    known = True if gaps is None else ~gaps.read(plane[: len(gaps.planes)], box)[ys - box.y0]
    return values, known if kept is None else known & kept


def some_planes(image: Image, most: int) -> list[Plane]:
    """Up to `most` planes of each channel, spread over the stack."""
    axis = image.axes.find("C")
    channels: dict[int, list[Plane]] = {}
    for plane in image.raster.all_planes():
        channels.setdefault(plane[axis] if axis >= 0 else 0, []).append(plane)
    chosen = []
    for planes in channels.values():
        count = min(most, len(planes))
        chosen += [planes[i * (len(planes) - 1) // max(count - 1, 1)] for i in range(count)]
    return chosen
