"""Bilinear interpolation of four channels at once, which numba would otherwise do one by one."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FOUR = ir.VectorType(ir.FloatType(), 4)


@intrinsic
def lookup4(typing_context: Any, corner: Any, row_bytes: Any, across: Any, down: Any) -> Any:
    """Interpolate float32 cells of four values. `corner` is the address of the upper left one; no bounds are
    checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        corner, row_bytes, across, down = arguments

        def load(address: Any, offset: int) -> Any:
            return builder.load(
                builder.inttoptr(builder.add(address, _I64(offset)), _FOUR.as_pointer()), align=4, typ=_FOUR
            )

        def mix(first: Any, second: Any, share: Any) -> Any:
            one = builder.insert_element(ir.Constant(_FOUR, ir.Undefined), share, _I32(0))
            shares = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_I32, 4), None))
            return builder.fadd(first, builder.fmul(shares, builder.fsub(second, first)))

        upper, lower = (mix(load(row, 0), load(row, 16), across) for row in (corner, builder.add(corner, row_bytes)))
        values = mix(upper, lower, down)
        return context.make_tuple(
            builder, signature.return_type, [builder.extract_element(values, _I32(n)) for n in range(4)]
        )

    return types.UniTuple(types.float32, 4)(types.int64, types.int64, types.float32, types.float32), generate
