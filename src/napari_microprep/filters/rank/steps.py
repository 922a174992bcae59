"""Rank filters: the minimum, the maximum, their midpoint, and the median."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.raster import Array
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.step import ImageLike
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint, FootprintLike
from napari_microprep.filters.footprint.neighbourhood import edge_repeated, has_nan, surround
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.morphology.steps import FootprintStep

BLOCK_SIDE = 192
"""The histogram works in blocks, so that it has few distinct values to count."""


class Minimum(FootprintStep):
    """Give each pixel the darkest value near it.

    The same as one erosion.
    """

    name: ClassVar[str] = "minimum"

    def fill(self, tile: Tile, out: Array) -> None:
        eroded(tile.pixels, self.footprint, tile.window, out)


class Maximum(FootprintStep):
    """Give each pixel the brightest value near it.

    The same as one dilation, so the footprint is mirrored.
    """

    name: ClassVar[str] = "maximum"

    def fill(self, tile: Tile, out: Array) -> None:
        dilated(tile.pixels, self.footprint, tile.window, out)


class Midpoint(FootprintStep):
    """Average the darkest and the brightest value nearby.

    The mean of the minimum and maximum filters; integers are rounded down.
    """

    name: ClassVar[str] = "midpoint"

    def fill(self, tile: Tile, out: Array) -> None:
        low = eroded(tile.pixels, self.footprint, tile.window, out)
        high = dilated(tile.pixels, self.footprint, tile.window)
        # Neither form can overflow, as the sum would.
        if out.dtype.kind == "f":
            opposite = low == -high
            with np.errstate(invalid="ignore"):
                np.add(low / 2, high / 2, out=out)
            out[opposite] = 0  # for infinities too
        elif out.dtype.kind == "b":
            out &= high
        else:
            np.add(low & high, (low ^ high) >> 1, out=out)


class Median(FootprintStep):
    """Remove speckle and keep edges sharp.

    Each pixel takes the middle value near it; of an even number of values, the upper middle one,
    so no new grey level appears. The edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "median"
    per_channel: ClassVar[bool] = True

    def fill(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.median import MOST_FOR_VECTORS, vector_median

        pixels, window, footprint = tile.pixels, tile.window, self.footprint
        small = np.count_nonzero(footprint.mask) <= MOST_FOR_VECTORS[out.itemsize]
        if small and not has_nan(pixels):
            vector_median(pixels, footprint.offsets(), window.y0, window.x0, out)
            return
        # Setting up a row costs the footprint's area, so rows must be long beside it.
        columns = max(BLOCK_SIDE * (4 if out.itemsize <= 2 else 1), 2 * footprint.reach[1])
        for part in Box(0, 0, *out.shape).split(BLOCK_SIDE, columns):
            check_cancelled()
            block = part.shifted(window.y0, window.x0)
            if small and not has_nan(pixels[surround(pixels, block, footprint.reach).slices]):
                result = np.empty(block.shape, out.dtype)
                vector_median(pixels, footprint.offsets(), block.y0, block.x0, result)
            else:
                result = _by_histogram(pixels, footprint, block)
            out[part.slices] = result


def _by_histogram(pixels: Array, footprint: Footprint, block: Box) -> Array:
    from napari_microprep.kernels.median import histogram_median

    padded, mask = edge_repeated(pixels, block, footprint.mask, footprint.anchor)
    return histogram_median(padded, mask, pixels[block.slices])


def minimum(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The darkest value under the footprint: one `erosion`, whose parameters it shares.

    Examples
    --------
    >>> minimum([[5, 5, 1, 5, 5]], "square:3")
    array([[5, 1, 1, 1, 5]])
    """
    return Minimum.create(footprint=footprint, roi=roi).run(image, rgb)


def maximum(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The brightest value under the mirrored footprint: one `dilation`, with its parameters.

    Examples
    --------
    >>> maximum([[0, 0, 9, 0, 0]], "square:3")
    array([[0, 9, 9, 9, 0]])
    """
    return Maximum.create(footprint=footprint, roi=roi).run(image, rgb)


def midpoint(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The mean of `minimum` and `maximum`, with their parameters. Integers are rounded down.

    Examples
    --------
    >>> midpoint([[0, 0, 9, 9]], "square:3")
    array([[0, 4, 4, 9]])
    """
    return Midpoint.create(footprint=footprint, roi=roi).run(image, rgb)


def median(
    image: ImageLike,
    footprint: FootprintLike,
    *,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """The middle value under the footprint; of an even number, the upper middle one.

    The edge pixel is repeated beyond the image. NaN takes no part, and stays NaN.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    footprint
        An object from `footprints`, a 2-D array of zeros and ones, or text such as ``"disk:3"``.
    roi
        Change only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> median([[1, 9, 1, 5, 5]], "square:3")
    array([[1, 1, 5, 5, 5]])
    """
    return Median.create(footprint=footprint, roi=roi).run(image, rgb)
