"""Planes that are each moved by their own shift."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype
from napari_microprep.engine.image import Image
from napari_microprep.engine.pyramid import holds_labels
from napari_microprep.engine.raster import Array, Plane, Raster

_NEGLIGIBLE = 0.05
"""Of a pixel. Less is not worth changing the grey levels for."""


class Shifted(Raster):
    """`shifts` gives a (y, x) for each index along `axis`. The data bar stays where it is."""

    def __init__(self, image: Image, axis: int, shifts: Callable[[], Array]) -> None:
        source = self._source = image.raster
        super().__init__(
            source.shape, source.dtype, has_samples=source.samples > 0, block=source.block
        )
        self._coverage, self._content = image.coverage, image.content
        self._axis, self._shifts, self._interpolates = axis, shifts, not holds_labels(image)
        self._filler = (
            np.nan if image.nodata is None and self.dtype.kind == "f" else image.nodata or 0
        )
        self.worker_readable = source.worker_readable and image.coverage.worker_readable

    def prepare(self) -> None:
        self._shifts()

    def read(self, plane: Plane, box: Box) -> Array:
        out = np.full(self.shape_of(box), self._filler, self.dtype)
        if (bar := box & self.bounds._replace(y0=self._content.y1)).area:
            out[bar.within(box).slices] = self._source.read(plane, bar)
        target, origin, rest = self._places(plane, box)
        if target.area:
            moved = self._interpolated(plane, origin, rest) if rest.any() else None
            out[target.within(box).slices] = (
                self._source.read(plane, origin) if moved is None else moved
            )
        return out

    def gaps(self, plane: Plane, box: Box) -> Array:
        """Where no pixel arrives, or one that is no data."""
        gaps = np.zeros(box.shape, bool)
        gaps[: max(self._content.y1 - box.y0, 0)] = True
        target, origin, _ = self._places(plane, box)
        if target.area:
            found = None
            if self._coverage:
                found = self._coverage.declared(self._source.read(plane, origin), plane, origin)
            gaps[target.within(box).slices] = False if found is None else found
        return gaps

    def _places(self, plane: Plane, box: Box) -> tuple[Box, Box, Array]:
        """The part of `box` that gets pixels, where they are from, and the fraction left to go."""
        shift = self._shifts()[plane[self._axis]]
        y, x = whole = np.rint(shift).astype(int).tolist()
        target, rest = box & self._content & self._content.shifted(y, x), shift - whole
        return (
            target,
            target.shifted(-y, -x),
            rest * (self._interpolates & (abs(rest) > _NEGLIGIBLE)),
        )

    def _interpolated(self, plane: Plane, box: Box, rest: Array) -> Array:
        """By the cubic through the nearest four pixels. Beside no data, by the nearest alone."""
        wanted = box.grown(2, 2)
        pixels = self._source.read(plane, around := wanted & self._content)
        values = pixels.astype(np.result_type(self.dtype, np.float32))
        if (gaps := self._coverage.declared(pixels, plane, around)) is not None:
            values[gaps] = np.nan
        before, after = np.subtract(around[:2], wanted[:2]), np.subtract(wanted[2:], around[2:])
        values = np.pad(values, [*zip(before, after, strict=True), (0, 0)][: values.ndim], "edge")
        for fraction, length in zip(rest.tolist(), box.shape, strict=True):
            taps = (values[2 + node :][:length] * weight for node, weight in _cubic(-fraction))
            values = sum(taps, start=np.zeros_like(values[:length])).swapaxes(0, 1)
        nearest = pixels[box.within(around).slices]
        return np.where(np.isfinite(values), as_dtype(values, self.dtype), nearest)


def _cubic(place: float) -> list[tuple[int, float]]:
    """Lagrange's weights of the whole numbers around `place`, which lies between -1 and 1."""
    nodes = [0] if place == 0 else range(-2, 2) if place < 0 else range(-1, 3)
    return [(k, float(np.prod([(place - n) / (k - n) for n in nodes if n != k]))) for k in nodes]


class ShiftedGaps(Raster):
    """True where `pixels` has no data."""

    def __init__(self, pixels: Shifted) -> None:
        shape = (*pixels.planes, *pixels.bounds.shape)
        super().__init__(shape, bool, has_samples=False, block=pixels.block)
        self._pixels, self.worker_readable = pixels, pixels.worker_readable

    def prepare(self) -> None:
        self._pixels.prepare()

    def read(self, plane: Plane, box: Box) -> Array:
        return self._pixels.gaps(plane, box)
