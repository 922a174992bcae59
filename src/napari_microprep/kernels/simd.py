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
_UNROLLED = 4
BLOCK = VECTOR * _UNROLLED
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


class _Memory:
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
        index = ir.IntType(32)
        first = self._builder.insert_element(self.vector(None), value, index(0))
        return self._builder.shuffle_vector(first, first, ir.VectorType(index, self.lanes)(None))

    def _address(self, index: Any, part: int) -> Any:
        index = self._builder.add(index, index.type(part * self.lanes))
        return self._builder.bitcast(
            self._builder.gep(self._data, [index]), self.vector.as_pointer()
        )


def _blocks(builder: Any, rows: _Memory, length: Any) -> Any:
    """A loop over the first column of each block."""
    step = length.type(rows.lanes * _UNROLLED)
    return cgutils.for_range_slice(builder, length.type(0), length, step)


def _variables(builder: Any, initial: Any) -> list[Any]:
    """One for each vector of a block."""
    return [cgutils.alloca_once_value(builder, initial) for _ in range(_UNROLLED)]


def _fold(
    builder: Any,
    memories: tuple[_Memory, _Memory],
    count: Any,
    x: Any,
    initial: float,
    combine: Callable[[Any, Any, Any, int], Any],
) -> list[Any]:
    """The block at `x` of ``total = combine(total, row, index of row, part)`` over the rows."""
    rows, starts = memories
    totals = _variables(builder, rows.filled(initial))
    with cgutils.for_range(builder, count) as loop:
        start = builder.add(starts.element(loop.index), x)
        for part, total in enumerate(totals):
            value = combine(builder.load(total), rows.load(start, part), loop.index, part)
            builder.store(value, total)
    return [builder.load(total) for total in totals]


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_unsigned("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_unsigned(">", a, b), a, b)


def _memories(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    pairs = zip(signature.args[:count], values, strict=False)
    return tuple(_Memory(context, builder, *pair) for pair in pairs)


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
        source, _ = memories = _memories(context, builder, signature, values, 2)
        count, target, length, ahead = values[2:]
        with _blocks(builder, source, length) as (x, _):
            offset = builder.mul(x, x.type(VECTOR // source.lanes))
            _prefetch(builder, builder.add(ahead, offset), BLOCK)
            least = _fold(builder, memories, count, x, -1, lambda a, b, *_: _smaller(builder, a, b))
            source.store(least, builder.add(target, x))

    return types.void(rows, starts, types.intp, types.intp, types.intp, types.intp), emit


@intrinsic
def weighted_sum_of_rows(
    _: Any, rows: Any, starts: Any, weights: Any, count: Any, target: Any, length: Any
) -> Any:
    """``rows[target + x] = sum(weight * rows[start + x])``, added up in the order given."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, factors = _memories(context, builder, signature, values, 3)
        count, target, length = values[3:]

        def add(total: Any, row: Any, index: Any, _part: int) -> Any:
            return builder.fadd(total, builder.fmul(row, source.filled(factors.element(index))))

        with _blocks(builder, source, length) as (x, _):
            sums = _fold(builder, (source, places), count, x, 0.0, add)
            source.store(sums, builder.add(target, x))

    return types.void(rows, starts, weights, types.intp, types.intp, types.intp), emit


@intrinsic
def weighted_sum_of_pairs(
    _: Any, rows: Any, starts: Any, weights: Any, count: Any, target: Any, length: Any
) -> Any:
    """As `weighted_sum_of_rows`, with two starts for each weight: half the multiplications."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, factors = _memories(context, builder, signature, values, 3)
        count, target, length = values[3:]
        with _blocks(builder, source, length) as (x, _):
            totals = _variables(builder, source.filled(0.0))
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
        places, factors = (_Memory(context, builder, signature.args[i], values[i]) for i in (1, 2))
        result = _Memory(context, builder, out, values[4])
        source = _Memory(context, builder, slab, values[0], result.lanes * slab.dtype.bitwidth // 8)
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

        totals = _variables(builder, result.filled(0.0))
        with cgutils.for_range(builder, count) as loop:
            weight = result.filled(factors.element(loop.index))
            pair = [places.element(index) for index in (loop.index, builder.add(loop.index, count))]
            for part, total in enumerate(totals):
                term = builder.fmul(added(*(source.load(start, part) for start in pair)), weight)
                builder.store(builder.fadd(builder.load(total), term), total)
        result.store([builder.load(total) for total in totals], values[5])

    return types.void(slab, starts, weights, types.intp, out, types.intp), emit


def _merged(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    """Two sorted lists of vectors as one, by Batcher's odd-even merge (1968).

    LLVM drops the comparisons that no result depends on.
    """
    if not a or not b:
        return a or b
    if len(a) == len(b) == 1:
        return [_smaller(builder, *a, *b), _larger(builder, *a, *b)]
    evens, odds = (_merged(builder, a[first::2], b[first::2]) for first in (0, 1))
    merged = evens[:1]
    for i in range(max(len(odds), len(evens) - 1)):
        merged += _merged(builder, odds[i : i + 1], evens[i + 1 : i + 2])
    return merged


def _all_merged(builder: Any, lists: list[list[Any]]) -> list[Any]:
    if len(lists) == 1:
        return lists[0]
    half = len(lists) // 2
    return _merged(builder, _all_merged(builder, lists[:half]), _all_merged(builder, lists[half:]))


def _rank_by_sorting(
    builder: Any, memories: Any, size: int, target: Any, length: Any, ranks: Any
) -> None:
    rows, starts = memories
    index = length.type
    firsts = [starts.element(index(i)) for i in range(size)]
    with cgutils.for_range_slice(builder, index(0), length, index(rows.lanes)) as (x, _):
        wires = _all_merged(builder, [[rows.load(builder.add(first, x))] for first in firsts])
        found = wires[size // 2]
        if ranks is not None:
            wanted = rows.load(builder.add(ranks, x))
            for rank, wire in enumerate(wires):
                is_it = builder.icmp_unsigned("==", wanted, rows.filled(rank))
                found = builder.select(is_it, wire, found)
        rows.store([found], builder.add(target, x))


def _rank_by_bits(
    builder: Any, memories: Any, count: Any, target: Any, length: Any, ranks: Any
) -> None:
    """From the top bit down: keep a bit if no more rows than the rank then lie below."""
    rows, key = memories[0], memories[0].vector.element
    half = rows.filled(builder.trunc(builder.lshr(count, count.type(1)), key))
    with _blocks(builder, rows, length) as (x, _):
        medians = _variables(builder, rows.filled(0))
        wanted = [
            half if ranks is None else rows.load(builder.add(ranks, x), part)
            for part in range(_UNROLLED)
        ]
        with cgutils.for_range(builder, key(key.width)) as loop:
            bit = rows.filled(builder.lshr(key(1 << key.width - 1), loop.index))
            trials = [builder.or_(builder.load(median), bit) for median in medians]

            def count_pixels(total: Any, row: Any, _index: Any, part: int) -> Any:
                lower = builder.icmp_unsigned("<", row, trials[part])
                return builder.select(lower, builder.add(total, rows.filled(1)), total)

            counts = _fold(builder, memories, count, x, 0, count_pixels)
            for median, trial, below, rank in zip(medians, trials, counts, wanted, strict=True):
                kept = builder.icmp_unsigned("<=", below, rank)
                builder.store(builder.select(kept, trial, builder.load(median)), median)
        rows.store([builder.load(median) for median in medians], builder.add(target, x))


@intrinsic
def rank_of_rows(
    _: Any, rows: Any, starts: Any, count: Any, target: Any, length: Any, network: Any, ranks: Any
) -> Any:
    """``rows[target + x] = sorted(rows[start + x])[rows[ranks + x]]``; with None, the median.

    Rows are unsigned, and `count` must fit their type. A tuple's length is known when compiling,
    so `network` is one as long as `starts` to have the rows sorted in registers, and an empty one
    to have them counted.
    """
    is_median = isinstance(ranks, types.NoneType)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        memories = _memories(context, builder, signature, values, 2)
        wanted = None if is_median else values[6]
        if len(network):
            _rank_by_sorting(builder, memories, len(network), values[3], values[4], wanted)
        else:
            _rank_by_bits(builder, memories, values[2], values[3], values[4], wanted)

    sizes = types.intp, types.intp, types.intp
    return types.void(rows, starts, *sizes, network, ranks if is_median else types.intp), emit


@intrinsic
def sum_of_rows(_: Any, rows: Any, starts: Any, count: Any, target: Any, length: Any) -> Any:
    """``rows[target + x] = sum(rows[start + x])`` over the first `count` starts; of integers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, _ = memories = _memories(context, builder, signature, values, 2)
        count, target, length = values[2:]
        with _blocks(builder, source, length) as (x, _):
            sums = _fold(builder, memories, count, x, 0, lambda a, b, *_: builder.add(a, b))
            source.store(sums, builder.add(target, x))

    return types.void(rows, starts, types.intp, types.intp, types.intp), emit


@intrinsic
def medians_of_squares(
    _: Any, rows: Any, starts: Any, out: Any, targets: Any, length: Any, side: Any
) -> Any:
    """Two rows of medians of squares of integers. The rows that they share are sorted once.

    `side` is a tuple as long as a square is wide, and there is one more start than that. Nothing
    spare is needed, but `length` values must fill a `REGISTER`. The upper row is stored last.
    """
    size = len(side)
    middle = size * size // 2

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, result = (
            _Memory(context, builder, kind, value, REGISTER)
            for kind, value in zip(signature.args[:3], values, strict=False)
        )
        length, index = values[4], values[4].type
        firsts = [places.element(index(i)) for i in range(size + 1)]
        targets = [builder.extract_value(values[3], row) for row in range(2)]
        ahead, result_ahead = (
            builder.mul(builder.sub(*pair), index(2)) for pair in (firsts[:-3:-1], targets[::-1])
        )
        sign = source.filled(rows.dtype.signed << rows.dtype.bitwidth - 1)
        last = builder.sub(length, index(source.lanes))
        with cgutils.for_range_slice(builder, index(0), length, index(source.lanes)) as (x, _):
            x = _smaller(builder, x, last)
            for row in range(2):  # the processor would not foresee the jump to the next two rows
                source.prefetch(builder.add(builder.add(firsts[-1 - row], ahead), x))
                result.prefetch(builder.add(builder.add(targets[row], result_ahead), x))

            def in_order(first: Any) -> list[Any]:
                at = (builder.add(builder.add(first, index(i)), x) for i in range(size))
                return _all_merged(builder, [[builder.xor(source.load(i), sign)] for i in at])

            common = _all_merged(builder, [in_order(first) for first in firsts[1:-1]])
            for row, own in (1, in_order(firsts[-1])), (0, in_order(firsts[0])):
                # The median is the least of the largest values of all ways to take half.
                median = common[middle]
                for taken, value in enumerate(own, start=1):
                    median = _smaller(
                        builder, median, _larger(builder, value, common[middle - taken])
                    )
                result.store([builder.xor(median, sign)], builder.add(targets[row], x))

    return types.void(rows, starts, out, types.UniTuple(types.intp, 2), types.intp, side), emit
