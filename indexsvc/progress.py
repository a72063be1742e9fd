"""How long work reports on itself. Algorithms never print."""

from collections.abc import Callable
from typing import TypeAlias

#: Called with the name of a stage, the units done, and the units in all (0 if unknown).
Progress: TypeAlias = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""
