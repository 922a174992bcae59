"""Read a picture between its pixels, at many places at once.

The compiler does not vectorise scattered loads, so this loop is spelt out in LLVM's portable
vector types.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

UNIT = 256
"""Places are whole numbers of 1/256 pixel, which round alike wherever a tile starts."""
_LANES = 16
_INDEX, _PAIR = ir.IntType(32), ir.IntType(64)
_INDICES, _FLOATS = ir.VectorType(_INDEX, _LANES), ir.VectorType(ir.FloatType(), _LANES)


@intrinsic
def bilinear(typing_context: Any, image: Any, ys: Any, xs: Any, out: Any) -> Any:
    """Fill `out`, whose length is a multiple of 16. The edge pixel is repeated.

    `image` is float32, C-contiguous and at least 2 by 2; `ys` and `xs` are int32.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = zip(signature.args, values, strict=True)
        image, ys, xs, out = (context.make_array(kind)(context, builder, v) for kind, v in pairs)
        height, width = (_filled(builder, n) for n in cgutils.unpack_tuple(builder, image.shape))
        count = out.nitems
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(_LANES)) as (i, _):
            y, down = _split(builder, _address(builder, ys, i, _INDICES), height)
            x, across = _split(builder, _address(builder, xs, i, _INDICES), width)
            at = builder.add(builder.mul(y, width), x)
            upper = _between(builder, _neighbours(builder, image, at), across)
            lower = _between(builder, _neighbours(builder, image, builder.add(at, width)), across)
            result = _between(builder, [upper, lower], down)
            builder.store(result, _address(builder, out, i, _FLOATS), align=4)

    return types.void(image, ys, xs, out), emit


def _address(builder: Any, array: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _filled(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_INDICES(None), builder.trunc(number, _INDEX), _INDEX(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _split(builder: Any, address: Any, length: Any) -> tuple[Any, Any]:
    """Places as the pixel before each, which is never the last one, and the fraction beyond."""
    zero, unit = _INDICES(None), _INDICES([UNIT] * _LANES)
    last = builder.sub(builder.mul(length, unit), _INDICES([UNIT + 1] * _LANES))
    places = builder.load(address, align=4)
    places = builder.select(builder.icmp_signed("<", places, zero), zero, places)
    places = builder.select(builder.icmp_signed(">", places, last), last, places)
    fractions = builder.sitofp(builder.urem(places, unit), _FLOATS)
    return builder.udiv(places, unit), builder.fmul(fractions, _FLOATS([1 / UNIT] * _LANES))


def _neighbours(builder: Any, image: Any, at: Any) -> list[Any]:
    """The pixels at these indices, and those to their right. One load fetches both."""
    pairs = ir.VectorType(_PAIR, _LANES)(None)
    for lane in map(_INDEX, range(_LANES)):
        address = _address(builder, image, builder.extract_element(at, lane), _PAIR)
        pairs = builder.insert_element(pairs, builder.load(address, align=4), lane)
    both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * _LANES))
    sides = (_INDICES(list(range(first, 2 * _LANES, 2))) for first in (0, 1))
    return [builder.shuffle_vector(both, both, side) for side in sides]


def _between(builder: Any, ends: list[Any], fraction: Any) -> Any:
    first, second = ends
    return builder.fadd(first, builder.fmul(fraction, builder.fsub(second, first)))
