"""Loops over a list of rows that keep their running result in vector registers.

The compiler vectorises a loop over pixels, but not one over rows inside it, so these few are
spelt out in LLVM's portable vector types. Each works on whole blocks: the caller leaves `BLOCK`
spare bytes after every row. `starts` are indices into the 1-D array `rows`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR = 64
"""Bytes. LLVM splits a vector into as many registers as the processor needs."""
UNROLLED = 4
BLOCK = VECTOR * UNROLLED
STRETCH = 2 * BLOCK
"""Bytes. With more prefetches at once the processor stalls, and with fewer a loop is too short."""


def _register_bytes() -> int:
    """Follows the features that numba compiles for, which also name its cached kernels."""
    features = config.CPU_FEATURES
    if features is None and config.ENABLE_AVX:
        with suppress(RuntimeError):  # LLVM does not know every processor
            features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in (features or "") else 32


REGISTER = _register_bytes()
"""The bytes of a vector for work that needs many registers."""


class Memory:
    """Emits loads and stores of a 1-D array, by element or by vector."""

    def __init__(
        self, context: Any, builder: Any, array_type: Any, array: Any, size: int = VECTOR
    ) -> None:
        self._builder = builder
        self._data = context.make_array(array_type)(context, builder, array).data
        self.lanes = 8 * size // array_type.dtype.bitwidth
        self.vector = ir.VectorType(context.get_data_type(array_type.dtype), self.lanes)

    def element(self, index: Any) -> Any:
        return self._builder.load(self._builder.gep(self._data, [index]))

    def load(self, index: Any, part: int = 0) -> Any:
        return self._builder.load(self._address(index, part), align=1)

    def store(self, vectors: list[Any], index: Any) -> None:
        for part, vector in enumerate(vectors):
            self._builder.store(vector, self._address(index, part), align=1)

    def prefetch(self, index: Any) -> None:
        address = self._builder.ptrtoint(self._address(index, 0), index.type)
        _prefetch(self._builder, address, 1)

    def filled(self, value: Any) -> Any:
        """A vector of one number, known now or only when the code runs."""
        if not isinstance(value, ir.Value):
            return self.vector([value] * self.lanes)
        return splat(self._builder, self.vector, value)

    def _address(self, index: Any, part: int) -> Any:
        index = self._builder.add(index, index.type(part * self.lanes))
        return self._builder.bitcast(
            self._builder.gep(self._data, [index]), self.vector.as_pointer()
        )


def splat(builder: Any, kind: Any, value: Any) -> Any:
    """The vector of this `kind` that has `value` in every lane."""
    index = ir.IntType(32)
    first = builder.insert_element(kind(None), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, kind.count)(None))


def over_blocks(builder: Any, rows: Memory, length: Any) -> Any:
    """A loop over the first column of each block."""
    step = length.type(rows.lanes * UNROLLED)
    return cgutils.for_range_slice(builder, length.type(0), length, step)


def block_variables(builder: Any, initial: Any) -> list[Any]:
    """One for each vector of a block."""
    return [cgutils.alloca_once_value(builder, initial) for _ in range(UNROLLED)]


def fold_rows(
    builder: Any,
    memories: tuple[Memory, Memory],
    count: Any,
    x: Any,
    initial: float,
    combine: Callable[[Any, Any, Any, int], Any],
) -> list[Any]:
    """The block at `x` of ``total = combine(total, row, index of row, part)`` over the rows."""
    rows, starts = memories
    totals = block_variables(builder, rows.filled(initial))
    with cgutils.for_range(builder, count) as loop:
        start = builder.add(starts.element(loop.index), x)
        for part, total in enumerate(totals):
            value = combine(builder.load(total), rows.load(start, part), loop.index, part)
            builder.store(value, total)
    return [builder.load(total) for total in totals]


def smaller(builder: Any, a: Any, b: Any) -> Any:
    """Of unsigned numbers or vectors."""
    return builder.select(builder.icmp_unsigned("<", a, b), a, b)


def larger(builder: Any, a: Any, b: Any) -> Any:
    """Of unsigned numbers or vectors."""
    return builder.select(builder.icmp_unsigned(">", a, b), a, b)


def memories_of(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """A `Memory` for each of the first `count` arguments."""
    pairs = zip(signature.args[:count], values, strict=False)
    return tuple(Memory(context, builder, *pair) for pair in pairs)


def _prefetch(builder: Any, address: Any, size: int) -> None:
    """Only a hint to the processor, so any address is safe."""
    byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
    reading, second_level, data = number(0), number(2), number(1)
    for offset in range(0, size, VECTOR):
        line = builder.inttoptr(builder.add(address, address.type(offset)), byte)
        builder.call(prefetch, [line, reading, second_level, data])


@intrinsic
def prefetch_stretch(_: Any, array: Any, y: Any, x: Any) -> Any:
    """Start to bring `STRETCH` bytes of a row into the cache. The place need not exist.

    Without it, a loop over a few rows at once waits for memory about as long as it computes.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        rows = context.make_array(array)(context, builder, values[0])
        address = builder.ptrtoint(rows.data, values[1].type)
        for axis, index in enumerate(values[1:]):
            step = builder.extract_value(rows.strides, axis)
            address = builder.add(address, builder.mul(index, step))
        _prefetch(builder, address, STRETCH)

    return types.void(array, types.intp, types.intp), emit


