"""Searches run in short steps, so that a scheduler can interleave them or drop one."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

T = TypeVar("T")

#: A generator that does a short piece of work for each `next`, and returns its result.
Steps: TypeAlias = Generator[None, None, T]


def finish(steps: Steps[T]) -> T:
    """Run all the steps."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: T = stop.value
            return result
