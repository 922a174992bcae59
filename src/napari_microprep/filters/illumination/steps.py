"""Take a background out of an image."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.execution.job import chose, counting_only, current_job, inform, warn
from napari_microprep.engine.execution.tiling import map_tiles
from napari_microprep.engine.image import Image, as_image
from napari_microprep.engine.raster import Array, Plane, channel_of, has_alpha, samples_of
from napari_microprep.engine.roi import RoiLike
from napari_microprep.engine.steps.parameters import GREY_LEVELS, parameter
from napari_microprep.engine.steps.step import ImageLike, Step
from napari_microprep.engine.steps.tile import Tile
from napari_microprep.filters.illumination.background import Background, centres
from napari_microprep.filters.illumination.cache import cached
from napari_microprep.filters.illumination.correction import Correction, Method
from napari_microprep.filters.illumination.drift import Drift, drift_of, time_axis, without_drift
from napari_microprep.filters.illumination.estimators.automatic.estimator import Automatic
from napari_microprep.filters.illumination.estimators.measured import as_background, for_planes_of
from napari_microprep.filters.illumination.filler import (
    PLANES_COMPARED,
    Filler,
    filler_mask,
    has_value,
    usable,
)
from napari_microprep.filters.illumination.layout import Layout
from napari_microprep.filters.illumination.lines import read_lines, some_planes
from napari_microprep.filters.illumination.methods import methods_for
from napari_microprep.filters.illumination.parameter import BackgroundParameter, background_for
from napari_microprep.filters.illumination.self_check import Effect, effects

CLIPPED = "were clipped"
UNLIT = "have a background near 0 or without data, and were left uncorrected"
WORSE = 1.15
"""A correction harms if it spreads the grey levels of a material by more than this factor."""
NO_CHANGE, LARGE_CHANGE = 0.003, 0.05
"""As `Effect.change`."""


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


class CorrectIllumination(Step):
    """Even out uneven light, so that one material reads the same everywhere.

    With the image I, its background B and the offset C, subtract gives I - B + C, for a haze
    that adds to the image, and divide gives I x mean(B) / B + C, for shading and vignetting.
    Auto chooses between those two for each channel, and in doubt leaves the objects' contrast.
    Negative gives I x (M - B) / M + C, with M the top of the scale; it is offered for continuity
    with older work, which calls it division, and it over-corrects bright fields.
    """

    name: ClassVar[str] = "correct_illumination"
    per_channel: ClassVar[bool] = False  # filler is known by all its colours
    handles_gaps: ClassVar[bool] = True

    background: BackgroundParameter = parameter(
        "auto",
        help="A background file or a blank-field image; or how to estimate it from each image: "
        "auto, gaussian:L,PASSES, rolling_ball:RADIUS,POLARITY, grid:8x8, polynomial, stack, "
        "periodic, periodic:PITCH,ORIGIN or none.",
    )
    method: Literal["auto", "subtract", "divide", "negative"] = parameter(
        "auto", help="How the background is taken out."
    )
    offset: Offset = parameter(
        "mean",
        unit=GREY_LEVELS,
        help="A number to add; or zero, which makes the lowest result 0; or mean, which keeps "
        "the mean level of the background.",
    )
    drift: Drift = parameter(
        "none",
        label="Time-lapse drift",
        help="For a time-lapse: baseline holds the level of the background at that of the first "
        "frame, and bleaching also holds the contrast of the objects.",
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
        if self.drift != "none":
            time_axis(Layout.of(image))

    def _fitted(self, background: Background, image: Image) -> Background:
        """The background without the rows under a data bar; or stretched, if that was asked."""
        background = for_planes_of(background, Layout.of(image))
        size = image.content.shape
        if background.layout.size == size:
            return background
        if background.layout.covers(image):
            return background.cut_to(size)
        return background.resized(*size) if self.resize else background

    def prepare(self, image: Image) -> Correction:
        correction = self.correction_for(image)
        record = correction.background.record
        for caution in record.get("cautions", ()):
            warn(str(caution))
        filler = Filler(image, record.get("placeholders", ()))
        lines = {plane: read_lines(image, plane) for plane in some_planes(image, PLANES_COMPARED)}
        for plane, read in lines.items():
            filler.look_at(plane, read)
        filler.report(list(lines))
        # The automatic background has checked itself, and of a failed one the user has been told.
        is_checked = isinstance(self.background, Automatic) and self.method == "auto"
        if not (is_checked or "failed" in record):
            values = {plane: filler.values_in(plane) for plane in lines}
            self._judge(effects(correction, lines, values), record.get("kind"))
        if self.drift != "none":
            find = partial(drift_of, correction, image, self.drift)
            key = self.background, self.method, self.offset, self.white, self.resize, self.drift
            correction = without_drift(correction, cached(image, key, find))
        return replace(correction, filler=filler)

    def _judge(self, found: list[Effect], kind: str | None) -> None:
        if not found:
            return
        spread, change = map(max, zip(*found, strict=True))
        if spread > WORSE:
            warn(
                "the correction makes the image less even: it spreads the grey levels of a "
                f"material {spread:.1f} times as wide. Choose another background or method, or "
                "let Find best (microprep background best) compare them"
            )
        elif change < NO_CHANGE and self.drift == "none":
            if kind == "auto":
                inform("the correction changes almost nothing")
            elif self.offset == "mean":
                warn(
                    "the background is even, so the correction changes almost nothing. If the "
                    "image looks uneven, choose another background"
                )
        elif change > LARGE_CHANGE and min(effect.spread for effect in found) > 1:
            inform(
                "the correction changes the image, but does not make it measurably more even: "
                "check the result"
            )

    def correction_for(self, image: Image) -> Correction:
        """The correction alone: unchecked, and without regard to drift and filler."""
        background = self._fitted(background_for(self.background, image), image)
        layout = Layout.of(image)
        levels = {
            channel: background.level(background.layout.channel_for(layout, channel))
            for channel in np.ndindex(layout.channels)
        }
        white = self._white(image, max(levels.values()))
        methods = methods_for(self.method, background, image)
        plain = Correction(background, layout, methods, white, levels, dict.fromkeys(levels, 0))
        if self.offset == "zero":
            key = self.background, self.method, white, self.resize
            offsets = cached(image, key, partial(_lifting_to_zero, plain, image))
        elif self.offset == "mean":
            offsets = {key: _keeping(levels[key], methods[key], white) for key in levels}
        else:
            offsets = dict.fromkeys(levels, float(self.offset))
        return replace(plain, offsets=offsets)

    def _white(self, image: Image, level: float) -> float:
        if self.white is not None or image.dtype.kind != "f":
            return self.white or full_scale(image.dtype)[1]
        white = next((top for top in (1, 255, 65535) if level <= top), 2 * level)
        if self.method == "negative" and white != 1:
            chose("white", white, f"the top of the scale was taken to be {white:g}")
        return white

    def apply(self, tile: Tile, out: Array) -> None:
        correction: Correction = tile.state
        places, kept = centres(tile.box, tile.scale), _left_alone(tile)
        samples, job = samples_of(tile.pixels), current_job()
        all_count = tile.counted == tile.target and tile.inside is None and kept is None
        result = np.empty(tile.target.shape, out.dtype) if samples else out
        for colour in range(correction.image.colours):
            arguments = channel_of(tile.pixels, colour), (*tile.plane, colour), *places, result
            clipped = correction.fill_quickly(*arguments)
            if clipped is None or (clipped and not all_count):
                for event, hit in zip((UNLIT, CLIPPED), correction.fill(*arguments), strict=True):
                    tile.report(event, hit if kept is None else hit & ~kept)
            else:
                tile.report(UNLIT, None)
                tile.report(CLIPPED, None)
                if job is not None:
                    job.count_pixels(CLIPPED, clipped, 0)
            if samples:
                out[..., colour] = result
        if has_alpha(samples):
            out[..., -1] = tile.pixels[..., -1]
        if kept is not None:
            np.copyto(out, tile.pixels, where=kept[..., np.newaxis] if samples else kept)


def _left_alone(tile: Tile) -> Array | None:
    """Filler and transparent pixels, if there are any. The engine sees to declared gaps."""
    filler, masks = tile.state.filler, []
    values = [v for v in filler.values_in(tile.plane) if has_value(tile.pixels, v).any()]
    if values and tile.scale == (1, 1):
        with counting_only(Box(0, 0, 0, 0)):
            masks.append(filler.read(tile.plane, tile.box))
    elif values:
        masks.append(filler_mask(tile.pixels, values))
    if has_alpha(samples_of(tile.pixels)):
        masks.append(tile.pixels[..., -1] == 0)
    masks = [mask for mask in masks if mask.any()]
    return np.logical_or.reduce(masks) if masks else None


def _keeping(level: float, method: Method, white: float) -> float:
    """The offset with which a pixel at the background's mean `level` keeps its value."""
    return {"subtract": level, "divide": 0.0, "negative": level * level / white}[method]


