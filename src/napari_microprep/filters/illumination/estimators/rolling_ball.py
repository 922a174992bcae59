"""The background as the highest place that a ball can reach under each pixel."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.estimators.base import Estimator
from napari_microprep.filters.illumination.estimators.measured import source_of
from napari_microprep.filters.illumination.estimators.patches import stored_dtype
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.nodes import gather
from napari_microprep.filters.illumination.surface import Axis, Surface

LARGEST_EXACT = 128
"""A larger ball rolls under the minima of blocks, as in ImageJ: time goes with its area."""
PART = 256, 4096
"""Rows and columns of nodes that are computed at a time."""

Polarity = Literal["bright", "dark"]


class RollingBall(Estimator):
    """What a ball that rolls under the objects touches; usually to subtract."""

    kind: ClassVar[str] = "rolling_ball"
    title: ClassVar[str] = "Rolling ball"

    radius: float = parameter(
        50,
        ge=1,
        le=2000,
        unit="px",
        help="Of the ball, in pixels and in grey levels. Make it larger than the largest object.",
    )
    polarity: Polarity = parameter(
        "bright", label="Objects are", help="Whether objects are brighter or darker than the rest."
    )

    def label(self) -> str:
        return f"Rolling ball, radius {self.radius:g}" + ", dark" * (self.polarity == "dark")

    def _estimate(self, image: Image) -> Background:
        raster, layout = image.raster, Layout.of(image)
        block = math.ceil(self.radius / LARGEST_EXACT)
        nodes = Box(0, 0, *(math.ceil(length / block) for length in layout.size))
        tasks = [(plane, part) for plane in raster.all_planes() for part in nodes.split(*PART)]

        def results() -> Iterator[tuple[Plane, Box, Array]]:
            roll = partial(self._part, raster, block)
            found = map_tasks(roll, tasks, label="Rolling", worker_readable=raster.worker_readable)
            for (plane, part), colours in zip(tasks, found, strict=True):
                for colour, values in enumerate(colours):
                    yield (*plane, colour), part, values

        dtype = raster.dtype if raster.dtype in (np.uint8, np.uint16) else np.float32
        axis = Axis((block - 1) / 2, block)
        surface = Surface(gather((*layout.channels, *nodes.shape), results(), dtype), axis, axis)
        return Background(layout, [surface], {**self._record(), **source_of(image)})

    def _part(self, raster: Raster, block: int, task: tuple[Plane, Box]) -> list[Array]:
        plane, part = task
        heights = _heights(self.radius, block)
        wanted = part.grown(len(heights) - 1, len(heights) - 1)
        box = Box(*(edge * block for edge in wanted)) & raster.bounds
        pixels, results = raster.read(plane, box), []
        corner = box.y0 // block - wanted.y0, box.x0 // block - wanted.x0
        for colour in range(raster.colours):
            values = _flipped(channel_of(pixels, colour), self.polarity)
            for axis in (0, 1) if block > 1 else ():
                values = np.fmin.reduceat(values, range(0, values.shape[axis], block), axis)
            rolled = _rolled(values, corner, part.shape, heights)
            if stored_dtype(raster).kind != "f" and rolled.dtype.kind == "f":
                rolled = np.floor(rolled)
            results.append(_flipped(rolled, self.polarity))
        return results


def _heights(radius: float, block: int) -> Array:
    """For one quarter of the ball, how far its surface lies below its top."""
    squares = (np.arange(int(radius // block) + 1.0) * block) ** 2
    rest = radius**2 - np.add.outer(squares, squares)
    return np.where(rest >= 0, radius - np.sqrt(np.abs(rest)), np.inf)


def _flipped(values: Array, polarity: Polarity) -> Array:
    """With bright objects, as unsigned 8 or 16 bits or as float32. It is its own inverse."""
    if values.dtype in (np.uint8, np.uint16):
        return values if polarity == "bright" else ~values
    values = values.astype(np.float32, copy=False)
    return values if polarity == "bright" else -values


def _rolled(
    values: Array, corner: tuple[int, int], shape: tuple[int, int], heights: Array
) -> Array:
    """`values` start at `corner` of the result with its margin. NaN where the ball meets none."""
    from napari_microprep.kernels.rolling_ball import roll_ball

    margin, out = 2 * (len(heights) - 1), np.empty(shape, values.dtype)
    inner = Box(0, 0, *values.shape).shifted(*corner).slices
    # The kernel adds in the pixels' own type, so the highest values make room for the ball.
    tallest = int(heights[np.isfinite(heights)].max())
    top = np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).max - tallest
    if top > 0:
        padded = np.full((shape[0] + margin, shape[1] + margin), top, values.dtype)
        np.fmin(values, top, out=padded[inner])
        if values.dtype.kind == "f":
            padded[padded == -np.inf] = np.inf
        roll_ball(padded, heights, out)
        if values.dtype.kind == "f":
            return np.where(out < top, out, np.nan)
        if out.max() < top:  # so no lowered pixel mattered
            return out
    wider = values.astype(np.uint16 if values.dtype == np.uint8 else np.float32)
    return _rolled(wider, corner, shape, heights).astype(values.dtype)


def rolling_ball_background(
    image: Any, radius: float = 50, *, polarity: Polarity = "bright", rgb: bool | None = None
) -> Background:
    """Estimate the background by rolling a ball under the image, plane by plane.

    The image is seen as a landscape whose height is the grey level. The background is the top of
    a ball that is pushed up under each pixel until it touches. Use it with ``method="subtract"``.
    Pixels outside the image, no data and filler take no part. For integer pixels the result is
    whole numbers. A radius above 128 is worked out at reduced size.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    radius
        In pixels, and also in grey levels. Make it larger than the largest object.
    polarity
        ``"bright"`` objects on a dark background, or ``"dark"`` ones on a bright background.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    Background

    See Also
    --------
    top_hat : The same idea with a flat footprint.
    skimage.restoration.rolling_ball

    References
    ----------
    .. [1] S. R. Sternberg, "Biomedical image processing", Computer 16 (1), 22-34, 1983.

    Examples
    --------
    >>> np.asarray(rolling_ball_background(np.array([[10, 10, 90, 10, 10]], np.uint8), 3))
    array([[10., 10., 10., 10., 10.]], dtype=float32)
    """
    return RollingBall.create(radius=radius, polarity=polarity).estimate(image, rgb)
