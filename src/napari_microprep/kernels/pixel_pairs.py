"""One result for each pixel from two images, in one pass and without branches.

The result takes the place of the first image: a loop whose input may be its output under another
name would not be vectorised.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.lib.stride_tricks import as_strided

from napari_microprep.kernels.arrays import Array
from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.order_keys import bits_of

Rows = tuple[Array, int]
"""The memory of a plane as unsigned integers, and how many of them lie from a row to the next."""


def choose(first: Array, pixels: Array, other: Array, out: Array) -> None:
    """``numpy.where`` for a plane, perhaps with colours. The rows of `out` are contiguous."""
    is_in_place = pixels.ctypes.data == out.ctypes.data
    sources = _rows(first), _rows(pixels), _rows(other)
    sweep = _chooser(out.size // first.size)
    sweep(*sources, _rows(out, writeable=True), len(out), first[0].size, is_in_place)


def _rows(plane: Array, *, writeable: bool = False) -> Rows:
    if plane.strides[0] < 0 or plane.strides[0] % plane.itemsize or not plane[0].flags.c_contiguous:
        plane = plane.copy()
    bits, pitch = bits_of(plane, writeable=writeable), plane.strides[0] // plane.itemsize
    if plane.flags.c_contiguous:
        return bits.reshape(-1), plane[0].size
    length = (len(plane) - 1) * pitch + plane[0].size
    return as_strided(bits, (length,), (plane.itemsize,), writeable=writeable), pitch


@cache
def _chooser(samples: int) -> Any:
    """The `samples` that share a choice are a constant, or the loop would not be vectorised."""

    @kernel(_nrt=False)
    def sweep(
        first: Rows, pixels: Rows, other: Rows, out: Rows, height: int, width: int, in_place: bool
    ) -> None:
        for y in range(height):
            keep, ours = first[0][y * first[1] :], pixels[0][y * pixels[1] :]
            theirs, row = other[0][y * other[1] :], out[0][y * out[1] :]
            for x in range(0 if in_place else width * samples):
                row[x] = ours[x]
            for x in range(width):
                for i in range(samples * x, samples * x + samples):
                    kept, replacement = row[i], theirs[i]
                    row[i] = kept if keep[x] else replacement

    return sweep


@kernel(_nrt=False)
def midpoints_of_integers(lows: Array, highs: Array) -> None:
    """Rounded down. Unlike the sum, this cannot overflow."""
    one = lows.dtype.type(1)
    for x in range(len(lows)):
        lows[x] = (lows[x] & highs[x]) + ((lows[x] ^ highs[x]) >> one)


@kernel(_nrt=False)
def midpoints_of_floats(lows: Array, highs: Array) -> None:
    """That of opposite infinities is 0."""
    half, zero = lows.dtype.type(0.5), lows.dtype.type(0)
    for x in range(len(lows)):
        low, high = lows[x], highs[x]
        lows[x] = zero if low == -high else half * low + half * high


@kernel(_nrt=False)
def restore_inliers(
    medians: Array, pixels: Array, top: int, left: int, limit: Any, bright: bool, dark: bool
) -> None:
    """Put back the `pixels`, from a corner on, that are no `bright` or `dark` outliers.

    `limit` has a type in which differences are exact: float64, or an integer type's unsigned twin.
    """
    exact = type(limit)
    for y in range(len(medians)):
        row, own = medians[y], pixels[top + y, left:]
        for x in range(len(row)):
            median, pixel = row[x], own[x]
            is_bright = pixel > median
            high, low = (pixel, median) if is_bright else (median, pixel)
            is_far = exact(exact(high) - exact(low)) > limit
            row[x] = median if is_far & (bright if is_bright else dark) else pixel


@kernel(_nrt=False)
def keep_extremes(totals: Array, planes: tuple[Array, ...], largest: bool) -> None:
    """Merge a few flat `planes` into `totals` at once, which spares memory. NaN takes no part."""
    if largest:
        for x in range(len(totals)):
            total = totals[x]
            for plane in planes:
                total = plane[x] if (plane[x] > total) | (total != total) else total
            totals[x] = total
    else:
        for x in range(len(totals)):
            total = totals[x]
            for plane in planes:
                total = plane[x] if (plane[x] < total) | (total != total) else total
            totals[x] = total
