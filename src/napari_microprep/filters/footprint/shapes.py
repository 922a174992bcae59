"""The named shapes of footprint, as masks whose middle pixel is the anchor."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array

MAX_SIDE = 2049
"""The most rows or columns in a footprint."""
MAX_RADIUS = MAX_SIDE // 2
MAX_SIDE_IN_VOLUME = 257


def _side(value: float, name: str, most: int = MAX_SIDE) -> int:
    if not 1 <= value <= most or value != int(value):
        raise ValueError(f"{name} must be a whole number from 1 to {most}, not {value:g}")
    return int(value)


def _distances(radius: float) -> tuple[Array, Array]:
    """How far the rows and the columns of a square are from its middle."""
    if not 0 <= radius <= MAX_RADIUS:
        raise ValueError(f"radius must be from 0 to {MAX_RADIUS}, not {radius:g}")
    distance = np.abs(np.arange(-int(radius), int(radius) + 1, dtype=np.int32))
    return distance[:, np.newaxis], distance


def _square(size: float) -> Array:
    return np.ones((_side(size, "size"),) * 2, bool)


def _rectangle(height: float, width: float) -> Array:
    return np.ones((_side(height, "height"), _side(width, "width")), bool)


def _disk(radius: float) -> Array:
    y, x = _distances(radius)
    return y**2 + x**2 <= radius**2


def _ellipse(height: float, width: float) -> Array:
    rows, columns = _side(height, "height"), _side(width, "width")
    # Doubled coordinates keep pixel centres whole, and so the test exact.
    y = np.arange(1 - rows, rows, 2, dtype=np.int64)[:, np.newaxis]
    x = np.arange(1 - columns, columns, 2, dtype=np.int64)
    mask = (y * columns) ** 2 <= (rows * columns) ** 2 - (x * rows) ** 2
    # A thin ellipse with an even side would miss the pixel centres at its tips.
    return mask | (np.abs(y) <= 1) | (np.abs(x) <= 1)


def _diamond(radius: float) -> Array:
    y, x = _distances(radius)
    return y + x <= radius


def _cross(size: float) -> Array:
    arm = np.arange(_side(size, "size")) == int(size) // 2
    return arm[:, np.newaxis] | arm


def _octagon(radius: float) -> Array:
    y, x = _distances(radius)
    return y + x <= round(radius * math.sqrt(2))


def _line(length: float, angle: float = 0) -> Array:
    if not math.isfinite(angle):
        raise ValueError(f"angle must be a number of degrees, not {angle}")
    steps = np.arange(_side(length, "length")) - int(length) // 2
    down, right = -math.sin(math.radians(angle % 180)), math.cos(math.radians(angle % 180))
    if abs(down) > abs(right) + 1e-9:
        y, x = steps, np.rint(steps * right / down).astype(int)
    else:
        y, x = np.rint(steps * down / right).astype(int), steps
    height, width = (max(-2 * along.min(), 2 * along.max() + 1) for along in (y, x))
    mask = np.zeros((height, width), bool)
    mask[y + height // 2, x + width // 2] = True
    return mask


def ball(radius: float, voxel: tuple[float, float, float] = (1, 1, 1)) -> Array:
    """The voxels of these sides whose centres lie within `radius` of the middle one's."""
    most = MAX_SIDE_IN_VOLUME // 2 * min(voxel)
    if not 0 <= radius <= most:
        raise ValueError(f"radius must be from 0 to {most:g}, not {radius:g}")
    radius *= 1 + 1e-12  # 3 steps of 0.1 reach 0.3
    z, y, x = np.ix_(*(np.arange(-int(radius / s), int(radius / s) + 1) * s for s in voxel))
    return z**2 + y**2 + x**2 <= radius**2


def _cube(side: float) -> Array:
    return np.ones((_side(side, "side", MAX_SIDE_IN_VOLUME),) * 3, bool)


class NamedShape(NamedTuple):
    """How to draw a shape, the names of its numbers, and how many of them must be given."""

    draw: Callable[..., Array]
    numbers: tuple[str, ...]
    required: int = 1


SHAPES = {
    "disk": NamedShape(_disk, ("radius",)),
    "square": NamedShape(_square, ("size",)),
    "rectangle": NamedShape(_rectangle, ("height", "width"), 2),
    "ellipse": NamedShape(_ellipse, ("height", "width"), 2),
    "diamond": NamedShape(_diamond, ("radius",)),
    "cross": NamedShape(_cross, ("size",)),
    "octagon": NamedShape(_octagon, ("radius",)),
    "line": NamedShape(_line, ("length", "angle")),
    "ball": NamedShape(ball, ("radius",)),
    "cube": NamedShape(_cube, ("side",)),
}
IN_VOLUME = {"disk": "ball", "square": "cube"}
"""The 3-D shapes, by the 2-D ones that they stand for."""


def coarse_numbers(shape: str, numbers: tuple[float, ...], scale: float) -> list[float]:
    """The numbers of a shape that reaches as far when pixels are `scale` times as large."""
    coarse = []
    for name, value in zip(SHAPES[shape].numbers, numbers, strict=False):
        if name == "radius":
            value = round(value / scale)
        elif name != "angle":
            value = 2 * round((value - 1) / 2 / scale) + 1
        coarse.append(value)
    return coarse
