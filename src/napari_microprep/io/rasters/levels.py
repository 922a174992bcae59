"""The levels of a saved pyramid, in which no data is never averaged into data."""

from __future__ import annotations

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.coverage import Coverage
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.packed_mask import PackedMask
from napari_microprep.engine.pyramid import Halved, halve
from napari_microprep.engine.raster import Array, Plane, Raster

_BAND_PIXELS = 1 << 20


def halve_data(pixels: Array, plane: Plane, box: Box, coverage: Coverage, *, labels: bool) -> Array:
    """As `halve`. Each 2 x 2 is no data if its first pixel is, and else the mean of its data."""
    out = halve(pixels, labels=labels)
    if labels or not coverage:
        return out
    missing = coverage.declared(pixels, plane, box)
    rows = 2 * max(_BAND_PIXELS // (2 * box.shape[1]), 1)
    for y in range(0, len(pixels), rows):
        band, half = pixels[y : y + rows], out[y // 2 : (y + rows) // 2]
        if missing is not None and (gaps := missing[y : y + rows]).any():
            values = band.astype(np.result_type(band.dtype, np.float32))
            values[gaps] = np.nan
            mean, first = halve(values), gaps[::2, ::2]
            mean[first] = 0
            half[...] = as_dtype(mean, out.dtype)
            half[first] = band[::2, ::2][first]
        if coverage.value is not None:  # a mean of data must not pass for no data
            same = half == coverage.value
            same = same.all(axis=2) if same.ndim == 3 else same
            half[same] = band[::2, ::2][same]
    return out


def halved_coverage(coverage: Coverage) -> Coverage:
    """Which pixels of the next level hold data."""
    return Coverage(
        coverage.value, coverage.gaps and PackedMask.of(Halved(coverage.gaps, labels=True))
    )


class HalvedData(Halved):
    """The next level of `source`, by `halve_data`."""

    def __init__(self, source: Raster, coverage: Coverage, *, labels: bool) -> None:
        super().__init__(source, labels=labels)
        self._coverage = coverage

    def read(self, plane: Plane, box: Box) -> Array:
        finer = self.needs(box)
        pixels = self.source.read(plane, finer)
        return halve_data(pixels, plane, finer, self._coverage, labels=self.labels)
