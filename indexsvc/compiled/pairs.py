"""Vectors of 16-bit and 8-bit integers, which a processor multiplies two and four times as quickly as floats.

- A **pair** is two int16 values in one int32 lane, the first in its low half.
- **Words** are 32 int16 values. They are loaded from a uint32 view of their array. They take + and −, which wrap
  around. Their × takes the second operand as a fraction of 32,768, or as a number between −1 and 1, and rounds.

The arithmetic is in integers, so every processor gives the same answer. `vectors` says how these functions are called.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from indexsvc.compiled.vector_types import (
    FLOATS,
    FLOATS_IR,
    I32,
    INTEGERS,
    INTEGERS_IR,
    LANES,
    WORDS,
    WORDS_IR,
    call,
    cpu_features,
    define,
    joined,
    of_vectors,
    on_words,
    pick,
    pointer_into,
    rounded_words,
    splat,
)

#: A word that stands for 1 in a product. The largest word is one less.
WORD_UNIT = 32_768
_I16 = ir.IntType(16)
_WIDENED_WORDS = ir.VectorType(I32, 2 * LANES)


def _each(value: int, kind: Any = INTEGERS_IR) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def _in_halves(builder: Any, name: str, first: Any, second: Any) -> Any:
    """The words that an AVX2 instruction gives for the halves of two vectors."""
    half = first.type.count // 2
    operands = [[pick(builder, whole, range(at, at + half)) for whole in (first, second)] for at in (0, half)]
    return joined(
        builder, [call(builder, f"llvm.x86.avx2.{name}", ir.VectorType(_I16, LANES), *own) for own in operands]
    )


def _in_every_word(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    word = builder.zext(builder.trunc(context.cast(builder, value, kind, types.int32), _I16), I32)
    return builder.bitcast(splat(builder, builder.mul(word, I32(0x10001))), WORDS_IR)


def _multiply_words(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = builder.bitcast(arguments[0], WORDS_IR)
    if isinstance(signature.args[1], types.Number):
        fraction = context.cast(builder, arguments[1], signature.args[1], types.float64)
        second = _in_every_word(context, builder, builder.fmul(fraction, fraction.type(WORD_UNIT)), types.float64)
    else:
        second = builder.bitcast(arguments[1], WORDS_IR)
    if "+avx2" in cpu_features(context):
        return builder.bitcast(_in_halves(builder, "pmul.hr.sw", first, second), INTEGERS_IR)
    product = builder.mul(builder.sext(first, _WIDENED_WORDS), builder.sext(second, _WIDENED_WORDS))
    rounded = builder.ashr(builder.add(product, _each(WORD_UNIT // 2, _WIDENED_WORDS)), _each(15, _WIDENED_WORDS))
    return builder.bitcast(builder.trunc(rounded, WORDS_IR), INTEGERS_IR)


for _adding in (operator.add, operator.iadd):
    define(_adding, WORDS, WORDS, of_vectors(on_words(lambda builder, a, b: builder.add(a, b))))
define(operator.sub, WORDS, WORDS, of_vectors(on_words(lambda builder, a, b: builder.sub(a, b))))
define(operator.mul, WORDS, WORDS, _multiply_words)


@intrinsic
def integer_zeros(typing_context: Any) -> Any:
    """A vector of integers that are 0."""
    return INTEGERS(), of_vectors(lambda builder: ir.Constant(INTEGERS_IR, None))


@intrinsic
def paired(typing_context: Any, first: Any, second: Any) -> Any:
    """Two vectors of floats within the range of int16, rounded into one of pairs."""

    def build(builder: Any, *floats: Any) -> Any:
        low, high = (rounded_words(builder, vector) for vector in floats)
        return builder.or_(builder.and_(low, _each(0xFFFF)), builder.shl(high, _each(16)))

    return INTEGERS(FLOATS, FLOATS), of_vectors(build)


@intrinsic
def paired_bytes(typing_context: Any, first: Any, second: Any) -> Any:
    """Two vectors of floats within ±127, rounded into pairs of bytes. Both words of a lane hold its pair."""

    def build(builder: Any, *floats: Any) -> Any:
        low, high = (builder.and_(rounded_words(builder, vector), _each(0xFF)) for vector in floats)
        word = builder.or_(low, builder.shl(high, _each(8)))
        return builder.or_(word, builder.shl(word, _each(16)))

    return WORDS(FLOATS, FLOATS), of_vectors(build)


@intrinsic
def as_words(typing_context: Any, floats: Any) -> Any:
    """Floats within ±2²², rounded and wrapped around into int16. Both words of a lane hold its value."""

    def build(builder: Any, floats: Any) -> Any:
        word = builder.and_(rounded_words(builder, floats), _each(0xFFFF))
        return builder.or_(word, builder.shl(word, _each(16)))

    return WORDS(FLOATS), of_vectors(build)


@intrinsic
def unpaired(typing_context: Any, pairs: Any) -> Any:
    """The first and the second values of a vector of pairs, as floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = builder.shl(arguments[0], _each(16)), arguments[0]
        floats = [builder.sitofp(builder.ashr(half, _each(16)), FLOATS_IR) for half in halves]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(FLOATS, 2)(INTEGERS), generate


