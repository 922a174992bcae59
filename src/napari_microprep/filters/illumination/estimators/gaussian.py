"""The background as a strong blur, worked out at reduced size.

Pixels are averaged onto nodes with triangular weights, which keeps the error second order in
the nodes' spacing. Nodes lie on the edge pixels and one more beyond, so the repeated edge of
each pass is that of the full-size blur. A narrow mask leaves no room for that; see `narrow_blur`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import field_validator

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled, warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.execution.tiling import map_tiles, paired_tile_shape
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of, readonly_contiguous
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.narrow_blur import (
    narrow_blur,
    split_gaps,
    without_gaps,
)
from napari_microprep.filters.illumination.nodes import gather

if TYPE_CHECKING:
    from napari_microprep.kernels.resampling import Band

NODES_PER_SIGMA = (12, 5)
"""For one pass, whose cut-off mask leaves kinks, and for more."""
WINDOW = 256, 4096
"""Rows and columns, in nodes, of the parts in which a large result is computed."""
NARROW = 2.5
"""Nodes that would be no more pixels apart than this save less than they cost."""


class Gaussian(Estimator):
    """A strong blur of the image; for an even texture of small elements."""

    kind: ClassVar[str] = "gaussian"

    size: int = parameter(
        201,
        ge=1,
        le=1_000_001,
        unit="px",
        label="Size L",
        help="The longer side of a box around one texture element; it is made odd.",
    )
    passes: int = parameter(3, ge=1, le=50, help="How many times the image is blurred.")

    @field_validator("size")
    @classmethod
    def _odd(cls, size: int) -> int:
        return size | 1

    def label(self) -> str:
        return f"Gaussian, L {self.size}" + ("" if self.passes == 3 else f", passes {self.passes}")

    def _estimate(self, image: Image) -> Background:
        raster = image.raster
        if self.size > min(raster.height, raster.width):
            warn(
                f"the {self.size} x {self.size} mask is larger than the image ({raster.height} "
                f"x {raster.width}), so the background mostly follows the edge pixels"
            )
        if (self.size - 1) / 4 <= NARROW * NODES_PER_SIGMA[self.passes > 1]:
            return self._spanning(image, narrow_blur(raster, self.size, self.passes))
        down, across = (_BlurAxis.of(n, self.size, self.passes) for n in raster.bounds.shape)
        shape = *raster.planes, raster.colours, down.count, across.count
        return self._spanning(image, gather(shape, self._parts(raster, down, across)))

    def _parts(
        self, raster: Raster, down: _BlurAxis, across: _BlurAxis
    ) -> Iterator[tuple[Plane, Box, Array]]:
        nodes = Box(0, 0, down.count, across.count)
        rows = max(WINDOW[0], 4 * down.reach(self.passes))
        parts = list(nodes.split(rows, WINDOW[1])) if nodes.area > math.prod(WINDOW) else [nodes]
        tasks = [(plane, part) for plane in raster.all_planes() for part in parts]
        blur = partial(self._part, raster, down, across)
        # One part alone leaves the threads, and the progress bar, to its tiles.
        shared = map_tasks(blur, tasks, label="Blurring", worker_readable=raster.worker_readable)
        results = shared if tasks[1:] else map(blur, tasks)
        for (plane, part), colours in zip(tasks, results, strict=True):
            for colour, values in enumerate(colours):
                yield (*plane, colour), part, values

    def _part(
        self, raster: Raster, down: _BlurAxis, across: _BlurAxis, task: tuple[Plane, Box]
    ) -> list[Array]:
        plane, part = task
        nodes = Box(0, 0, down.count, across.count)
        window = part.grown(down.reach(self.passes), across.reach(self.passes)) & nodes.grown(1, 1)
        blur = partial(self._blurred, down=down, across=across, window=window)
        inner = part.within(window & nodes).slices
        return [
            blur(sums)[inner]
            if missing is None
            else without_gaps(blur(sums)[inner], blur(1 - missing)[inner])
            for sums, missing in _node_means(raster, plane, down, across, window)
        ]

    def _blurred(self, means: Array, down: _BlurAxis, across: _BlurAxis, window: Box) -> Array:
        from napari_microprep.kernels.resampling import reduced

        top, left = window.y0, window.x0
        for _ in range(self.passes):
            check_cancelled()
            means = reduced(means, down.band(top, len(means)), across.band(left, means.shape[1]))
            top, left = max(top, 0), max(left, 0)
        return means


class _BlurAxis(NamedTuple):
    """The nodes along one axis of `length` pixels, and the mask of one pass over them."""

    length: int
    count: int  # type: ignore[assignment]
    step: float
    mask: Array

    @classmethod
    def of(cls, length: int, size: int, passes: int) -> _BlurAxis:
        radius, sigma = size // 2, (size - 1) / 4
        wanted = sigma / NODES_PER_SIGMA[passes > 1]
        count = min(max(math.ceil((length - 1) / wanted) + 1, 8), length)
        step = (length - 1) / (count - 1) if count > 1 else 1.0
        offsets = np.arange(-radius, radius + 1)
        weights = np.exp(-0.5 * (offsets / sigma) ** 2)
        # Beyond the far edge all nodes are alike, so a mask need not reach farther.
        reach = min(math.ceil(radius / step), count + 1)
        place = (offsets / step).clip(-reach, reach) + reach
        below = place.astype(int)
        mask = np.bincount(below, weights * (1 + below - place), 2 * reach + 2)
        mask += np.bincount(below + 1, weights * (place - below), 2 * reach + 2)
        return cls(length, count, step, mask[:-1] / mask.sum())

    def reach(self, passes: int) -> int:
        """How many nodes away a node can affect the result."""
        return passes * (len(self.mask) // 2)

    def pixels(self, first: int, stop: int) -> tuple[int, int]:
        """The range of pixels that count towards nodes `first` to `stop`."""
        low = min(max(math.floor((first - 1) * self.step), 0), self.length - 1)
        return low, max(min(math.ceil(stop * self.step) + 1, self.length), low + 1)

    def tents(
        self, first: int, stop: int, low: int, high: int, unit: float = 0
    ) -> tuple[int, Array, Array]:
        """The first of these nodes that pixels `low` to `high` count towards, and the taps.

        With a `unit`, the weights are whole multiples of it.
        """
        from napari_microprep.kernels.weighted_rows import tents

        first = max(first, math.floor(low / self.step) - 1)
        stop = min(stop, math.ceil(high / self.step) + 2)
        nodes = np.arange(first, stop)
        pixels, weights = tents(nodes, self.step, self.length, low, high, float(unit))
        return first, pixels, weights

    def band(self, first: int, length: int) -> Band:
        """One pass over `length` values that start at node `first`. It drops the outer nodes."""
        from napari_microprep.kernels.resampling import band_of_mask

        band: Band = band_of_mask(
            self.mask, length, max(-first, 0), min(length, self.count - first)
        )
        return band


def _node_means(
    raster: Raster, plane: Plane, down: _BlurAxis, across: _BlurAxis, window: Box
) -> list[tuple[Array, Array | None]]:
    """For each colour, the weighted sums of the pixels around each node, and of their gaps."""
    (y0, y1), (x0, x1) = down.pixels(window.y0, window.y1), across.pixels(window.x0, window.x1)
    sums = np.zeros((raster.colours, *window.shape))
    missing: dict[int, Array] = {}
    task = partial(_tile_sums, down, across, window, raster.colours)
    region, shape = Box(y0, x0, y1, x1), paired_tile_shape(raster)
    label = "Blurring"
    for box, parts in map_tiles(
        task, raster, label=label, planes=[plane], region=region, shape=shape
    ):
        where = box.within(window).slices
        for colour, (total, gaps) in enumerate(parts):
            # In float64, the order in which tiles are added is lost in the rounding to float32.
            sums[colour][where] += total
            if gaps is not None:
                missing.setdefault(colour, np.zeros(window.shape))[where] += gaps
    return [(total, missing.get(colour)) for colour, total in enumerate(sums)]


def _tile_sums(
    down: _BlurAxis,
    across: _BlurAxis,
    window: Box,
    colours: int,
    pixels: Array,
    plane: Plane,
    box: Box,
) -> tuple[Box, list[tuple[Array, Array | None]]]:
    from napari_microprep.kernels.weighted_rows import mix_rows_and_columns

    # Such weights give exact sums of 8 bits in float32, which is twice as quick.
    working, unit = (np.float32, 2.0**-16) if pixels.itemsize == 1 else (np.float64, 0)
    top, rows, row_weights = down.tents(window.y0, window.y1, box.y0, box.y1, unit)
    left, columns, column_weights = across.tents(window.x0, window.x1, box.x0, box.x1)
    taps = rows, row_weights.astype(working), columns, column_weights

    def summed(values: Array) -> Array:
        return np.asarray(mix_rows_and_columns(readonly_contiguous(values), *taps))

    parts: list[tuple[Array, Array | None]] = []
    for colour in range(colours):
        values, gaps = split_gaps(channel_of(pixels, colour))
        parts.append((summed(values), None if gaps is None else summed(gaps)))
    return Box(top, left, top + len(rows), left + len(columns)), parts


def gaussian_background(
    image: Any, size: int = 201, *, passes: int = 3, rgb: bool | None = None
) -> Background:
    """Estimate the background of an even texture of small elements, by blurring it away.

    The result is within 0.5 % of the intensity range of `passes` convolutions with a
    `size` x `size` Gaussian of sigma ``(size - 1) / 4``, edge pixels repeated. No data and filler
    take no part.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`.
    size
        The longer side of a box around one texture element, in pixels. It is made odd.
    passes
        How many times the image is blurred.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background

    See Also
    --------
    gaussian_blur, rolling_ball_background
    skimage.filters.gaussian

    Examples
    --------
    >>> np.asarray(gaussian_background(np.array([[0, 0, 100]] * 3), size=3, passes=1))[0].round()
    array([ 0., 11., 89.], dtype=float32)
    """
    return Gaussian.create(size=size, passes=passes).estimate(image, rgb)
