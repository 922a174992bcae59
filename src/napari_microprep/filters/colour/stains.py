"""The amount of a stain, by colour deconvolution (Ruifrok and Johnston 2001)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_microprep.engine.dtypes import full_scale
from napari_microprep.engine.raster import Array, readonly_contiguous

VECTORS = {
    "haematoxylin": (0.65, 0.70, 0.29),
    "eosin": (0.07, 0.99, 0.11),
    "dab": (0.27, 0.57, 0.78),
}
"""The optical density of each stain in red, green and blue, as in the paper."""
STAININGS = {"he": ("haematoxylin", "eosin"), "hdab": ("haematoxylin", "dab")}


def unmixing(vectors: Sequence[Sequence[float]]) -> Array:
    """One row for each stain: the weights of the red, green and blue optical densities.

    For two stains, this is the inverse with a third vector at right angles to both.
    """
    matrix = np.array(vectors, float)
    return np.linalg.pinv(matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).T


def weights_of(stain: str) -> Array:
    """The weights for one stain, beside the stain that it is usually used with."""
    names = next(names for names in STAININGS.values() if stain in names)
    weights: Array = unmixing([VECTORS[name] for name in names])[names.index(stain)]
    return weights


def optical_density(pixels: Array, white: float) -> Array:
    """-log10 of the share of light that passes. Black counts as one grey level, to stay finite."""
    darkest = 1 if pixels.dtype.kind in "iu" else white / 255
    density: Array = np.log10(white / np.maximum(pixels.astype(np.float32), darkest))
    return density


def stain_amount(pixels: Array, weights: Array, white: Array | None = None) -> Array:
    """The amount of the stain with these `weights` in each pixel of an RGB tile, as float32.

    `white` is the red, green and blue of empty glass; by default the top of the pixel type.
    """
    whites = [full_scale(pixels.dtype)[1]] * 3 if white is None else white.tolist()
    weights = weights.astype(np.float32)
    if pixels.dtype == np.uint8:
        from napari_microprep.kernels.colour import sum_of_tables

        densities = [optical_density(np.arange(256, dtype=np.uint8), each) for each in whites]
        return sum_of_tables(readonly_contiguous(pixels), weights[:, np.newaxis] * densities)
    red, green, blue = (optical_density(pixels[..., i], whites[i]) * weights[i] for i in range(3))
    amount: Array = red + green + blue
    return amount
