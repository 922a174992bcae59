"""Mix the colours of a pixel into one value."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from napari_microprep.kernels.compiling import kernel
from napari_microprep.kernels.simd import REGISTER, Memory, splat

_LANES = REGISTER // 4


@kernel
def sum_of_tables(pixels: NDArray[np.uint8], tables: NDArray[np.float32]) -> NDArray[np.float32]:
    """Look up red, green and blue, each in its own row of `tables`, and add the three."""
    out = np.empty(pixels.shape[:2], np.float32)
    red, green, blue = tables[0], tables[1], tables[2]
    for y in range(pixels.shape[0]):
        row = pixels[y]
        for x in range(pixels.shape[1]):
            out[y, x] = red[row[x, 0]] + green[row[x, 1]] + blue[row[x, 2]]
    return out


def weighted_sum(pixels: NDArray[Any], weights: tuple[float, ...], out: NDArray[Any]) -> None:
    """Fill `out` with the float32 sum of the three colours of each pixel, rounded for integers.

    Both are contiguous, and of one type: float32 or unsigned.
    """
    _mix_all(pixels.ravel(), np.array(weights, np.float32), out.ravel(), (0,) * pixels.shape[-1])


@kernel(_nrt=False)
def _mix_all(pixels: NDArray[Any], weights: NDArray[Any], out: NDArray[Any], tag: Any) -> None:
    red, green, blue, samples = weights[0], weights[1], weights[2], len(tag)
    done = max(len(pixels) - (4 - samples) * _LANES, 0) // (samples * _LANES) * _LANES
    for index in range(0, done, _LANES):
        _mix(pixels, index, (red, green, blue), out, tag)
    for index in range(done, len(out)):
        total = np.float32(-0.0)  # which leaves any number as it is
        for colour in range(3):
            total += weights[colour] * np.float32(pixels[index * samples + colour])
        out[index] = total if pixels.itemsize == 4 else np.rint(total)


@intrinsic
def _mix(_: Any, pixels: Any, index: Any, weights: Any, out: Any, tag: Any) -> Any:
    """One vector of pixels, which have as many samples as `tag` is long. It reads as if they had 4.

    The compiler's own way to part the colours takes twice as long.
    """
    samples, bits, is_whole = len(tag), pixels.dtype.bitwidth, pixels.dtype != types.float32

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def picked(vector: Any, lanes: list[int]) -> Any:
            order = ir.VectorType(ir.IntType(32), len(lanes))(lanes)
            return builder.shuffle_vector(vector, vector, order)

        source = Memory(context, builder, pixels, values[0], _LANES * bits // 2)
        result = Memory(context, builder, out, values[3], _LANES * bits // 8)
        floats, words = (ir.VectorType(kind, _LANES) for kind in (ir.FloatType(), ir.IntType(32)))
        mixed, total = source.load(builder.mul(values[1], values[1].type(samples))), None
        for colour in range(3):
            if bits == 8:  # one shuffle serves all three, as it is slow without AVX-512
                own = picked(mixed, [samples * x + i for x in range(_LANES) for i in range(4)])
                own = builder.lshr(builder.bitcast(own, words), words([8 * colour] * _LANES))
                own = builder.and_(own, words([255] * _LANES))
            else:
                own = picked(mixed, [samples * x + colour for x in range(_LANES)])
            if is_whole:
                own = builder.sitofp(builder.zext(own, words), floats)
            weight = splat(builder, floats, builder.extract_value(values[2], colour))
            term = builder.fmul(own, weight)
            total = builder.fadd(total, term) if total else term
        if is_whole:  # adding this leaves the rounded number in the lowest bits
            total = builder.fadd(total, floats([2.0**23] * _LANES))
            total = builder.trunc(builder.bitcast(total, words), result.vector)
        result.store([total], values[1])

    return types.void(pixels, types.intp, weights, out, tag), emit
