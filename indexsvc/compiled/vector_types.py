"""The types of `vectors` and `pairs`, and what those modules need to write LLVM's instructions for them."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

#: The 32-bit values in a vector.
LANES = 16
I32 = ir.IntType(32)
#: LLVM's type for each lane.
ELEMENTS = {types.float32: ir.FloatType(), types.int32: I32, types.uint32: I32, types.boolean: ir.IntType(1)}
FLOATS_IR = ir.VectorType(ir.FloatType(), LANES)
INTEGERS_IR = ir.VectorType(I32, LANES)
WORDS_IR = ir.VectorType(ir.IntType(16), 2 * LANES)
#: Adding this to a float that is within ±2²² leaves it, rounded to the nearest integer, in the sum's lowest bits.
_ROUNDER = 1.5 * 2**23


class VectorType(types.Type):
    """numba's type for a vector of one `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"{dtype}x{LANES}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ELEMENTS[numba_type.dtype], LANES))


FLOATS = VectorType(types.float32)
INTEGERS = VectorType(types.int32)
WORDS = VectorType(types.uint32)
TRUTHS = VectorType(types.boolean)


def cpu_features(context: Any) -> set[str]:
    """The features of the CPU that numba is compiling for, such as "+avx2"."""
    try:
        return set(context.codegen().magic_tuple()[2].split(","))
    except (AttributeError, LookupError, TypeError):  # This is internal to numba. The portable IR needs no features.
        return set()


def vector_of(array: Any) -> VectorType:
    """The type of vector that an array holds."""
    if not (isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C") and array.dtype in ELEMENTS):
        raise TypeError(f"Vectors need a flat, contiguous array of float32, int32 or uint32, not {array}.")
    return VectorType(array.dtype)


def pointer_to(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """A pointer to a `kind` of value, at the element of the first argument whose index is the second."""
    return pointer_into(context, builder, signature.args[0], arguments[0], arguments[1], kind)


def pointer_into(context: Any, builder: Any, array_type: Any, value: Any, index: Any, kind: Any) -> Any:
    """A pointer to a `kind` of value, at an index of an array. With bounds checks, all its lanes must lie inside."""
    array = context.make_array(array_type)(context, builder, value)
    if getattr(context, "enable_boundscheck", False):
        lanes = kind.count if isinstance(kind, ir.VectorType) else 1
        for end in (index, builder.add(index, index.type(lanes - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def pick(builder: Any, vector: Any, lanes: Any, second: Any = None) -> Any:
    """A vector of the chosen lanes. Lane numbers past the end of `vector` continue into `second`."""
    lanes = list(lanes)
    mask = ir.Constant(ir.VectorType(I32, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def joined(builder: Any, parts: list[Any]) -> Any:
    """One vector of the lanes of 1, 2, 4 or 8 equal ones."""
    while len(parts) > 1:
        parts = [pick(builder, a, range(2 * a.type.count), b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def splat(builder: Any, value: Any) -> Any:
    """A vector with this value in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    return pick(builder, builder.insert_element(empty, value, I32(0)), [0] * LANES)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call the LLVM intrinsic of this name, which returns the type `result`."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def call_on_floats(builder: Any, name: str, vector: Any) -> Any:
    """Call one of LLVM's functions of a vector of floats."""
    return call(builder, f"llvm.{name}.v16f32", FLOATS_IR, vector)


def rounded_words(builder: Any, floats: Any) -> Any:
    """Integers whose low 16 bits are the rounded floats, if those are within the range of int16."""
    rounder = ir.Constant(FLOATS_IR, [_ROUNDER] * LANES)
    return builder.bitcast(builder.fadd(floats, rounder, flags=["contract"]), INTEGERS_IR)


def on_words(build: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the builder and of vectors, from one that takes and gives their 32 int16 values."""

    def build_on_lanes(builder: Any, *vectors: Any) -> Any:
        return builder.bitcast(build(builder, *(builder.bitcast(vector, WORDS_IR) for vector in vectors)), INTEGERS_IR)

    return build_on_lanes


def of_vectors(build: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator for numba, from a function of the builder and the arguments. Numbers become vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [
            splat(builder, context.cast(builder, value, kind, types.float32))
            if isinstance(kind, types.Number)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        return build(builder, *vectors)

    return generate


def define(operation: Callable[..., Any], kind: VectorType, result: VectorType, generate: Callable[..., Any]) -> None:
    """Give an operator of two operands its meaning for one `kind` of vector, with another or with a number."""

    def typer(first: Any, second: Any) -> VectorType | None:
        are_numbers = all(operand == kind or isinstance(operand, types.Number) for operand in (first, second))
        return result if are_numbers and kind in (first, second) else None

    type_callable(operation)(lambda context: typer)
    for operands in ((kind, kind), (kind, types.Number), (types.Number, kind)):
        lower_builtin(operation, *operands)(generate)
