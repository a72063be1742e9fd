"""Collecting the warnings that the libraries log, for the live page."""

import logging

from indexsvc_client.connection.searcher import OUTAGE
from indexsvc_client.run.live import PASSING

_LOGGERS = ("indexsvc_client", "indexsvc")
_MOST_WARNINGS = 50  # Later ones are left to the log, so that the first, which name the cause, stay in sight.


class LoggedWarnings(logging.Handler):
    """Collects warnings from every thread, from when it is made until it is closed.

    Attributes:
        warnings: Each different one so far, in order.
        outage: The warning that a server is lost, until it is back; otherwise None.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: tuple[str, ...] = ()
        self.outage: str | None = None
        self._passing: str | None = None
        for name in _LOGGERS:
            logging.getLogger(name).addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        """Take one warning."""
        message = record.getMessage()
        if hasattr(record, OUTAGE):
            self.outage = message if getattr(record, OUTAGE) else None
        elif hasattr(record, PASSING):
            self.forget_passing()
            self._passing = message
            self.warnings += (message,)
        elif message not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings += (message,)
        # Python prints a warning that has no handler. This one must not put an end to that.
        if logging.lastResort and not _has_other_handler(logging.getLogger(record.name)):
            logging.lastResort.handle(record)

    def forget_passing(self) -> None:
        """Drop the warning of why the run could not start yet."""
        self.warnings = tuple(message for message in self.warnings if message != self._passing)

    def close(self) -> None:
        """Stop collecting."""
        for name in _LOGGERS:
            logging.getLogger(name).removeHandler(self)
        super().close()


def _has_other_handler(logger: logging.Logger) -> bool:
    if not all(isinstance(handler, LoggedWarnings) for handler in logger.handlers):
        return True
    return logger.propagate and logger.parent is not None and _has_other_handler(logger.parent)
