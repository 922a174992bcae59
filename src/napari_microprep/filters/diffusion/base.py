"""What the diffusion steps share: running a scheme on a tile, and a contrast from the image."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.execution.job import check_cancelled
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, channel_of
from napari_microprep.engine.sampling import patches_with_data

DEFAULT_THETA = math.pi / 1000
DEFAULT_DT = 0.2
MOST_STEPS = 2000
"""Each step adds a pixel of margin, which is held as floats."""

Scheme = Callable[[Array, tuple[int, int], int], None]
"""Advances a range of rows of planes of floats by a number of steps, in place."""

_MOST_STEPS_IN_FLOAT32 = 50
"""Beyond this, float32's rounding adds up to hundredths of a 16-bit grey level."""
# Chosen so that the rows which a sweep keeps fit a core's own cache.
_STEPS_PER_SWEEP = 25
_BLOCK = (400, 700)


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The float type that holds every value of `dtype`."""
    return np.result_type(dtype, np.float32)


def complex_scheme(theta: float, dt: float, k: float | None = None) -> Scheme:
    """Linear complex diffusion, or with `k` the ramp-preserving kind, of Re and Im / theta."""
    sine = math.sin(theta)
    gains = dt * np.array([math.cos(theta), theta * sine, sine / theta if theta else 1.0])
    return partial(_advance_complex, gains, k)


def _advance_complex(
    gains: Array, k: float | None, state: Array, rows: tuple[int, int], steps: int
) -> None:
    from napari_microprep.kernels import diffusion

    if k is None:
        diffusion.linear(state, rows, steps, gains.astype(state.dtype))
    else:
        diffusion.ramp_preserving(
            state, rows, steps, gains.astype(state.dtype), inverse(k, state.dtype)
        )


def inverse(contrast: float, dtype: np.dtype[Any]) -> Any:
    """1 / `contrast` as a finite number of `dtype`."""
    return dtype.type(min(1 / contrast, float(np.finfo(dtype).max)))


def diffuse(
    pixels: Array,
    window: Box,
    steps: int,
    scheme: Scheme,
    planes: int = 2,
    gaps: Array | None = None,
) -> Array:
    """The planes within `window` after `steps`: at first the pixels, and then zeros.

    The pixels at `gaps` take no part, and come out as NaN.
    """
    state, wanted = diffuse_with_margin(pixels, window, steps, scheme, planes, gaps)
    return state[:, *wanted.slices]


def diffuse_with_margin(
    pixels: Array, window: Box, steps: int, scheme: Scheme, planes: int, gaps: Array | None
) -> tuple[Array, Box]:
    """As `diffuse`, but a contiguous array, and where `window` lies in it."""
    held = window.grown(steps, steps) & Box(0, 0, *pixels.shape)
    precise = pixels.itemsize > 1 and steps > _MOST_STEPS_IN_FLOAT32
    state = np.empty((planes, *held.shape), float if precise else working_dtype(pixels.dtype))
    state[0], state[1:] = pixels[held.slices], 0
    if pixels.dtype.kind == "f" and not (finite := np.isfinite(state[0])).all():
        state[:, ~finite] = np.nan
    if gaps is not None:
        state[:, gaps[held.slices]] = np.nan
    for remaining in range(steps, 0, -_STEPS_PER_SWEEP):
        check_cancelled()
        needed = window.grown(remaining, remaining) & held
        state, held = np.ascontiguousarray(state[:, *needed.within(held).slices]), needed
        now = min(remaining, _STEPS_PER_SWEEP)
        wanted = (window.grown(remaining - now, 0) & held).within(held)
        scheme(state, (wanted.y0, wanted.y1), now)
    return state, window.within(held)


def blocks(window: Box, steps: int) -> Iterator[tuple[Box, tuple[slice, slice]]]:
    """Even parts of `window` that are quick to diffuse, each with its place in the result."""
    sides = (
        math.ceil(length / math.ceil(length / max(side, 8 * steps)))
        for length, side in zip(window.shape, _BLOCK, strict=True)
    )
    for part in Box(0, 0, *window.shape).split(*sides):
        yield part.shifted(window.y0, window.x0), part.slices


def usual_contrast(image: Image) -> float:
    """The difference that nine in ten pairs of neighbours stay within, to two figures.

    This is Perona and Malik's estimate of the noise. Where there is no noise, it is a small share
    of the intensity range.
    """
    patches = [
        channel_of(patch, channel).astype(float)
        for patch in patches_with_data(image)
        for channel in range(image.raster.colours)
    ]
    with np.errstate(invalid="ignore"):
        steps = np.abs(
            np.concatenate([np.diff(p, axis=a).ravel() for p in patches for a in (0, 1)])
        )
    steps = steps[np.isfinite(steps)]
    if not steps.any():
        return 1.0
    return float(f"{np.percentile(steps, 90) or steps.max() / 50:.2g}")
