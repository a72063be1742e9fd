"""Pattern quality."""

import numpy as np
import pytest

from indexsvc_client import pattern_quality
from indexsvc_client.preprocess.quality import adjacent_correlation
from tests.client.ring_scans import frames
from tests.oracles import random_orientations


@pytest.mark.parametrize("shape", [(3, 5), (17, 23), (60, 80)])
def test_it_is_the_correlation_of_adjacent_pixels(shape):
    patterns = np.random.default_rng(0).normal(0, 1000, (4, *shape)).cumsum(axis=2).astype(np.int16)
    patterns[3] = 0
    values = patterns[:3].astype(float)
    products = (values[:, 1:] * values[:, :-1]).sum(axis=(1, 2)) + (values[..., 1:] * values[..., :-1]).sum(axis=(1, 2))
    expected = [*(products / (2 * np.square(values).sum(axis=(1, 2)))), np.nan]
    np.testing.assert_allclose(adjacent_correlation(patterns), expected, atol=1e-5)


@pytest.mark.long
def test_it_rises_with_the_signal_as_kikuchipys_image_quality_does(master, fine):
    import kikuchipy

    truth = random_orientations(8)
    patterns = np.concatenate([frames(master, fine.description.detector, truth, signal) for signal in (0, 0.5, 0.8, 1)])
    ours = pattern_quality(patterns)
    theirs = [kikuchipy.pattern.get_image_quality(pattern) for pattern in patterns / patterns[:8].mean(axis=0).clip(1)]
    means = ours.reshape(4, 8).mean(axis=1)
    assert abs(means[0]) < 0.03 and (np.diff(means) > 0.03).all()
    assert np.corrcoef(ours, theirs)[0, 1] > 0.85


def test_a_result_has_the_same_values(scan_file, reference):
    np.testing.assert_allclose(pattern_quality(scan_file), reference.pattern_quality, atol=1e-3)
