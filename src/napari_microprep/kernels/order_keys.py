"""Pixels as unsigned keys that sort as the pixels do, or in reverse.

One compiled minimum then serves the maximum too, and every type of one width. Zeros of either
sign get an order, so that a result is the same to the bit however it was reached.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel

FLIP, LAST, MAGNITUDE, INFINITY = range(4)
"""A code holds the bits to flip, the last key, and for floats two masks that reveal NaN."""


@cache
def key_code(dtype: np.dtype[Any], reverse: bool = False) -> Array:
    """What `encode` and `decode` need to know about a pixel type."""
    unsigned = np.dtype(f"u{dtype.itemsize}")
    ones = int(np.iinfo(unsigned).max)
    sign = ones ^ ones >> 1
    flip = (sign if dtype.kind in "if" else 0) ^ (ones if reverse else 0)
    if dtype.kind == "f":
        infinity = int(np.array(np.inf, dtype).view(unsigned))
        return np.array([flip, infinity | sign, ones >> 1, infinity], unsigned)
    return np.array([flip, 1 if dtype.kind == "b" and not reverse else ones, 0, 0], unsigned)


def bits_of(pixels: Array, *, writeable: bool = False) -> Array:
    """The same memory as unsigned integers."""
    view = pixels.view(f"u{pixels.itemsize}")
    view.flags.writeable = writeable
    return view


def keys_of(pixels: Array, *, reverse: bool = False, nan: int | None = None) -> Array:
    """The keys of a whole array. NaN gets the key `nan`, or else the last."""
    bits, code = bits_of(np.ascontiguousarray(pixels)), key_code(pixels.dtype, reverse).copy()
    code[LAST] = code[LAST] if nan is None else nan
    keys = np.empty_like(bits)
    encode(bits.reshape(-1), keys.reshape(-1), code)
    return keys


def pixels_of(keys: Array, dtype: np.dtype[Any], *, reverse: bool = False) -> Array:
    """The reverse of `keys_of`. For floats, keys beyond those of the infinities give NaN."""
    bits = np.zeros(keys.shape, keys.dtype)
    flat = bits.reshape(-1)
    decode(np.ravel(keys), bits_of(np.zeros_like(flat)), flat, key_code(dtype, reverse))
    return bits.view(dtype)


@kernel(_nrt=False)
def encode(bits: Array, keys: Array, code: Array) -> None:
    """Turn a row of pixels into keys. NaN gets the last key, so that no minimum picks it."""
    flip, last, magnitude, infinity = code[FLIP], code[LAST], code[MAGNITUDE], code[INFINITY]
    narrow = bits.dtype.type
    if magnitude == 0:
        for x in range(bits.size):
            keys[x] = bits[x] ^ flip
        return
    for x in range(bits.size):
        value = bits[x]
        key = narrow(value ^ flip ^ (magnitude if value > magnitude else narrow(0)))
        keys[x] = last if narrow(value & magnitude) > infinity else key


@kernel(_nrt=False)
def decode(keys: Array, original: Array, bits: Array, code: Array) -> None:
    """Turn a row of keys back into pixels, with NaN wherever `original` has it."""
    flip, magnitude, infinity = code[FLIP], code[MAGNITUDE], code[INFINITY]
    narrow = bits.dtype.type
    if magnitude == 0:
        for x in range(bits.size):
            bits[x] = keys[x] ^ flip
        return
    for x in range(bits.size):
        value, before = narrow(keys[x] ^ flip), original[x]
        value = narrow(value ^ (magnitude if value > magnitude else narrow(0)))
        bits[x] = before if narrow(before & magnitude) > infinity else value
