"""Rank filters: the minimum, the maximum, their midpoint, and the median."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array
from napari_microprep.engine.steps.applying import nan_at
from napari_microprep.engine.steps.dask_step import DaskStep, through_dask
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.neighbourhood import (
    centred,
    edge_repeated,
    has_nan,
    surround,
)
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.morphology.steps import FootprintStep
from napari_microprep.filters.rank.percentiles import percentile_of

if TYPE_CHECKING:
    import dask.array as da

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
    handles_gaps = True

    def fill(self, tile: Tile, out: Array) -> None:
        if tile.gaps is not None:
            means = np.empty(out.shape, float)
            self.fill(
                replace(tile, pixels=nan_at(tile.pixels, tile.gaps).astype(float), gaps=None), means
            )
            out[...] = means if out.dtype.kind == "f" else as_dtype(np.floor(means), out.dtype)
            return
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

    radius_z: int = parameter(
        0,
        ge=0,
        le=50,
        label="Reach along Z",
        unit="slices",
        advanced=True,
        help="How many slices above and below take part, each with the same footprint.",
    )

    def depth(self) -> int:
        return self.radius_z

    def check(self, image: Image) -> None:
        if image.labels and self.radius_z:
            raise ValueError("labels are filtered slice by slice: set radius_z to 0")

    def fill(self, tile: Tile, out: Array) -> None:
        if not self.radius_z:
            median_into(tile.pixels, self.footprint, tile.window, out)
            return
        mask = np.stack([_centred_mask(self.footprint)] * (2 * self.radius_z + 1))
        median = partial(percentile_of, mask=mask, q=50)
        out[...] = through_dask(median, tile, self.margin(), depth=self.radius_z)


class Percentile(FootprintStep, DaskStep):
    """Give each pixel a percentile of the values near it.

    0 is the darkest value, 50 the median and 100 the brightest. No new grey level appears. The
    edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "percentile"
    per_channel: ClassVar[bool] = True

    q: float = parameter(
        50.0, ge=0, le=100, label="Percentile", unit="%", help="The share of darker values."
    )

    def transform(self, array: da.Array) -> da.Array:
        return percentile_of(array, _centred_mask(self.footprint), self.q)

    def fill(self, tile: Tile, out: Array) -> None:
        DaskStep.apply(self, tile, out)


class RemoveOutliers(FootprintStep):
    """Replace hot and dead pixels, and leave all others as they are.

    A pixel becomes the median of its neighbourhood if it differs from that by more than the
    threshold. The edge pixel is repeated beyond the image.
    """

    name: ClassVar[str] = "remove_outliers"
    per_channel: ClassVar[bool] = True
    on_labels = "refuse"

    threshold: float = parameter(
        50.0,
        ge=0,
        unit=GREY_LEVELS,
        help="How far a pixel may differ from the median. Keep it well above the noise.",
    )
    polarity: Literal["both", "bright", "dark"] = parameter(
        "both", label="Outliers", help="Replace bright (hot) pixels, dark (dead) ones, or both."
    )

    def fill(self, tile: Tile, out: Array) -> None:
        median_into(tile.pixels, self.footprint, tile.window, out)
        own = tile.pixels[tile.window.slices]
        high, low = np.maximum(own, out), np.minimum(own, out)
        with np.errstate(invalid="ignore", over="ignore"):
            if out.dtype.kind == "f":
                outliers = np.subtract(high, low, dtype=float) > self.threshold
            else:  # the difference of two signed numbers fits the unsigned type
                unsigned = f"u{out.itemsize}"
                outliers = high.view(unsigned) - low.view(unsigned) > int(self.threshold)
        if self.polarity != "both":
            outliers &= own == (high if self.polarity == "bright" else low)
        np.copyto(out, own, where=~outliers)


def _centred_mask(footprint: Footprint) -> Array:
    """Its anchor in the middle, and no larger than its reach."""
    mask = centred(footprint.mask, footprint.anchor)
    (y, x), (rows, columns) = np.array(mask.shape) // 2, footprint.reach
    return mask[y - rows : y + rows + 1, x - columns : x + columns + 1]


def median_into(pixels: Array, footprint: Footprint, window: Box, out: Array) -> None:
    """Fill `out` with the median of each pixel in `window`."""
    from napari_microprep.kernels.median import (
        MOST_FOR_VECTORS,
        square_median,
        suits_squares,
        vector_median,
    )

    side = len(footprint.mask)
    if footprint.anchor == (side // 2, side // 2) and suits_squares(footprint.mask, out):
        square_median(pixels, side, window.y0, window.x0, out)
        return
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
