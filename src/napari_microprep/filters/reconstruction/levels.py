"""Pixels of any type as unsigned levels, in which every reconstruction is one by dilation.

They are the kernels' order keys, reversed for an erosion. But NaN is level 0 either way, so it
neither gives nor passes anything.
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
    from napari_microprep.kernels.order_keys import FLIP, key_code

    return int(not by_dilation if dtype.kind == "b" else key_code(dtype, not by_dilation)[FLIP])


def to_levels(pixels: Array, by_dilation: bool) -> Array:
    """The levels of `pixels`: a new array for floats, and else perhaps a view."""
    if pixels.dtype.kind == "f":
        from napari_microprep.kernels.order_keys import keys_of

        return keys_of(pixels, reverse=not by_dilation, nan=0)
    bits = pixels.view(level_type(pixels.dtype))
    if pixels.dtype.kind == "b":  # some libraries store True as 255
        bits = (bits != 0).view(np.uint8)
    flip = _flipped_bits(pixels.dtype, by_dilation)
    return bits ^ flip if flip else bits


def from_levels(levels: Array, by_dilation: bool, out: Array) -> None:
    """Fill `out` with the pixels that `levels` stand for. An unmarked float becomes NaN."""
    if out.dtype.kind == "f":
        from napari_microprep.kernels.order_keys import pixels_of

        out[...] = pixels_of(levels, out.dtype, reverse=not by_dilation)
    else:
        np.bitwise_xor(levels, _flipped_bits(out.dtype, by_dilation), out=out.view(levels.dtype))
