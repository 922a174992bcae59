"""The arithmetic of a correction, once everything about the whole image is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.raster import Array, Plane, readonly_contiguous
from napari_microprep.filters.illumination.background import Background
from napari_microprep.filters.illumination.filler import Filler
from napari_microprep.filters.illumination.layout import Layout

Method = Literal["subtract", "divide", "negative"]
METHODS: tuple[Method, ...] = get_args(Method)
NEAR_ZERO = 1e-3
"""The share of its mean below which a background is not divided by."""
SMALL_IMAGE = 1 << 21
"""Pixels. Below that, the quick way saves a millisecond and takes seconds to compile."""
_BAND = 1 << 19
"""Pixels whose background is evaluated at a time, so that it stays in the cache."""


@dataclass(frozen=True)
class Correction:
    """All that correcting any pixel of one image takes. Keys are planes ending in the colour."""

    background: Background
    image: Layout
    methods: dict[Plane, Method]
    white: float
    levels: dict[Plane, float]
    offsets: dict[Plane, float]
    factors: dict[Plane, float] = field(default_factory=dict)
    """What makes up for bleaching; it comes before the offset."""
    filler: Filler | None = None

    def corrected(self, pixels: Array, channel: Plane, ys: Array, xs: Array) -> Array:
        """The result in float, neither rounded nor clipped, for `pixels` at `ys` and `xs`."""
        out = np.empty(pixels.shape, np.result_type(pixels.dtype, np.float32))
        self.fill(pixels.astype(out.dtype), channel, ys, xs, out)
        return out

    def fill(self, pixels: Array, channel: Plane, ys: Array, xs: Array, out: Array) -> Array:
        """Put the result in `out`. Returns masks of the unlit and of the clipped pixels."""
        from napari_microprep.kernels import flat_field

        precision = np.result_type(pixels.dtype, np.float32)
        plane = self.background.layout.channel_for(self.image, channel)
        numbers, dark = self._numbers(channel, out.dtype, precision), self.background.dark
        flags, height = np.empty((2, *out.shape), bool), max(_BAND // len(xs), 16)
        for rows in (slice(y, y + height) for y in range(0, len(ys), height)):
            values, light = pixels[rows], self.background.values(plane, ys[rows], xs, precision)
            if dark is not None:
                darkness = dark.values(plane, ys[rows], xs, precision)
                values = values - np.where(np.isfinite(darkness), darkness, 0)
            marks = np.empty((2, light.size), bool)
            flat_field.correct(
                readonly_contiguous(values).ravel(),
                light.ravel(),
                METHODS.index(self.methods[channel]),
                numbers,
                out.dtype.kind != "f",
                out[rows].reshape(-1),
                marks,
            )
            flags[:, rows] = marks.reshape(2, *light.shape)
        return flags

    def fill_quickly(
        self, pixels: Array, channel: Plane, ys: Array, xs: Array, out: Array
    ) -> int | None:
        """As `fill`, for the commonest case. Returns how many were clipped; None if it cannot."""
        background = self.background
        surface, *others = *background.surfaces, *background.gains
        plain = not (others or background.dark or self.factors) and surface.weight == 1
        plain &= math.prod(self.image.shape) >= SMALL_IMAGE
        if not (plain and self.methods[channel] == "divide" and out.dtype in (np.uint8, np.uint16)):
            return None
        from napari_microprep.kernels import flat_field

        mesh = surface.mesh(background.layout.channel_for(self.image, channel), ys, xs)
        numbers = self._numbers(channel, out.dtype, np.dtype(np.float32))
        clipped: int = flat_field.divide(readonly_contiguous(pixels), mesh, numbers, out)
        return None if clipped < 0 else clipped

    def _numbers(self, channel: Plane, dtype: np.dtype[Any], precision: np.dtype[Any]) -> Array:
        level, factor = self.levels[channel], self.factors.get(channel, 1)
        least = NEAR_ZERO * level if level > 0 else np.inf
        if self.methods[channel] != "divide":
            least = -np.inf
        low, high = (-np.inf, np.inf) if dtype.kind == "f" else full_scale(dtype)
        if float(high) > high:  # the top of a 64-bit type rounds up as a float, and would wrap
            high = math.nextafter(high, 0)
        numbers = [level, least, self.white, self.offsets[channel], low, high, 0, 1, factor]
        return np.array(numbers, precision)
