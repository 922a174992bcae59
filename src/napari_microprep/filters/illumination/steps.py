"""Take a background out of an image."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, get_args

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, channel_of
from napari_microprep.engine.roi import Roi
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import ImageLike, Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.illumination.background import Background, centres
from napari_microprep.filters.illumination.cache import cached
from napari_microprep.filters.illumination.estimators.measured import measured_background
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.parameter import BackgroundParameter, background_for

Method = Literal["subtract", "divide", "negative"]
METHODS: tuple[Method, ...] = get_args(Method)
CLIPPED = "were clipped"
UNLIT = "have a background near 0 or without data, and were left uncorrected"
NEAR_ZERO = 1e-3
"""The share of its mean below which a background is not divided by."""


def _as_offset(value: Any) -> float | str:
    if isinstance(value, str) and value.strip().lower() in ("zero", "mean"):
        return value.strip().lower()
    try:
        number = float(value) if isinstance(value, Real | str) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or isinstance(value, bool):
        raise ValueError(f"offset must be a number, zero or mean, not {value!r}")
    return number


Offset = Annotated[
    float | Literal["zero", "mean"], PlainValidator(_as_offset), PlainSerializer(lambda v: v)
]


@dataclass(frozen=True)
class Correction:
    """All that correcting any pixel of one image takes. Keys are planes ending in the colour."""

    background: Background
    image: Layout
    method: Method
    white: float
    levels: dict[Plane, float]
    offsets: dict[Plane, float]

    def corrected(self, pixels: Array, channel: Plane, ys: Array, xs: Array) -> Array:
        """The result in float, neither rounded nor clipped, for `pixels` at `ys` and `xs`."""
        out = np.empty(pixels.shape, np.result_type(pixels.dtype, np.float32))
        self.fill(pixels.astype(out.dtype), channel, ys, xs, out)
        return out

    def fill(self, pixels: Array, channel: Plane, ys: Array, xs: Array, out: Array) -> Array:
        """Put the result in `out`. Returns masks of the `UNLIT` and of the `CLIPPED` pixels."""
        from napari_microprep.kernels import flat_field

        precision = np.result_type(pixels.dtype, np.float32)
        plane = self.background.layout.channel_for(self.image, channel)
        light = self.background.values(plane, ys, xs, precision)
        if self.background.dark is not None:
            dark = self.background.dark.values(plane, ys, xs, precision)
            pixels = pixels - np.nan_to_num(dark, copy=False)
        level, rounds = self.levels[channel], out.dtype.kind != "f"
        least = -np.inf if self.method != "divide" else NEAR_ZERO * level if level > 0 else np.inf
        low, high = full_scale(out.dtype) if rounds else (-np.inf, np.inf)
        if float(high) > high:  # the top of a 64-bit type rounds up as a float, and would wrap
            high = math.nextafter(high, 0)
        numbers = [level, least, self.white, self.offsets[channel], low, high, 0, 1]
        flags = np.empty((2, out.size), bool)
        flat = pixels.ravel()
        flat.flags.writeable = False  # so that the kernel is compiled once for each type
        flat_field.correct(
            flat,
            light.ravel(),
            METHODS.index(self.method),
            np.array(numbers, precision),
            rounds,
            out.reshape(-1),
            flags,
        )
        return flags.reshape(2, *out.shape)


class CorrectIllumination(Step):
    """Even out uneven light, so that one material reads the same everywhere.

    With the image I, its background B and the offset C, subtract gives I - B + C, for a haze
    that adds to the image, and divide gives I x mean(B) / B + C, for shading and vignetting.
    Negative gives I x (M - B) / M + C, with M the top of the scale; it is offered for continuity
    with older work, which calls it division, and it over-corrects bright fields.
    """

    name: ClassVar[str] = "correct_illumination"

    background: BackgroundParameter = parameter(
        "auto",
        help="A background file or a blank-field image; or how to estimate it from each image: "
        "auto, gaussian:L,PASSES, grid:8x8, polynomial, stack or periodic:PITCH,ORIGIN.",
    )
    method: Method = parameter("divide", help="How the background is taken out.")
    offset: Offset = parameter(
        "mean",
        unit=GREY_LEVELS,
        help="A number to add; or zero, which makes the lowest result 0; or mean, which keeps "
        "the mean level of the background.",
    )
    resize: bool = parameter(
        False, advanced=True, help="Stretch a background of another size over the image."
    )
    white: float | None = parameter(
        None,
        gt=0,
        unit=GREY_LEVELS,
        advanced=True,
        help="M of the negative method. By default the top of the integer type; for float "
        "images 1, 255 or 65535, the first that the background's mean does not exceed.",
    )

    def check(self, image: Image) -> None:
        if isinstance(self.background, Background):
            self._fitted(self.background, image).layout.check_fits(image)

    def _fitted(self, background: Background, image: Image) -> Background:
        """The background without the rows under a data bar; or stretched, if that was asked."""
        size = image.content.shape
        if background.layout.size == size:
            return background
        if background.layout.covers(image):
            return background.cut_to(size)
        return background.resized(*size) if self.resize else background

    def prepare(self, image: Image) -> Correction:
        background = self._fitted(background_for(self.background, image), image)
        layout = Layout.of(image)
        levels = {
            channel: background.level(background.layout.channel_for(layout, channel))
            for channel in np.ndindex(layout.channels)
        }
        white = self._white(image, max(levels.values()))
        plain = Correction(background, layout, self.method, white, levels, dict.fromkeys(levels, 0))
        if self.offset == "zero":
            key = self.background, self.method, white, self.resize
            offsets = cached(image, key, partial(_lifting_to_zero, plain, image))
        elif self.offset == "mean":
            offsets = {key: _keeping(level, self.method, white) for key, level in levels.items()}
        else:
            offsets = dict.fromkeys(levels, float(self.offset))
        return replace(plain, offsets=offsets)

    def _white(self, image: Image, level: float) -> float:
        if self.white is not None or image.dtype.kind != "f":
            return self.white or full_scale(image.dtype)[1]
        white = next((top for top in (1, 255, 65535) if level <= top), 2 * level)
        if self.method == "negative" and white != 1:
            inform(f"the top of the scale was taken to be {white:g}")
        return white

    def apply(self, tile: Tile, out: Array) -> None:
        channel, places = (*tile.plane, tile.channel), centres(tile.box, tile.scale)
        unlit, clipped = tile.state.fill(tile.pixels, channel, *places, out)
        tile.report(UNLIT, unlit)
        tile.report(CLIPPED, clipped)


def _keeping(level: float, method: Method, white: float) -> float:
    """The offset with which a pixel at the background's mean `level` keeps its value."""
    return {"subtract": level, "divide": 0.0, "negative": level * level / white}[method]


