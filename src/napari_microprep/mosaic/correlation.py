"""Normalised cross-correlation of two pictures that overlap in part (Lewis 1995; Padfield 2012)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_microprep.engine.raster import Array, readonly_contiguous

THINNEST = 4
"""Rows or columns that an overlap must have."""
SMALLEST_AREA = 150
_PEAK_RADIUS = 5
_SPOT_RADIUS = 12
_BACKGROUND_WIDTH = 9


class BestShift(NamedTuple):
    """The best shift (y, x) of the second picture against the first.

    Attributes
    ----------
    height
        In standard deviations of all the shifts that were tried.
    lead
        How many times as high it is as the best shift elsewhere. It is near 1 for blank
        pictures, for a repeating pattern and along a straight edge, and 0 if the peak lies at
        the limit of the search.
    """

    shift: Array
    correlation: float
    height: float
    lead: float


def detail_of(pixels: Array) -> Array:
    """The detail of a picture, without noise, shading and stripes. It is 0 where it was NaN."""
    return _detail_and_size(pixels)[0]


def _detail_and_size(pixels: Array) -> tuple[Array, float]:
    from napari_microprep.kernels.matching import RIM, local_detail, remove_stripes

    pixels = np.ascontiguousarray(pixels, np.float32)
    (height, width), detail = pixels.shape, np.zeros(pixels.shape, np.float32)
    work = np.empty((2, height + 2 * RIM, width + 2 * RIM), np.float32)
    if not local_detail(pixels, work, detail) and not (missing := ~np.isfinite(pixels)).all():
        local_detail(np.where(missing, pixels[~missing].mean(), pixels), work, detail)
        detail[ndimage.maximum_filter(missing, 5)] = 0
    # A camera's stripes would match themselves.
    return detail, remove_stripes(detail, np.zeros(width))


def band_pass(pixels: Array) -> Array:
    """`detail_of`, made ready to be correlated."""
    from napari_microprep.kernels.matching import saturate

    detail, size = _detail_and_size(pixels)
    if size > 0:
        saturate(detail, 3 * size)  # so that one bright speck does not decide
    return detail


def correlation(first: Array, second: Array) -> float:
    """Of two band-passed pictures, as they lie."""
    energy = float(np.square(first).sum()) * float(np.square(second).sum())
    return float((first * second).sum()) / energy**0.5 if energy > 0 else 0.0


def without_best_spot(first: Array, second: Array) -> float:
    """As `correlation`, without the place that adds most to it: any two specks look alike."""
    agreement = ndimage.uniform_filter(first * second, _BACKGROUND_WIDTH)
    y, x = map(int, np.unravel_index(agreement.argmax(), agreement.shape))
    rest = np.ones(first.shape, bool)
    rest[_around(y, x, _SPOT_RADIUS)] = False
    return correlation(first[rest], second[rest])


class Correlogram:
    """The correlation at each shift from `low` to `high`, of band-passed pictures of one shape."""

    def __init__(self, first: Array, second: Array, low: Array, high: Array) -> None:
        from napari_microprep.kernels.matching import normalise

        shape = np.array(first.shape)
        low, high = np.maximum(low, THINNEST - shape), np.minimum(high, shape - THINNEST)
        self._shifts = ys, xs = [np.arange(a, b + 1) for a, b in zip(low, high, strict=True)]
        self._values = self._scores = np.zeros((len(ys), len(xs)), np.float32)
        if not (self._values.size and first.any() and second.any()):
            return
        padded = [fft.next_fast_len(int(n), real=True) for n in shape + np.maximum(-low, high)]
        spectrum = fft.rfft2(first, padded)
        spectrum *= fft.rfft2(second, padded).conj()
        self._values, area = found = np.empty((2, len(ys), len(xs)), np.float32)
        sums = np.zeros((2, *(shape + 1)))
        pictures = readonly_contiguous(first), readonly_contiguous(second)
        normalise(fft.irfft2(spectrum, padded), pictures, ys[0], xs[0], sums, found)
        # Fisher's transform, which makes overlaps of all sizes comparable.
        self._scores = np.arctanh(self._values.clip(-0.995, 0.995)) * np.sqrt(area)
        self._scores[area < max(SMALLEST_AREA, 0.01 * area.max())] = 0

    def leave_out_zero(self) -> None:
        """Ignore the shifts near none, at which dust on the camera matches itself."""
        self._scores[np.ix_(*(np.abs(shifts) <= _PEAK_RADIUS for shifts in self._shifts))] = 0

    def peak(self, low: Array | None = None, high: Array | None = None) -> BestShift | None:
        """The best of all shifts, or of those from `low` to `high`."""
        rows = columns = slice(None)
        if low is not None and high is not None:
            limits = zip(self._shifts, low, high, strict=True)
            rows, columns = (slice(*np.searchsorted(all_, [a, b + 1])) for all_, a, b in limits)
        scores, values = self._scores[rows, columns].copy(), self._values[rows, columns]
        if not (scores.size and (best := float(scores.max())) > 0):
            return None
        y, x = map(int, np.unravel_index(scores.argmax(), scores.shape))
        shift = np.array([self._shifts[0][rows][y], self._shifts[1][columns][x]], float)
        if not (0 < y < scores.shape[0] - 1 and 0 < x < scores.shape[1] - 1):
            return BestShift(shift, float(values[y, x]), 0, 0)
        shift += _vertex(values[y - 1 : y + 2, x]), _vertex(values[y, x - 1 : x + 2])
        scores[_around(y, x, _PEAK_RADIUS)] = 0
        spread = float(np.sqrt(np.square(scores).sum() / max(np.count_nonzero(scores), 1)))
        height, lead = (best / max(other, 1e-6) for other in (spread, float(scores.max())))
        return BestShift(shift, float(values[y, x]), height, lead)


def _around(y: int, x: int, radius: int) -> tuple[slice, slice]:
    return slice(max(y - radius, 0), y + radius + 1), slice(max(x - radius, 0), x + radius + 1)


def _vertex(three: Array) -> float:
    """Where a parabola through three values peaks, counted from the middle one."""
    before, middle, after = map(float, three)
    curvature = before - 2 * middle + after
    return min(max((before - after) / (2 * curvature), -1), 1) if curvature < 0 else 0
