"""The decorator for numba kernels."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, because kernels test for them.
# The order can differ between a fresh compilation and a cached one, so a sum that reaches a result is taken in float64.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def cache_folder() -> Path:
    """Where compiled kernels and other derived files are kept between runs."""
    return Path(os.environ.get("INDEXSVC_CACHE") or platformdirs.user_cache_dir("indexsvc"))


@functools.cache
def _source_digest(module_name: str) -> str:
    """A digest of a module's source and that of every module whose kernels it has imported."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    compiled = (numba.core.dispatcher.Dispatcher, numba.core.extending._Intrinsic)
    origins = {value.__module__ for value in vars(module).values() if isinstance(value, compiled)}
    for origin in sorted(origins - {module_name}):
        digest.update(_source_digest(origin).encode())
    return digest.hexdigest()[:16]


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and cache the machine code.

    numba notices a change only in a kernel's own file, so an upgrade could leave a stale callee inside a cached
    caller. The cache folder is therefore named after all the source that goes into the kernel.
    """
    options = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / "kernels" / _source_digest(function.__module__))
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written: compile in every run.
        return cast(F, numba.njit(function, **options))
    finally:
        numba.config.CACHE_DIR = usual
    cache = getattr(compiled, "_cache", None)
    if cache is not None:
        cache.save_overload = _guarded(cache.save_overload)
    return cast(F, compiled)


def _guarded(save: Callable[..., None]) -> Callable[..., None]:
    """A full disk should cost the cache, and not the run. Two processes that save at once could give one file name to
    two signatures, so they take turns."""

    def call(*arguments: Any) -> None:
        with contextlib.suppress(OSError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            with (cache_folder() / "kernels.lock").open("a") as lock:
                if sys.platform != "win32":
                    import fcntl

                    fcntl.flock(lock, fcntl.LOCK_EX)
                save(*arguments)

    return call
