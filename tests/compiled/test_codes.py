import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

from indexsvc.compiled import for_spans
from indexsvc.compiled.codes import MAX_WIDTH, best_rows, encode, encode_queries, products
from indexsvc.dictionary.remainders import Entries, decode, encode_remainders, exact_dot
from tests.oracles import ROOT, unit_rows


@pytest.mark.parametrize(("queries", "rows", "length"), [(1, 1, 1), (17, 13, 100), (33, 2100, 256), (5, 9, 3600)])
@pytest.mark.parametrize("narrow", [False, True])
def test_products_and_selection_match_numpy(queries, rows, length, narrow):
    rng = np.random.default_rng(length)
    left = encode_queries(rng.normal(size=(queries, length)), narrow)
    right = encode(rng.normal(size=(rows, length)))
    expected = (left.values.astype(int) @ (right.values.astype(int) - 128).T) * right.scales * left.scales[:, None]
    np.testing.assert_allclose(products(left, right), expected, rtol=1e-5)
    numbers, scores = best_rows(left, right, 7)
    np.testing.assert_array_equal(numbers, np.argsort(-expected, axis=1)[:, :7])
    np.testing.assert_allclose(scores, -np.sort(-expected, axis=1)[:, :7], rtol=1e-5)


def test_the_longest_vectors_do_not_overflow():
    ones = np.ones((1, MAX_WIDTH), np.float32)
    assert products(encode_queries(ones), encode(ones))[0, 0] == pytest.approx(MAX_WIDTH)
    for narrow in (False, True):
        assert best_rows(encode_queries(-ones, narrow), encode(ones), 1)[1][0, 0] == pytest.approx(-MAX_WIDTH)


def test_remainders_bring_a_score_within_a_few_millionths():
    vectors = unit_rows(np.random.default_rng(0).normal(size=(50, 3600))).astype(np.float32)
    codes = encode(vectors)
    entries = Entries(*codes, encode_remainders(vectors, codes))
    decoded = np.empty_like(vectors)
    decode(entries, np.arange(50), np.ones(50, np.float32), 3600, decoded)
    np.testing.assert_allclose(decoded, vectors, atol=2e-6)
    np.testing.assert_allclose([exact_dot(vectors[0], entries, n) for n in range(50)], vectors @ vectors[0], atol=2e-6)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="chooses among x86 instruction sets")
@pytest.mark.parametrize(("cpu", "features"), [("x86-64", ""), ("haswell", "+avx,+avx2,+fma")])
@pytest.mark.long
def test_processors_without_vnni_give_the_same_products(cpu, features):
    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    script = """
from tests.compiled.test_codes import *
for narrow in (False, True):
    test_products_and_selection_match_numpy(17, 13, 100, narrow)
test_the_longest_vectors_do_not_overflow()
"""
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True)


def test_spans_cover_everything_once_even_when_nested_and_errors_reach_the_caller():
    counts = np.zeros((100, 37), int)

    def outer(rows):
        for_spans(lambda cols: np.add(counts[rows, cols], 1, out=counts[rows, cols]), 37, 5, 1)

    for_spans(outer, 100, 7, 1)
    assert (counts == 1).all()
    with pytest.raises(ZeroDivisionError):
        for_spans(lambda span: 1 / (span.start - 90), 100, 10, 1)
