"""Generated nuclei with known outlines, for trying `segment`: stained, and in fluorescence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array

PIXEL_SIZE = (0.4, 0.4)
"""In µm. It makes the default diameter that of a real nucleus."""
SECTION_RADIUS = 28
Z_STEP = 1.0
"""In µm: between the slices of `nuclear_volume`."""
_DYES = {"haematoxylin": (0.65, 0.70, 0.29), "eosin": (0.07, 0.99, 0.11), "dab": (0.27, 0.57, 0.78)}


class Nuclei(NamedTuple):
    """A picture, and the true labels of its nuclei."""

    image: Array
    labels: Array


def stained_section(
    shape: tuple[int, int] = (600, 800), *, diameter: float = 18, seed: int = 0
) -> Nuclei:
    """An 8-bit RGB picture like H&E: crowded purple nuclei in pink tissue, with empty spaces.

    The tissue is a disc of `SECTION_RADIUS` diameters, so a large picture shows the glass round it.
    """
    rng = np.random.default_rng(seed)
    tissue = np.clip(2.5 + 3 * _texture(rng, shape, 3 * diameter), 0, 1)
    y, x = np.indices(shape)
    tissue *= np.hypot(y - shape[0] / 2, x - shape[1] / 2) < SECTION_RADIUS * diameter
    labels, stain = _nuclei(rng, tissue > 0.9, diameter, tries=0.6)
    fibres = np.clip(1 + 0.3 * _texture(rng, shape, (diameter / 3, diameter / 12)), 0, None)
    haematoxylin = 0.65 * stain + 0.06 * tissue * fibres
    eosin = 0.26 * tissue * fibres * (1 - 0.6 * stain.clip(0, 1))
    return Nuclei(_photographed(rng, haematoxylin=haematoxylin, eosin=eosin), labels)


def ki67_field(
    shape: tuple[int, int] = (600, 800), *, diameter: float = 18, seed: int = 0
) -> Nuclei:
    """An 8-bit RGB picture of pale blue nuclei. Those whose label is a multiple of 4 are brown."""
    rng = np.random.default_rng(seed)
    tissue = np.clip(3 + 3 * _texture(rng, shape, 4 * diameter), 0, 1)
    labels, stain = _nuclei(rng, tissue > 0.9, diameter, tries=0.5)
    ids = np.arange(labels.max() + 1)
    brownness = ((ids % 4 == 0) & (ids > 0)) * rng.uniform(0.5, 1.3, len(ids))
    fibres = np.clip(1 + 0.3 * _texture(rng, shape, (diameter / 12, diameter / 3)), 0, None)
    blue, brown = 0.3 * stain + 0.08 * tissue * fibres, brownness[labels] * stain
    return Nuclei(_photographed(rng, haematoxylin=blue, dab=brown), labels)


def _photographed(rng: np.random.Generator, **amounts: Array) -> Array:
    density = sum(np.multiply.outer(amount, _DYES[name]) for name, amount in amounts.items())
    light = 246 * 10.0**-density + rng.normal(0, 2.5, np.shape(density))
    pixels: Array = np.rint(light).clip(0, 255).astype(np.uint8)
    return pixels


def fluorescent_field(
    shape: tuple[int, int] = (512, 512), *, diameter: float = 18, seed: int = 0
) -> Nuclei:
    """Two 16-bit channels, first: a stain of all nuclei, and a marker that a third of them hold."""
    rng = np.random.default_rng(seed)
    labels, stain = _nuclei(rng, np.ones(shape, bool), diameter, tries=0.15)
    positive = np.append(False, rng.random(labels.max()) < 1 / 3)[labels]
    y, x = np.indices(shape)
    light = 1 - 0.7 * ((y / shape[0] - 0.5) ** 2 + (x / shape[1] - 0.5) ** 2)
    photons = np.stack([40 + 900 * stain, 25 + stain * (15 + 400 * positive)]) * light
    return Nuclei((100 + rng.poisson(photons)).astype(np.uint16), labels)


def nuclear_volume(
    shape: tuple[int, int, int] = (40, 200, 200), *, diameter: float = 18, seed: int = 0
) -> Nuclei:
    """A 16-bit confocal stack of nuclei that may touch. Its slices are `Z_STEP` apart."""
    from scipy.ndimage import gaussian_filter

    rng, voxel = np.random.default_rng(seed), np.array([Z_STEP / PIXEL_SIZE[1], 1, 1])
    labels, stain = np.zeros(shape, np.uint16), np.zeros(shape)
    reach = np.ceil(0.65 * diameter / voxel).astype(int)
    places = (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach) * voxel
    count = 0
    for _ in range(int(0.12 * labels.size * voxel[0] / diameter**3)):
        corner = rng.integers(0, shape - 2 * reach)
        near = tuple(map(slice, corner, corner + 2 * reach + 1))
        inside = np.square(places / (diameter / 2 * rng.uniform(0.8, 1.25, 3))).sum(-1) < 1
        if (labels[near][inside] > 0).mean() < 0.01:
            count += 1
            labels[near][inside], stain[near][inside] = count, rng.uniform(0.55, 1.1)
    chromatin = np.clip(1 + 0.13 * _texture(rng, shape, diameter / 14 / voxel), 0, None)
    photons = 20 + 400 * gaussian_filter(stain * chromatin, diameter / 25)
    return Nuclei((100 + rng.poisson(photons)).astype(np.uint16), labels)


def _nuclei(
    rng: np.random.Generator, allowed: Array, diameter: float, tries: float
) -> tuple[Array, Array]:
    """Ovals that may touch, and their stain. `tries` is per square of the side `diameter`."""
    from scipy.ndimage import gaussian_filter

    labels, stain, count = np.zeros(allowed.shape, np.uint16), np.zeros(allowed.shape), 0
    reach = round(diameter)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    for _ in range(int(tries * allowed.size / diameter**2)):
        top, left = rng.integers(0, np.subtract(allowed.shape, 2 * reach))
        near = np.s_[top : top + len(y), left : left + len(y)]
        radius, ratio = diameter / 2 * rng.uniform(0.8, 1.2), rng.uniform(1, 1.3)
        place = (y + 1j * x) * np.exp(1j * rng.uniform(0, np.pi)) / radius
        inside = np.hypot(place.real / ratio, place.imag * ratio) < 1
        if allowed[near][inside].all() and (labels[near][inside] > 0).mean() < 0.03:
            count += 1
            labels[near][inside], stain[near][inside] = count, rng.uniform(0.55, 1.1)
    chromatin = np.clip(1 + 0.13 * _texture(rng, allowed.shape, diameter / 14), 0, None)
    return labels, gaussian_filter(stain * chromatin, diameter / 25)


def _texture(rng: np.random.Generator, shape: tuple[int, ...], sigma: object) -> Array:
    from scipy.ndimage import gaussian_filter

    smooth: Array = gaussian_filter(rng.normal(size=shape), sigma)
    return smooth / float(smooth.std())
