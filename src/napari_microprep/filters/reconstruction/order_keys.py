"""Pixels of any type as unsigned levels, in which every reconstruction is one by dilation.

Levels keep the order of the pixels, or reverse it for an erosion. NaN is level 0 either way, so
it neither gives nor passes anything.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_microprep.engine.raster import Array


def level_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The unsigned type of the same size."""
    return np.dtype(f"u{dtype.itemsize}")


def unmarked(dtype: np.dtype[Any]) -> int:
    """The level of a pixel that no marker has reached. For floats, between NaN and any number."""
    return int(dtype.kind == "f")


def _flipped_bits(dtype: np.dtype[Any], by_dilation: bool) -> int:
    everything = 1 if dtype.kind == "b" else (1 << 8 * dtype.itemsize) - 1
    sign = 1 << 8 * dtype.itemsize - 1 if dtype.kind in "if" else 0
    return sign if by_dilation else sign ^ everything


def _in_order(bits: Array) -> Array:
    """The bits of floats, with those of negative ones mirrored; its own inverse."""
    signed = bits.view(f"i{bits.itemsize}")
    mirror = signed >> 8 * bits.itemsize - 1
    mirror &= np.iinfo(signed.dtype).max
    mirror ^= signed
    return mirror.view(bits.dtype)


def to_levels(pixels: Array, by_dilation: bool) -> Array:
    """The levels of `pixels`: a new array for floats, and else perhaps a view."""
    bits = pixels.view(level_type(pixels.dtype))
    flip = _flipped_bits(pixels.dtype, by_dilation)
    if pixels.dtype.kind == "b":  # some libraries store True as 255
        bits = (bits != 0).view(np.uint8)
    if pixels.dtype.kind != "f":
        return bits ^ flip if flip else bits
    levels = _in_order(bits)
    levels ^= flip
    np.copyto(levels, 0, where=np.isnan(pixels))
    return levels


def from_levels(levels: Array, by_dilation: bool, out: Array) -> None:
    """Fill `out` with the pixels that `levels` stand for. An unmarked float becomes NaN."""
    bits = out.view(levels.dtype)
    np.bitwise_xor(levels, _flipped_bits(out.dtype, by_dilation), out=bits)
    if out.dtype.kind == "f":
        bits[...] = _in_order(bits)
        np.copyto(out, np.nan, where=levels <= unmarked(out.dtype))
