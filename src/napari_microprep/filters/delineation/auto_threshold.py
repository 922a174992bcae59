"""Suggest the local contrast that tells an edge from noise."""

from __future__ import annotations

import math

import numpy as np

from napari_microprep.engine.execution.job import inform
from napari_microprep.engine.image import Image
from napari_microprep.engine.patches import patches_with_data
from napari_microprep.engine.raster import Array, readonly_contiguous
from napari_microprep.filters.footprint.model import Footprint
from napari_microprep.filters.footprint.windows import whole
from napari_microprep.filters.morphology.erode_dilate import dilated, eroded

NOISE_PERCENTILE = 99.5
EDGE_PERCENTILE = 75
"""Most pixels near an edge lie on its flanks; this picks its middle."""
SHARE_OF_EDGE = 0.4
"""How far from the noise towards that edge the threshold lies."""


def suggest_threshold(image: Image, footprint: Footprint) -> float:
    """A threshold between the contrast that noise makes within `footprint` and that of edges."""
    raster = image.without_data_bar().raster
    measured = [
        _contrast_and_slope(patch[..., channel] if raster.samples else patch, footprint)
        for patch in patches_with_data(image.without_data_bar(), slabs=footprint.depth > 0)
        for channel in range(raster.colours)
    ]
    contrast, slope = (np.concatenate(values) for values in zip(*measured, strict=True))
    if not contrast.any():
        return 1.0
    # Saturated or blank areas hide the noise, unless they are nearly all there is.
    varied = contrast > 0
    if varied.mean() > 0.3:
        contrast, slope = contrast[varied], slope[varied]
    noise = np.percentile(contrast[slope <= np.median(slope)], NOISE_PERCENTILE)
    edges = contrast[contrast > 1.5 * noise]
    if edges.size:
        threshold = noise + SHARE_OF_EDGE * (np.percentile(edges, EDGE_PERCENTILE) - noise)
    else:
        inform("No edge stands out from the noise, so the threshold lies above it: smooth first")
        threshold = 1.5 * noise
    return float(f"{threshold:.3g}") if raster.dtype.kind == "f" else float(math.ceil(threshold))


def _contrast_and_slope(patch: Array, footprint: Footprint) -> tuple[Array, Array]:
    """Per pixel: the neighbourhood's range, and the steepest smoothed slope near it."""
    from scipy import ndimage

    values = np.ascontiguousarray(patch, np.float32)
    values = readonly_contiguous(np.where(np.isfinite(values), values, np.float32("nan")))
    window = whole(values.shape)
    contrast = dilated(values, footprint.mirrored(), window) - eroded(values, footprint, window)
    known = np.isfinite(contrast)
    filled = np.where(known, values, np.median(values[known]) if known.any() else 0)
    slope = ndimage.gaussian_gradient_magnitude(filled, 1.5)
    slope = ndimage.maximum_filter(slope, [2 * reach + 1 for reach in footprint.reaches])
    return contrast[known], slope[known]
