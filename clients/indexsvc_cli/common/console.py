"""Progress and notes on standard error. Standard output is kept for results."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click
from rich import progress as bars
from rich.console import Console

from indexsvc.progress import Progress

_PLAIN_INTERVAL_S = 5


def note(text: str) -> None:
    click.echo(text, file=sys.stderr)  # While a bar is drawn, sys.stderr is a stand-in that prints above it.


def print_table(rows: list[tuple[str, str]]) -> None:
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        click.echo(f"{label:<{width}}  {value}")


def print_columns(rows: list[list[str]]) -> None:
    """The first column to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        click.echo("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


class _Lines:
    """Progress for a log file: a line for each stage, and one every few seconds."""

    def __init__(self) -> None:
        self._stage, self._at = "", 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage or (done and time.monotonic() > self._at + _PLAIN_INTERVAL_S):
            count = f": {done:,}" + (f" of {total:,}" if total else "") if stage == self._stage else ""
            note(stage + count)
            self._stage, self._at = stage, time.monotonic()


class _Bar:
    def __init__(self, display: bars.Progress) -> None:
        self._display, self._stage, self._lock = display, "", threading.Lock()

    def __call__(self, stage: str, done: int, total: int) -> None:
        with self._lock:
            if stage != self._stage:
                for task in self._display.task_ids:
                    self._display.remove_task(task)
                self._stage, self._task = stage, self._display.add_task(stage, total=None, completed=done, count="")
            count = f"{done:,} of {total:,}" if total else f"{done:,}" if done else ""
            self._display.update(self._task, completed=done, total=total or None, count=count)


@contextmanager
def reporting() -> Iterator[Progress]:
    """Show the libraries' notes and warnings, and yield a `Progress` that suits the terminal."""
    handler, loggers = _Notes(), {"indexsvc_client": logging.INFO, "indexsvc": logging.WARNING}
    for name, level in loggers.items():
        logging.getLogger(name).setLevel(level)
        logging.getLogger(name).addHandler(handler)
    try:
        if sys.stderr.isatty():
            columns = "{task.description}", bars.BarColumn(), "{task.fields[count]}", bars.TimeRemainingColumn()
            console = Console(stderr=True)
            with bars.Progress(
                *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
            ) as display:
                yield _Bar(display)
        else:
            yield _Lines()
    finally:
        for name in loggers:
            logging.getLogger(name).removeHandler(handler)
