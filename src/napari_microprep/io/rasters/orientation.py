"""Views that put stored pixels in the order we work in: upright, with colour samples last."""

from __future__ import annotations

from string import ascii_lowercase

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array, Plane, Raster
from napari_microprep.io.metadata.axes import Rearranged


def interleaved(stored: Raster) -> Raster:
    """The last axis before Y and X of `stored`, as colour samples."""
    others = ascii_lowercase[: len(stored.planes) - 1]
    return Rearranged(stored, others + "CYX", others + "YXC", colour=True)


class Separated(Raster):
    """The samples of `stored`, as the last axis before Y and X."""

    def __init__(self, stored: Raster) -> None:
        shape = (*stored.planes, stored.samples, *stored.bounds.shape)
        super().__init__(shape, stored.dtype, has_samples=False, block=stored.block)
        self._stored = stored

    def read(self, plane: Plane, box: Box) -> Array:
        return self._stored.read(plane[:-1], box)[..., plane[-1]]


# For each value of the Orientation tag: whether to reverse the stored rows, to reverse the
# stored columns, and then to swap the two.
_TURNS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


def upright(stored: Raster, orientation: object) -> Raster:
    """`stored` turned as its TIFF or EXIF Orientation tag asks."""
    turn = _TURNS.get(orientation) if isinstance(orientation, int) else None
    return _Turned(stored, *turn) if turn else stored


def swaps_axes(orientation: object) -> bool:
    """Whether `upright` makes rows of the columns."""
    return orientation in (5, 6, 7, 8)


class _Turned(Raster):
    def __init__(self, stored: Raster, flip_rows: bool, flip_columns: bool, swap: bool) -> None:
        size, block = stored.bounds.shape, stored.block
        if swap:
            size, block = size[::-1], block[::-1]
        shape = (*stored.planes, *stored.shape_of(Box(0, 0, *size)))
        super().__init__(shape, stored.dtype, has_samples=stored.samples > 0, block=block)
        self._stored, self._flips, self._swap = stored, (flip_rows, flip_columns), swap

    def read(self, plane: Plane, box: Box) -> Array:
        y0, x0, y1, x1 = (box.x0, box.y0, box.x1, box.y1) if self._swap else box
        if self._flips[0]:
            y0, y1 = self._stored.height - y1, self._stored.height - y0
        if self._flips[1]:
            x0, x1 = self._stored.width - x1, self._stored.width - x0
        pixels = self._stored.read(plane, Box(y0, x0, y1, x1))
        pixels = np.flip(pixels, tuple(axis for axis in (0, 1) if self._flips[axis]))
        return np.ascontiguousarray(pixels.swapaxes(0, 1) if self._swap else pixels)
