"""Convolution with the user's own kernel."""

from __future__ import annotations

from functools import lru_cache
from typing import ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.steps.applying import nan_at
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.convolution.weights import KernelParameter, Weights
from napari_microprep.filters.footprint.neighbourhood import (
    bands,
    centred,
    coarse_sums,
    has_nan,
    occupied,
    reach_of,
)


class Convolve(Step):
    """Blur, sharpen or find edges with any kernel.

    True convolution: the kernel is mirrored. The edge pixel is repeated beyond the image.
    Integers are rounded and saturated, and the share clipped is reported.
    """

    name: ClassVar[str] = "convolve"
    title: ClassVar[str] = "Convolution"
    handles_gaps = True

    kernel: KernelParameter = parameter(
        help="The weights, row by row, such as '1 2 1; 2 4 2; 1 2 1', or a text file of them."
    )
    normalise: bool = parameter(
        False,
        help="Divide the weights by their sum, so that brightness is kept. "
        "Weights that sum to 0 are used as they are.",
    )

    def margin(self) -> tuple[int, int]:
        return reach_of(*self._mirrored())

    def display_range(self) -> Literal["same", "own"]:
        return "same" if np.isclose(np.sum(self.kernel) / self._divisor(), 1) else "own"

    def at_scale(self, scale: float) -> Self:
        weights = _as_array(self.kernel)
        anchor = weights.shape[0] // 2, weights.shape[1] // 2
        merged = centred(*coarse_sums(weights, anchor, scale))
        # An edge kernel would cancel out. Kept whole, it shows the edges of the coarse level.
        cancels = np.abs(merged).sum() < np.abs(weights).sum() / 2
        return self if cancels else self.changed(kernel=merged)

    def apply(self, tile: Tile, out: Array) -> None:
        from napari_microprep.kernels.convolution import correlate

        weights, anchor = self._mirrored()
        used, pixels, divisor = occupied(weights), tile.pixels, self._divisor()
        first = tile.window.shifted(used.y0 - anchor[0], used.x0 - anchor[1])
        weights, own = weights[used.slices], pixels[tile.window.slices]
        is_mean = (weights / divisor).min() >= 0 and weights.sum() / divisor <= 1 + 1e-12
        clipped = np.zeros((0, 0) if is_mean or out.dtype.kind == "f" else out.shape, bool)
        holes = None
        if tile.gaps is not None or has_nan(pixels):
            values = nan_at(pixels, tile.gaps)
            holes, own = _Holes(values), values[tile.window.slices]
        for rows in bands(out.shape, 2 * int(np.count_nonzero(weights))):
            y, x = first.y0 + rows.start, first.x0
            if holes is None:
                correlate(pixels, weights, y, x, out[rows], divisor, clipped[rows])
            else:
                with np.errstate(all="ignore"):
                    sums = holes.sums(weights, y, x, own[rows]) / divisor
                    out[rows] = as_dtype(sums, out.dtype)
                    if clipped.size:
                        clipped[rows] = np.abs(out[rows] - sums) > 0.5
        tile.report("were clipped", clipped if clipped.size else None)

    def _mirrored(self) -> tuple[Array, tuple[int, int]]:
        """The weights as they lie on the image, and their anchor."""
        weights = _as_array(self.kernel)[::-1, ::-1]
        return weights, ((weights.shape[0] - 1) // 2, (weights.shape[1] - 1) // 2)

    def _divisor(self) -> float:
        weights = _as_array(self.kernel)
        total = float(weights.sum())
        return total if self.normalise and abs(total) > 1e-9 * np.abs(weights).sum() else 1.0


@lru_cache(maxsize=2)  # every tile asks several times
def _as_array(kernel: Weights) -> Array:
    return readonly_contiguous(np.array(kernel))


class _Holes:
    """Pixels with NaN among them."""

    def __init__(self, pixels: Array) -> None:
        absent = np.isnan(pixels)
        self._parts = np.where(absent, 0, pixels), absent.view(np.uint8), (~absent).view(np.uint8)

    def sums(self, weights: Array, top: int, left: int, own: Array) -> Array:
        """The weighted sums for the pixels `own`, making up for what NaN would have added."""
        from napari_microprep.kernels.convolution import correlate

        sums, lost, kept = totals = np.empty((3, *own.shape))
        for part, total in zip(self._parts, totals, strict=True):
            correlate(part, weights, top, left, total)
        mended = sums + lost * own  # a missing neighbour counts as the pixel itself: no false edge
        if weights.min() >= 0 or weights.max() <= 0:  # an average, of the neighbours there are
            mended = np.where(kept != 0, sums / kept * (kept + lost), mended)
        return np.where(np.isnan(own), np.nan, np.where(lost != 0, mended, sums))
