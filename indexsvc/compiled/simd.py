"""Exact dot products of unsigned with signed bytes, as vector instructions.

numba cannot express the VNNI instruction that multiplies and adds 64 byte pairs at once, so these primitives emit LLVM
IR. Without VNNI they emit portable IR for the same sums. The arithmetic is in integers: every CPU gives the same
answer.

The primitives take addresses and check no bounds. Rows must be a multiple of `ALIGNMENT` bytes long.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ALIGNMENT = 64
LANES = 16  # queries in a panel
TILE_ROWS = 8

_I8, _I16, _I32, _I64, _F32 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()
_BYTES, _SUMS, _FLOATS = ir.VectorType(_I8, 64), ir.VectorType(_I32, LANES), ir.VectorType(_F32, LANES)


class _Emitter:
    """Emits the vector operations for the CPU that numba is compiling for."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder = builder
        self.features = set(context.codegen().magic_tuple()[2].split(","))

    def pointer(self, address: Any, offset: Any, kind: Any) -> Any:
        offset = _I64(offset) if isinstance(offset, int) else offset
        return self.builder.inttoptr(self.builder.add(address, offset), kind.as_pointer())

    def load(self, address: Any, offset: Any, kind: Any) -> Any:
        return self.builder.load(self.pointer(address, offset, kind), align=1, typ=kind)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def pick(self, vector: Any, lanes: Any, second: Any = None) -> Any:
        lanes = list(lanes)
        mask = ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)
        return self.builder.shuffle_vector(vector, vector if second is None else second, mask)

    def splat(self, value: Any) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
        return self.pick(self.builder.insert_element(empty, value, _I32(0)), [0] * LANES)

    def multiply_add(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add to each of 16 lanes the dot product of its four unsigned and four signed bytes."""
        build = self.builder
        if "+avx512vnni" in self.features:
            return self.call("llvm.x86.avx512.vpdpbusd.512", _SUMS, sums, unsigned, signed)
        if "+avxvnni" in self.features:
            low, high = (
                self.call(
                    "llvm.x86.avx512.vpdpbusd.256",
                    ir.VectorType(_I32, 8),
                    self.pick(sums, range(8 * half, 8 * half + 8)),
                    *(self.pick(operand, range(32 * half, 32 * half + 32)) for operand in (unsigned, signed)),
                )
                for half in (0, 1)
            )
            return self.pick(low, range(LANES), high)
        # Even and odd bytes as 16-bit words, then products summed in pairs: LLVM turns this into pmaddwd or smlal.
        words, wide = ir.VectorType(_I16, 32), ir.VectorType(_I32, 32)
        eight = ir.Constant(words, [8] * 32)
        left, right = build.bitcast(unsigned, words), build.bitcast(signed, words)
        even = build.and_(left, ir.Constant(words, [255] * 32)), build.ashr(build.shl(right, eight), eight)
        odd = build.lshr(left, eight), build.ashr(right, eight)
        for first, second in (even, odd):
            products = build.mul(build.sext(first, wide), build.sext(second, wide))
            pairs = build.add(self.pick(products, range(0, 32, 2)), self.pick(products, range(1, 32, 2)))
            sums = build.add(sums, pairs)
        return sums

    def accumulate(self, start: Any, count: int, steps: Any, operands: Callable[[Any], list[Any]]) -> list[Any]:
        """`count` running sums over a loop; `operands(step)` gives each its unsigned and signed bytes."""
        build = self.builder
        slots = [cgutils.alloca_once_value(build, start) for _ in range(count)]
        with cgutils.for_range(build, steps) as loop:
            for slot, (unsigned, signed) in zip(slots, operands(loop.index), strict=True):
                build.store(self.multiply_add(build.load(slot), unsigned, signed), slot)
        return [build.load(slot) for slot in slots]


@intrinsic
def dot4(typing_context: Any, query: Any, row0: Any, row1: Any, row2: Any, row3: Any, width: Any) -> Any:
    """The dot products of a signed query with four unsigned rows, read side by side to overlap their cache misses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        query, *rows, width = arguments
        emit = _Emitter(context, builder)

        def operands(step: Any) -> list[Any]:
            offset = builder.mul(step, _I64(64))
            signed = emit.load(query, offset, _BYTES)
            return [(emit.load(row, offset, _BYTES), signed) for row in rows]

        sums = emit.accumulate(ir.Constant(_SUMS, None), 4, builder.udiv(width, _I64(64)), operands)
        totals = [emit.call("llvm.vector.reduce.add.v16i32", _I32, lanes) for lanes in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.int32, 4)(*[types.int64] * 6), generate


@intrinsic
def score_tile(
    typing_context: Any, panel: Any, starts: Any, floors: Any, rows: Any, scales: Any, count: Any, width: Any, out: Any
) -> Any:
    """Score `count` ≤ `TILE_ROWS` consecutive unsigned rows against a panel of `LANES` signed queries.

    `panel` is int8 (width / 4, LANES, 4). `out`, float32 (TILE_ROWS, LANES), receives (`starts[lane]` + dot product) ×
    `scales[row]`; rows past `count` repeat the last. Returns for each row the bit mask of lanes above their `floors`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        panel, starts, floors, rows, scales, count, width, out = arguments
        emit = _Emitter(context, builder)
        last = builder.sub(count, _I64(1))
        numbers = [emit.call("llvm.smin.i64", _I64, _I64(row), last) for row in range(TILE_ROWS)]
        addresses = [builder.add(rows, builder.mul(number, width)) for number in numbers]

        def operands(step: Any) -> list[Any]:
            signed = emit.load(panel, builder.mul(step, _I64(64)), _BYTES)
            offset = builder.mul(step, _I64(4))
            return [(builder.bitcast(emit.splat(emit.load(row, offset, _I32)), _BYTES), signed) for row in addresses]

        sums = emit.accumulate(emit.load(starts, 0, _SUMS), TILE_ROWS, builder.udiv(width, _I64(4)), operands)
        masks = []
        for row, (number, lanes) in enumerate(zip(numbers, sums, strict=True)):
            scale = emit.splat(emit.load(scales, builder.mul(number, _I64(4)), _F32))
            scores = builder.fmul(builder.sitofp(lanes, _FLOATS), scale)
            builder.store(scores, emit.pointer(out, 4 * LANES * row, _FLOATS), align=1)
            above = builder.fcmp_ordered(">", scores, emit.load(floors, 0, _FLOATS))
            masks.append(builder.zext(builder.bitcast(above, _I16), _I64))
        return context.make_tuple(builder, signature.return_type, masks)

    return types.UniTuple(types.int64, TILE_ROWS)(*[types.int64] * 8), generate


@intrinsic
def lowest_bit(typing_context: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Ask for the cache line at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit = _Emitter(context, builder)
        emit.call("llvm.prefetch.p0", ir.VoidType(), emit.pointer(arguments[0], 0, _I8), _I32(0), _I32(3), _I32(1))
        return context.get_dummy_value()

    return types.void(types.int64), generate
