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
    pixel_size: tuple[float, float] | None,
) -> Columns:
    """A value for each object under each name."""
    from napari_microprep.kernels import regions

    starts, rows = extents
    # Column by column, since NumPy holds the GIL while it reduces several.
    ends = (np.minimum, 0), (np.minimum, 1), (np.maximum, 0), (np.maximum, 2)
    boxes = np.column_stack([way.reduceat(rows[:, at], starts[:-1]) for way, at in ends])
    boxes = boxes + np.array([0, 0, 1, 0], np.int64)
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
    sums, counts = parts.take(starts[:-1], axis=1), np.diff(starts)
    if (is_split := counts > 1).any():  # few are, and this holds the GIL
        firsts = counts[is_split].cumsum() - counts[is_split]
        sums[:, is_split] = np.add.reduceat(parts[:, is_split.repeat(counts)], firsts, axis=1)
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


def solid_columns(
    starts: Array,
    parts: Array,
    voxel: tuple[float, float, float],
    sides: tuple[float, float, float] | None,
) -> Columns:
    """As `object_columns`, in a volume. Lengths are in X pixels, and allow for the `voxel`."""
    from napari_microprep.kernels import solids

    def over(way: np.ufunc, first: int, count: int = 1) -> Array:
        return np.asarray(way.reduceat(parts[:, first : first + count], starts[:-1]))

    volume, surface, euler, on_edge = over(np.add, solids.VOLUME, 4).T
    boxes = np.hstack([over(np.minimum, solids.LOWEST, 3), over(np.maximum, solids.HIGHEST, 3)])
    centres, covariances = _moments(starts, parts, volume)
    variances = np.linalg.eigvalsh(covariances * np.outer(voxel, voxel)).clip(min=0)
    size = volume * math.prod(voxel)
    lengths = {"equivalent_diameter_area": np.cbrt(6 / math.pi * size)}
    for name, variance in zip(("major", "intermediate", "minor"), variances.T[::-1], strict=True):
        lengths[f"axis_{name}_length"] = np.sqrt(20 * variance)
    columns = {
        "volume": volume.astype(np.int64),
        **{f"centroid-{i}": centre for i, centre in enumerate(centres.T)},
        **{f"bbox-{i}": side.astype(np.int64) for i, side in enumerate(boxes.T)},
        "surface_area": surface,
        **lengths,
        "sphericity": np.cbrt(math.pi * (6 * size) ** 2) / surface,
        "euler_number": euler.astype(np.int64),
        "touches_edge": on_edge > 0,
    }
    if sides is not None:
        columns["volume_um3"] = volume * math.prod(sides)
        columns |= {f"centroid-{i}_um": centres[:, i] * side for i, side in enumerate(sides)}
        columns["surface_area_um2"] = surface * sides[2] ** 2
        columns |= {f"{name}_um": length * sides[2] for name, length in lengths.items()}
    return columns


def _moments(starts: Array, parts: Array, volume: Array) -> tuple[Array, Array]:
    """The centre and the covariance matrix of each object, in voxels."""
    from napari_microprep.kernels.solids import FIRST, MOMENTS, PRODUCTS, SQUARES, VOLUME

    origins, sizes = parts[starts[:-1], FIRST : FIRST + 3], parts[:, VOLUME, np.newaxis]
    shifts = parts[:, FIRST : FIRST + 3] - origins.repeat(np.diff(starts), axis=0)
    first = parts[:, MOMENTS : MOMENTS + 3]
    places = [[SQUARES + i if i == j else PRODUCTS + 3 - i - j for j in range(3)] for i in range(3)]
    moved = first + sizes * shifts
    second = parts[:, places] + _outer(shifts, moved) + _outer(first, shifts)
    means = np.add.reduceat(moved, starts[:-1]) / volume[:, np.newaxis]
    squares = np.add.reduceat(second, starts[:-1]) / volume[:, np.newaxis, np.newaxis]
    return origins + means, squares - _outer(means, means)


def _outer(one: Array, other: Array) -> Array:
    return np.asarray(one[:, :, np.newaxis] * other[:, np.newaxis])
