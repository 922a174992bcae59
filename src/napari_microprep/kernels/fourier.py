"""Circular correlation by FFT (Cooley and Tukey 1965), for cells that fit into the cache.

It is quicker than a general FFT for three reasons. A vector holds neighbouring
columns, so no butterfly mixes its lanes. Frequencies stay in the order that decimation leaves
them in, which the inverse undoes. And two real cells go through as one complex one.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import inlined, kernel
from napari_microprep.kernels.ring_buffer import aligned_rows
from napari_microprep.kernels.simd import REGISTER
from napari_microprep.kernels.vectors import filled, lanes_of, load, store, transpose

SMALLEST_SIDE = REGISTER // 4
# No kernel allocates, so reference counting, which is slow in inner loops, is switched off.
_kernel = kernel(_nrt=False)


class Correlator:
    """Correlates the two `cells`, in place, with `weights`. Their sides are powers of two."""

    def __init__(self, weights: Array, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.shape = shape
        self.cells = _cells(shape, dtype)
        """Each row has spare columns after its values."""
        self._panel = aligned_rows(1, 2 * max(shape) * REGISTER // dtype.itemsize, dtype)[0]
        self._twiddles = tuple(_twiddles(side, dtype) for side in shape)
        self._spectrum = aligned_rows(1, 2 * shape[0] * shape[1], dtype)[0]
        self.cells[0, : len(weights), : weights.shape[1]] = weights / (shape[0] * shape[1])
        self._transform(keep_spectrum=True)

    def correlate(self) -> None:
        """Give each value the sum under the weights whose corner lies on it, wrapping around."""
        self._transform(keep_spectrum=False)

    def _transform(self, *, keep_spectrum: bool) -> None:
        flat, pitch = self.cells.reshape(-1), self.cells.shape[2]
        _transform(flat, pitch, self._panel, *self._twiddles, self._spectrum, keep_spectrum)


def _cells(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    rows = aligned_rows(2 * shape[0], shape[1], dtype)
    rows[...] = 0
    return rows.reshape(2, shape[0], -1)


@cache
def _twiddles(length: int, dtype: np.dtype[Any]) -> Array:
    """The roots of unity, as rows of a real and an imaginary part."""
    return np.exp(-2j * np.pi * np.arange(length) / length).view(float).reshape(-1, 2).astype(dtype)


@_kernel
def _transform(
    cells: Array,
    pitch: int,
    panel: Array,
    down: Array,
    across: Array,
    spectrum: Array,
    keep_spectrum: bool,
) -> None:
    """A panel holds a few columns, or rows: for each place a real vector, then an imaginary one."""
    lanes, height, width = lanes_of(cells), len(down), len(across)
    second, step = height * pitch, 2 * lanes
    _transform_columns(cells, pitch, width, panel, down, False)
    for y in range(0, height, lanes):
        for x in range(0, width, lanes):
            transpose(cells, y * pitch + x, pitch, panel, x * step, step)
            transpose(cells, second + y * pitch + x, pitch, panel, x * step + lanes, step)
        _forward(panel, across)
        for i in range(0, width * step, step):
            if keep_spectrum:
                _put(spectrum, 2 * y * width + i, _get(panel, i))
            else:
                _put(panel, i, _times_conjugate(_get(panel, i), _get(spectrum, 2 * y * width + i)))
        if keep_spectrum:
            continue
        _inverse(panel, across)
        for x in range(0, width, lanes):
            transpose(panel, x * step, step, cells, y * pitch + x, pitch)
            transpose(panel, x * step + lanes, step, cells, second + y * pitch + x, pitch)
    if not keep_spectrum:
        _transform_columns(cells, pitch, width, panel, down, True)


@_kernel
def _transform_columns(
    cells: Array, pitch: int, width: int, panel: Array, twiddles: Array, is_inverse: bool
) -> None:
    lanes, height = lanes_of(cells), len(twiddles)
    for x in range(0, width, lanes):
        for y in range(height):
            pair = load(cells, y * pitch + x), load(cells, (height + y) * pitch + x)
            _put(panel, 2 * lanes * y, pair)
        if is_inverse:
            _inverse(panel, twiddles)
        else:
            _forward(panel, twiddles)
        for y in range(height):
            real, imaginary = _get(panel, 2 * lanes * y)
            store(cells, y * pitch + x, real)
            store(cells, (height + y) * pitch + x, imaginary)


@_kernel
def _forward(panel: Array, twiddles: Array) -> None:
    """Radix 4, by decimation in frequency."""
    step, size = 2 * lanes_of(panel), len(twiddles)
    end = size * step
    while size > 4:
        apart, turn = size // 4 * step, len(twiddles) // size
        for k in range(size // 4):
            u, v, w = _roots(twiddles, k * turn)
            i = k * step
            while i < end:
                a, b, c, d = _butterfly(*_get_four(panel, i, apart))
                _put_four(panel, i, apart, (a, _times(b, u), _times(c, v), _times(d, w)))
                i += 4 * apart
        size //= 4
    if size == 2:
        _pairs(panel, end)
        return
    for i in range(0, end, 4 * step):
        _put_four(panel, i, step, _butterfly(*_get_four(panel, i, step)))


@_kernel
def _inverse(panel: Array, twiddles: Array) -> None:
    """The steps of `_forward` backwards, without dividing by the length."""
    step, size = 2 * lanes_of(panel), len(twiddles)
    end = size * step
    while size > 4:
        size //= 4
    if size == 2:
        _pairs(panel, end)
    else:
        for i in range(0, end, 4 * step):
            a, d, c, b = _butterfly(*_get_four(panel, i, step))
            _put_four(panel, i, step, (a, b, c, d))
    while size < len(twiddles):
        size *= 4
        apart, turn = size // 4 * step, len(twiddles) // size
        for k in range(size // 4):
            u, v, w = _roots(twiddles, k * turn)
            i = k * step
            while i < end:
                a, b, c, d = _get_four(panel, i, apart)
                b, c, d = _times_conjugate(b, u), _times_conjugate(c, v), _times_conjugate(d, w)
                a, d, c, b = _butterfly(a, b, c, d)
                _put_four(panel, i, apart, (a, b, c, d))
                i += 4 * apart


@inlined
def _pairs(panel: Array, end: int) -> None:
    """The one step of radix 2 that an odd power of two needs."""
    step = 2 * lanes_of(panel)
    for i in range(0, end, 2 * step):
        a, b = _get(panel, i), _get(panel, i + step)
        _put(panel, i, _plus(a, b))
        _put(panel, i + step, _minus(a, b))


@inlined
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The Fourier transform of four values. The inverse has its second and last exchanged."""
    even, odd, p, q = _plus(a, c), _plus(b, d), _minus(a, c), _minus(b, d)
    return (
        _plus(even, odd),
        (p[0] + q[1], p[1] - q[0]),
        _minus(even, odd),
        (p[0] - q[1], p[1] + q[0]),
    )


