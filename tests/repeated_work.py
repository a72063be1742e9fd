"""A pytest plugin that spares the tests from repeating two kinds of slow work on the same input.

The client's tests index the same few scans hundreds of times, and most of their time would go into two passes over
every entry: the fast mode's scan, and the exact mode's shortlist. Both are remembered here, by the bytes of each query,
for the dictionaries that the workers share. A query that differs in one bit is searched afresh. The tests of the search
and the server remember no search. They hold that an answer does not depend on its batch.

Reading a .sht file takes seconds, and every fit of a geometry blurs its master patterns. Both are remembered by the
bytes of their arguments, except in the tests of the forward model.
"""

from pathlib import Path

import numpy as np
import pytest
import xxhash

from indexsvc.dictionary.store import array_checksum
from indexsvc.forward import gradients
from indexsvc.forward.io import sht
from indexsvc.search.fast import FastSearch
from indexsvc.search.flat import CpuFlat
from tests.workers import SHARED_FOLDER

_SEARCH_TESTS = [Path(__file__).with_name(name) for name in ("compiled", "dictionary", "search", "server")]
_FORWARD_TESTS = Path(__file__).with_name("forward")

_real_scan = FastSearch._scan
_real_shortlist = CpuFlat.shortlist
_real_synthesise = sht.synthesise
_real_blurred_along = gradients.blurred_along
_answers = {}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with pytest.MonkeyPatch.context() as patch:
        if not any(map(item.path.is_relative_to, _SEARCH_TESTS)):
            patch.setattr(FastSearch, "_scan", _scan)
            patch.setattr(CpuFlat, "shortlist", _shortlist)
        if not item.path.is_relative_to(_FORWARD_TESTS):
            patch.setattr(sht, "synthesise", _synthesise)
            patch.setattr(gradients, "blurred_along", _blurred_along)
        return (yield)


def _scan(search, codes, beam_size):
    keys = _keys(search._dictionary, beam_size, *codes)
    if not keys:
        return _real_scan(search, codes, beam_size)
    if new := _new_rows(keys):
        ids, scores = _real_scan(search, codes.take(new), beam_size)
        _answers.update(zip([keys[row] for row in new], zip(ids, scores, strict=True), strict=True))
    ids, scores = zip(*(_answers[key] for key in keys), strict=True)
    return np.stack(ids), np.stack(scores)


def _shortlist(flat, vectors, count, space, step_work):
    keys = _keys(flat._dictionary, (count, space), vectors)
    if not keys:
        return (yield from _real_shortlist(flat, vectors, count, space, step_work))
    if new := _new_rows(keys):
        ids = yield from _real_shortlist(flat, vectors[new], count, space, step_work)
        _answers.update(zip([keys[row] for row in new], ids, strict=True))
    return np.stack([_answers[key] for key in keys])


def _keys(dictionary, options, *arrays):
    """A key for each query, whose values are one row of each array; none if a test could change the dictionary."""
    if dictionary.path.parent.name != SHARED_FOLDER:
        return []
    digests = (xxhash.xxh3_128_digest(b"".join(row.tobytes() for row in rows)) for rows in zip(*arrays, strict=True))
    return [(dictionary.path.name, options, digest) for digest in digests]


def _new_rows(keys):
    return [row for row, key in enumerate(keys) if key not in _answers]


def _synthesise(coefficients, side, shift_rad):
    return _remembered(_real_synthesise, (coefficients, side, shift_rad), _digest(coefficients), side, shift_rad)


def _blurred_along(master, sigma_deg, directions):
    key = _digest(master.hemispheres), sigma_deg, _digest(directions)
    return _remembered(_real_blurred_along, (master, sigma_deg, directions), *key)


def _digest(array):
    return array.shape, array.dtype, array_checksum(np.ascontiguousarray(array))


def _remembered(function, arguments, *key):
    """A copy of the function's answer, which the caller may change."""
    if (function, key) not in _answers:
        _answers[function, key] = function(*arguments)
    return _answers[function, key].copy()
