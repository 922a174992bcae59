"""The last fraction of a pixel, from the phase of the cross-spectrum (Knapp and Carter 1976).

Each band of frequencies counts by how well the two pictures agree in it. So fine detail decides
where there is any, and noise does not where there is none.
"""

from __future__ import annotations

from functools import lru_cache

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
    from napari_microprep.kernels.matching import cross_spectrum_sums

    if not (known := np.isfinite(first + second)).all():
        first, second = (detail_of(np.where(known, each, np.nan)) for each in (first, second))
    padded = [fft.next_fast_len(length, real=True) for length in first.shape]
    one, other = (fft.rfft2(_tapered(each), padded) for each in (first, second))
    y = x = 0.0
    for _ in range(_ROUNDS):
        cross_spectrum_sums(one, other, padded[1], _HIGHEST, y, x, sums := np.zeros((_BANDS, 9)))
        power = np.sqrt(sums[:, 1] * sums[:, 2]) + 1e-30
        coherence = (sums[:, 3] / power).clip(0, _MOST_COHERENCE)
        weights = coherence / (1 - coherence**2) * sums[:, 0] / power
        yy, yx, xx, down, across = (weights @ sums[:, 4:]).tolist()
        if not (yy > 0 and (determinant := yy * xx - yx * yx) > 0):
            return None
        dy, dx = (xx * down - yx * across) / determinant, (yy * across - yx * down) / determinant
        y, x = y - dy, x - dx
        if max(abs(dy), abs(dx)) < 0.02:
            break
    return np.array([y, x]) if max(abs(y), abs(x)) < _FARTHEST else None


def _tapered(picture: Array) -> Array:
    """Without a camera's stripes, of unit size, and faded out towards the border."""
    from napari_microprep.kernels.matching import remove_stripes, taper

    picture = picture.astype(np.float32, order="C")
    size = remove_stripes(picture, np.zeros(picture.shape[1]))
    taper(picture, size or 1.0, *map(_window, picture.shape))
    return picture


@lru_cache(maxsize=64)
def _window(length: int) -> Array:
    ramp = (np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5) / max(length / 8, 3)
    return np.sin(np.pi / 2 * ramp.clip(max=1), dtype=np.float32) ** 2
