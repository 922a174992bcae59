"""Convolution with the user's own kernel."""

from __future__ import annotations

from functools import lru_cache
from typing import ClassVar, Literal, Self

import numpy as np

from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.selecting import select
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.convolution.separable import parts
from napari_microprep.filters.convolution.weights import KernelParameter, Weights
from napari_microprep.filters.footprint.neighbourhood import (
    bands,
    centred,
    coarse_sums,
    has_nan,
    missing_pixels,
    occupied,
    reach_of,
)
from napari_microprep.filters.footprint.windows import Window, box_of, shape_of, within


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
        from napari_microprep.kernels.convolution import round_sums

        (weights, anchor), pixels, divisor = self._mirrored(), tile.pixels, self._divisor()
        is_mean = (weights / divisor).min() >= 0 and weights.sum() / divisor <= 1 + 1e-12
        clipped = np.zeros((0, 0) if is_mean or out.dtype.kind == "f" else out.shape, bool)
        missing = missing_pixels(pixels, tile.gaps)
        if missing is None and weights.ndim == 2:
            _correlate(pixels, weights, anchor, tile.index, out, divisor, clipped)
        else:
            for part, held, place in parts(pixels, tile.index, reach_of(weights, anchor)):
                if missing is None:
                    sums = _sums(pixels, weights, anchor, part)
                else:
                    sums = _sums_of_data(
                        pixels[held], missing[held], weights, anchor, within(part, held)
                    )
                round_sums(sums, divisor, out[place], clipped[place])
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
    if weights.ndim == 2:
        sums = np.empty(shape_of(window))
        _correlate(pixels, weights, anchor, window, sums)
        return sums
    sums = np.zeros(shape_of(window))
    term = np.empty(sums.shape[1:])
    for z, total in enumerate(sums, start=window[0].start - anchor[0]):
        for layer in np.flatnonzero(weights.any(axis=(1, 2))).tolist():
            plane = pixels[min(max(z + layer, 0), len(pixels) - 1)]
            _correlate(plane, weights[layer], anchor, window, term)
            with np.errstate(all="ignore"):
                total += term
    return sums


def _sums_of_data(
    pixels: Array, missing: Array, weights: Array, anchor: tuple[int, ...], window: Window
) -> Array:
    """As `_sums`, making up for what the `missing` pixels would have added. NaN stays NaN."""
    from napari_microprep.kernels.convolution import make_up

    known, own = ~missing, readonly_contiguous(pixels[window])
    sums = _sums(select(known, pixels, 0), weights, anchor, window)
    lost = _sums(np.ascontiguousarray(missing), weights, anchor, window)
    is_average = weights.min() >= 0 or weights.max() <= 0
    kept = _sums(known, weights, anchor, window) if is_average else np.zeros(sums.shape)
    make_up(*(each.reshape(-1) for each in (sums, lost, kept, own)))
    return select(own == own, sums, np.nan, sums) if has_nan(own) else sums
