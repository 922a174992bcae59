"""Generated back-scatter images of an ore, whose true phases and lighting are known."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Array, Plane, Raster

PHASE_NAMES = ("resin", "quartz", "garnet", "sulphide")
PHASE_LEVELS = (20, 75, 135, 215)
PHASE_THRESHOLDS = (48, 105, 175)
"""Halfway between the levels."""
PIXEL_SIZE = (0.5, 0.5)

# One random field per entry; a pixel takes the phase of the field that is highest there.
_PHASE_OF_FIELD = np.array([0, 0, 0, 1, 1, 1, 2, 3, 3], np.uint8)
_GRAIN_SIZE = 22.0


@dataclass(frozen=True)
class Ore:
    """A uint8 `image`, the index of each pixel's true phase, and the `field` that lit it."""

    image: Array
    phases: Array
    field: Array


def ore_section(
    shape: tuple[int, int] = (1024, 1024),
    *,
    blur: float = 0.9,
    noise: float = 3.0,
    vignette: float = 0.3,
    crushed: bool = False,
    seed: int = 0,
) -> Ore:
    """A polished section with four phases.

    Parameters
    ----------
    blur
        Sigma of the beam in pixels, which makes the halos.
    noise
        Sigma of the noise in grey levels.
    vignette
        Roughly the share of the light that the darkest corner loses.
    crushed
        Whether the ore is in separate particles, as it is after milling.
    """
    rng = np.random.default_rng(seed)
    phases = _grains(shape, rng)
    if crushed:
        phases = np.maximum(phases, 1) * _particles(shape, rng)
    field = _vignette(Box(0, 0, *shape), shape, vignette)
    lit = _blurred(phases, blur) * field + noise * rng.standard_normal(shape, np.float32)
    return Ore(as_dtype(lit, np.dtype(np.uint8)), phases, field)


def ore_mosaic(shape: tuple[int, int] = (32000, 64000), *, seed: int = 0) -> Image:
    """A section of any size with its pyramid, generated wherever it is read."""
    count = max(math.ceil(math.log2(max(shape) / 1024)), 0) + 1
    texture = _Texture(seed)
    full, *levels = (_Mosaic(shape, level, texture) for level in range(count))
    return Image(full, pixel_size=PIXEL_SIZE).replace(levels=tuple(levels), name="ore mosaic")


def _grains(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Phases that continue across opposite edges, so that they can be repeated."""
    from scipy import fft

    ky, kx = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    rows, columns = (np.flatnonzero(np.abs(k) < 1.5 / _GRAIN_SIZE) for k in (ky, kx))
    frequency = np.hypot(ky[rows, np.newaxis], kx[columns]) * _GRAIN_SIZE
    # Coarse grains, with a little roughness on their outlines.
    envelope = np.exp(-2 * (np.pi * frequency) ** 2) + 0.004 / (1 + (2 * frequency) ** 3)
    envelope[0, 0] = 0
    spectrum = np.zeros((len(ky), len(kx)), np.complex64)
    highest, phases = np.full(shape, -np.inf, np.float32), np.zeros(shape, np.uint8)
    for phase in _PHASE_OF_FIELD:
        real, imaginary = rng.standard_normal((2, *envelope.shape))
        spectrum[np.ix_(rows, columns)] = envelope * (real + 1j * imaginary)
        field = fft.irfft2(spectrum, shape)
        np.copyto(phases, phase, where=field > highest)
        np.maximum(highest, field, out=highest)
    return phases


def _particles(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """True in angular pieces of many sizes, none of which touches another."""
    from skimage.draw import polygon

    solid, count = np.zeros(shape, bool), shape[0] * shape[1] // 400
    for radius in np.sort(rng.lognormal(2.3, 0.65, count).clip(4, 70))[::-1]:
        angles = (np.arange(7) + 0.8 * rng.random(7)) * 2 * np.pi / 7
        corners = np.stack([np.sin(angles), np.cos(angles)]) * rng.uniform(0.65, 1, 7)
        centre = rng.uniform(0, shape)[:, np.newaxis]
        if not solid[polygon(*(centre + corners * (radius + 7)), shape)].any():
            solid[polygon(*(centre + corners * radius), shape)] = True
    return solid


def _blurred(phases: Array, sigma: float, mode: str = "nearest") -> Array:
    from scipy import ndimage

    return ndimage.gaussian_filter(np.array(PHASE_LEVELS, np.float32)[phases], sigma, mode=mode)


def _vignette(box: Box, shape: tuple[int, int], strength: float) -> Array:
    """An off-centre fall-off whose mean is near 1."""
    y = (np.arange(box.y0, box.y1, dtype=np.float32) + 0.5) / shape[0] - 0.45
    x = (np.arange(box.x0, box.x1, dtype=np.float32) + 0.5) / shape[1] - 0.57
    steepness = 1.6 * strength
    return np.outer(1 - steepness * (y * y - 0.086), 1 - steepness * (x * x - 0.088))


class _Texture:
    """The grains and the noise that a mosaic repeats. Pickles as its seed."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        rng = np.random.default_rng(seed)
        self.levels = [_blurred(_grains((1024, 1024), rng), 0.9, mode="wrap")]
        while len(last := self.levels[-1]) > 1:
            pairs = last[::2] + last[1::2]
            self.levels.append((pairs[:, ::2] + pairs[:, 1::2]) / 4)
        self.noise = 3 * rng.standard_normal((499, 503), np.float32)
        self.waves = rng.normal(0, 1 / 1800, (3, 12))
        self.waves[2] = rng.uniform(0, 2 * np.pi, 12)

    def __reduce__(self) -> tuple[type[_Texture], tuple[int]]:
        return _Texture, (self._seed,)


class _Mosaic(Raster):
    def __init__(self, shape: tuple[int, int], level: int, texture: _Texture) -> None:
        size = tuple(math.ceil(length / 2**level) for length in shape)
        super().__init__(size, np.uint8, has_samples=False, block=(256, 256))
        self._level, self._texture = level, texture

    def read(self, plane: Plane, box: Box) -> Array:
        levels = self._texture.levels
        values = _repeated(levels[min(self._level, len(levels) - 1)], box)
        values -= PHASE_LEVELS[0]
        values *= self._fragments(box)
        values += PHASE_LEVELS[0]
        values *= _vignette(box, self.bounds.shape, 0.3)
        values += _repeated(self._texture.noise / 2**self._level, box)
        return as_dtype(values, self.dtype)

    def _fragments(self, box: Box) -> Array:
        """1 in fragments of ore and 0 in the resin between: something to see when zoomed out."""
        size = 2**self._level
        (ky, kx, shift), ys, xs = self._texture.waves, np.arange(*box[::2]), np.arange(*box[1::2])
        down, across = np.outer((ys + 0.5) * size, ky) + shift, np.outer((xs + 0.5) * size, kx)
        # A sum of plane waves, each split into a row and a column.
        # Whole numbers make it exact, and so the same for every box.
        rows = np.rint(1024 * np.hstack([np.cos(down), -np.sin(down)])).astype(np.float32)
        columns = np.rint(1024 * np.hstack([np.cos(across), np.sin(across)])).astype(np.float32)
        return np.clip((rows @ columns.T / 1024**2 + 1.2) * np.float32(400 / size), 0, 1)


def _repeated(pattern: Array, box: Box) -> Array:
    start = np.roll(pattern, (-box.y0, -box.x0), axis=(0, 1))[: box.shape[0], : box.shape[1]]
    missing = [(0, wanted - length) for wanted, length in zip(box.shape, start.shape, strict=True)]
    return np.pad(start, missing, mode="wrap")
