"""Places that show the background, and the mean of the pixels there."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import warn
from napari_microprep.engine.execution.runner import map_tasks
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of
from napari_microprep.engine.roi import Roi
from napari_microprep.filters.illumination.estimators.patches import stored_dtype

POINT_RADIUS = 2
"""A point stands for the 5 x 5 pixels around it."""
PIECES = 16
"""A large sample is read as pieces, of at most this fraction of the image's side."""
_FORMS = "give ROIs, (y, x) points, (y0, x0, y1, x1) boxes or a bool mask"


def point_sample(y: float, x: float) -> Roi:
    """The pixels that a point stands for."""
    if not (math.isfinite(y) and math.isfinite(x)):
        raise ValueError("the coordinates of a sample must be finite")
    y, x = math.floor(y + 0.5), math.floor(x + 0.5)
    return Roi.rectangle(y - POINT_RADIUS, x - POINT_RADIUS, y + POINT_RADIUS, x + POINT_RADIUS)


def box_sample(box: Box) -> Roi:
    """The pixels of `box`, outlined along their outer edges."""
    return Roi.rectangle(*(edge - 0.5 for edge in box))


def as_samples(value: Any) -> tuple[Roi, ...] | None:
    """ROIs, points, boxes, a mask, or text such as ``"10,20; 30,40"`` as ROIs."""
    if value is None:
        return None
    if isinstance(value, str):
        value = [part for part in value.split(";") if part.strip()]
    elif isinstance(value, Roi | Mapping | Box):
        value = [value]
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype == bool:
        return _mask_samples(value)
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        raise ValueError(_FORMS)
    return tuple(map(_as_sample, value))


def _as_sample(item: Any) -> Roi:
    if isinstance(item, Box):
        return box_sample(item)
    if isinstance(item, Roi | Mapping) or (isinstance(item, str) and ":" in item):
        return Roi.parse(item)
    try:
        numbers = np.asarray(item.split(",") if isinstance(item, str) else item, float)
    except (TypeError, ValueError):
        raise ValueError(_FORMS) from None
    if numbers.shape == (2,):
        return point_sample(*numbers)
    if numbers.shape in ((4,), (2, 2)):
        return Roi.rectangle(*numbers.ravel())
    if numbers.ndim == 2 and numbers.shape[1] == 2:
        return Roi.polygon(numbers)
    raise ValueError(_FORMS)


def _mask_samples(mask: Array) -> tuple[Roi, ...]:
    """In each of 32 x 32 parts of `mask`, the largest square that is wholly set."""
    from scipy.ndimage import distance_transform_cdt

    samples = []
    rows, columns = (math.ceil(length / 32) for length in mask.shape)
    for part in Box(0, 0, *mask.shape).split(rows, columns):
        depth = distance_transform_cdt(np.pad(mask[part.slices], 1))
        y, x = map(int, np.unravel_index(depth.argmax(), depth.shape))
        if radius := int(depth[y, x]):
            square = Box(y - 1, x - 1, y, x).grown(radius - 1, radius - 1)
            samples.append(box_sample(square.shifted(part.y0, part.x0)))
    return tuple(samples)


Samples = Annotated[
    tuple[Roi, ...] | None,
    PlainValidator(as_samples),
    PlainSerializer(lambda rois: None if rois is None else [roi.describe() for roi in rois]),
]
"""A parameter that accepts what `as_samples` does."""


class Readings(NamedTuple):
    """The usable pixels of each piece of a sample, in one channel: where, how many, their mean."""

    ys: Array
    xs: Array
    counts: Array
    means: Array


def cell_edges(length: int, cells: int) -> Array:
    """The first pixel of each of `cells` equal cells, and `length`."""
    return np.ceil(np.arange(cells + 1) * length / cells - 0.5).astype(int)


def cell_of(positions: Array, length: int, cells: int) -> Array:
    """The cell that each position lies in."""
    return ((positions + 0.5) * cells / length).astype(int).clip(0, cells - 1)


def pieces_of(
    samples: Sequence[Roi], bounds: Box, grid: tuple[int, int] = (1, 1)
) -> list[tuple[Roi, Box]]:
    """The parts of `samples` inside `bounds`. One larger than a cell is cut along the cells."""
    pieces = []
    for sample in samples:
        part = sample.bounds & bounds
        if part.area:
            down = _cuts(part.y0, part.y1, bounds.y1, grid[0])
            across = _cuts(part.x0, part.x1, bounds.x1, grid[1])
            pieces += [(sample, Box(y0, x0, y1, x1)) for y0, y1 in down for x0, x1 in across]
    return pieces


def _cuts(low: int, high: int, length: int, cells: int) -> list[tuple[int, int]]:
    if high - low <= min(math.ceil(length / cells), max(length // PIECES, 64)):
        return [(low, high)]
    edges = cell_edges(length, cells * math.ceil(PIECES / cells))
    inner = sorted({int(edge) for edge in edges if low < edge < high})
    return list(itertools.pairwise([low, *inner, high]))


def read_samples(
    raster: Raster, samples: Sequence[Roi], grid: tuple[int, int] = (1, 1)
) -> dict[Plane, Readings]:
    """Read the pixels under `samples`, and no others. The keys end in the colour."""
    if not samples:
        raise ValueError("there are no samples: place some on the background")
    pieces = pieces_of(samples, raster.bounds, grid)
    extent = f"the image ({raster.height} rows by {raster.width} columns)"
    outside = sum(bool(s.bounds.area) and not (s.bounds & raster.bounds).area for s in samples)
    if outside == len(samples):
        raise ValueError(f"all samples lie outside {extent}")
    if outside:
        warn(f"{outside} of the {len(samples)} samples lie outside {extent} and are ignored")
    readings = {}
    for plane in raster.all_planes():
        task = partial(_read_piece, raster, plane)
        table = np.array(list(map_tasks(task, pieces, label="Reading samples")))
        for colour in range(raster.colours):
            rows = table.reshape(-1, raster.colours, 4)[:, colour]
            usable = rows[:, 2] > 0
            if not usable.any():
                raise ValueError("the samples hold no usable pixel: all are saturated or empty")
            if spoilt := np.count_nonzero(rows[:, 2] == 0):
                warn(f"{spoilt} of the samples are saturated or hold no data, and are ignored")
            readings[*plane, colour] = Readings(*rows[usable].T)
    return readings


def usable_pixels(values: Array, stored: np.dtype[Any] | None = None) -> Array:
    """Which values are neither NaN nor at the top of the integer type they were `stored` in."""
    stored = stored or values.dtype
    return values < full_scale(stored)[1] if stored.kind in "iu" else np.isfinite(values)


def _read_piece(raster: Raster, plane: Plane, piece: tuple[Roi, Box]) -> Array:
    sample, box = piece
    inside = sample.mask(box)
    table = np.zeros((raster.colours, 4))
    if not inside.any():
        table[:, 2] = -1  # a corner of the box around a slanted shape
        return table
    pixels = raster.read(plane, box)
    for colour, row in enumerate(table):
        values = channel_of(pixels, colour)
        usable = inside & usable_pixels(values, stored_dtype(raster))
        if count := np.count_nonzero(usable):
            y = usable.sum(axis=1) @ np.arange(box.y0, box.y1) / count
            x = usable.sum(axis=0) @ np.arange(box.x0, box.x1) / count
            row[:] = y, x, count, values[usable].mean(dtype=np.float64)
    return table
