"""Searches run in short steps, so that a scheduler can interleave them or drop one."""

from collections.abc import Generator
from concurrent.futures import Future, wait
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")

_IDLE_STEP_SECONDS = 0.005  # how long a step waits for another thread

#: A generator that does a short piece of work for each `next`, and returns its result.
Steps: TypeAlias = Generator[None, None, T]


def idle_until(work: Future[Any]) -> Steps[None]:
    """Wait, in idle steps, until another thread's work is done."""
    while wait([work], timeout=_IDLE_STEP_SECONDS).not_done:
        yield


def finish(steps: Steps[T]) -> T:
    """Run all the steps, and return their result."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: T = stop.value
            return result
