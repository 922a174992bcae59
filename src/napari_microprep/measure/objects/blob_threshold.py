"""The strength that separates blobs from noise and from the texture of their background."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.raster import Array

NOISE_DEVIATIONS = 5.5
"""Noise alone seldom makes a peak this high, even in a mosaic."""
SEARCHED_SHARES = (0.15, 0.6)
"""Where the threshold may lie, as shares of the strength of a typical object."""
FEWEST_OBJECTS = 80
"""Among fewer, a gap opens by chance."""

_MEDIAN_OF_NORMAL = 0.6745
_DROPPED_BITS = 19  # of a float32, which leaves 16 bins to an octave
_BINS = 1 << (31 - _DROPPED_BITS)


def noise_counts(pixels: Array) -> Array:
    """A histogram, on a log scale, of a difference that cancels slopes and straight edges."""
    pixels = pixels[:, : pixels.shape[1] // 2 * 2]
    with np.errstate(invalid="ignore", over="ignore"):
        across = pixels[:, ::2] - pixels[:, 1::2]
        detail = (np.abs(across[:-1:2] - across[1::2]) / 2).astype(np.float32)
    bins = detail[np.isfinite(detail)].view(np.int32) >> _DROPPED_BITS
    return np.bincount(bins, minlength=_BINS)


def noise_floor(noise: Array, noise_gain: float) -> float:
    """The strength that noise reaches.

    `noise` is a sum of `noise_counts`, and `noise_gain` turns pixel noise into strength.
    """
    middle = np.searchsorted(noise.cumsum(), noise.sum() / 2)
    deviation = float(np.int32(middle << _DROPPED_BITS).view(np.float32)) / _MEDIAN_OF_NORMAL
    return NOISE_DEVIATIONS * deviation * noise_gain


def strength_threshold(strengths: Array, floor: float) -> float | None:
    """The emptiest strength well below that of a typical object, and above the noise's `floor`.

    None if there is no gap, so that no strength separates the objects from their background.
    """
    clear = np.sort(strengths[strengths >= floor])
    if clear.size:
        gap = _emptiest(strengths, _typical_without_glints(clear, strengths))
        if gap is None or gap < floor / 2 or np.count_nonzero(clear >= gap) < FEWEST_OBJECTS:
            return None
        floor = max(floor, gap)
    return float(f"{floor:.3g}")


def _typical_without_glints(rising: Array, strengths: Array) -> float:
    """A few strong blobs are glints if many others are alike, as those of a texture never are."""
    typical = _typical(rising)
    others = rising[rising < typical / 2]
    if len(others) < 5 * (len(rising) - len(others)):
        return typical
    lesser = _typical(others)
    alike = np.count_nonzero(others >= lesser / 2)
    stragglers = np.count_nonzero((lesser / 8 < strengths) & (strengths < lesser / 2))
    return lesser if alike > 10 * stragglers + 5 else typical


def _typical(rising: Array) -> float:
    """The median of the stronger class, by Otsu's criterion on their roots."""
    if len(rising) < 2:
        return float(rising[0])
    roots = np.sqrt(rising)
    weaker = np.arange(1, len(roots))
    lean = np.cumsum(roots - roots.mean())[:-1]
    split = int(np.argmax(lean**2 / (weaker * (len(roots) - weaker)))) + 1
    return float(np.median(rising[split:]))


def _emptiest(strengths: Array, typical: float) -> float | None:
    from scipy.ndimage import gaussian_filter1d

    octaves = np.arange(-5, 1, 1 / 32)
    counts, _ = np.histogram(strengths, typical * 2**octaves)
    density = gaussian_filter1d(counts.astype(float), 4)
    shares = 2 ** (octaves[:-1] + 1 / 64)
    searched = (SEARCHED_SHARES[0] <= shares) & (shares <= SEARCHED_SHARES[1])
    lowest = density[searched] <= density[searched].min() + 1e-3
    share = np.median(shares[searched][lowest])
    near = counts[(share / 1.4 < shares) & (shares < share * 1.4)].sum()
    is_gap = near <= 0.01 * counts[shares > share].sum() + 1
    # Under the weakest grains of a texture there is a gap too, but with nothing below it.
    above, weak = counts[shares > share].sum(), counts[(share < shares) & (shares < 0.45)].sum()
    separates = weak <= 0.02 * above or len(strengths) - above >= 0.03 * above
    return float(typical * share) if is_gap and separates else None
