"""The colour of the empty glass in a bright-field image, from which stains are measured."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.once import Once
from napari_microprep.engine.raster import Array
from napari_microprep.engine.sampling import sample_patches

_BLOCK = 4
_BAND = 0.03
"""Glass is the brightest thing in a section, and this even, as a share of its value."""
_LEAST_SHARE = 0.01
_ROUGHEST = 0.04
"""The deviation that noise gives a block of glass at most, as a share of its value."""
_NEUTRAL, _TINTED, _PINK = 0.02, 0.15, 0.03
"""Differences of optical density between the colours. A lamp is warm or cold, but hardly pink."""


class Glass:
    """The red, green and blue of `image` where it is empty: `given`, or found when first wanted."""

    def __init__(self, image: Image, given: float | None = None) -> None:
        self._raster, self._given = image.without_data_bar().with_nan().raster, given
        self._is_whole = image.dtype.kind != "f"
        self._white = Once[Array]() if given is None else Once(np.full(3, given))

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return "glass", self._given or tokenize(self._raster)

    def white(self) -> Array:
        return self._white.get(self._found)

    def _found(self) -> Array:
        patches = [p[..., :3] for p in sample_patches(self._raster, side=64, across=8)]
        top = max(float(np.max(patch, initial=0, where=np.isfinite(patch))) for patch in patches)
        if (white := glass_in(patches)) is not None:
            inform(f"Empty glass is {', '.join(f'{v:.4g}' for v in white)} in red, green and blue")
            return white
        tops = [1.0] * (not self._is_whole) + [2.0**bits - 1 for bits in (8, 10, 12, 14, 16)]
        slack = 1 if self._is_whole else 1.5  # a filter may overshoot
        nominal = next((each for each in tops if top <= slack * each), top)
        inform(f"No empty glass was seen, so stains are measured from a white of {nominal:g}")
        return np.full(3, nominal)


def glass_in(patches: list[Array]) -> Array | None:
    """The colour of the glass in these RGB patches, or None if they are all tissue."""
    blocks = np.concatenate([_blocks(patch) for patch in patches], axis=2)
    blocks = blocks.compress(((blocks > 0) & np.isfinite(blocks)).all((0, 1)), axis=2)
    means, deviations = blocks.mean(1).T, blocks.std(1).mean(0)
    # Scanners fill what they have not scanned with a pure white, which is brighter than the glass.
    is_top = (blocks == blocks.max(initial=0)).all(0)
    scanned = ~is_top.any(0)
    if scanned.any() and is_top.all(0).any():
        white, share = _brightest(means[scanned], deviations[scanned])
        if white is not None and share > 0.05 and white.mean() > 0.55 * means.max():
            return white
    return _brightest(means, deviations)[0] if len(means) else None


def _blocks(patch: Array) -> Array:
    """By colour, pixel and block: NumPy is slow at sums along a short last axis."""
    rows, columns = patch.shape[0] // _BLOCK, patch.shape[1] // _BLOCK
    squares = patch[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK, 3)
    return squares.transpose(4, 1, 3, 0, 2).reshape(3, _BLOCK**2, rows * columns)


def _brightest(means: Array, deviations: Array) -> tuple[Array | None, float]:
    """The colour of the brightest blocks if they are glass, and their share of all."""
    levels = means.mean(1)
    top = np.quantile(levels, 0.998, method="lower")
    bright = (levels > (1 - _BAND) * top) & (levels < (1 + _BAND) * top)
    white = np.median(means[bright], axis=0).astype(float)
    red, green, blue = densities = -np.log10(white)
    is_even = np.median(deviations[bright]) < _ROUGHEST * top
    # The palest tissue is only the tail of all tissue, while glass piles up at one level.
    piles_up = bright.sum() > 0.7 * np.sum((levels > (1 - 2 * _BAND) * top) & ~bright)
    piles_up &= bright.mean() > _LEAST_SHARE
    is_lamp = np.ptp(densities) < _TINTED and green - max(red, blue) < _PINK
    is_glass = is_even and (np.ptp(densities) < _NEUTRAL or (piles_up and is_lamp))
    return white if is_glass else None, float(bright.mean())
