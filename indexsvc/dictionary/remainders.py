"""Four more bits for each 8-bit code, read only to settle a close race for the best match.

Byte i of a row holds the remainder of element i in its low half, and that of element i + width / 2 in its high half.
A remainder r stands for (r − 7.5) / 16 of a step.
"""

import numpy as np

from indexsvc.arrays import Array
from indexsvc.compiled import kernel
from indexsvc.compiled.codes import OFFSET, Codes


def encode_remainders(vectors: Array, codes: Codes) -> Array:
    """The remainders (n, width / 2) of float32 vectors after rounding to `codes`."""
    remainders = np.empty((len(vectors), codes.values.shape[1] // 2), np.uint8)
    _pack(vectors, codes.values, codes.scales, remainders)
    return remainders


@kernel
def _pack(vectors: Array, values: Array, scales: Array, remainders: Array) -> None:
    half = remainders.shape[1]
    sixteenths = np.zeros(2 * half, np.uint8)
    low, high = sixteenths[:half], sixteenths[half:]
    for n in range(len(vectors)):
        vector, code, packed, inverse = vectors[n], values[n], remainders[n], np.float32(1) / scales[n]
        for i in range(len(vector)):
            rest = vector[i] * inverse - np.float32(code[i]) + np.float32(OFFSET + 0.5)
            sixteenths[i] = min(max(np.int32(rest * np.float32(16)), np.int32(0)), np.int32(15))
        for i in range(half):
            packed[i] = low[i] | (high[i] << 4)


@kernel
def fine_dot(query: Array, code: Array, packed: Array) -> float:
    """The dot product of a float32 query with one row at 12 bits, in steps of the row's scale."""
    zero, sixteenth = np.float32(OFFSET + 7.5 / 16), np.float32(1 / 16)
    total = np.float32(0)
    for part in range(2):
        values, steps = query[part * len(packed) : (part + 1) * len(packed)], code[part * len(packed) :]
        shift = np.uint8(4 * part)
        for i in range(len(values)):
            rest = np.uint8(np.uint8(packed[i] >> shift) & np.uint8(15))
            total += values[i] * (np.float32(steps[i]) + np.float32(rest) * sixteenth - zero)
    return float(total)
