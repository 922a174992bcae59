"""Delineation: removing the halo of middle greys between phases."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.steps.parameters import GREY_LEVELS, MAX_ITERATIONS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.delineation.auto_threshold import suggest_threshold
from napari_microprep.filters.footprint.model import Footprint, FootprintParameter
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded


class Delineate(Step):
    """Remove the halo of middle greys where two phases meet.

    Wherever the brightest and darkest pixels of a neighbourhood differ by at least the
    threshold, the pixel takes whichever of the two is nearer; a tie goes to the brighter.
    The method is King and Schneider's (1993).
    """

    name: ClassVar[str] = "delineate"

    threshold: Annotated[float, Field(ge=0)] | Literal["auto"] = parameter(
        40.0,
        unit=GREY_LEVELS,
        help="The minimum contrast within a neighbourhood that counts as an edge. Keep it above "
        "the noise and below the step between phases; auto estimates it from the image.",
    )
    footprint: FootprintParameter = parameter(
        "square:3", advanced=True, help="The neighbourhood. Make it as wide as the halo."
    )
    iterations: int = parameter(
        1,
        ge=1,
        le=MAX_ITERATIONS,
        advanced=True,
        help="How many times the filter runs. More passes clear a wider halo.",
    )

    def margin(self) -> tuple[int, int]:
        rows, columns = self.footprint.reach
        return rows * self.iterations, columns * self.iterations

    def prepare(self, image: Image) -> float:
        if self.threshold != "auto":
            return self.threshold
        threshold = suggest_threshold(image, self.footprint)
        chose("threshold", threshold, f"Suggested threshold: {threshold:g}")
        return threshold

    def at_scale(self, scale: float) -> Self:
        # A halo narrower than a coarse pixel cannot be seen, and the footprint shrinks to nothing.
        halo_shows = scale <= 2 * max(self.margin())
        return self if halo_shows else self.changed(footprint="square:1")

    def apply(self, tile: Tile, out: Array) -> None:
        pixels, box = tile.pixels, tile.box
        if out.dtype == bool:
            pixels, out = pixels.view(np.uint8), out.view(np.uint8)
        threshold = _as_difference(tile.state, out.dtype)
        if threshold is None:
            out[...] = pixels[tile.window.slices]
            return
        rows, columns = self.footprint.reach
        for remaining in reversed(range(self.iterations)):
            wanted = tile.target.grown(rows * remaining, columns * remaining) & box
            result = np.empty(wanted.shape, out.dtype) if remaining else out
            _delineate_once(pixels, self.footprint, wanted.within(box), threshold, result)
            pixels, box = readonly_contiguous(result), wanted


def _as_difference(threshold: float, dtype: np.dtype[Any]) -> Any:
    """The least difference of two pixels that reaches `threshold`; None if none can."""
    if dtype.kind == "f":
        if threshold > float(np.finfo(dtype).max):
            return None
        rounded = dtype.type(threshold)
        return rounded if float(rounded) >= threshold else np.nextafter(rounded, dtype.type("inf"))
    unsigned = np.dtype(f"u{dtype.itemsize}")
    return unsigned.type(math.ceil(threshold)) if threshold <= np.iinfo(unsigned).max else None


def _delineate_once(
    pixels: Array, footprint: Footprint, window: Box, threshold: Any, out: Array
) -> None:
    from napari_microprep.kernels import delineation

    if footprint.is_3x3:
        delineation.delineate_3x3(pixels, window.y0, window.x0, threshold, out)
        return
    # Dilation mirrors its footprint, but both extremes must come from one neighbourhood.
    lows, highs = eroded(pixels, footprint, window), dilated(pixels, footprint.mirrored(), window)
    delineation.snap(pixels, window.y0, window.x0, lows, highs, threshold, out)
