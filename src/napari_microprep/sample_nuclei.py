"""Generated nuclei with known outlines, for trying `segment`: in H&E, and in fluorescence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from napari_microprep.engine.raster import Array

PIXEL_SIZE = (0.4, 0.4)
"""In µm. It makes the default diameter that of a real nucleus."""
_HAEMATOXYLIN, _EOSIN = (0.65, 0.70, 0.29), (0.07, 0.99, 0.11)


class Nuclei(NamedTuple):
    """A picture, and the true labels of its nuclei."""

    image: Array
    labels: Array


def stained_section(
    shape: tuple[int, int] = (600, 800), *, diameter: float = 18, seed: int = 0
) -> Nuclei:
    """An 8-bit RGB picture like H&E: crowded purple nuclei in pink tissue, with empty spaces."""
    rng = np.random.default_rng(seed)
    tissue = np.clip(2.5 + 3 * _texture(rng, shape, 3 * diameter), 0, 1)
    labels, stain = _nuclei(rng, tissue > 0.9, diameter, tries=0.6)
    fibres = np.clip(1 + 0.3 * _texture(rng, shape, (diameter / 3, diameter / 12)), 0, None)
    haematoxylin = 0.65 * stain + 0.06 * tissue * fibres
    eosin = 0.26 * tissue * fibres * (1 - 0.6 * stain.clip(0, 1))
    density = np.multiply.outer(haematoxylin, _HAEMATOXYLIN) + np.multiply.outer(eosin, _EOSIN)
    light = 246 * 10**-density + rng.normal(0, 2.5, density.shape)
    return Nuclei(np.rint(light).clip(0, 255).astype(np.uint8), labels)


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
