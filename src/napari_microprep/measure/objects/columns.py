"""The measures of objects from the sums of their parts, under scikit-image's names."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from napari_microprep.engine.raster import Array

Columns: TypeAlias = dict[str, Array]
Grouped: TypeAlias = tuple[Array, Array]
"""Where the rows of each object start and end, and the rows."""

_RATIOS = ("eccentricity", "orientation", "circularity")


def object_columns(
    parts: Grouped,
    extents: Grouped,
    channels: list[str | None],
    pixel_size: tuple[float, float] | None,
) -> Columns:
    """A value for each object under each name."""
    from napari_microprep.kernels import regions

    starts, rows = extents
    lows, highs = (ufunc.reduceat(rows, starts[:-1]) for ufunc in (np.minimum, np.maximum))
    boxes = np.column_stack([lows[:, :2], highs[:, 0] + 1, highs[:, 2]]).astype(np.int64)
    convex_area, *ferets = regions.hulls(rows, starts, boxes, *(pixel_size or (1.0, 1.0))).T
    sums = _whole_sums(*parts)
    area, shape = sums[regions.AREA], _shape(sums, ferets[:2], 1, 1)
    columns = {
        "area": area.astype(np.int64),
        **{name: shape.pop(name) for name in ("centroid-0", "centroid-1")},
        **{f"bbox-{i}": side for i, side in enumerate(boxes.T)},
        **shape,
        "solidity": area / convex_area,
        "touches_edge": sums[regions.ON_EDGE] > 0,
        **_intensities(*parts, channels),
    }
    if pixel_size is not None:
        height, width = pixel_size
        columns["area_um2"] = area * (height * width)
        for name, column in _shape(sums, ferets[2:], height, width).items():
            if name not in _RATIOS or not math.isclose(height, width):
                columns[f"{name}_um"] = column
    return columns


def _whole_sums(starts: Array, parts: Array) -> Array:
    """A row for each of the kernel's sums, with the moments around the first part's pixel."""
    from napari_microprep.kernels.regions import AREA, SHAPE_SUMS, SUM_XX, X0, Y0

    parts = parts[:, :SHAPE_SUMS].T.copy()
    origins = parts[Y0 : X0 + 1, starts[:-1]]
    dy, dx = parts[Y0 : X0 + 1] - origins.repeat(np.diff(starts), axis=1)
    area, y, x, yy, xy, xx = parts[AREA : SUM_XX + 1]
    yy += dy * (2 * y + area * dy)
    xx += dx * (2 * x + area * dx)
    xy += dy * x + dx * y + area * dy * dx
    y += area * dy
    x += area * dx
    sums = np.add.reduceat(parts, starts[:-1], axis=1)
    sums[Y0 : X0 + 1] = origins
    return sums


def _shape(sums: Array, ferets: list[Array], height: float, width: float) -> Columns:
    """The measures that depend on the `height` and `width` of a pixel."""
    y0, x0, area, y, x, yy, xy, xx, across, down, aslant, *steps, _ = sums
    var_y = (area * yy - y * y) * (height / area) ** 2
    var_x = (area * xx - x * x) * (width / area) ** 2
    covariance = (area * xy - y * x) * (height * width / area**2) + 0.0
    middle, spread = (var_y + var_x) / 2, np.hypot((var_y - var_x) / 2, covariance)
    major, minor = middle + spread, np.maximum(middle - spread, 0)
    diagonal, size = math.hypot(height, width), area * height * width
    # Crofton: crossings times the spacing of their lines, weighted by the angles they stand for.
    angle = math.atan2(height, width)
    crofton = across * height * angle / 2 + down * width * (math.pi / 2 - angle) / 2
    crofton += aslant * (height * width / diagonal * math.pi / 8)
    return {
        "centroid-0": (y0 * area + y) / area * height,
        "centroid-1": (x0 * area + x) / area * width,
        "perimeter": (steps[0] * width + steps[1] * height + steps[2] * diagonal) / 12,
        "perimeter_crofton": crofton,
        "equivalent_diameter_area": np.sqrt(4 / math.pi * size),
        "feret_diameter_max": ferets[0],
        "feret_diameter_min": ferets[1],
        "axis_major_length": 4 * np.sqrt(major),
        "axis_minor_length": 4 * np.sqrt(minor),
        "eccentricity": np.sqrt((major - minor) / np.where(major > 0, major, 1)),
        "orientation": np.where(
            var_y == var_x,
            np.where(covariance > 0, math.pi / 4, -math.pi / 4),
            np.arctan2(2 * covariance, var_y - var_x) / 2,
        ),
        "circularity": 4 * math.pi * size / crofton**2,
    }


def _intensities(starts: Array, parts: Array, channels: list[str | None]) -> Columns:
    from napari_microprep.kernels.regions import CHANNEL_SUMS, SHAPE_SUMS

    if not channels:
        return {}
    counts, totals, lows, highs = (
        ufunc.reduceat(parts[:, SHAPE_SUMS + i :: CHANNEL_SUMS], starts[:-1]).T
        for i, ufunc in enumerate((np.add, np.add, np.minimum, np.maximum))
    )
    measures = {"mean": totals / np.maximum(counts, 1), "min": lows, "max": highs, "sum": totals}
    suffixes = [f"-{i}" for i in range(len(channels))] if len(channels) > 1 else [""]
    columns = {
        f"intensity_{name}{suffix}": np.where(count > 0, column, np.nan)
        for name, by_channel in measures.items()
        for suffix, count, column in zip(suffixes, counts, by_channel, strict=True)
    }
    for suffix, channel in zip(suffixes, channels, strict=True):
        if channel is not None:
            columns[f"channel{suffix}"] = np.full(len(starts) - 1, channel)
    return columns
