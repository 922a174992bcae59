"""From stored values to grey or RGB: palettes, white-is-zero, CMYK and YCbCr."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from napari_microprep.engine.box import Box
from napari_microprep.engine.dtypes import as_dtype, full_scale
from napari_microprep.engine.masks import shows_ids
from napari_microprep.engine.raster import Array, Plane, Raster

_LEAST_PLAIN_ENTRIES = 0.85
"""Zeiss gives 27 of 256 entries to annotation colours."""
_SMOOTH_STEP = 8
"""A colour map changes less from entry to entry; the palette of a colour picture, far more."""


class _Converted(Raster):
    def __init__(
        self, stored: Raster, convert: Callable[[Array], Array], samples: int, dtype: DTypeLike
    ) -> None:
        shape = (*stored.planes, *stored.bounds.shape, *([samples] if samples else []))
        super().__init__(shape, dtype, has_samples=samples > 0, block=stored.block)
        self._stored, self._convert = stored, convert

    def read(self, plane: Plane, box: Box) -> Array:
        return self._convert(self._stored.read(plane, box))


@dataclass(frozen=True)
class Palette:
    """How the indices of one file are to be read.

    Attributes
    ----------
    table
        The grey or the RGB colour of each index; None if the indices are the measured values,
        and the palette was only a way to show them.
    display_range
        The values that such a palette shows as black and as white, if it stretches them.
    inverts
        Whether such a palette shows low values as bright.
    holds_ids
        Whether the indices are labels.
    """

    table: Array | None = None
    display_range: tuple[float, float] | None = None
    inverts: bool = False
    holds_ids: bool = False

    @classmethod
    def of(cls, colours: Array, indices: Raster, *, is_lookup_table: bool = False) -> Palette:
        """The reading of `colours`, an (n, 3) array of uint8.

        With `is_lookup_table`, the file is from a program that tints grey images by a palette.
        """
        count = len(colours)
        is_grey = bool((colours == colours[:, :1]).all())
        steps = np.diff(colours.astype(int), axis=0)
        if count >= 256 and steps.any() and (is_grey or is_lookup_table):
            changing = np.flatnonzero(steps.any(axis=1))
            low, high = int(changing[0]), int(changing[-1]) + 1
            if (steps >= 0).all():
                return cls(None, None if high - low == count - 1 else (low, high))
            if is_lookup_table and (steps <= 0).all():
                return cls(inverts=True)
            if is_lookup_table and np.abs(steps).mean() < _SMOOTH_STEP:
                return cls()
            if is_grey and (steps <= 0).all():
                return cls(np.arange(count, dtype=indices.dtype)[::-1].copy())
        if is_grey:
            return cls(colours[:, 0].copy())
        if _is_annotated_grey(colours, indices):
            return cls()
        is_ids = not indices.samples and shows_ids(indices, colours)
        return cls(holds_ids=True) if is_ids else cls(colours)

    def applied(self, indices: Raster) -> Raster:
        if self.table is None:
            return indices
        colours = 3 if self.table.ndim == 2 else 1
        samples = colours + 1 if indices.samples else colours if colours > 1 else 0
        return _Converted(indices, partial(_look_up, self.table), samples, self.table.dtype)


def _is_annotated_grey(colours: Array, indices: Raster) -> bool:
    """Whether all but a few entries are their own index, and most pixels use those."""
    plain = (colours == np.arange(len(colours))[:, np.newaxis]).all(axis=1)
    if len(colours) != 256 or plain.mean() < _LEAST_PLAIN_ENTRIES or indices.samples:
        return False
    corner = indices.read((0,) * len(indices.planes), Box(0, 0, 512, 512) & indices.bounds)
    return bool(plain[corner].mean() > 0.5)


def _look_up(table: Array, pixels: Array) -> Array:
    if pixels.ndim == 2:
        return table.take(pixels, axis=0)
    return np.dstack([table.take(pixels[..., 0], axis=0), pixels[..., 1].astype(table.dtype)])


def as_mask(stored: Raster) -> Raster:
    """True where a byte that holds one bit is set."""
    return _Converted(stored, partial(np.asarray, dtype=bool), stored.samples, bool)


def black_is_zero(stored: Raster, bits: int) -> Raster:
    """The negative of a grey image whose `bits` count from white; alpha stays as it is."""
    return _Converted(stored, partial(_negative, bits), stored.samples, stored.dtype)


def _negative(bits: int, pixels: Array) -> Array:
    if pixels.dtype.kind == "u":
        out = pixels.dtype.type((1 << bits) - 1) - pixels
    else:
        out = ~pixels if pixels.dtype.kind in "bi" else 1 - pixels
    if pixels.ndim == 3:
        out[..., 1:] = pixels[..., 1:]
    return out


def rgb_from_cmyk(stored: Raster) -> Raster:
    """The light that the inks leave, without a colour profile."""
    return _Converted(stored, _unprinted, 3, stored.dtype)


def _unprinted(pixels: Array) -> Array:
    white = full_scale(pixels.dtype)[1]
    light = white - pixels[..., :4].astype(np.float32)
    return as_dtype(light[..., :3] * light[..., 3:] / white, pixels.dtype)


def rgb_from_ycbcr(stored: Raster) -> Raster:
    """By ITU-R BT.601 at full range, as JPEG has it and as TIFF does by default."""
    return _Converted(stored, _from_ycbcr, 3, stored.dtype)


def _from_ycbcr(pixels: Array) -> Array:
    middle = (full_scale(pixels.dtype)[1] + 1) / 2
    luma = pixels[..., 0].astype(np.float32)
    blue, red = (pixels[..., sample] - np.float32(middle) for sample in (1, 2))
    rgb = [luma + 1.402 * red, luma - 0.344136 * blue - 0.714136 * red, luma + 1.772 * blue]
    return as_dtype(np.dstack(rgb), pixels.dtype)
