"""Small answers that are slow to compute, kept between runs."""

import contextlib
import json
import uuid
from collections.abc import Callable
from typing import Any

import xxhash

from indexsvc.compiled.cache import cache_folder


def remembered(kind: str, key: str, compute: Callable[[], Any]) -> Any:
    """What `compute` returns, from the cache if it is there. A cache that is damaged or read-only only costs time.

    Args:
        kind: The cache's subfolder.
        key: A digest of all that the answer depends on.
        compute: Gives plain values that JSON can hold.
    """
    path = cache_folder() / kind / key
    with contextlib.suppress(OSError, ValueError):
        checksum, text = path.read_bytes().split(b" ", 1)
        if checksum.decode() == xxhash.xxh3_64_hexdigest(text):
            return json.loads(text)
    text = json.dumps(compute()).encode()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{uuid.uuid4().hex}")
        scratch.write_bytes(xxhash.xxh3_64_hexdigest(text).encode() + b" " + text)
        scratch.replace(path)
    return json.loads(text)
