"""Many steps of linear complex diffusion as one convolution, where only the real part is wanted."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array

LEAST_STEPS = 12
"""Fewer take hardly longer one by one."""
_SIGMAS = 5.5
"""What lies farther out changes less than a ten-thousandth of a grey level."""


@lru_cache(maxsize=4)
def real_kernel(steps: int, theta: float, dt: float) -> Array:
    """What `steps` make of one pixel, from their spectrum. Its far tail wraps round."""
    sigma = math.sqrt(2 * steps * dt / math.cos(theta))
    side = 2 * min(math.ceil(_SIGMAS * sigma) + 3, steps) + 1
    bends = -4 * np.sin(np.pi * np.arange(side) / side) ** 2
    gain = (1 + dt * np.exp(1j * theta) * np.add.outer(bends, bends)) ** steps
    return np.fft.fftshift(np.fft.ifft2(gain.real).real)


def smooth(pixels: Array, window: Box, weights: Array, out: Array) -> None:
    """Fill `out` with the result in `window`. No flux at the edge is the same as a mirror there."""
    from napari_microprep.kernels.convolution import correlate

    wanted = window.grown(len(weights) // 2, len(weights) // 2)
    held = wanted & Box(0, 0, *pixels.shape)
    correlate(np.pad(pixels[held.slices], held.padding_to(wanted), "symmetric"), weights, 0, 0, out)
