"""The smoothed pictures from which outlines are traced and judged."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.raster import Array
from napari_microprep.filters.segmentation.binning import filled

BLOCK = 4
"""Noise is estimated for blocks of this side. Tiles start at multiples of it."""
SEED_SIGMAS = (0.13, 0.22, 0.36)
"""In diameters. The last suits a typical object, and the others find it among neighbours."""


class Maps:
    """What is computed at every pixel of a picture whose objects are bright.

    Attributes
    ----------
    unit
        The value in the picture that is 1 here. It is a power of two, so nothing is rounded.
    fine, soft
        Blurred slightly, and enough to hide noise and the texture of an object.
    blur, gap
        The sigma of `fine`, and how far to each side of an outline its fall is measured.
    sigmas, spots
        For each of `SEED_SIGMAS`: the sigma in pixels, and the negative Laplacian of Gaussian.
    noise
        The deviation of the pixel noise around each block.
    spokes
        At half the size: high where lines meet in a star, and negative inside a round rim.
    """

    def __init__(self, pixels: Array, known: Array, diameter: float) -> None:
        from napari_microprep.kernels.outline_seeds import negative_laplacian, noise_power

        pixels = filled(pixels, known)
        self.known, self.diameter = known, diameter
        self.unit = 2.0 ** math.frexp(max(-float(pixels.min()), float(pixels.max())))[1]
        pixels = np.ascontiguousarray(pixels / self.unit, np.float32)
        self.blur = sigma = max(diameter / 22, 0.7)
        self.gap = max(0.07 * diameter, 0.7)
        self.fine = smooth = gaussian(pixels, sigma)
        self.sigmas: list[float] = []
        self.spots: list[Array] = []
        for share in SEED_SIGMAS:
            before, sigma = sigma, max(share * diameter, 1.2 * sigma)
            smooth = gaussian(smooth, math.sqrt(sigma**2 - before**2))
            if not self.sigmas:
                self.soft = smooth
            self.sigmas.append(sigma)
            self.spots.append(negative_laplacian(smooth, sigma**2))
        padded = np.pad(pixels, [(1, 1 + length % 2) for length in pixels.shape], "reflect")
        power = noise_power(padded, BLOCK)
        # Rounding to float32 is noise too, and all that a drawn picture has.
        rounding = 1e-6 * np.abs(self.soft[::BLOCK, ::BLOCK]) + 1e-12
        self.noise = np.sqrt(gaussian(power, max(0.3 * diameter, 6) / BLOCK)) + rounding
        self.spokes = _spokes(padded, diameter)

    def spot_noise(self, scale: int) -> Array:
        """The deviation that the noise gives to ``spots[scale]``, for each block."""
        return self.noise / np.float32(math.sqrt(2 * math.pi) * self.sigmas[scale])


def gaussian(pixels: Array, sigma: float) -> Array:
    """A float32 blur, with the picture mirrored at its edge, where cut objects become whole."""
    from napari_microprep.kernels.separable import blur

    radius = max(round(3 * sigma), 1)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    weights /= weights.sum()
    out, (height, width) = np.empty(pixels.shape, np.float32), pixels.shape
    blur(np.ascontiguousarray(pixels).view(), weights=weights, corner=(0, 0), out=out)
    # That repeats the edge pixel. Mirroring only the four sides saves a copy of the whole.
    whole = Box(0, 0, height, width)
    for dy, dx in (
        (radius - height, 0),
        (height - radius, 0),
        (0, radius - width),
        (0, width - radius),
    ):
        side = whole.shifted(dy, dx) & whole if min(height, width) > radius else whole
        rows, columns = (
            _mirrored(np.arange(part.start, part.stop), length)
            for part, length in zip(side.grown(radius, radius).slices, pixels.shape, strict=True)
        )
        result = np.empty(side.shape, np.float32)
        blur(pixels[np.ix_(rows, columns)], weights=weights, corner=(radius, radius), out=result)
        out[side.slices] = result
    return out


def _mirrored(indices: Array, length: int) -> Array:
    folded: Array = np.minimum(indices % (2 * length), (-1 - indices) % (2 * length))
    return folded


def _spokes(padded: Array, diameter: float) -> Array:
    """How much the edges around each place point at it, whatever their contrast."""
    from napari_microprep.kernels.outline_seeds import structure_tensor

    power, *parts = structure_tensor(padded)
    power, sigma = gaussian(power, 0.03 * diameter) + np.float32(1e-20), 0.1 * diameter
    straight, diagonal = (np.pad(gaussian(part / power, sigma), 1, "edge") for part in parts)
    bend = straight[2:, 1:-1] + straight[:-2, 1:-1] - straight[1:-1, 2:] - straight[1:-1, :-2]
    twist = diagonal[2:, 2:] + diagonal[:-2, :-2] - diagonal[2:, :-2] - diagonal[:-2, 2:]
    spokes: Array = (bend + twist / 2) * np.float32(-(sigma**2))
    return spokes
