"""A pytest plugin that spares the client's tests from comparing one query with a whole dictionary twice.

Those tests index the same few scans hundreds of times, and most of their time would go into two passes over every
entry: the fast mode's scan, and the exact mode's shortlist. Both are remembered here, by the bytes of each query, for
the dictionaries that the workers share. A query that differs in one bit is searched afresh, and all else runs as usual.

The tests of the search and the server remember nothing. They hold that an answer does not depend on its batch.
"""

from pathlib import Path

import numpy as np
import pytest
import xxhash

from indexsvc.search.fast import FastSearch
from indexsvc.search.flat import CpuFlat
from tests.workers import SHARED_FOLDER

_NEVER_IN = [Path(__file__).with_name(name) for name in ("compiled", "dictionary", "search", "server")]

_real_scan = FastSearch._scan
_real_shortlist = CpuFlat.shortlist
_answers = {}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with pytest.MonkeyPatch.context() as patch:
        if not any(map(item.path.is_relative_to, _NEVER_IN)):
            patch.setattr(FastSearch, "_scan", _scan)
            patch.setattr(CpuFlat, "shortlist", _shortlist)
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
