"""The vector operations against NumPy, and the kernels that use them on other processors."""

import os
import platform
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

from indexsvc.compiled import pairs as p
from indexsvc.compiled import vectors as v
from tests.oracles import ROOT


@numba.njit
def on_pairs(a, b, out):
    first = p.paired(v.load(a, 0), v.load(a, 16))
    second = p.paired(v.load(b, 0), v.load(b, 16))
    v.store(out, 0, v.as_floats(p.add_pair_products(p.integer_zeros(), first, second)))
    low, high = p.unpaired(p.quarter_turn(first))
    for half, values in enumerate(v.interleaved(low, high)):
        v.store(out, 16 + 16 * half, values)


@numba.njit
def on_floats(a, out):
    even, odd = v.load_alternate(a, 3)
    v.store(out, 256, v.where(even > odd, v.floor(1 - even / 3), v.square_root(v.magnitude(odd)) * 2))
    v.transpose(a, 1, 20, out, 0, 16)
    return v.total(even), v.largest(odd), v.as_bits(even < 0)


@numba.njit
def on_words(a, b, unsigned, signed, out):
    first, second = v.load(a, 0), v.load(b, 0)
    v.store(out, 0, v.larger(first * second, v.magnitude(first * 0.25) - second))
    v.store(out, 16, p.add_pair_products(first, v.load(unsigned, 0), v.load(signed, 0)))
    return p.words_above(first, -7)


def test_words_are_multiplied_as_fractions_and_wrap_around():
    rng = np.random.default_rng(0)
    a, b = rng.integers(-32_767, 32_768, (2, 32))
    unsigned, signed = rng.integers(0, 256, 64), rng.integers(-63, 64, 64)
    typed = a.astype(np.int16), b.astype(np.int16), unsigned.astype(np.uint8), signed.astype(np.int8)
    out = np.empty(64, np.int16)
    bits = on_words(*(values.view(np.uint32) for values in (*typed, out)))
    difference = (np.abs(np.floor(a / 4 + 0.5)).astype(int) - b).astype(np.int16)
    np.testing.assert_array_equal(out[:32], np.maximum(np.floor(a * b / 32_768 + 0.5), difference))
    np.testing.assert_array_equal(out[32:], (a + (unsigned * signed).reshape(32, 2).sum(axis=1)).astype(np.int16))
    assert bits == (2 ** np.flatnonzero(a > -7)).sum()


def test_pairs_are_rounded_multiplied_and_turned():
    a, b = np.random.default_rng(0).uniform(-2000, 2000, (2, 32)).astype(np.float32)
    out = np.empty(48, np.float32)
    on_pairs(a, b, out)
    a, b = np.rint([a, b]).reshape(2, 2, 16)
    np.testing.assert_array_equal(out[:16], (a * b).sum(axis=0))
    np.testing.assert_array_equal(out[16:], np.column_stack([-a[1], a[0]]).ravel())


def test_floats_are_chosen_reduced_and_transposed():
    a = np.random.default_rng(0).normal(0, 9, 320).astype(np.float32)
    out = np.empty(272, np.float32)
    total, largest, bits = on_floats(a, out)
    even, odd = a[3:35:2], a[4:35:2]
    assert (total, largest, bits) == (pytest.approx(even.sum()), odd.max(), (2 ** np.flatnonzero(even < 0)).sum())
    np.testing.assert_allclose(
        out[256:], np.where(even > odd, np.floor(1 - even / 3), 2 * np.abs(odd) ** 0.5), rtol=1e-6
    )
    np.testing.assert_array_equal(out[:256].reshape(16, 16), a.reshape(16, 20)[:, 1:17].T)


@pytest.mark.long
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="chooses among x86 instruction sets")
@pytest.mark.parametrize(("cpu", "features"), [("x86-64", ""), ("haswell", "+avx,+avx2,+fma")])
def test_older_processors_search_and_refine_rightly(cpu, features):
    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    tests = (
        "tests/search/test_rings.py::test_the_scan_finds_the_maximum_of_every_arc[20]",
        "tests/search/test_rings.py::test_the_coarse_level_ranks_its_arcs_as_floats_do[2]",
        "tests/compiled/test_vectors.py::test_words_are_multiplied_as_fractions_and_wrap_around",
        "tests/client/orientation/test_refinement.py::test_a_tenth_of_a_degree_at_signal_one_half",
    )
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-m", "pytest", "-q", *tests], cwd=ROOT, env=environment, check=True)
