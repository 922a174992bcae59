"""A vector of floats as a value in compiled code, for loops that no compiler would vectorise.

A product and a sum may be fused, so the last bit depends on the processor: use these for
estimates only. Indices count the elements of a 1-D contiguous array, and are not checked.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_microprep.kernels.simd import NARROW_VECTOR

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """As many floats as fill a register. They can be added, subtracted and multiplied."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * NARROW_VECTOR // dtype.bitwidth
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
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `index`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Vector(array.dtype)(array, types.intp), emit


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
        empty = context.get_value_type(signature.return_type)(None)
        first = builder.insert_element(empty, values[0], _INDEX(0))
        return _shuffled(builder, first, first, [0] * signature.return_type.lanes)

    return Vector(number)(number), emit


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
