"""Ever coarser copies of an image, each half as wide and high as the one before."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.raster import Array, Derived, Plane, Raster

if TYPE_CHECKING:
    from napari_microprep.engine.image import Image

LARGE_SIDE = 4096
"""An image with a longer side than this gets a pyramid."""
COARSEST_SIDE = 1024
_BLOCK_BYTES = 1 << 19


def is_large(raster: Raster) -> bool:
    """Whether viewing `raster` calls for a pyramid."""
    return max(raster.height, raster.width) > LARGE_SIDE


def level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """Rows and columns of the levels below full resolution: one at least, unless it is a pixel."""
    sizes: list[tuple[int, int]] = []
    while max(height, width) > (COARSEST_SIDE if sizes else 1):
        height, width = halved_box(Box(0, 0, height, width)).shape
        sizes.append((height, width))
    return sizes


def holds_labels(image: Image) -> bool:
    """Whether the values name classes, so that their mean would name a wrong one."""
    return image.labels or image.dtype.kind == "b"


def halved_box(box: Box) -> Box:
    """Where the pixels of `box`, which starts on even coordinates, lie on the next level."""
    return Box(*(-(-edge // 2) for edge in box))


def halve(pixels: Array, *, labels: bool = False) -> Array:
    """One pixel for each 2 x 2 of the first two axes; an odd last row or column stands alone.

    It is their mean, leaving out NaN, with halves rounded up. For `labels` and bool it is the
    first of the four, which invents no class and favours none.
    """
    if labels or pixels.dtype.kind == "b":
        return np.ascontiguousarray(pixels[::2, ::2])
    height, width = halved_box(Box(0, 0, *pixels.shape[:2])).shape
    out = np.empty((height, width, *pixels.shape[2:]), pixels.dtype)
    narrow = pixels.dtype.kind in "iu" and pixels.dtype.itemsize < 8
    mean = _integer_mean if narrow else _float_mean
    rows = max(_BLOCK_BYTES // (2 * pixels[0].nbytes), 1)  # keeps the sums in the cache
    for y in range(0, height, rows):
        block = pixels[2 * y : 2 * (y + rows)]
        if len(block) % 2:
            block = np.concatenate([block, block[-1:]])
        if block.shape[1] % 2:
            block = np.concatenate([block, block[:, -1:]], axis=1)
        out[y : y + rows] = mean(block)
    return out


def _integer_mean(block: Array) -> Array:
    wide = np.dtype(f"{block.dtype.kind}{2 * block.dtype.itemsize}")
    total = _add_columns(np.add(block[::2], block[1::2], dtype=wide))
    total += 2
    total >>= 2
    return total


def _float_mean(block: Array) -> Array:
    # Quartered first, so that the sum of large values cannot overflow.
    quarters = np.multiply(block, 0.25, dtype=np.result_type(block.dtype, np.float32))
    with np.errstate(invalid="ignore"):
        mean = _add_columns(quarters[::2] + quarters[1::2])
        if np.isnan(mean).any():
            known = ~np.isnan(quarters)
            quarters[~known] = 0
            count = _add_columns(np.add(known[::2], known[1::2], dtype=np.float32))
            mean = _add_columns(quarters[::2] + quarters[1::2]) / (count / 4)
    return as_dtype(mean, block.dtype)


def _add_columns(rows: Array) -> Array:
    if rows.ndim == 2:
        return rows[:, ::2] + rows[:, 1::2]
    # NumPy is slow on a short last axis.
    out = np.empty_like(rows[:, ::2])
    for sample in range(rows.shape[2]):
        np.add(rows[:, ::2, sample], rows[:, 1::2, sample], out=out[..., sample])
    return out


class Halved(Derived):
    """The next level of `source`, computed as it is read."""

    def __init__(self, source: Raster, *, labels: bool = False) -> None:
        super().__init__(source, size=halved_box(source.bounds).shape)
        self.block = halved_box(Box(0, 0, *source.block)).shape
        self.labels = labels

    def needs(self, box: Box) -> Box:
        return Box(*(2 * edge for edge in box)) & self.source.bounds

    def read(self, plane: Plane, box: Box) -> Array:
        return halve(self.source.read(plane, self.needs(box)), labels=self.labels)
