"""Tell tissue from the empty slide, in a coarse picture."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.raster import Array

DETAIL = 8
"""The smallest piece of tissue is so many coarse pixels wide, and the smallest hole twice that."""
_PALEST, _LEAST_COLOUR = 0.025, 0.012
"""Optical densities: of tissue, and between its colours. Dust, shading and padding are grey."""
_FLATTEST = 0.02
"""The share of a grey picture that is taken for its empty part."""
_DEVIATIONS = 4


def stained(colours: Array, white: Array, threshold: float | None) -> Array:
    """Where a bright-field picture holds a stain. NaN is no data."""
    density = np.log10(white / np.maximum(colours, white / 255))
    is_dense = density.mean(-1) >= (_PALEST if threshold is None else threshold)
    has_colour = np.ptp(density, axis=-1) >= _LEAST_COLOUR + 0.05 * density.mean(-1)
    found: Array = is_dense & has_colour
    return found


def unlike_the_background(grey: Array, threshold: float | None) -> Array:
    """Where a grey picture differs from its flattest part; nowhere if no part stands out."""
    from scipy.ndimage import uniform_filter

    known = np.isfinite(grey)
    whole = uniform_filter(1.0 * known, DETAIL) > 0.999
    if not whole.any():
        return known
    values = np.where(known, grey - np.median(grey[known]), 0).astype(float)
    mean = uniform_filter(values, DETAIL)
    roughness = np.sqrt(np.maximum(uniform_filter(values**2, DETAIL) - mean**2, 0))
    flat = whole & (roughness <= np.quantile(roughness[whole], _FLATTEST))
    difference = np.abs(values - np.median(mean[flat]))
    if threshold is None:
        noise, rough = np.median(roughness[flat]), np.quantile(roughness[whole], 0.99)
        if not rough > _DEVIATIONS * noise:
            return np.zeros_like(known)
        # Against what is rough, so that shading of the empty part does not count.
        typical = np.median(difference[whole & (roughness > max(_DEVIATIONS * noise, rough / 4))])
        threshold = typical / 3 if typical > 2 * _DEVIATIONS * noise else np.inf
    found: Array = known & (difference >= threshold)
    return found


def tidied(mask: Array) -> Array:
    """Without specks, and with narrow gaps and small holes filled, such as those of fat cells."""
    from scipy import ndimage

    mask = _without_small(mask, DETAIL**2 / 16)  # or closing would join dust
    reach = DETAIL // 2
    near = ndimage.distance_transform_edt(~np.pad(mask, DETAIL, "edge")) <= reach
    if mask.any() and not near.all():
        mask = mask | (ndimage.distance_transform_edt(near) > reach)[DETAIL:-DETAIL, DETAIL:-DETAIL]
    elif mask.any():
        mask = np.ones_like(mask)
    area = math.pi / 4 * DETAIL**2
    # Glass along the image's edge is no hole: it goes on beyond it.
    glass = _without_small(np.pad(~mask, DETAIL, "edge"), 4 * area)[DETAIL:-DETAIL, DETAIL:-DETAIL]
    return _without_small(~glass, area)


def _without_small(mask: Array, area: float) -> Array:
    from scipy.ndimage import label

    pieces, _ = label(mask)
    kept: Array = mask & (np.bincount(pieces.ravel()) >= min(area, mask.size))[pieces]
    return kept
