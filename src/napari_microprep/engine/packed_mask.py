"""A mask of any size, compressed so that it fits in memory, in a recipe and in a file's record."""

from __future__ import annotations

import base64
import binascii
import math
import zlib
from functools import reduce
from itertools import cycle
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.raster import Array, Plane, Raster, channel_of

SIDE = 1024
"""Of a cell. It is part of the stored format."""
_NONE, _ALL = "0", "1"


class PackedMask(Raster):
    """Each cell, plane by plane and row by row, is "0", "1", or its bits, deflated, in base 64."""

    def __init__(self, shape: tuple[int, ...], cells: tuple[str, ...]) -> None:
        super().__init__(shape, bool, has_samples=False, block=(SIDE, SIDE))
        self.cells = cells
        self._grid = (*self.planes, math.ceil(self.height / SIDE), math.ceil(self.width / SIDE))
        if len(cells) != math.prod(self._grid):
            raise ValueError(f"a mask of shape {shape} cannot have {len(cells)} cells")

    @classmethod
    def of(cls, raster: Raster) -> PackedMask:
        """Where `raster` is not 0, as it is now."""
        if isinstance(raster, PackedMask):
            return raster
        cells = map_tiles(packed_cell, raster, label="Reading the mask", shape=(SIDE, SIDE))
        return cls((*raster.planes, raster.height, raster.width), tuple(cells))

    @classmethod
    def from_data(cls, data: Any) -> PackedMask:
        """Read what `to_data` returns."""
        try:
            shape, cells = tuple(map(int, data["shape"])), tuple(map(str, data["cells"]))
        except (LookupError, TypeError, ValueError, OverflowError):
            shape = cells = ()
        if len(shape) < 2 or min(shape) < 1:
            raise ValueError("a stored mask needs its shape and its cells")
        return cls(shape, cells)

    def to_data(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "cells": list(self.cells)}

    def any(self) -> bool:
        return any(cell != _NONE for cell in self.cells)

    def occupied(self) -> Box | None:
        """The box around all that is marked in any plane; None if nothing is."""
        boxes = []
        for cell, text in zip(cycle(self.bounds.split(SIDE, SIDE)), self.cells):
            mask = np.broadcast_to(_unpacked(text, cell, cell), cell.shape)
            if text != _NONE and mask.any():
                rows, columns = (np.flatnonzero(mask.any(axis)).tolist() for axis in (1, 0))
                boxes.append(
                    Box(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1).shifted(*cell[:2])
                )
        return reduce(Box.__or__, boxes) if boxes else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PackedMask) and self.to_data() == other.to_data()

    def __hash__(self) -> int:
        return hash((self.shape, self.cells))

    def read(self, plane: Plane, box: Box) -> Array:
        out = self.empty(box)
        for part in box.split(SIDE, SIDE):
            cell = part.snapped(SIDE, SIDE) & self.bounds
            index = np.ravel_multi_index((*plane, cell.y0 // SIDE, cell.x0 // SIDE), self._grid)
            out[part.within(box).slices] = _unpacked(self.cells[int(index)], cell, part)
        return out


def packed_cell(pixels: Array, plane: Plane, box: Box) -> str:
    """The text of one cell of a `PackedMask`."""
    mask = np.abs(channel_of(pixels, 0)) > 0 if pixels.dtype.kind == "f" else channel_of(pixels, 0)
    if not mask.any() or mask.all():
        return _ALL if mask.flat[0] else _NONE
    return base64.b64encode(zlib.compress(np.packbits(mask, axis=1).tobytes())).decode()


def _unpacked(text: str, cell: Box, part: Box) -> Array | bool:
    if text in (_NONE, _ALL):
        return text == _ALL
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(text), SIDE * SIDE)
        bits = np.frombuffer(data, np.uint8).reshape(cell.shape[0], math.ceil(cell.shape[1] / 8))
    except (binascii.Error, zlib.error, ValueError):
        raise ValueError("a stored mask is damaged") from None
    rows, columns = part.within(cell).slices
    return np.unpackbits(bits[rows], axis=1)[:, columns].view(bool)
