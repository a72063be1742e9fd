"""Array aliases, and small helpers for arrays and their shapes."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, int]  # rows, columns


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient of two whole numbers, rounded up."""
    return -(-numerator // denominator)


def spans(total: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` items that cover `range(total)`."""
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def spread_sample(total: int, count: int) -> Array:
    """At most `count` distinct indices from `range(total)`, ascending. They are random, but the same every time."""
    if total <= count:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, count, replace=False))


def unit(vectors: Array) -> Array:
    """Vectors along the last axis, scaled to length 1. Zero vectors stay zero."""
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, 1)


def shape_text(shape: tuple[int, ...]) -> str:
    """A shape as users read it: 60×80."""
    return "×".join(str(size) for size in shape)


def size_text(size_bytes: float) -> str:
    """A size as users read it: 4.8 GB."""
    if size_bytes >= 1e9:
        return f"{size_bytes / 1e9:,.1f} GB"
    return f"{size_bytes / 1e6:,.1f} MB"
