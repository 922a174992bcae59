"""The last fraction of a pixel, from the phase of the cross-spectrum (Knapp and Carter 1976).

Each band of frequencies counts by how well the two pictures agree in it. So fine detail decides
where there is any, and noise does not where there is none.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from napari_microprep.engine.raster import Array
from napari_microprep.mosaic.correlation import detail_of

_BANDS, _HIGHEST = 14, 0.35
"""Up to so many cycles per pixel. Above that, sampling spoils the phase."""
_MOST_COHERENCE, _ROUNDS = 0.98, 4
_FARTHEST = 2.5


def remaining_shift(first: Array, second: Array) -> Array | None:
    """Where `second` lies in `first` (y, x), for two pictures that nearly coincide."""
    if not (known := np.isfinite(first + second)).all():
        first, second = (detail_of(np.where(known, each, np.nan)) for each in (first, second))
    padded = [fft.next_fast_len(length, real=True) for length in first.shape]
    ys, xs = np.meshgrid(fft.fftfreq(padded[0]), fft.rfftfreq(padded[1]), indexing="ij", copy=False)
    radii = np.hypot(ys, xs)
    used = np.flatnonzero((radii > 0) & (radii < _HIGHEST))
    one, other = (fft.rfft2(_tapered(each), padded).take(used) for each in (first, second))
    bands = (radii.take(used) * (_BANDS / _HIGHEST)).astype(np.intp)
    waves = (2 * np.pi * np.array([ys.take(used), xs.take(used)])).astype(np.float32)
    powers = [np.bincount(bands, np.abs(each) ** 2, _BANDS) for each in (one, other)]
    power, counts = np.sqrt(powers[0] * powers[1]) + 1e-30, np.bincount(bands, minlength=_BANDS)
    cross, shift = one * other.conj(), np.zeros(2, np.float32)
    sizes, phases = np.abs(cross), np.angle(cross)
    for _ in range(_ROUNDS):
        left = phases + shift[0] * waves[0] + shift[1] * waves[1]
        agreeing = sizes * np.cos(left)
        coherence = (np.bincount(bands, agreeing, _BANDS) / power).clip(0, _MOST_COHERENCE)
        weighted = waves * (coherence / (1 - coherence**2) * counts / power)[bands]
        normal = np.einsum("ik,jk->ij", weighted * agreeing, waves)
        if not (normal[0, 0] > 0 and np.linalg.det(normal) > 0):
            return None
        step = np.linalg.solve(normal, np.einsum("ik,k->i", weighted, sizes * np.sin(left)))
        shift -= step
        if np.abs(step).max() < 0.02:
            break
    return shift.astype(float) if np.abs(shift).max() < _FARTHEST else None


def _tapered(picture: Array) -> Array:
    """Without a camera's stripes, of unit size, and faded out towards the border."""
    picture = picture - picture.mean(axis=0)
    picture -= picture.mean(axis=1, keepdims=True)
    down, across = (
        (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5) / max(n / 8, 3) for n in picture.shape
    )
    window = np.outer(*(np.sin(np.pi / 2 * ramp.clip(max=1)) ** 2 for ramp in (down, across)))
    return (picture * window / (np.abs(picture).max() or 1)).astype(np.float32)
