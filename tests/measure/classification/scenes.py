"""Generated pictures with known phases, and strokes on them."""

import numpy as np
from scipy import ndimage


def scene(seed=0, shape=(200, 260)):
    """Phases 2 and 5 have one mean grey, and differ only in texture. Phase 7 is bright."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 24)
    truth = np.array([2, 5, 7], np.uint8)[np.digitize(field, np.quantile(field, [0.4, 0.8]))]
    pixels = np.where(truth == 7, 170, 90) + rng.normal(size=shape) * np.where(truth == 5, 18, 3)
    return pixels.clip(1, 255).astype(np.uint8), truth


def strokes(truth):
    """Every sixteenth row, clear of the borders."""
    inside = ndimage.minimum_filter(truth, 9) == ndimage.maximum_filter(truth, 9)
    return truth * (inside & (np.arange(len(truth)) % 16 == 0)[:, np.newaxis])


def bands(greys, seed=0):
    """Even phases 1, 2 and so on, side by side."""
    truth = np.tile(np.repeat(np.arange(len(greys), dtype=np.uint8), 80), (120, 1))
    return np.random.default_rng(seed).normal(np.take(greys, truth), 3), truth + 1
