"""The runners take what a notebook holds, and say in a line what they made of it."""

import dask.array
import numpy as np
import pytest

from indexsvc_client import index_scan, pattern_quality


@pytest.mark.long
def test_a_signal_brings_its_step(scan_file, searcher):
    import kikuchipy

    signal = kikuchipy.signals.EBSD(np.load(scan_file)[:4])
    for axis in signal.axes_manager.navigation_axes:
        axis.scale = 0.25
        axis.units = "um"
    result = index_scan(signal, searcher)
    assert result.grid.step_um == (0.25, 0.25)
    assert result.grid.shape == (4, 44)


@pytest.mark.long
def test_a_dask_array_is_read_lazily_and_gives_the_same(scan_file, searcher):
    patterns = np.load(scan_file)[:4]
    expected = index_scan(patterns, searcher)
    lazy = dask.array.from_array(patterns, chunks=(1, -1, -1, -1))
    result = index_scan(lazy, searcher)
    np.testing.assert_array_equal(result.euler_rad, expected.euler_rad)
    np.testing.assert_array_equal(pattern_quality(lazy), pattern_quality(patterns))
    assert "Dask" in result.run_record.scan.format


def test_a_result_is_one_line_in_a_console(reference):
    assert f"1,584 points, {reference.indexed.sum():,} indexed; grains: 7" in repr(reference)
    assert len(repr(reference)) < 100


@pytest.mark.long
def test_a_notebook_is_given_a_page_with_a_map(reference):
    assert "<img" in reference._repr_html_()
