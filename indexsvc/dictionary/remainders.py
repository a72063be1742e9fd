"""Entries in 16 bits: the 8-bit code that the fast search reads, and a second byte for what rounding left over.

A remainder r stands for r / 254 of the code's step. Sixteen bits move a score by about a millionth, as little as the
projection's own rounding does, and take half the room of float32.
"""

from typing import NamedTuple

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.codes import OFFSET, Codes

_STEPS = 254


class Entries(NamedTuple):
    """The fields of `Codes`, and int8 remainders of the same shape."""

    values: Array
    scales: Array
    remainders: Array


def encode_remainders(vectors: Array, codes: Codes) -> Array:
    """The remainders of float32 vectors after rounding to `codes`."""
    remainders = np.zeros(codes.values.shape, np.int8)
    _subtract(vectors, codes.values, codes.scales, remainders)
    return remainders


@kernel
def _subtract(vectors: Array, values: Array, scales: Array, remainders: Array) -> None:
    for n in range(len(vectors)):
        vector, code, rest, inverse = vectors[n], values[n], remainders[n], np.float32(1) / scales[n]
        for i in range(len(vector)):
            rest[i] = np.int32(
                np.rint((vector[i] * inverse - np.float32(np.int32(code[i]) - OFFSET)) * np.float32(_STEPS))
            )


@kernel
def _whole_steps(code: np.uint8, remainder: np.int8) -> np.float32:
    return np.float32(np.int32(np.int32(code) * np.int32(_STEPS) + np.int32(remainder) - np.int32(OFFSET * _STEPS)))


@kernel
def decode(entries: Entries, ids: Array, factors: Array, length: int, out: Array) -> None:
    """Write the first `length` values of the entries `ids`, each times its factor, into the float32 rows of `out`."""
    for n in range(len(ids)):
        code, rest, row = entries.values[ids[n]], entries.remainders[ids[n]], out[n]
        scale = np.float32(entries.scales[ids[n]] * factors[n] / _STEPS)
        for i in range(length):
            row[i] = _whole_steps(code[i], rest[i]) * scale


@kernel
def exact_dot(query: Array, entries: Entries, entry: int) -> np.float32:
    """The dot product of a float32 query with one entry, at its full precision."""
    code, rest, total = entries.values[entry], entries.remainders[entry], 0.0
    for i in range(len(query)):
        total += np.float64(query[i]) * _whole_steps(code[i], rest[i])
    return np.float32(total * entries.scales[entry] / _STEPS)
