"""Bilinear interpolation of four channels at once, which numba would otherwise do one by one."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_CELL = ir.VectorType(ir.FloatType(), 4)  # The four channels of one cell of a table.
_CELL_BYTES = 16


@intrinsic
def lookup4(typing_context: Any, corner: Any, row_bytes: Any, across: Any, down: Any) -> Any:
    """Interpolate between 2×2 cells of a table whose cells are four float32 values. No bounds are checked.

    Args:
        typing_context: Supplied by numba. A kernel leaves it out.
        corner: The address of the upper left cell.
        row_bytes: The distance between rows of the table, in bytes.
        across: The fraction of the way to the next column.
        down: The fraction of the way to the next row.

    Returns:
        The four interpolated values, as a tuple of float32.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        corner, row_bytes, across, down = arguments

        def load(address: Any, offset: int) -> Any:
            pointer = builder.inttoptr(builder.add(address, _I64(offset)), _CELL.as_pointer())
            return builder.load(pointer, align=4, typ=_CELL)

        def interpolate(first: Any, second: Any, fraction: Any) -> Any:
            in_first_lane = builder.insert_element(ir.Constant(_CELL, ir.Undefined), fraction, _I32(0))
            fractions = builder.shuffle_vector(in_first_lane, in_first_lane, ir.Constant(ir.VectorType(_I32, 4), None))
            return builder.fadd(first, builder.fmul(fractions, builder.fsub(second, first)))

        below = builder.add(corner, row_bytes)
        upper = interpolate(load(corner, 0), load(corner, _CELL_BYTES), across)
        lower = interpolate(load(below, 0), load(below, _CELL_BYTES), across)
        values = interpolate(upper, lower, down)
        channels = [builder.extract_element(values, _I32(channel)) for channel in range(4)]
        return context.make_tuple(builder, signature.return_type, channels)

    return types.UniTuple(types.float32, 4)(types.int64, types.int64, types.float32, types.float32), generate
