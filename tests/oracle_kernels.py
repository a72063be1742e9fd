"""A pytest plugin that has numba compile only those kernels of orix and kikuchipy that the tests call.

Left alone, the two compile fifty kernels as they are imported, which takes a minute. Their source and their declared
signatures stay as they are, and the product's kernels are not touched.
"""

import functools
import inspect
import re
from pathlib import Path

import filelock
import numba
from numba.core.compiler_lock import global_compiler_lock

_ORACLES = ("orix.", "kikuchipy.", "diffsims.", "hyperspy.")
# The kernels with these names take longer to compile than all their calls take in plain Python. No kernel calls them.
_LEFT_AS_PYTHON = re.compile(
    r"[a-z]{2}2[a-z]{2}_[23]d"  # orix's loops over its conversions, such as eu2qu_2d
    r"|_cubochoric_sampling_loop|_get_direction_cosines_for_fixed_pc|_lambert_to_sphere|_sphere_to_lambert"
    r"|_project_patterns_from_master_pattern_with_(fixed|varying)_pc"
)


def pytest_configure():
    numba.jit = _sparing(numba.jit)
    numba.njit = _sparing(numba.njit)
    numba.guvectorize = _uncached(numba.guvectorize)


def _sparing(jit):
    """`numba.jit` or `numba.njit`, with an oracle's kernels compiled on first use and saved under a lock."""

    @functools.wraps(jit)
    def sparing_jit(signatures=None, **options):
        if inspect.isfunction(signatures):
            return sparing_jit(**options)(signatures)

        def decorate(function):
            if not function.__module__.startswith(_ORACLES):
                return jit(signatures, **options)(function)
            if _LEFT_AS_PYTHON.fullmatch(function.__name__):
                return function
            kernel = jit(**options)(function)
            if options.get("cache"):
                _save_in_turn(kernel)
            if signatures is not None:
                _compile_on_first_use(kernel, signatures if isinstance(signatures, list) else [signatures])
            return kernel

        return decorate

    return sparing_jit


def _compile_on_first_use(kernel, signatures):
    compile_one = kernel.compile

    def compile_declared(argument_types):
        with global_compiler_lock:
            if not kernel.signatures:
                for signature in signatures:
                    compile_one(signature)
                kernel.disable_compile()
        return kernel  # numba calls it again, and now finds the signature that fits.

    kernel.compile = compile_declared


def _save_in_turn(kernel):
    """Two workers that save at once could give one file name to two signatures."""
    save = kernel._cache.save_overload

    def save_under_lock(*arguments):
        with filelock.FileLock(Path(kernel.stats.cache_path) / "saving.lock"):
            save(*arguments)

    kernel._cache.save_overload = save_under_lock


def _uncached(guvectorize):
    """A cached gufunc is two files that must come from one process. A pair from two workers crashes every later run."""

    @functools.wraps(guvectorize)
    def uncached_guvectorize(*arguments, **options):
        return guvectorize(*arguments, **options | {"cache": False})

    return uncached_guvectorize
