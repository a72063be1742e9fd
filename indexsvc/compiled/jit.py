"""The decorator for numba kernels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from indexsvc.compiled.cache import jit_with_cache

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, because kernels test for them.
# The order can differ between a fresh compilation and a cached one, so a sum that reaches a result is taken in float64.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
# These options are private to numba. Without them a kernel is only slower to compile and to run.
_KNOWN = vars(getattr(numba.core.options, "DefaultOptions", object))
_OPTIONS |= {"no_cfunc_wrapper": True} if "no_cfunc_wrapper" in _KNOWN else {}
# numba's cache ignores NUMBA_BOUNDSCHECK. As an option, it keeps checked and unchecked machine code apart.
_OPTIONS |= {"boundscheck": True} if getattr(numba.config, "BOUNDSCHECK", None) else {}
_UNCOUNTED = {"_nrt": False} if "_nrt" in _KNOWN else {}

#: In a kernel, this makes a constant or a smaller integer an int64. Its callee is then compiled once, and not for each.
as_int64 = cast(Callable[[Any], int], np.int64)


def kernel(function: F) -> F:
    """Compile a function with numba on first use, release the GIL while it runs, and cache the machine code.

    Division by zero gives infinity or NaN, as in NumPy. Where the machine code cannot be cached safely, the kernel is
    compiled again in every run.
    """
    return _jit(function, _OPTIONS)


def inner_kernel(function: F) -> F:
    """A `kernel` that makes no arrays of its own, and so need not count references to those that it is given.

    Counting takes an atomic operation for each array in each call, which is much of the time of a short one.
    """
    return _jit(function, _OPTIONS | _UNCOUNTED)


def inlined_kernel(function: F) -> F:
    """An `inner_kernel` that becomes part of its callers.

    A call passes seven words for each array, which can take longer than a short kernel's own work.
    """
    return _jit(function, _OPTIONS | _UNCOUNTED | {"forceinline": True})


def repeatable_kernel(function: F) -> F:
    """A `kernel` whose arithmetic is neither fused nor reordered, and so rounds alike on every processor."""
    return _jit(function, _OPTIONS | {"fastmath": False})


@contextmanager
def watching_compilation(began: Callable[[], None]) -> Iterator[None]:
    """Call `began` whenever one of our kernels starts to be compiled, in any thread. A cached one does not count."""

    class Listener(event.Listener):
        def on_start(self, happening: Any) -> None:
            if happening.data["dispatcher"].py_func.__module__.startswith("indexsvc"):
                began()

        def on_end(self, happening: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _jit(function: F, options: dict[str, Any]) -> F:
    compiled = jit_with_cache(function, options)
    if compiled is None:
        compiled = numba.njit(function, **options)
    return cast(F, compiled)
