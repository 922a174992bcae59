"""Delineation: removing the halo of middle greys between phases."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.engine.steps.parameters import GREY_LEVELS, MAX_ITERATIONS, parameter
from napari_microprep.engine.steps.step import Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.delineation.auto_threshold import suggest_threshold
from napari_microprep.filters.footprint.model import Footprint, FootprintParameter
from napari_microprep.filters.footprint.windows import Window, shape_of, surround, within
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded
from napari_microprep.filters.volume_parameter import volume_parameter


class Delineate(Step):
    """Remove the halo of middle greys where two phases meet.

    Wherever the brightest and darkest pixels of a neighbourhood differ by at least the
    threshold, the pixel takes whichever of the two is nearer; a tie goes to the brighter.
    The method is King and Schneider's (1993).
    """

    name: ClassVar[str] = "delineate"
    handles_gaps = True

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
    volume: bool = volume_parameter("A square then stands for a cube, and a disk for a ball.")

    def check(self, image: Image) -> None:
        image.is_volume(self.volume)

    def fitted(self, image: Image) -> Self:
        footprint = self.footprint.in_volume() if self.volume else self.footprint
        return self.model_copy(update={"footprint": footprint.fitted(image.voxel), "volume": False})

    def depth(self) -> int:
        return self.footprint.depth * self.iterations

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
        pixels, gaps, window = tile.pixels, tile.gaps, tile.index
        if out.dtype == bool:
            pixels, out = pixels.view(np.uint8), out.view(np.uint8)
        threshold = _as_difference(tile.state, out.dtype)
        if threshold is None:
            out[...] = pixels[window]
            return
        for remaining in reversed(range(self.iterations)):
            wanted = surround(pixels, window, self.footprint.reaches, remaining)
            result = np.empty(shape_of(wanted), out.dtype) if remaining else out
            _delineate_once(pixels, gaps, self.footprint, wanted, threshold, result)
            pixels, window = readonly_contiguous(result), within(window, wanted)
            gaps = None if gaps is None else gaps[wanted]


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
    pixels: Array,
    gaps: Array | None,
    footprint: Footprint,
    window: Window,
    threshold: Any,
    out: Array,
) -> None:
    from napari_microprep.kernels import delineation

    corner, is_plane = [part.start for part in window], len(window) == 2
    if footprint.is_3x3 and gaps is None and (is_plane or out.dtype.kind != "f"):
        kernel = delineation.delineate_3x3 if is_plane else delineation.delineate_3x3x3
        kernel(pixels, *corner, threshold, out)
        return
    # Dilation mirrors its footprint, but both extremes must come from one neighbourhood.
    lows = eroded(pixels, footprint, window, gaps=gaps)
    highs = dilated(pixels, footprint.mirrored(), window, gaps=gaps)
    planes = pixels[np.newaxis] if is_plane else pixels[window[0]]
    slabs = (each.reshape(-1, *out.shape[-2:]) for each in (lows, highs, out))
    for plane, low, high, result in zip(planes, *slabs, strict=True):
        delineation.snap(plane, *corner[-2:], low, high, threshold, result)
