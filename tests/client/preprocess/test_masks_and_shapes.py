"""What a dictionary takes from a scan: the matched shape, the detector mask and the mean background."""

import numpy as np
import pytest

from indexsvc.errors import InputError
from indexsvc.forward import circular_mask
from indexsvc_client import open_scan
from indexsvc_client.preprocess.binning import matched_shape
from indexsvc_client.preprocess.from_scan import detector_mask, mean_background
from indexsvc_client.preprocess.masks import bin_mask


@pytest.fixture
def patterns():
    """Noise on a round screen. The first pattern is blank."""
    patterns = np.random.default_rng(0).uniform(50, 100, (5, 80, 80)) * circular_mask((80, 80))
    patterns[0] = 0
    return patterns


@pytest.fixture
def scan(patterns, tmp_path):
    np.save(tmp_path / "patterns.npy", patterns)
    with open_scan(tmp_path / "patterns.npy") as scan:
        yield scan


@pytest.mark.parametrize(
    ("stored", "matched"),
    [((74, 100), (74, 100)), ((480, 640), (60, 80)), ((128, 156), (64, 78)), ((100, 100), (60, 60))],
    ids=["small", "whole factor", "whole factor near 60", "fractional factor"],
)
def test_the_default_shape(stored, matched):
    assert matched_shape(stored) == matched


def test_a_given_shape_is_checked():
    assert matched_shape((480, 640), [120, 160]) == (120, 160)
    for shape, cause in (((60, 60), "aspect"), ((960, 1280), "smaller"), ((0, 0), "at least"), (60, "two whole")):
        with pytest.raises(InputError, match=cause):
            matched_shape((480, 640), shape)


def test_a_bin_of_a_mask_is_used_only_if_all_of_it_is():
    drawn = np.full((6, 6), 255)
    drawn[2, 5] = 0
    assert bin_mask(drawn, (2, 2)).tolist() == [[True, False], [True, True]]
    with pytest.raises(InputError, match="My mask is not one grey image"):
        bin_mask(np.ones((6, 6, 3)), (2, 2), source="My mask")


def test_a_round_screen_is_found_after_a_blank_pattern(scan):
    mask = detector_mask(scan, (40, 40))
    screen = circular_mask((40, 40))
    assert mask[~screen].mean() < 0.05  # Slivers are left where the screen touches the frame.
    assert mask[screen].mean() > 0.8
    with pytest.raises(InputError, match="aspect"):
        detector_mask(scan, (40, 20))


def test_the_mean_background_weights_each_usable_pattern_equally(scan, patterns):
    mask = circular_mask((80, 80))
    mask[:10] = False
    inside = patterns[1:] * mask
    expected = (inside / inside.mean(axis=(1, 2), keepdims=True)).sum(axis=0)
    np.testing.assert_allclose(mean_background(scan, mask), expected, rtol=1e-5)
