"""Normalised cross-correlation of two pictures that overlap in part (Lewis 1995; Padfield 2012)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_microprep.engine.raster import Array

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
    missing = ~np.isfinite(pixels)
    if missing.all():
        return np.zeros(pixels.shape, np.float32)
    if has_gaps := bool(missing.any()):
        pixels = np.where(missing, pixels[~missing].mean(), pixels)
    detail = ndimage.gaussian_filter(pixels - pixels.mean(), 1, radius=2, output=np.float32)
    # Continued with its slope, so that steep shading leaves no rim.
    rim = _BACKGROUND_WIDTH // 2
    continued = np.pad(detail, rim, mode="reflect", reflect_type="odd")
    detail -= ndimage.uniform_filter(continued, _BACKGROUND_WIDTH)[rim:-rim, rim:-rim]
    if has_gaps:
        detail[ndimage.maximum_filter(missing, 5)] = 0
    # A camera's stripes would match themselves.
    detail -= detail.mean(axis=0)
    detail -= detail.mean(axis=1, keepdims=True)
    return detail


def band_pass(pixels: Array) -> Array:
    """`detail_of`, made ready to be correlated."""
    detail = detail_of(pixels)
    if (largest := np.abs(detail).max()) > 0:
        detail /= largest
        # So that one bright speck does not decide.
        limit = 3 * np.sqrt(np.square(detail).mean())
        np.clip(detail, -limit, limit, out=detail)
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
        shape = np.array(first.shape)
        low, high = np.maximum(low, THINNEST - shape), np.minimum(high, shape - THINNEST)
        self._shifts = ys, xs = [np.arange(a, b + 1) for a, b in zip(low, high, strict=True)]
        self._values = self._scores = np.zeros((len(ys), len(xs)), np.float32)
        if not (self._values.size and first.any() and second.any()):
            return
        padded = [fft.next_fast_len(int(n), real=True) for n in shape + np.maximum(-low, high)]
        spectrum = fft.rfft2(first, padded)
        spectrum *= fft.rfft2(second, padded).conj()
        area = np.outer(shape[0] - np.abs(ys), shape[1] - np.abs(xs)).astype(np.float32)
        self._values = fft.irfft2(spectrum, padded).take(ys, axis=0).take(xs, axis=1)
        self._values /= np.sqrt(_energy(first, ys, xs) * _energy(second[::-1, ::-1], ys, xs))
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


def _energy(picture: Array, ys: Array, xs: Array) -> Array:
    """The sum of squares in the part of `picture` that each shift leaves in the overlap."""
    squares = np.square(picture)
    squares += 1e-3 * squares.mean()  # an empty overlap must not divide by nearly nothing
    return _sums_of_rows(_sums_of_rows(squares.T, xs).T, ys)


def _sums_of_rows(values: Array, shifts: Array) -> Array:
    """For each of the rising `shifts`, the sum without that many first or, below 0, last rows."""
    length, zero = len(values), int(np.searchsorted(shifts, 0))
    without_last = np.cumsum(values, axis=0)[length - 1 + shifts[:zero]]
    without_first = np.cumsum(values[::-1], axis=0)[length - 1 - shifts[zero:]]
    return np.concatenate([without_last, without_first])


def _vertex(three: Array) -> float:
    """Where a parabola through three values peaks, counted from the middle one."""
    before, middle, after = map(float, three)
    curvature = before - 2 * middle + after
    return min(max((before - after) / (2 * curvature), -1), 1) if curvature < 0 else 0
