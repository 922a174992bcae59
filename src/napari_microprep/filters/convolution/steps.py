"""Convolution with the user's own kernel."""

from __future__ import annotations

from functools import lru_cache
from typing import ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.selecting import select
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
from napari_microprep.filters.footprint.windows import Window, box_of


class Convolve(Step):
    """Blur, sharpen or find edges with any kernel.

    True convolution: the kernel is mirrored. The edge pixel is repeated beyond the image.
    Integers are rounded and saturated, and the share clipped is reported.
    """

    name: ClassVar[str] = "convolve"
    title: ClassVar[str] = "Convolution"
    handles_gaps = True

    kernel: KernelParameter = parameter(
        help="The weights, row by row, such as '1 2 1; 2 4 2; 1 2 1', or a text file of them. "
        "A 3-D kernel works in the volume."
    )
    normalise: bool = parameter(
        False,
        help="Divide the weights by their sum, so that brightness is kept. "
        "Weights that sum to 0 are used as they are.",
    )

    def margin(self) -> tuple[int, int]:
        rows, columns = reach_of(*self._mirrored())[-2:]
        return rows, columns

    def depth(self) -> int:
        weights, anchor = self._mirrored()
        return reach_of(weights, anchor)[0] if weights.ndim == 3 else 0

    def fitted(self, image: Image) -> Self:
        if _as_array(self.kernel).ndim == 3 and not self.depth():
            return self.changed(kernel=self.kernel[len(self.kernel) // 2])
        return self

    def display_range(self) -> Literal["same", "own"]:
        return "same" if np.isclose(np.sum(self.kernel) / self._divisor(), 1) else "own"

    def at_scale(self, scale: float) -> Self:
        weights = _as_array(self.kernel)
        anchor = tuple(length // 2 for length in weights.shape)
        merged = centred(*coarse_sums(weights, anchor, scale))
        # An edge kernel would cancel out. Kept whole, it shows the edges of the coarse level.
        cancels = np.abs(merged).sum() < np.abs(weights).sum() / 2
        return self if cancels else self.changed(kernel=merged)

    def apply(self, tile: Tile, out: Array) -> None:
        (weights, anchor), pixels, divisor = self._mirrored(), tile.pixels, self._divisor()
        is_mean = (weights / divisor).min() >= 0 and weights.sum() / divisor <= 1 + 1e-12
        clipped = np.zeros((0, 0) if is_mean or out.dtype.kind == "f" else out.shape, bool)
        has_holes = tile.gaps is not None or has_nan(pixels)
        if has_holes or weights.ndim == 3:
            with np.errstate(all="ignore"):
                if has_holes:
                    sums = _sums_of_data(nan_at(pixels, tile.gaps), weights, anchor, tile.index)
                else:
                    sums = _sums(pixels, weights, anchor, tile.index)
                sums /= divisor
                out[...] = as_dtype(sums, out.dtype)
                if clipped.size:
                    clipped[...] = np.abs(out - sums) > 0.5
        else:
            _correlate(pixels, weights, anchor, tile.index, out, divisor, clipped)
        tile.report("were clipped", clipped if clipped.size else None)

    def _mirrored(self) -> tuple[Array, tuple[int, ...]]:
        """The weights as they lie on the image, and their anchor."""
        weights = np.flip(_as_array(self.kernel))
        return weights, tuple((length - 1) // 2 for length in weights.shape)

    def _divisor(self) -> float:
        weights = _as_array(self.kernel)
        total = float(weights.sum())
        return total if self.normalise and abs(total) > 1e-9 * np.abs(weights).sum() else 1.0


@lru_cache(maxsize=2)  # every tile asks several times
def _as_array(kernel: Weights) -> Array:
    return readonly_contiguous(np.array(kernel))


def _correlate(
    pixels: Array,
    weights: Array,
    anchor: tuple[int, ...],
    window: Window,
    out: Array,
    divisor: float = 1.0,
    clipped: Array | None = None,
) -> None:
    from napari_microprep.kernels.convolution import correlate

    used = occupied(weights)
    first = box_of(window).shifted(used.y0 - anchor[-2], used.x0 - anchor[-1])
    for rows in bands(out.shape, 2 * int(np.count_nonzero(weights))):
        marks = None if clipped is None else clipped[rows]
        y, x = first.y0 + rows.start, first.x0
        correlate(pixels, weights[used.slices], y, x, out[rows], divisor, marks)


def _sums(pixels: Array, weights: Array, anchor: tuple[int, ...], window: Window) -> Array:
    """The weighted sums in float64. Those in a volume add up those under each layer of weights."""
    sums = np.zeros(pixels[window].shape)
    if weights.ndim == 2:
        _correlate(pixels, weights, anchor, window, sums)
        return sums
    term = np.empty(sums.shape[1:])
    for z, total in enumerate(sums, start=window[0].start - anchor[0]):
        for layer in np.flatnonzero(weights.any(axis=(1, 2))).tolist():
            plane = pixels[min(max(z + layer, 0), len(pixels) - 1)]
            _correlate(plane, weights[layer], anchor, window, term)
            total += term
    return sums


def _sums_of_data(values: Array, weights: Array, anchor: tuple[int, ...], window: Window) -> Array:
    """As `_sums`, making up for what the NaN among `values` would have added."""
    absent, own = np.isnan(values), values[window]
    parts = select(~absent, values, 0), absent.view(np.uint8), (~absent).view(np.uint8)
    sums, lost, kept = (_sums(part, weights, anchor, window) for part in parts)
    near = np.unravel_index(np.flatnonzero(lost != 0), lost.shape)
    some, lost, kept = sums[near], lost[near], kept[near]
    mended = some + lost * own[near]  # a missing neighbour counts as the pixel: no false edge
    if weights.min() >= 0 or weights.max() <= 0:  # an average, of the neighbours there are
        mended = np.where(kept != 0, some / kept * (kept + lost), mended)
    sums[near] = mended
    return select(~absent[window], sums, np.nan, sums)
