"""A vector of floats as a value in compiled code, for loops that no compiler would vectorise.

A product and a sum may be fused, so the last bit depends on the processor: use `plain_sum`
where that matters. Indices count the elements of a 1-D contiguous array, and are not checked.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_microprep.kernels.compiling import inlined
from napari_microprep.kernels.simd import REGISTER, splat

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """As many floats as fill a register. They can be added, subtracted and multiplied."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * REGISTER // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(Vector(array_type.dtype)).as_pointer())


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(lanes))(lanes))


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of its elements make a vector. Unlike ``itemsize``, this is a constant."""
    lanes = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, lanes)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `index`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def load_as_float32(_: Any, array: Any, index: Any) -> Any:
    """As `load`, from float32 or from unsigned integers."""
    kind = Vector(types.float32)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])
        stored = ir.VectorType(context.get_data_type(array.dtype), kind.lanes)
        vector = builder.load(builder.bitcast(first, stored.as_pointer()), align=1)
        is_float = array.dtype == types.float32
        return vector if is_float else builder.uitofp(vector, context.get_value_type(kind))

    return kind(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` from `index` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """The vector that has `number` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return splat(builder, context.get_value_type(signature.return_type), values[0])

    return Vector(number)(number), emit


@intrinsic
def plain_sum(_: Any, a: Any, b: Any) -> Any:
    """``a + b``, never fused with a product, so that every processor gives the same bits."""
    return a(a, b), lambda _context, builder, _, values: builder.fadd(*values)


@intrinsic
def transpose(
    _: Any, source: Any, start: Any, step: Any, target: Any, target_start: Any, target_step: Any
) -> Any:
    """Copy a square of vectors, which lie `step` apart, with its rows and columns exchanged."""
    lanes = Vector(source.dtype).lanes

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            indices = (builder.add(first, builder.mul(apart, apart.type(i))) for i in range(lanes))
            return [_address(context, builder, kind, array, index) for index in indices]

        square = [builder.load(row, align=1) for row in rows(source, *values[:3])]
        # Exchange the two off-diagonal quarters of ever smaller squares.
        for size in (lanes >> level for level in range(1, lanes.bit_length())):
            upper = [lanes + x - size if x & size else x for x in range(lanes)]
            lower = [lanes + x if x & size else x + size for x in range(lanes)]
            square = [
                _shuffled(
                    builder, square[y & ~size], square[y | size], lower if y & size else upper
                )
                for y in range(lanes)
            ]
        for vector, row in zip(square, rows(target, *values[3:]), strict=True):
            builder.store(vector, row, align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(operation, Vector, Vector)
    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inlined
def load_three(array: Any, index: int) -> Any:
    """Three vectors in a row. Four such sums, and what is added to them, fill 16 registers."""
    lanes = lanes_of(array)
    return load(array, index), load(array, index + lanes), load(array, index + 2 * lanes)


@inlined
def store_three(array: Any, index: int, three: Any) -> None:
    """The reverse of `load_three`."""
    lanes = lanes_of(array)
    store(array, index, three[0])
    store(array, index + lanes, three[1])
    store(array, index + 2 * lanes, three[2])


@inlined
def add_three(sums: Any, three: Any, weight: Any) -> Any:
    """``sums + weight * three``."""
    w = filled(weight)
    return sums[0] + w * three[0], sums[1] + w * three[1], sums[2] + w * three[2]
