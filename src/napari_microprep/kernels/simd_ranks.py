"""Medians and other ranks among rows, a vector of pixels at a time, in the manner of `simd`."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from napari_microprep.kernels.simd import (
    REGISTER,
    UNROLLED,
    Memory,
    block_variables,
    fold_rows,
    larger,
    memories_of,
    over_blocks,
    smaller,
    splat,
)


def _merged(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    """Two sorted lists of vectors as one, by Batcher's odd-even merge (1968).

    LLVM drops the comparisons that no result depends on.
    """
    if not a or not b:
        return a or b
    if len(a) == len(b) == 1:
        return [smaller(builder, *a, *b), larger(builder, *a, *b)]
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
    with over_blocks(builder, rows, length) as (x, _):
        medians = block_variables(builder, rows.filled(0))
        wanted = [
            half if ranks is None else rows.load(builder.add(ranks, x), part)
            for part in range(UNROLLED)
        ]
        with cgutils.for_range(builder, key(key.width)) as loop:
            bit = rows.filled(builder.lshr(key(1 << key.width - 1), loop.index))
            trials = [builder.or_(builder.load(median), bit) for median in medians]

            def count_pixels(total: Any, row: Any, _index: Any, part: int) -> Any:
                lower = builder.icmp_unsigned("<", row, trials[part])
                return builder.select(lower, builder.add(total, rows.filled(1)), total)

            counts = fold_rows(builder, memories, count, x, 0, count_pixels)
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
        memories = memories_of(context, builder, signature, values, 2)
        wanted = None if is_median else values[6]
        if len(network):
            _rank_by_sorting(builder, memories, len(network), values[3], values[4], wanted)
        else:
            _rank_by_bits(builder, memories, values[2], values[3], values[4], wanted)

    sizes = types.intp, types.intp, types.intp
    return types.void(rows, starts, *sizes, network, ranks if is_median else types.intp), emit


class _Keys:
    """Emits what `order_keys` does, on vectors of floats or of unsigned integers."""

    def __init__(self, builder: Any, memory: Memory, flip: Any) -> None:
        self._builder, self._pixels = builder, memory.vector
        self._keys = ir.VectorType(flip.type, memory.lanes)
        self._flip, self.are_floats = splat(builder, self._keys, flip), self._keys != self._pixels
        self.lowest = self._keys(None)

    def encode(self, pixels: Any) -> Any:
        return self._builder.xor(
            self._mirrored(self._builder.bitcast(pixels, self._keys)), self._flip
        )

    def decode(self, keys: Any) -> Any:
        return self._builder.bitcast(
            self._mirrored(self._builder.xor(keys, self._flip)), self._pixels
        )

    def _mirrored(self, bits: Any) -> Any:
        """Floats with the magnitude of the negative ones reversed, which is its own inverse."""
        if not self.are_floats:
            return bits
        builder, lanes = self._builder, self._keys.count
        negative = builder.ashr(bits, self._keys([self._keys.element.width - 1] * lanes))
        return builder.xor(bits, builder.lshr(negative, self._keys([1] * lanes)))


@intrinsic
def rank_of_squares(
    _: Any, rows: Any, missing: Any, starts: Any, out: Any, targets: Any, length: Any, how: Any
) -> Any:
    """Two rows of the median or the least key of squares. The rows that they share are sorted once.

    `how` holds the bits that a key flips, how many values a pixel has, a tuple as long as a square
    is wide, and a tuple that is empty unless the median is wanted. A square has one start fewer
    than are used. Nothing spare is needed, but `length` values must fill a `REGISTER`. The upper
    row is stored last.

    `missing` is None, or bytes that are laid out as `rows`. The pixels that they mark stay as they
    are. As neighbours they count as the highest and the lowest key in turn, which leaves the
    median of the others in the middle. For the least key, NaN is missing too.
    """
    size, is_median = len(how[2]), len(how[3]) > 0
    rank = size * size // 2 if is_median else 0

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, result = (
            Memory(context, builder, signature.args[i], values[i], REGISTER) for i in (0, 2, 3)
        )
        marks = None
        if not isinstance(missing, types.NoneType):
            marks = Memory(context, builder, missing, values[1], source.lanes)
        keys = _Keys(builder, source, builder.extract_value(values[6], 0))
        step, length, index = builder.extract_value(values[6], 1), values[5], values[5].type
        firsts = [places.element(index(i)) for i in range(size + 1)]
        targets = [builder.extract_value(values[4], row) for row in range(2)]
        ahead, result_ahead = (
            builder.mul(builder.sub(*pair), index(2)) for pair in (firsts[:-3:-1], targets[::-1])
        )
        last = builder.sub(length, index(source.lanes))

        def pixels_at(first: Any, column: int, x: Any) -> tuple[Any, Any]:
            """A vector of pixels, and which are missing, if any can be."""
            at = builder.add(builder.add(first, builder.mul(step, index(column))), x)
            pixels = source.load(at)
            absent = marks and builder.icmp_unsigned("!=", marks.load(at), marks.filled(0))
            if keys.are_floats and not is_median:
                is_nan = builder.fcmp_unordered("uno", pixels, pixels)
                absent = builder.or_(absent, is_nan) if absent else is_nan
            return pixels, absent

        def in_order(some: list[Any], x: Any, filler: Any) -> tuple[list[Any], Any]:
            """The sorted keys of `some` rows, and what the last missing pixel counted as."""
            sorted_rows = []
            for first in some:
                lists = []
                for pixels, absent in (pixels_at(first, column, x) for column in range(size)):
                    if absent and is_median:
                        filler = builder.select(absent, builder.not_(filler), filler)
                    key = keys.encode(pixels)
                    lists.append([builder.select(absent, filler, key) if absent else key])
                sorted_rows.append(_all_merged(builder, lists))
            return _all_merged(builder, sorted_rows), filler

        with cgutils.for_range_slice(builder, index(0), length, index(source.lanes)) as (x, _):
            x = smaller(builder, x, last)
            for row in range(2):  # the processor would not foresee the jump to the next two rows
                for memory in filter(None, (source, marks)):
                    memory.prefetch(builder.add(builder.add(firsts[-1 - row], ahead), x))
                result.prefetch(builder.add(builder.add(targets[row], result_ahead), x))
            filler = keys.lowest if is_median else builder.not_(keys.lowest)
            common, filler = in_order(firsts[1:-1], x, filler)
            for row, first in (1, firsts[-1]), (0, firsts[0]):
                # It is the least of the largest values of all ways to take one more than the rank.
                found, own = common[rank], in_order([first], x, filler)[0]
                for taken, key in enumerate(own[: rank + 1], start=1):
                    largest = larger(builder, key, common[rank - taken]) if taken <= rank else key
                    found = smaller(builder, found, largest)
                found, (pixels, absent) = (
                    keys.decode(found),
                    pixels_at(firsts[size // 2 + row], size // 2, x),
                )
                found = builder.select(absent, pixels, found) if absent else found
                result.store([found], builder.add(targets[row], x))

    pair = types.UniTuple(types.intp, 2)
    return types.void(rows, missing, starts, out, pair, types.intp, how), emit
