"""A pytest plugin that spares the tests from summing or blurring the same master pattern twice.

Reading a .sht file takes seconds, and every fit of a geometry blurs its master patterns. Both are remembered here, by
the bytes of their arguments. The tests of the forward model remember nothing.
"""

from pathlib import Path

import numpy as np
import pytest
import xxhash

from indexsvc.forward import gradients
from indexsvc.forward.io import sht

_NEVER_IN = Path(__file__).with_name("forward")

_real_synthesise = sht.synthesise
_real_blurred_along = gradients.blurred_along
_answers = {}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with pytest.MonkeyPatch.context() as patch:
        if not item.path.is_relative_to(_NEVER_IN):
            patch.setattr(sht, "synthesise", _synthesise)
            patch.setattr(gradients, "blurred_along", _blurred_along)
        return (yield)


def _synthesise(coefficients, side, shift_rad):
    return _remembered(_real_synthesise, (coefficients, side, shift_rad), _digest(coefficients), side, shift_rad)


def _blurred_along(master, sigma_deg, directions):
    key = _digest(master.hemispheres), sigma_deg, _digest(directions)
    return _remembered(_real_blurred_along, (master, sigma_deg, directions), *key)


def _digest(array):
    return array.shape, array.dtype, xxhash.xxh3_128_digest(np.ascontiguousarray(array).view(np.uint8))


def _remembered(function, arguments, *key):
    """A copy of the function's answer, which the caller may change."""
    if (function, key) not in _answers:
        _answers[function, key] = function(*arguments)
    return _answers[function, key].copy()
