"""A few rows of an image: enough to recognise filler, and to check a correction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import check_cancelled, counting_only
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, ArrayRaster, Plane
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
    counted = np.ones(pixels.shape[1:], bool)
    # Rows are read together where that costs no more than reading one of them.
    in_memory = isinstance(raster, ArrayRaster) and isinstance(raster.array, np.ndarray)
    together = max(raster.block[0], min(raster.reach[0] * 2, 1024))
    at_once = raster.bounds.area <= (LARGE_IMAGE if in_memory else 1 << 20)
    for rows in [slice(None)] if at_once else groups(ys, together):
        check_cancelled()
        for window, x in enumerate(starts):
            box = Box(int(ys[rows][0]), x, int(ys[rows][-1]) + 1, x + length)
            with counting_only(Box(0, 0, 0, 0)):
                values = raster.read(plane, box)[ys[rows] - box.y0]
            pixels[:, rows, window] = np.atleast_3d(values).transpose(2, 0, 1)[: raster.colours]
            if image.gaps is not None:
                gaps = image.gaps.read(plane[: len(image.gaps.planes)], box)
                counted[rows, window] = ~gaps[ys[rows] - box.y0]
            kept = Coverage(None if image.gaps else image.nodata).counted(values, plane, box)
            if kept is not None:
                counted[rows, window] &= kept
    if raster.dtype.kind == "f":
        counted &= np.isfinite(pixels).all(axis=0)
    return Lines(ys, np.array(starts), pixels, counted)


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
