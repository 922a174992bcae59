"""A percentile of each neighbourhood, by the kernel that suits the footprint."""

from __future__ import annotations

from functools import partial

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.filters.footprint.as_rows import by_rows
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.neighbourhood import edge_repeated, missing_pixels
from napari_microprep.filters.footprint.windows import Window, box_of

BLOCK_SIDE = 192
"""The histogram works in blocks, so that it has few distinct values to count."""


def percentile_into(
    q: float, pixels: Array, footprint: Footprint, window: Window, out: Array, gaps: Array | None
) -> None:
    """Fill `out` with the value at rank ``floor(n * q / 100)`` of the n neighbours with data."""
    gaps = missing_pixels(pixels, gaps)
    if len(window) == 3:
        by_rows(partial(_in_plane, q), pixels, footprint, window, out, gaps)
    else:
        _in_plane(q, pixels, footprint, window, out, gaps)


def _in_plane(
    q: float, pixels: Array, footprint: Footprint, window: Window, out: Array, gaps: Array | None
) -> None:
    from napari_microprep.kernels import median, squares

    mask, box = footprint.mask, box_of(window)
    if q == 50 and footprint.square_side in squares.SIDES:
        squares.square_filter("median", pixels, footprint.square_side, box[:2], out, gaps)
        return
    if median.suits_vectors(mask, out):
        median.vector_percentile(pixels, gaps, footprint.offsets(), q, box.y0, box.x0, out)
        return
    # Setting up a row costs the footprint's area, so rows must be long beside it.
    columns = max(BLOCK_SIDE * (4 if out.itemsize <= 2 else 1), 2 * footprint.reach[1])
    for part in Box(0, 0, *out.shape).split(max(BLOCK_SIDE, footprint.reach[0]), columns):
        check_cancelled()
        block = part.shifted(box.y0, box.x0)
        padded, used = edge_repeated(pixels, block, mask, footprint.anchor)
        missing = None if gaps is None else edge_repeated(gaps, block, mask, footprint.anchor)[0]
        own = pixels[block.slices]
        out[part.slices] = median.histogram_percentile(padded, missing, used, q, own)
