"""The light of a mosaic's tiles, as a small model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array


@dataclass(frozen=True, eq=False)
class Shading:
    """A tile shows ``dark + gain * field * specimen``.

    Attributes
    ----------
    field, dark
        Nodes from corner to corner of a tile, with straight lines between them:
        (channels, rows, columns, colours). `dark` may be None.
    gains
        (tiles, channels, colours).
    """

    field: Array
    gains: Array
    dark: Array | None = None

    def correct(
        self, values: Array, tile: int, channel: int, box: Box, size: tuple[int, int]
    ) -> None:
        """Even out, in place, the float (rows, columns, colours) at `box` of a tile of `size`."""
        ys, xs = np.arange(box.y0, box.y1), np.arange(box.x0, box.x1)
        if self.dark is not None:
            values -= _on_grid(self.dark[channel], ys, xs, size)
        values /= _on_grid(self.field[channel] * self.gains[tile, channel], ys, xs, size)


def at_points(nodes: Array, points: Array, size: tuple[int, int]) -> Array:
    """The value of (rows, columns) `nodes` at each (y, x) of a tile of `size`."""
    from scipy import ndimage

    scale = (np.array(nodes.shape) - 1) / np.maximum(np.array(size) - 1, 1)
    return ndimage.map_coordinates(nodes, (points * scale).T, order=1, mode="nearest")


def _on_grid(nodes: Array, ys: Array, xs: Array, size: tuple[int, int]) -> Array:
    return _interpolated(_interpolated(nodes, xs, size[1], axis=1), ys, size[0], axis=0)


def _interpolated(nodes: Array, pixels: Array, length: int, axis: int) -> Array:
    place = pixels * ((nodes.shape[axis] - 1) / max(length - 1, 1))
    before = place.astype(np.intp)
    slopes = np.diff(nodes, axis=axis, append=nodes.take([-1], axis))
    out = slopes.take(before, axis)
    out *= (place - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    out += nodes.take(before, axis)
    return out
