"""Exact dot products of unsigned with signed bytes, as vector instructions.

numba cannot express the VNNI instruction that multiplies and adds 64 byte pairs at once, so these primitives emit LLVM
IR. Without VNNI they emit AVX2 or portable IR for the same sums. The arithmetic is in integers: every CPU gives the
same answer.

The primitives take addresses and check no bounds. Rows must be a multiple of `ALIGNMENT` bytes long. numba
supplies their first argument, `typing_context`, so a kernel leaves it out.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from indexsvc.compiled.vector_types import call, cpu_features, pick, splat

ALIGNMENT = 64  # The bytes in a 512-bit vector.
LANES = 16  # The 32-bit sums in such a vector, and so the queries in a panel.
TILE_ROWS = 8  # The stored rows that `score_tile` scores in one call.
NARROW = 31  # Four products of a stored byte with query bytes no larger than this fit in 16 bits.

_I8 = ir.IntType(8)
_I16 = ir.IntType(16)
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_F32 = ir.FloatType()
_BYTES = ir.VectorType(_I8, ALIGNMENT)
_SUMS = ir.VectorType(_I32, LANES)
_FLOATS = ir.VectorType(_F32, LANES)


class _Emitter:
    """Emits the vector operations for the CPU that numba is compiling for."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder = builder
        self.call = functools.partial(call, builder)
        self.pick = functools.partial(pick, builder)
        self.splat = functools.partial(splat, builder)
        self.features = cpu_features(context)
        has_vnni = bool(self.features & {"+avx512vnni", "+avxvnni"})
        #: Whether `multiply_add` takes the rows' offset of 128 out itself, so that sums must start from 0.
        self.removes_offset = "+avx2" in self.features and not has_vnni

    def pointer(self, address: Any, offset: Any, kind: Any) -> Any:
        """A pointer to the value of type `kind` that lies `offset` bytes after an address."""
        offset = _I64(offset) if isinstance(offset, int) else offset
        return self.builder.inttoptr(self.builder.add(address, offset), kind.as_pointer())

    def load(self, address: Any, offset: Any, kind: Any) -> Any:
        """The value of type `kind` that lies `offset` bytes after an address. It need not be aligned."""
        return self.builder.load(self.pointer(address, offset, kind), align=1, typ=kind)

    def multiply_add(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add to each of 16 lanes the dot product of its four unsigned and four signed bytes."""
        if "+avx512vnni" in self.features:
            return self.call("llvm.x86.avx512.vpdpbusd.512", _SUMS, sums, unsigned, signed)
        if "+avxvnni" in self.features:
            low = self._multiply_add_half(0, sums, unsigned, signed)
            high = self._multiply_add_half(1, sums, unsigned, signed)
            return self.pick(low, range(LANES), high)
        if self.removes_offset:
            return self._multiply_add_by_signs(sums, unsigned, signed)
        return self._multiply_add_portable(sums, unsigned, signed)

    def _multiply_add_by_signs(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """AVX2 multiplies bytes, but its 16-bit sums of two hold only 127 × 127 twice.

        So the row loses its offset, and takes the query's signs. Its bytes are never 0, which would not negate.
        """
        build = self.builder
        half = ir.VectorType(_I8, ALIGNMENT // 2)
        words = ir.VectorType(_I16, 16)
        row = build.xor(unsigned, ir.Constant(_BYTES, [-128] * ALIGNMENT))
        parts = []
        for lanes in (range(half.count), range(half.count, ALIGNMENT)):
            query = self.pick(signed, lanes)
            magnitudes = self.call("llvm.abs.v32i8", half, query, ir.IntType(1)(0))
            with_signs = self.call("llvm.x86.avx2.psign.b", half, self.pick(row, lanes), query)
            pairs = self.call("llvm.x86.avx2.pmadd.ub.sw", words, magnitudes, with_signs)
            parts.append(
                self.call("llvm.x86.avx2.pmadd.wd", ir.VectorType(_I32, 8), pairs, ir.Constant(words, [1] * 16))
            )
        return build.add(sums, self.pick(parts[0], range(LANES), parts[1]))

    def multiply_add_narrow(self, sums: Any, *pairs: Any) -> Any:
        """`multiply_add` for two pairs of unsigned and `NARROW` signed bytes, in half of AVX2's multiplications."""
        build = self.builder
        words = ir.VectorType(_I16, 16)
        parts = []
        for lanes in (range(ALIGNMENT // 2), range(ALIGNMENT // 2, ALIGNMENT)):
            halves = [self.pick(operand, lanes) for operand in pairs]
            first = self.call("llvm.x86.avx2.pmadd.ub.sw", words, *halves[:2])
            second = self.call("llvm.x86.avx2.pmadd.ub.sw", words, *halves[2:])
            ones = ir.Constant(words, [1] * 16)
            parts.append(self.call("llvm.x86.avx2.pmadd.wd", ir.VectorType(_I32, 8), build.add(first, second), ones))
        return build.add(sums, self.pick(parts[0], range(LANES), parts[1]))

    def _multiply_add_half(self, half: int, sums: Any, unsigned: Any, signed: Any) -> Any:
        """`multiply_add` for the lower (0) or upper (1) eight lanes, with the 256-bit instruction."""
        sum_lanes = range(8 * half, 8 * half + 8)
        byte_lanes = range(32 * half, 32 * half + 32)
        return self.call(
            "llvm.x86.avx512.vpdpbusd.256",
            ir.VectorType(_I32, 8),
            self.pick(sums, sum_lanes),
            self.pick(unsigned, byte_lanes),
            self.pick(signed, byte_lanes),
        )

    def _multiply_add_portable(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Widen the even and odd bytes to 16 bits, and sum their products in pairs. LLVM makes it pmaddwd or smlal."""
        build = self.builder
        words = ir.VectorType(_I16, 32)
        wide = ir.VectorType(_I32, 32)
        eight = ir.Constant(words, [8] * 32)
        unsigned_words = build.bitcast(unsigned, words)
        signed_words = build.bitcast(signed, words)
        even_unsigned = build.and_(unsigned_words, ir.Constant(words, [255] * 32))
        even_signed = build.ashr(build.shl(signed_words, eight), eight)
        odd_unsigned = build.lshr(unsigned_words, eight)
        odd_signed = build.ashr(signed_words, eight)
        for first, second in ((even_unsigned, even_signed), (odd_unsigned, odd_signed)):
            products = build.mul(build.sext(first, wide), build.sext(second, wide))
            pairs = build.add(self.pick(products, range(0, 32, 2)), self.pick(products, range(1, 32, 2)))
            sums = build.add(sums, pairs)
        return sums

    def accumulate(
        self, start: Any, count: int, steps: Any, operands: Callable[[Any], list[Any]], narrow: bool = False
    ) -> list[Any]:
        """Keep `count` running sums over a loop. `operands(step)` gives each sum its unsigned and signed bytes.

        With `narrow`, the steps are taken two at a time by `multiply_add_narrow`.
        """
        build = self.builder
        slots = [cgutils.alloca_once_value(build, start) for _ in range(count)]
        at_once, add = (2, self.multiply_add_narrow) if narrow else (1, self.multiply_add)
        with cgutils.for_range_slice(build, _I64(0), steps, _I64(at_once)) as (step, _):
            by_step = [operands(build.add(step, _I64(later))) for later in range(at_once)]
            for slot, *pairs in zip(slots, *by_step, strict=True):
                build.store(add(build.load(slot), *itertools.chain(*pairs)), slot)
        return [build.load(slot) for slot in slots]


@intrinsic
def dot4(typing_context: Any, query: Any, start: Any, row0: Any, row1: Any, row2: Any, row3: Any, width: Any) -> Any:
    """The dot products of a signed query with four unsigned rows, read side by side to overlap their cache misses.

    `query` and the rows are addresses of `width` bytes each. `start` is −128 times the sum of the query, which takes
    the rows' offset out. The result is a tuple of four int32.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        query, start, *rows, width = arguments
        emit = _Emitter(context, builder)

        def operands(step: Any) -> list[Any]:
            offset = builder.mul(step, _I64(ALIGNMENT))
            signed = emit.load(query, offset, _BYTES)
            return [(emit.load(row, offset, _BYTES), signed) for row in rows]

        steps = builder.udiv(width, _I64(ALIGNMENT))
        sums = emit.accumulate(ir.Constant(_SUMS, None), 4, steps, operands)
        totals = [emit.call("llvm.vector.reduce.add.v16i32", _I32, lanes) for lanes in sums]
        if not emit.removes_offset:
            totals = [builder.add(total, start) for total in totals]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.int32, 4)(types.int64, types.int32, *[types.int64] * 5), generate


@intrinsic
def score_tile(
    typing_context: Any,
    panel: Any,
    starts: Any,
    floors: Any,
    rows: Any,
    scales: Any,
    count: Any,
    width: Any,
    out: Any,
    is_narrow: Any,
) -> Any:
    """Score `count` ≤ `TILE_ROWS` consecutive unsigned rows against a panel of `LANES` signed queries.

    Args:
        typing_context: Supplied by numba.
        panel: The address of the queries, int8 (width / 4, LANES, 4).
        starts: The address of −128 times the sum of each query, int32 (LANES,).
        floors: The address of the score that each query must exceed, float32 (LANES,).
        rows: The address of the rows, uint8 (count, width).
        scales: The address of the rows' scales, float32 (count,).
        count: The number of rows.
        width: The bytes in a row.
        out: The address of float32 (TILE_ROWS, LANES), which receives (`starts[lane]` + dot product) × `scales[row]`.
            Rows past `count` repeat the last.
        is_narrow: Whether no byte of the queries is larger than `NARROW`. That changes only the speed.

    Returns:
        For each of the `TILE_ROWS` rows, the bit mask of the lanes whose score is above their floor.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        panel, starts, floors, rows, scales, count, width, out, is_narrow = arguments
        emit = _Emitter(context, builder)
        last = builder.sub(count, _I64(1))
        numbers = [emit.call("llvm.smin.i64", _I64, _I64(row), last) for row in range(TILE_ROWS)]
        addresses = [builder.add(rows, builder.mul(number, width)) for number in numbers]

        def operands(addresses: list[Any], step: Any) -> list[Any]:
            signed = emit.load(panel, builder.mul(step, _I64(ALIGNMENT)), _BYTES)
            offset = builder.mul(step, _I64(4))
            return [(builder.bitcast(emit.splat(emit.load(row, offset, _I32)), _BYTES), signed) for row in addresses]

        sums = [cgutils.alloca_once(builder, _SUMS) for _ in range(TILE_ROWS)]

        def fill_sums(narrow: bool) -> None:
            start = ir.Constant(_SUMS, None) if emit.removes_offset and not narrow else emit.load(starts, 0, _SUMS)
            at_once = TILE_ROWS if "+avx512vnni" in emit.features else TILE_ROWS // 2  # as many as the registers hold
            for first in range(0, TILE_ROWS, at_once):
                own = functools.partial(operands, addresses[first : first + at_once])
                totals = emit.accumulate(start, at_once, builder.udiv(width, _I64(4)), own, narrow)
                for row, lanes in enumerate(totals, first):
                    builder.store(lanes, sums[row])

        if emit.removes_offset:
            with builder.if_else(is_narrow) as (if_narrow, if_wide):
                with if_narrow:
                    fill_sums(narrow=True)
                with if_wide:
                    fill_sums(narrow=False)
        else:
            fill_sums(narrow=False)

        masks = []
        for row, number in enumerate(numbers):
            scale = emit.splat(emit.load(scales, builder.mul(number, _I64(4)), _F32))
            scores = builder.fmul(builder.sitofp(builder.load(sums[row]), _FLOATS), scale)
            builder.store(scores, emit.pointer(out, 4 * LANES * row, _FLOATS), align=1)
            above = builder.fcmp_ordered(">", scores, emit.load(floors, 0, _FLOATS))
            masks.append(builder.zext(builder.bitcast(above, _I16), _I64))
        return context.make_tuple(builder, signature.return_type, masks)

    return types.UniTuple(types.int64, TILE_ROWS)(*[types.int64] * 8, types.boolean), generate


@intrinsic
def lowest_bit(typing_context: Any, mask: Any) -> Any:
    """The position of the lowest set bit of a mask, which must not be zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Ask the CPU to fetch the cache line at an address, which will be read soon."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit = _Emitter(context, builder)
        pointer = emit.pointer(arguments[0], 0, _I8)
        for_reading = _I32(0)
        in_every_cache_level = _I32(3)
        as_data = _I32(1)
        emit.call("llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, in_every_cache_level, as_data)
        return context.get_dummy_value()

    return types.void(types.int64), generate
