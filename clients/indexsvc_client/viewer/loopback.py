"""A request to a page and its answer, as the page's own code sees them. `server.py` carries both over HTTP."""

import contextlib
import json
import math
from typing import NamedTuple, Self

from indexsvc.errors import InputError

_LARGEST_WHOLE = 2**31 - 1


class Reply(NamedTuple):
    """The answer to a request."""

    content_type: str
    content: bytes

    @classmethod
    def of_json(cls, plain: object) -> Self:
        """The answer that holds some plain values."""
        return cls("application/json", json.dumps(plain, allow_nan=False).encode())


class Query(dict[str, str]):
    """The values that follow the "?" of a request. One that is missing or malformed raises `InputError`."""

    def __missing__(self, name: str) -> str:
        raise InputError(f"The request has no {name}.")

    def number(self, name: str) -> float:
        """A finite number."""
        text = self[name]
        with contextlib.suppress(ValueError):
            if math.isfinite(value := float(text)):
                return value
        raise InputError(f"The {name} must be a number.")

    def whole(self, name: str) -> int:
        """A whole number from 0."""
        value = self.number(name)
        if not (value.is_integer() and 0 <= value <= _LARGEST_WHOLE):
            raise InputError(f"The {name} must be a whole number from 0.")
        return int(value)

    def position(self, prefix: str = "") -> tuple[int, int]:
        """A row and a column of the map."""
        return self.whole(f"{prefix}row"), self.whole(f"{prefix}col")