@intrinsic
def quarter_turn(typing_context: Any, pairs: Any) -> Any:
    """Each pair (a, b) as (−b, a)."""

    def build(builder: Any, words: Any) -> Any:
        swapped = pick(builder, words, (lane ^ 1 for lane in range(2 * LANES)))
        signs = ir.Constant(WORDS_IR, [-1, 0] * LANES)
        return builder.sub(builder.xor(swapped, signs), signs)

    return INTEGERS(INTEGERS), of_vectors(on_words(build))


def _sums_of_two(builder: Any, first: Any, second: Any) -> Any:
    """The sums of the products of adjacent lanes."""
    products = builder.mul(first, second)
    return builder.add(*(pick(builder, products, range(at, products.type.count, 2)) for at in (0, 1)))


@intrinsic
def add_pair_products(typing_context: Any, sums: Any, first: Any, second: Any) -> Any:
    """Add to each of `sums` the dot product of two pairs.

    Integers take pairs of words. LLVM makes that pmaddwd, vpdpwssd or smlal. Words take pairs of bytes, of which those
    of `first` are unsigned, and those of `second` are from −63 to 63.
    """

    def add_to_integers(builder: Any, sums: Any, *pairs: Any) -> Any:
        widened = (builder.sext(builder.bitcast(pair, WORDS_IR), _WIDENED_WORDS) for pair in pairs)
        return builder.add(sums, _sums_of_two(builder, *widened))

    def add_to_words(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        unsigned, signed = (builder.bitcast(pair, ir.VectorType(ir.IntType(8), 4 * LANES)) for pair in arguments[1:])
        if "+avx2" in cpu_features(context):
            products = _in_halves(builder, "pmadd.ub.sw", unsigned, signed)
        else:
            widened = ir.VectorType(_I16, 4 * LANES)
            products = _sums_of_two(builder, builder.sext(signed, widened), builder.zext(unsigned, widened))
        return builder.bitcast(builder.add(builder.bitcast(arguments[0], WORDS_IR), products), INTEGERS_IR)

    if sums == WORDS:
        return WORDS(WORDS, WORDS, WORDS), add_to_words
    return INTEGERS(INTEGERS, INTEGERS, INTEGERS), of_vectors(add_to_integers)


@intrinsic
def as_numbers(typing_context: Any, sums: Any) -> Any:
    """The sums of `add_pair_products` in a form that takes arithmetic: integers as floats, and words as they are."""
    if sums == WORDS:
        return WORDS(WORDS), of_vectors(lambda builder, words: words)
    return FLOATS(INTEGERS), of_vectors(lambda builder, integers: builder.sitofp(integers, FLOATS_IR))


@intrinsic
def words_above(typing_context: Any, words: Any, floor: Any) -> Any:
    """An integer with a bit for each word, which is set if the word is above a number in the range of int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floors = _in_every_word(context, builder, arguments[1], signature.args[1])
        truths = builder.icmp_signed(">", builder.bitcast(arguments[0], WORDS_IR), floors)
        return builder.zext(builder.bitcast(truths, I32), ir.IntType(64))

    return types.int64(WORDS, floor), generate


def _chosen_elements(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> list[Any]:
    """Pointers to the 16 elements of a table that the numbers from a start name. The arguments are in that order."""
    table, numbers, start = arguments
    pointers = []
    for lane in range(LANES):
        at = pointer_into(context, builder, signature.args[1], numbers, builder.add(start, start.type(lane)), I32)
        number = builder.zext(builder.load(at, typ=I32), start.type)
        pointers.append(builder.bitcast(pointer_into(context, builder, signature.args[0], table, number, I32), kind))
    return pointers


@intrinsic
def gather_two(typing_context: Any, table: Any, numbers: Any, start: Any) -> Any:
    """The eight bytes at each of `table[numbers[start : start + LANES]]`, as two vectors. The numbers have 32 bits.

    An int64 table gives each element's low and high pairs. A float32 one gives each element and the next.
    """
    kind = FLOATS if table.dtype == types.float32 else INTEGERS

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        two = ir.VectorType(ir.FloatType(), 2)
        pointers = _chosen_elements(context, builder, signature, arguments, two.as_pointer())
        cells = [builder.load(pointer, align=4, typ=two) for pointer in pointers]
        halves = []
        for first in (0, 8):  # In this order, no shuffle crosses 128 bits.
            a, b = (joined(builder, [cells[first + at + lane] for lane in (0, 1, 4, 5)]) for at in (0, 2))
            halves.append([pick(builder, a, [at + lane for lane in (0, 2, 8, 10, 4, 6, 12, 14)], b) for at in (0, 1)])
        parts = [joined(builder, list(own)) for own in zip(*halves, strict=True)]
        vectors = [builder.bitcast(part, context.get_value_type(kind)) for part in parts]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(kind, 2)(table, numbers, types.intp), generate


@intrinsic
def prefetch_each(typing_context: Any, table: Any, numbers: Any, start: Any) -> Any:
    """Ask the processor to fetch what `gather_two` will read with the same arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for pointer in _chosen_elements(context, builder, signature, arguments, ir.IntType(8).as_pointer()):
            call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    return types.none(table, numbers, types.intp), generate
