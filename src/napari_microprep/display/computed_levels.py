"""The pyramid levels that a file lacks: computed when read, or sketched and then refined."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import Cancelled, check_cancelled
from napari_microprep.engine.execution.runner import map_tasks, worker_count
from napari_microprep.engine.execution.tiling import tile_shape
from napari_microprep.engine.pyramid import halve, halved_box
from napari_microprep.engine.raster import Array, Plane, Raster

_SKETCH_SECONDS = 0.5
_FIRST_SKETCH_ROWS = 4


class Reduced(Raster):
    """`source` halved several times. However large the region, memory stays at one tile."""

    worker_readable = False

    def __init__(self, source: Raster, halvings: int, *, labels: bool) -> None:
        self.factor = 1 << halvings
        size = _shrunk(source.bounds, self.factor)
        shape = (*source.planes, *source.shape_of(size))
        rows, columns = tile_shape(source, multiple=self.factor)
        block = rows // self.factor, columns // self.factor
        super().__init__(shape, source.dtype, has_samples=source.samples > 0, block=block)
        self.source, self.halvings, self.labels = source, halvings, labels

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        for part in box.split(*self.block):
            check_cancelled()
            full = Box(*(edge * self.factor for edge in part)) & self.source.bounds
            pixels = self.source.read(plane, full)
            for _ in range(self.halvings):
                pixels = halve(pixels, labels=self.labels)
            out[part.within(box).slices] = pixels
        return out


def _shrunk(box: Box, factor: int) -> Box:
    return Box(*(-(-edge // factor) for edge in box))


class Draft:
    """One plane of `levels`, each half the one before, held in memory and right in the end.

    Attributes
    ----------
    arrays
        Zeros at first, then a sketch, then the true reductions, always in the same buffers.
    sketched
        Set once there is something to see, or once that has failed.
    """

    def __init__(self, levels: Sequence[Reduced], plane: Plane) -> None:
        self.finest, self.plane = levels[0], plane
        self.arrays = [np.zeros(level.shape_of(level.bounds), level.dtype) for level in levels]
        self.sketched = threading.Event()
        rows, columns = self.finest.block
        self._across = math.ceil(self.finest.width / columns)
        self.total = math.ceil(self.finest.height / rows) * self._across
        self.done = 0
        self._lock = threading.Lock()

    def improve(self) -> None:
        """Make the sketch, or else refine a little. After a failure, nothing is left to do."""
        with self._lock:  # a thread that was told to stop may still be here
            try:
                if not self.sketched.is_set() and self.total > 1:
                    self._sketch()
                else:
                    boxes = self._next_pieces(2 * worker_count())
                    read = partial(self.finest.read, self.plane)
                    for box, pixels in zip(boxes, map_tasks(read, boxes, label=""), strict=True):
                        self._refine(box, pixels)
            except Cancelled:
                raise
            except Exception:
                self.done = self.total
                self.sketched.set()
                raise
            self.sketched.set()

    def _sketch(self) -> None:
        """Sample the source as densely as half a second allows."""
        source, (height, width) = self.finest.source, self.arrays[-1].shape[:2]
        deadline, rows = time.perf_counter() + _SKETCH_SECONDS, _FIRST_SKETCH_ROWS
        by_rows = source.block[1] >= source.width
        while True:
            start, rows = time.perf_counter(), min(rows, height)
            columns = width if by_rows else min(math.ceil(rows * width / height), 4 * rows, width)
            sketch = _sampled(source, self.plane, rows, columns)
            now = time.perf_counter()
            affordable = min(max(deadline - now, 0) / max(now - start, 1e-6), 16)
            growth = affordable if by_rows else math.sqrt(affordable)
            if rows == height or growth < 1.5:
                break
            rows = int(rows * growth)
        for array in reversed(self.arrays):
            size = Box(0, 0, *array.shape[:2])
            array[...] = enlarged(sketch, *nearest_indices(size, size.shape, sketch.shape))

    def _next_pieces(self, count: int) -> list[Box]:
        """The boxes of the finest level that are to be refined next."""
        rows, columns = self.finest.block
        numbers = range(self.done, min(self.done + count, self.total))
        places = (divmod(number, self._across) for number in numbers)
        cell = Box(0, 0, rows, columns)
        return [cell.shifted(y * rows, x * columns) & self.finest.bounds for y, x in places]

    def _refine(self, box: Box, pixels: Array) -> None:
        """Put in the true `pixels` of the next piece."""
        self.arrays[0][box.slices] = pixels
        for finer, coarser in zip(self.arrays, self.arrays[1:], strict=False):
            even = box.snapped(2, 2) & Box(0, 0, *finer.shape[:2])
            box = halved_box(even)
            coarser[box.slices] = halve(finer[even.slices], labels=self.finest.labels)
        self.done += 1


def _sampled(source: Raster, plane: Plane, rows: int, columns: int) -> Array:
    size = Box(0, 0, rows, columns)
    ys, xs = nearest_indices(size, size.shape, source.bounds.shape)
    out = source.empty(size)
    for row, y in zip(out, ys.tolist(), strict=True):
        check_cancelled()
        if source.block[1] >= source.width:
            row[...] = source.read(plane, Box(y, 0, y + 1, source.width))[0, xs]
        else:
            row[...] = [source.read(plane, Box(y, x, y + 1, x + 1))[0, 0] for x in xs.tolist()]
    return out


def nearest_indices(box: Box, size: Sequence[int], other: Sequence[int]) -> tuple[Array, Array]:
    """For the rows and columns of `box` in a picture of `size`, those of the `other` size."""
    ys, xs = np.arange(box.y0, box.y1), np.arange(box.x0, box.x1)
    return (2 * ys + 1) * other[0] // (2 * size[0]), (2 * xs + 1) * other[1] // (2 * size[1])


def enlarged(pixels: Array, ys: Array, xs: Array) -> Array:
    """Columns first, so that the larger step copies whole rows."""
    return pixels.take(xs, axis=1).take(ys, axis=0)
