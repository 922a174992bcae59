"""Run a 2-D filter on a volume.

With the slices of a slab laid one below the other, a 3-D footprint is a tall 2-D one: its layers
lie a slice's height apart. So the kernels for planes serve volumes as they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.windows import Window, box_of, padding, surround

PlaneFilter = Callable[[Array, Footprint, Window, Array, Array | None], Any]
"""Takes pixels, a footprint, a window, the place for the result, and gaps."""

# The rows that a kernel keeps must fit the cache, and it keeps those of several slices.
_BLOCK_ROWS, _BLOCK_BYTES = 256, 1024


def by_rows(
    function: PlaneFilter,
    pixels: Array,
    footprint: Footprint,
    window: Window,
    out: Array,
    gaps: Array | None = None,
    *,
    outside: Any = None,
) -> None:
    """Fill `out`. Beyond the slab lies the value `outside`, or with None the nearest voxel."""
    reaches, box, count = footprint.reaches, box_of(window), len(out)
    height, width = box.shape
    rows = _even_part(height, max(_BLOCK_ROWS, 4 * reaches[1]))
    columns = _even_part(width, max(_BLOCK_BYTES // out[0, 0, :1].nbytes, 8 * reaches[2]))
    pitch = rows + 2 * reaches[1]
    tall, top = _as_rows(footprint, pitch), reaches[0] * pitch + reaches[1]
    for place in Box(0, 0, height, width).split(rows, columns):
        check_cancelled()
        part = place.shifted(box.y0, box.x0)
        block = window[0], slice(part.y0, part.y0 + rows), slice(part.x0, part.x1)
        held = surround(pixels, block, reaches)
        widths = padding(block, reaches, held)[:2]
        flat = _laid_out(pixels[held], widths, outside)
        flat_gaps = None if gaps is None else _laid_out(gaps[held], widths, None)
        result = np.empty((count * pitch, place.shape[1], *out.shape[3:]), out.dtype)
        used, left = (count - 1) * pitch + rows, part.x0 - held[2].start
        where = slice(top, top + used), slice(left, left + place.shape[1])
        function(flat, tall, where, result[:used], flat_gaps)
        slices = result.reshape(count, pitch, *result.shape[1:])
        out[:, *place.slices] = slices[:, : place.shape[0]]


def _even_part(length: int, most: int) -> int:
    return math.ceil(length / math.ceil(length / most))


def _laid_out(slab: Array, widths: list[tuple[int, int]], outside: Any) -> Array:
    widths = widths + [(0, 0)] * (slab.ndim - 2)
    if outside is None:
        padded = np.pad(slab, widths, "edge")
    else:
        padded = np.pad(slab, widths, constant_values=outside)
    return np.ascontiguousarray(padded).reshape(-1, *padded.shape[2:])


@lru_cache(maxsize=8)
def _as_rows(footprint: Footprint, pitch: int) -> Footprint:
    mask = footprint.centred_mask()
    layers, rows, columns = mask.shape
    tall = np.pad(mask, [(0, 0), (0, pitch - rows), (0, 0)]).reshape(-1, columns)
    return Footprint.unchecked(tall, (layers // 2 * pitch + rows // 2, columns // 2))
