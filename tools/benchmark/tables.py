"""Printing the figures as Markdown tables."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout


class Table:
    """Prints a Markdown table a row at a time, starting with its headings."""

    def __init__(self, *headings: str) -> None:
        print()
        self.row(*headings)
        print("|" + "---|" * len(headings))

    def row(self, *cells: object) -> None:
        """Print one row."""
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def decimals(values: Iterable[float], digits: int = 3) -> list[str]:
    """A cell for each value, with this many digits after the point."""
    return [f"{value:.{digits}f}" for value in values]


@contextmanager
def silenced() -> Iterator[None]:
    """Keep another library's progress bars out of the tables."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield
