"""Sixteen float32 or int32 values as one value, for kernels whose sums must stay in registers.

numba vectorises a single loop well, but keeps the sums of nested loops in memory. LLVM maps these vectors onto whatever
registers the CPU has, and adds their lanes in the order that is written, so a sum is the same in every process.

Vectors of floats take +, −, ×, / and comparisons, with each other or with a number. `pairs` has the arithmetic of
smaller integers. Loads and stores take a flat, contiguous array, and check its bounds only with NUMBA_BOUNDSCHECK=1.
numba supplies each function's first argument, `typing_context`, so a kernel leaves it out.
"""

import contextlib
import itertools
import math
import mmap
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from indexsvc.arrays import Array
from indexsvc.compiled import vector_types
from indexsvc.compiled.vector_types import (
    ELEMENTS,
    FLOATS,
    FLOATS_IR,
    I32,
    INTEGERS,
    INTEGERS_IR,
    TRUTHS,
    WORDS,
    WORDS_IR,
    call,
    call_on_floats,
    define,
    joined,
    of_vectors,
    on_words,
    pick,
    pointer_into,
    pointer_to,
    rounded_words,
    splat,
    vector_of,
)

#: The values in a vector.
LANES = vector_types.LANES
_ALIGNMENT_BYTES = 4 * LANES
_LARGE_PAGE_BYTES = 2 << 20
_MAX = "llvm.smax.v32i16"
_ABS = "llvm.abs.v32i16"
_NO = ir.IntType(1)(0)


