"""The vector operations against NumPy, and the kernels that use them on other processors."""

import os
import platform
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

from indexsvc.compiled import vectors as v
from tests.oracles import ROOT


@numba.njit
def on_pairs(a, b, out):
    first = v.paired(v.load(a, 0), v.load(a, 16))
    second = v.paired(v.load(b, 0), v.load(b, 16))
    v.store(out, 0, v.as_floats(v.add_pair_products(v.integer_zeros(), first, second)))
    low, high = v.unpaired(v.quarter_turn(first))
    v.store_alternate(out, 16, low, high)


@numba.njit
def on_floats(a, out):
    even, odd = v.load_alternate(a, 3)
    v.store(out, 256, v.where(even > odd, v.floor(1 - even / 3), v.square_root(v.magnitude(odd)) * 2))
    v.transpose(a, 1, 20, out, 0)
    return v.total(even), v.largest(odd), v.as_bits(even < 0)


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
        "tests/client/orientation/test_refinement.py::test_a_tenth_of_a_degree_at_signal_one_half",
    )
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-m", "pytest", "-q", *tests], cwd=ROOT, env=environment, check=True)