def _lifting_to_zero(correction: Correction, image: Image) -> dict[Plane, float]:
    lowest = dict.fromkeys(correction.levels, math.inf)
    task = partial(_lowest_results, correction)
    for found in map_tiles(task, usable(image).raster, label="Finding the lowest result"):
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
    method: Literal["auto"] | Method = "auto",
    offset: float | Literal["zero", "mean"] = "mean",
    drift: Drift = "none",
    resize: bool = False,
    white: float | None = None,
    roi: RoiLike = None,
    rgb: bool | None = None,
) -> ImageLike:
    """Even out uneven light, channel by channel.

    The result is computed in float, then rounded and saturated to the image's type. A warning
    gives the share of pixels that were clipped, or whose background is too near 0 to divide by.
    There is a warning too if the image comes out less even than it was. No data, transparent
    pixels and filler, such as padding, stay as they are. No neighbours are looked at, so the
    border needs no rule.

    Parameters
    ----------
    image
        A NumPy, dask or xarray array, or an `Image`.
    background
        A `Background`; an array or `Image` of a blank field; the path of either; or how to
        estimate it from `image`, such as ``"auto"``, ``"periodic"`` or ``"gaussian:201"``.
    method
        ``"subtract"`` gives I - B + C and ``"divide"`` I x mean(B) / B + C. ``"auto"`` divides by
        shading and subtracts a haze or a glow, as each channel's objects show. ``"negative"``
        gives I x (M - B) / M + C, as in older work; it over-corrects bright fields.
    offset
        The number C; ``"zero"``, which makes the lowest result of each channel 0; or ``"mean"``,
        with which a pixel equal to its background comes out near mean(B).
    drift
        For a time-lapse. ``"baseline"`` holds the level of the background at that of the first
        frame, and ``"bleaching"`` also holds the contrast of the objects. To do only that, give
        the background ``"none"``.
    resize
        Stretch a background of another size over the image, instead of refusing it.
    white
        M. By default the top of an integer type; for floats 1, 255 or 65535, the first that
        mean(B) does not exceed.
    roi
        Change only the pixels inside these regions, or inside a mask.
    rgb
        Whether an array's last axis is colour; by default napari's guess.

    Returns
    -------
    corrected
        Of the same kind, shape and pixel type as `image`.

    See Also
    --------
    auto_background, measured_background, stack_background, periodic_background
    rolling_ball_background, gaussian_background

    References
    ----------
    .. [1] B. Likar, J. B. A. Maintz, M. A. Viergever and F. Pernus, "Retrospective shading
           correction based on entropy minimization", Journal of Microscopy 197, 285-295, 2000.

    Examples
    --------
    >>> correct_illumination(np.array([[40, 60]], np.uint8), np.array([[80, 120]]))
    array([[50, 50]], dtype=uint8)
    """
    if rgb is not None and hasattr(background, "dtype"):
        background = as_background(as_image(background, rgb and len(background.shape) > 2))
    options = {"method": method, "offset": offset, "drift": drift, "resize": resize}
    step = CorrectIllumination.create(background=background, white=white, roi=roi, **options)
    return step.run(image, rgb)