@inlined
def _roots(twiddles: Array, k: int) -> Any:
    """One root of unity, its square and its cube."""
    return _root(twiddles, k), _root(twiddles, 2 * k), _root(twiddles, 3 * k)


@inlined
def _root(twiddles: Array, k: int) -> Any:
    return filled(twiddles[np.uintp(k), 0]), filled(twiddles[np.uintp(k), 1])


@inlined
def _plus(a: Any, b: Any) -> Any:
    return a[0] + b[0], a[1] + b[1]


@inlined
def _minus(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1]


@inlined
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _times_conjugate(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inlined
def _get(panel: Array, i: int) -> Any:
    return load(panel, i), load(panel, i + lanes_of(panel))


@inlined
def _put(panel: Array, i: int, value: Any) -> None:
    store(panel, i, value[0])
    store(panel, i + lanes_of(panel), value[1])


@inlined
def _get_four(panel: Array, i: int, apart: int) -> Any:
    j, k, m = i + apart, i + 2 * apart, i + 3 * apart
    return _get(panel, i), _get(panel, j), _get(panel, k), _get(panel, m)


@inlined
def _put_four(panel: Array, i: int, apart: int, values: Any) -> None:
    _put(panel, i, values[0])
    _put(panel, i + apart, values[1])
    _put(panel, i + 2 * apart, values[2])
    _put(panel, i + 3 * apart, values[3])
