"""What the network is shown: contrasts, which ignore the exposure and the light of a picture.

Nothing here is global, so a crop, a ROI and a preview get the outlines of the whole image.
"""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array

STAIN_FLOOR = 0.02
"""In optical density: the `floor` for a stain, well above the noise of empty glass."""
_WIDE, _NEAR, _BASE_WINDOW = 5.0, 1.25, 7
"""In blocks: two sigmas, and the side of a window that is wider than an object."""


def contrasts(pixels: Array, floor: float) -> Array:
    """Four float32 channels, last, inside a frame of one pixel of zeros.

    Three are the colours less their local mean, over their local deviation. The fourth is the
    grey above the background over its mean close by, which shows a faint object beside bright ones.

    Parameters
    ----------
    pixels
        Float32 with bright objects, one or three colours last, and NaN for no data. Both sides
        are multiples of 4.
    floor
        Is added to the deviations, so that variation below it is not amplified.
    """
    from napari_microprep.kernels.local_contrast import BLOCK, block_sums, relative_to

    height, width = pixels.shape[:2]
    sums = np.empty((5, height // BLOCK, width // BLOCK))
    block_sums(pixels, sums)
    counts, wide = sums[4], _blurred(sums, _WIDE)
    wide = wide[:4] / np.maximum(wide[4], 1e-9)
    power = np.square(wide[:3]).mean(0)
    spread = np.sqrt(np.maximum(wide[3] - power, 0))
    floors = floor + 1e-5 * np.sqrt(power) + 1e-30  # rounding to float32 is no contrast either

    grey = sums[:3].mean(0) / np.maximum(counts, 1)
    lowest = _lowest_nearby(np.where(counts, grey, np.inf))
    weight = np.maximum(_blurred(counts, _NEAR), 1e-9)
    base = _blurred(np.where(counts, lowest, 0) * counts, _NEAR) / weight
    level = _blurred(np.maximum(grey - base, 0) * counts, _NEAR) / weight

    maps = np.stack([*wide[:3], spread + floors, base, level + 0.03 * spread + floors], dtype="f4")
    out = np.zeros((height + 2, width + 2, 4), np.float32)
    framed = np.pad(maps, ((0, 0), (1, 1), (1, 1)), "edge")
    relative_to(pixels, framed, np.empty((10, width), np.float32), out)
    return out


def _blurred(planes: Array, sigma: float) -> Array:
    """With zeros beyond the edge. SciPy takes longer to import than a field to segment."""
    from napari_microprep.kernels.local_contrast import blur_rows

    reach = int(2.4 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    for _ in range(2):
        turned = np.ascontiguousarray(planes.swapaxes(-1, -2))
        planes = np.zeros_like(turned)
        shape = -1, *turned.shape[-2:]
        blur_rows(turned.reshape(shape), weights / weights.sum(), planes.reshape(shape))
    return planes


def _lowest_nearby(plane: Array) -> Array:
    for _ in range(2):
        lowest = plane.copy()
        for shift in range(1, _BASE_WINDOW // 2 + 1):
            np.minimum(lowest[shift:], plane[:-shift], out=lowest[shift:])
            np.minimum(lowest[:-shift], plane[shift:], out=lowest[:-shift])
        plane = lowest.T
    return plane
