"""Make an image's gaps small enough to be saved in its record."""

from __future__ import annotations

from contextlib import closing
from functools import partial

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.execution.job import without_counts
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.engine.packed_mask import SIDE, PackedMask, packed_cell
from napari_microprep.engine.raster import Array, Plane, Raster

SMALL_BYTES = 1 << 20
"""Up to here, storing the gaps costs less than computing the image again to see if it is needed."""
MAX_BYTES = 24 << 20


def with_stored_gaps(image: Image) -> Image:
    """`image` with its gaps as a `PackedMask`, or without any if its no-data value will do."""
    if image.gaps is None:
        return image
    with without_counts():
        packed = _pack(image.gaps)
        if image.nodata is None and packed is not None and not packed.any():
            return image.replace(gaps=None)
        is_small = packed is not None and sum(map(len, packed.cells)) <= SMALL_BYTES
        if not is_small and image.nodata is not None and _value_will_do(image):
            return image.replace(gaps=None)
    if packed is None:
        raise ValueError(
            f"the pixels of {image.name} that hold no data are too scattered to be saved (the "
            f"limit is {MAX_BYTES >> 20} MB, compressed): save it in parts, or mark them with NaN"
        )
    return image.replace(gaps=packed)


def _pack(gaps: Raster) -> PackedMask | None:
    """None as soon as it outgrows the limit."""
    cells, size = [], 0
    with closing(
        map_tiles(packed_cell, gaps, label="Finding the gaps", shape=(SIDE, SIDE))
    ) as found:
        for cell in found:
            cells.append(cell)
            size += len(cell) + 4  # with the quotes and the comma of JSON
            if size > MAX_BYTES:
                return None
    return PackedMask(gaps.shape, tuple(cells))


def _value_will_do(image: Image) -> bool:
    coverage = image.coverage
    agree = partial(_agree, coverage)
    tiles = map_tiles(
        agree, image.raster, label="Checking the gaps", small_results=coverage.worker_readable
    )
    with closing(tiles):
        return all(tiles)


def _agree(coverage: Coverage, pixels: Array, plane: Plane, box: Box) -> bool:
    gaps, by_value = (c.declared(pixels, plane, box) for c in (coverage, Coverage(coverage.value)))
    if gaps is None or by_value is None:
        return gaps is by_value
    return bool(np.array_equal(gaps, by_value))
