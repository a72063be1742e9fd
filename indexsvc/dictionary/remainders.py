"""Entries in 16 bits: the 8-bit code that the fast search reads, and a second byte for what rounding left over.

A remainder r stands for r / 254 of the code's step. Sixteen bits move a score by about a millionth, as little as the
projection's own rounding does, and take half the room of float32.
"""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.codes import OFFSET, Codes

_SUBSTEPS = 254  # in one step of a code. Rounding leaves at most half a step, which is ±127 and fits an int8.


class Entries(NamedTuple):
    """Compensated entries at full precision. A pixel is (value − 128 + remainder / 254) × its entry's scale.

    Attributes:
        values: uint8 (entries, width): the 8-bit codes. The width is the matched pixels, padded to a multiple of 64.
        scales: float32 (entries,): the size of one step of each entry's codes.
        remainders: int8 (entries, width): what rounding to the codes left over.
    """

    values: Array
    scales: Array
    remainders: Array


def encode_remainders(vectors: Array, codes: Codes) -> Array:
    """The int8 remainders, shaped like `codes.values`, of float32 vectors (n, pixels) that were rounded to `codes`."""
    remainders = np.zeros(codes.values.shape, np.int8)
    _fill_remainders(vectors, codes.values, codes.scales, remainders)
    return remainders


@kernel
def _fill_remainders(vectors: Array, values: Array, scales: Array, remainders: Array) -> None:
    for n in range(len(vectors)):
        vector = vectors[n]
        code = values[n]
        remainder = remainders[n]
        inverse_scale = np.float32(1) / scales[n]
        for i in range(len(vector)):
            left_over = vector[i] * inverse_scale - np.float32(np.int32(code[i]) - OFFSET)
            remainder[i] = np.int32(np.rint(left_over * np.float32(_SUBSTEPS)))


@kernel
def _in_substeps(code: np.uint8, remainder: np.int8) -> np.float32:
    """A pixel's value as a signed, whole number of substeps."""
    with_offset = np.int32(code) * np.int32(_SUBSTEPS) + np.int32(remainder)
    return np.float32(np.int32(with_offset - np.int32(OFFSET * _SUBSTEPS)))


@kernel
def decode(entries: Entries, ids: Array, factors: Array, length: int, out: Array) -> None:
    """Unpack entries to float32. No bounds are checked.

    Args:
        entries: All the entries.
        ids: Integers (n,): the entries to unpack.
        factors: float32 (n,): each entry is multiplied by its factor.
        length: How many pixels of each entry to unpack.
        out: float32 (n, at least `length`), which receives them.
    """
    for n in range(len(ids)):
        code = entries.values[ids[n]]
        remainder = entries.remainders[ids[n]]
        row = out[n]
        scale = np.float32(entries.scales[ids[n]] * factors[n] / _SUBSTEPS)
        for i in range(length):
            row[i] = _in_substeps(code[i], remainder[i]) * scale


@kernel
def exact_dot(query: Array, entries: Entries, entry: int) -> np.float32:
    """The dot product of a float32 query (pixels,) with the entry that has this ID, at the entry's full precision."""
    code = entries.values[entry]
    remainder = entries.remainders[entry]
    total = 0.0
    for i in range(len(query)):
        total += np.float64(query[i]) * _in_substeps(code[i], remainder[i])
    return np.float32(total * entries.scales[entry] / _SUBSTEPS)