def aligned_empty(*shape: int, dtype: DTypeLike = np.float32) -> Array:
    """An array that starts on a vector's boundary. A load that crosses one takes twice as long."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    room = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT_BYTES
    return room[start : start + size].view(dtype).reshape(shape)


def in_large_pages(*shape: int, dtype: DTypeLike) -> Array:
    """An empty array for a table that is read at random. Linux may keep it in pages of 2 MB, which it finds sooner."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    if not hasattr(mmap, "MADV_HUGEPAGE") or size < _LARGE_PAGE_BYTES // 8:
        return aligned_empty(*shape, dtype=dtype)
    pages = mmap.mmap(-1, size + 2 * _LARGE_PAGE_BYTES, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # A kernel may be built without them.
        pages.madvise(mmap.MADV_HUGEPAGE)
    room = np.frombuffer(pages, np.uint8)
    start = -room.ctypes.data % _LARGE_PAGE_BYTES
    return room[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(*shape: int, dtype: DTypeLike = np.float32) -> Array:
    """An array of zeros that starts on a vector's boundary."""
    array = aligned_empty(*shape, dtype=dtype)
    array.fill(0)
    return array


# An instruction that has a flag of its own gets none of the kernels' others, so a product may fuse but no sum reorders.
for _adding in (operator.add, operator.iadd):
    define(_adding, FLOATS, FLOATS, of_vectors(lambda builder, a, b: builder.fadd(a, b, flags=["contract"])))
define(operator.sub, FLOATS, FLOATS, of_vectors(lambda builder, a, b: builder.fsub(a, b, flags=["contract"])))
define(operator.mul, FLOATS, FLOATS, of_vectors(lambda builder, a, b: builder.fmul(a, b, flags=["contract"])))
define(operator.truediv, FLOATS, FLOATS, of_vectors(lambda builder, a, b: builder.fdiv(a, b, flags=["contract"])))
define(operator.gt, FLOATS, TRUTHS, of_vectors(lambda builder, a, b: builder.fcmp_ordered(">", a, b)))
define(operator.lt, FLOATS, TRUTHS, of_vectors(lambda builder, a, b: builder.fcmp_ordered("<", a, b)))


@intrinsic
def zeros(typing_context: Any) -> Any:
    """A vector of floats that are 0."""
    return FLOATS(), of_vectors(lambda builder: ir.Constant(FLOATS_IR, None))


@intrinsic
def zeros_like(typing_context: Any, array: Any) -> Any:
    """A vector of zeros, of the kind that an array holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return vector_of(array)(array), generate


@intrinsic
def in_every_lane(typing_context: Any, number: Any) -> Any:
    """A vector of integers that all have this value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return splat(builder, arguments[0])

    return INTEGERS(types.int32), generate


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(pointer_to(context, builder, signature, arguments, kind), align=4, typ=kind)

    return vector_of(array)(array, types.intp), generate


@intrinsic
def load_as_floats(typing_context: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]` as floats, from a flat, contiguous array of float32 or of any small integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(array.dtype), LANES)
        values = builder.load(pointer_to(context, builder, signature, arguments, kind), align=1, typ=kind)
        if array.dtype == types.float32:
            return values
        return builder.sitofp((builder.sext if array.dtype.signed else builder.zext)(values, INTEGERS_IR), FLOATS_IR)

    return (FLOATS(array, types.intp), generate) if (array.ndim, array.layout) == (1, "C") else None


@intrinsic
def load_alternate(typing_context: Any, array: Any, start: Any) -> Any:
    """The even and the odd elements of `array[start : start + 2 * LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ELEMENTS[array.dtype], 2 * LANES)
        both = builder.load(pointer_to(context, builder, signature, arguments, kind), align=4, typ=kind)
        parts = [pick(builder, both, range(first, 2 * LANES, 2)) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector_of(array), 2)(array, types.intp), generate


@intrinsic
def repeat(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index]`, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ELEMENTS[array.dtype]
        return splat(builder, builder.load(pointer_to(context, builder, signature, arguments, kind), typ=kind))

    return vector_of(array)(array, types.intp), generate


def _repeating(count: int) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), count)
        values = builder.load(pointer_to(context, builder, signature, arguments, kind), align=4, typ=kind)
        return pick(builder, values, (lane % count for lane in range(LANES)))

    return generate


@intrinsic
def repeat_two(typing_context: Any, array: Any, start: Any) -> Any:
    """The floats `array[start : start + 2]`, eight times over."""
    return vector_of(array)(array, types.intp), _repeating(2)


@intrinsic
def repeat_four(typing_context: Any, array: Any, start: Any) -> Any:
    """The floats `array[start : start + 4]`, four times over."""
    return vector_of(array)(array, types.intp), _repeating(4)


@intrinsic
def store(typing_context: Any, array: Any, start: Any, vector: Any) -> Any:
    """`array[start : start + LANES] = vector`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[2]
        if vector.type == FLOATS_IR:  # Unfenced, storing a maximum can become a masked store: slow on AMD's AVX2.
            vector = call_on_floats(builder, "arithmetic.fence", vector)
        builder.store(vector, pointer_to(context, builder, signature, arguments, vector.type), align=4)

    return types.none(array, types.intp, vector_of(array)), generate


@intrinsic
def store_rounded(typing_context: Any, array: Any, start: Any, floats: Any) -> Any:
    """`array[start : start + LANES] = rint(floats)`, for a flat, contiguous array of int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.trunc(rounded_words(builder, arguments[2]), ir.VectorType(ir.IntType(16), LANES))
        builder.store(words, pointer_to(context, builder, signature, arguments, words.type), align=2)

    suits = (array.ndim, array.layout, array.dtype) == (1, "C", types.int16)
    return (types.none(array, types.intp, FLOATS), generate) if suits else None


@intrinsic
def interleaved(typing_context: Any, even: Any, odd: Any) -> Any:
    """The two vectors of floats that `load_alternate` would part into these."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
        halves = [pick(builder, arguments[0], lanes[first : first + LANES], arguments[1]) for first in (0, LANES)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(FLOATS, 2)(FLOATS, FLOATS), generate


@intrinsic
def shifted(typing_context: Any, vector: Any, following: Any) -> Any:
    """A vector's lanes from the second on, and then the first of the `following` one."""
    return vector(vector, vector), of_vectors(lambda builder, a, b: pick(builder, a, range(1, LANES + 1), b))


@intrinsic
def backwards(typing_context: Any, vector: Any) -> Any:
    """The floats in reverse order."""
    return FLOATS(FLOATS), of_vectors(lambda builder, vector: pick(builder, vector, reversed(range(LANES))))


@intrinsic
def transpose(typing_context: Any, array: Any, start: Any, step: Any, out: Any, to: Any, out_step: Any) -> Any:
    """Put the transpose of 16 vectors, which lie `step` apart from `start`, in `out`, `out_step` apart from `to`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pointer(first_argument: int, row: int, column: int, lanes: int) -> Any:
            values, origin, stride = arguments[first_argument : first_argument + 3]
            at = builder.add(origin, builder.add(builder.mul(stride, stride.type(row)), stride.type(column)))
            kind = ir.VectorType(ir.FloatType(), lanes)
            return pointer_into(context, builder, signature.args[first_argument], values, at, kind)

        # Eight rows of four values are transposed at a time, by shuffles that stay inside 128 bits.
        four = ir.VectorType(ir.FloatType(), 4)
        for column, row in itertools.product(range(0, LANES, 4), (0, 8)):
            fours = [builder.load(pointer(0, row + below, column, 4), align=4, typ=four) for below in range(8)]
            a, b, c, d = (joined(builder, [fours[below], fours[below + 4]]) for below in range(4))
            for half, lanes in enumerate(([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])):
                upper, lower = pick(builder, a, lanes, b), pick(builder, c, lanes, d)
                for part, others in enumerate(([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])):
                    target = pointer(3, column + 2 * half + part, row, 8)
                    builder.store(pick(builder, upper, others, lower), target, align=4)

    suits = vector_of(array) == vector_of(out)
    return (types.none(array, types.intp, types.intp, out, types.intp, types.intp), generate) if suits else None


@intrinsic
def where(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """In each lane, one of two vectors of floats, or numbers; or one of two vectors of integers."""
    if if_true == INTEGERS:
        return INTEGERS(TRUTHS, INTEGERS, INTEGERS), of_vectors(lambda builder, *operands: builder.select(*operands))
    return FLOATS(TRUTHS, if_true, if_false), of_vectors(lambda builder, *operands: builder.select(*operands))


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


@intrinsic
def larger(typing_context: Any, first: Any, second: Any) -> Any:
    """In each lane, the larger of two floats, which is the second if either is NaN; or of two words."""
    if first == WORDS:
        return WORDS(WORDS, WORDS), of_vectors(on_words(lambda build, *words: call(build, _MAX, WORDS_IR, *words)))
    return FLOATS(first, second), of_vectors(_larger)


@intrinsic
def smaller(typing_context: Any, first: Any, second: Any) -> Any:
    """In each lane, the smaller of two values. It is the second if either is NaN."""
    return FLOATS(first, second), of_vectors(lambda build, a, b: build.select(build.fcmp_ordered("<", a, b), a, b))


@intrinsic
def as_bits(typing_context: Any, truths: Any) -> Any:
    """The outcome of a comparison as an integer, with a bit for each lane."""

    def build(builder: Any, truths: Any) -> Any:
        return builder.zext(builder.bitcast(truths, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(TRUTHS), of_vectors(build)


@intrinsic
def magnitude(typing_context: Any, vector: Any) -> Any:
    """The absolute values of floats or of words."""
    if vector == WORDS:
        return WORDS(WORDS), of_vectors(on_words(lambda build, words: call(build, _ABS, WORDS_IR, words, _NO)))
    return FLOATS(FLOATS), of_vectors(lambda builder, vector: call_on_floats(builder, "fabs", vector))


@intrinsic
def floor(typing_context: Any, vector: Any) -> Any:
    """The values, rounded down."""
    return FLOATS(FLOATS), of_vectors(lambda builder, vector: call_on_floats(builder, "floor", vector))


@intrinsic
def square_root(typing_context: Any, vector: Any) -> Any:
    """The square roots."""
    return FLOATS(FLOATS), of_vectors(lambda builder, vector: call_on_floats(builder, "sqrt", vector))


def _across_lanes(combine: Callable[..., Any]) -> Callable[..., Any]:
    def build(builder: Any, vector: Any) -> Any:
        for shift in (8, 4, 2, 1):
            vector = combine(builder, vector, pick(builder, vector, (lane ^ shift for lane in range(LANES))))
        return builder.extract_element(vector, I32(0))

    return of_vectors(build)


@intrinsic
def largest(typing_context: Any, vector: Any) -> Any:
    """The largest of a vector's values, none of which is NaN."""
    return types.float32(FLOATS), _across_lanes(_larger)


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """The sum of a vector's values."""
    return types.float32(FLOATS), _across_lanes(lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))


@intrinsic
def as_floats(typing_context: Any, vector: Any) -> Any:
    """Integers as floats."""
    return FLOATS(INTEGERS), of_vectors(lambda builder, vector: builder.sitofp(vector, FLOATS_IR))


@intrinsic
def as_integers(typing_context: Any, vector: Any) -> Any:
    """Floats within the range of int32, with their fractions cut off."""
    return INTEGERS(FLOATS), of_vectors(lambda builder, vector: builder.fptosi(vector, INTEGERS_IR))