def _lifting_to_zero(correction: Correction, image: Image) -> dict[Plane, float]:
    lowest = dict.fromkeys(correction.levels, math.inf)
    task = partial(_lowest_results, correction)
    for found in map_tiles(task, image.raster, label="Finding the lowest result"):
        for channel, value in found.items():
            lowest[channel] = min(lowest[channel], value)
    return {channel: -value if math.isfinite(value) else 0 for channel, value in lowest.items()}


def _lowest_results(
    correction: Correction, pixels: Array, plane: Plane, box: Box
) -> dict[Plane, float]:
    lowest = {}
    for colour in range(correction.image.colours):
        channel = *plane, colour
        values = correction.corrected(channel_of(pixels, colour), channel, *centres(box))
        lowest[channel] = float(values.min(initial=np.inf, where=np.isfinite(values)))
    return lowest


def correct_illumination(
    image: ImageLike,
    background: Any = "auto",
    *,
    method: Method = "divide",
    offset: float | Literal["zero", "mean"] = "mean",
    resize: bool = False,
    white: float | None = None,
    roi: Roi | Sequence[Roi] | None = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Even out uneven light, channel by channel.

    The result is computed in float, then rounded and saturated to the image's type. A warning
    gives the share of pixels that were clipped, or whose background is too near 0 to divide by.

    Parameters
    ----------
    image
        A NumPy array, a dask array or an `Image`; the result is of the same kind.
    background
        A `Background`; an array or `Image` of a blank field; the path of either; or how to
        estimate it from `image`, such as ``"auto"`` or ``"gaussian:201"``.
    method
        ``"subtract"`` gives I - B + C and ``"divide"`` I x mean(B) / B + C. ``"negative"`` gives
        I x (M - B) / M + C, as in older work; it over-corrects bright fields.
    offset
        The number C; ``"zero"``, which makes the lowest result of each channel 0; or ``"mean"``,
        with which a pixel equal to its background comes out near mean(B).
    resize
        Stretch a background of another size over the image, instead of refusing it.
    white
        M. By default the top of an integer type; for floats 1, 255 or 65535, the first that
        mean(B) does not exceed.
    roi
        Change only the pixels inside these regions.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Examples
    --------
    >>> correct_illumination(np.array([[40, 60]], np.uint8), np.array([[80, 120]]))
    array([[50, 50]], dtype=uint8)
    """
    if rgb is not None and hasattr(background, "dtype"):
        background = measured_background(background, rgb=rgb and len(background.shape) > 2)
    options = {"method": method, "offset": offset, "resize": resize, "white": white, "roi": roi}
    return CorrectIllumination.create(background=background, **options).run(image, rgb)