@intrinsic
def minimum_of_rows(
    _: Any, rows: Any, starts: Any, count: Any, target: Any, length: Any, ahead: Any
) -> Any:
    """``rows[target + x] = min(rows[start + x])`` over the first `count` starts; unsigned.

    Meanwhile the row at the address `ahead` is brought into the cache.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, _ = memories = memories_of(context, builder, signature, values, 2)
        count, target, length, ahead = values[2:]
        with over_blocks(builder, source, length) as (x, _):
            offset = builder.mul(x, x.type(VECTOR // source.lanes))
            _prefetch(builder, builder.add(ahead, offset), BLOCK)
            least = fold_rows(
                builder, memories, count, x, -1, lambda a, b, *_: smaller(builder, a, b)
            )
            source.store(least, builder.add(target, x))

    return types.void(rows, starts, types.intp, types.intp, types.intp, types.intp), emit


@intrinsic
def weighted_sum_of_rows(
    _: Any, rows: Any, starts: Any, weights: Any, count: Any, target: Any, length: Any
) -> Any:
    """``rows[target + x] = sum(weight * rows[start + x])``, added up in the order given."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, factors = memories_of(context, builder, signature, values, 3)
        count, target, length = values[3:]

        def add(total: Any, row: Any, index: Any, _part: int) -> Any:
            return builder.fadd(total, builder.fmul(row, source.filled(factors.element(index))))

        with over_blocks(builder, source, length) as (x, _):
            sums = fold_rows(builder, (source, places), count, x, 0.0, add)
            source.store(sums, builder.add(target, x))

    return types.void(rows, starts, weights, types.intp, types.intp, types.intp), emit


@intrinsic
def weighted_sum_of_pairs(
    _: Any, rows: Any, starts: Any, weights: Any, count: Any, target: Any, length: Any
) -> Any:
    """As `weighted_sum_of_rows`, with two starts for each weight: half the multiplications."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, factors = memories_of(context, builder, signature, values, 3)
        count, target, length = values[3:]
        with over_blocks(builder, source, length) as (x, _):
            totals = block_variables(builder, source.filled(0.0))
            with cgutils.for_range(builder, count) as loop:
                weight = source.filled(factors.element(loop.index))
                indices = loop.index, builder.add(loop.index, count)
                pair = [builder.add(places.element(index), x) for index in indices]
                for part, total in enumerate(totals):
                    both = builder.fadd(*(source.load(start, part) for start in pair))
                    term = builder.fmul(both, weight)
                    builder.store(builder.fadd(builder.load(total), term), total)
            source.store([builder.load(total) for total in totals], builder.add(target, x))

    return types.void(rows, starts, weights, types.intp, types.intp, types.intp), emit


@intrinsic
def weighted_sum_of_slices(
    _: Any, slab: Any, starts: Any, weights: Any, count: Any, out: Any, target: Any
) -> Any:
    """One block of `weighted_sum_of_pairs`, from pixels of any type into the floats `out`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places, factors = (Memory(context, builder, signature.args[i], values[i]) for i in (1, 2))
        result = Memory(context, builder, out, values[4])
        source = Memory(context, builder, slab, values[0], result.lanes * slab.dtype.bitwidth // 8)
        signed, count = getattr(slab.dtype, "signed", False), values[3]
        to_float = builder.sitofp if signed else builder.uitofp

        def added(a: Any, b: Any) -> Any:
            if slab.dtype.bitwidth <= 16:  # as integers, to convert only once
                wide, widen = (
                    ir.VectorType(ir.IntType(32), result.lanes),
                    builder.sext if signed else builder.zext,
                )
                return builder.sitofp(builder.add(widen(a, wide), widen(b, wide)), result.vector)
            convert = builder.fpext if isinstance(slab.dtype, types.Float) else to_float
            return builder.fadd(convert(a, result.vector), convert(b, result.vector))

        totals = block_variables(builder, result.filled(0.0))
        with cgutils.for_range(builder, count) as loop:
            weight = result.filled(factors.element(loop.index))
            pair = [places.element(index) for index in (loop.index, builder.add(loop.index, count))]
            for part, total in enumerate(totals):
                term = builder.fmul(added(*(source.load(start, part) for start in pair)), weight)
                builder.store(builder.fadd(builder.load(total), term), total)
        result.store([builder.load(total) for total in totals], values[5])

    return types.void(slab, starts, weights, types.intp, out, types.intp), emit


@intrinsic
def sum_of_rows(_: Any, rows: Any, starts: Any, count: Any, target: Any, length: Any) -> Any:
    """``rows[target + x] = sum(rows[start + x])`` over the first `count` starts; of integers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, _ = memories = memories_of(context, builder, signature, values, 2)
        count, target, length = values[2:]
        with over_blocks(builder, source, length) as (x, _):
            sums = fold_rows(builder, memories, count, x, 0, lambda a, b, *_: builder.add(a, b))
            source.store(sums, builder.add(target, x))

    return types.void(rows, starts, types.intp, types.intp, types.intp), emit
