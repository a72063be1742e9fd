"""Resampling onto the cap, against an interpolation in plain NumPy along kikuchipy's directions."""

from dataclasses import replace

import numpy as np
import pytest
from orix.quaternion import Rotation
from orix.vector import Vector3d

from indexsvc.forward import Detector, circular_mask
from indexsvc.forward.cap import Cap
from indexsvc_client.preprocess.resampling import Resampler
from tests.oracles import correlations

CAP = Cap(60, 20)


def interpolated(values, directions):
    """The values of the cap along these directions (n, 3), by azimuth on two rings, and then between them."""
    ring = np.maximum(np.degrees(np.arccos(directions[:, 2])) / CAP.spacing_deg - 0.5, 0)
    turn = np.arctan2(directions[:, 1], directions[:, 0]) / (2 * np.pi)
    rings = np.split(values, CAP.starts[1:-1])
    along = np.array([np.interp(turn, np.arange(len(own)) / len(own), own, period=1) for own in rings])
    return (along * np.maximum(1 - np.abs(ring - np.arange(CAP.rings)[:, None]), 0)).sum(axis=0)


@pytest.mark.parametrize(
    "detector", [Detector((30, 40), (0.45, 0.2, 0.4), 70, 8), Detector((50, 50), (0.6, 0.4, 1.1), 55)]
)
def test_a_querys_inner_product_is_that_of_its_pixels_with_the_interpolated_entry(detector):
    from kikuchipy.detectors import EBSDDetector
    from kikuchipy.signals.util._master_pattern import _get_direction_cosines_from_detector

    rng = np.random.default_rng(0)
    mask = circular_mask(detector.shape)
    resample = Resampler(CAP, detector, mask)
    pattern = rng.normal(size=detector.shape)
    pattern -= pattern[mask].mean()
    shift = np.array([0.04, -0.02, 0.03])
    query = resample(pattern[None], shift[None])[0, 0].astype(float)

    angles = {"sample_tilt": detector.sample_tilt_deg, "tilt": detector.camera_tilt_deg}
    theirs = EBSDDetector(detector.shape, pc=detector.pc + shift, **angles)
    in_sample = _get_direction_cosines_from_detector(theirs)
    directions = (~Rotation(resample.to_sample) * Vector3d(in_sample.reshape(-1, 3)[mask.ravel()])).data
    entries = rng.normal(size=(20, CAP.size))
    expected = [pattern[mask] @ interpolated(entry, directions) for entry in entries]
    assert correlations([entries @ query], [expected])[0] > 0.99999


def test_a_pattern_with_nothing_in_it_stays_blank_and_the_screens_edge_does_not_show():
    detector = Detector((20, 20), (0.5, 0.3, 1))
    patterns = 100 + np.random.default_rng(0).normal(size=(3, 20, 20))
    patterns[1] = 7
    patterns[2, 3, 3] = np.inf
    queries = Resampler(CAP, detector, np.ones((20, 20), bool))(patterns)
    assert not queries[1:].any() and queries[0].std() < 0.03 * queries[0].mean()
    assert Resampler(CAP, replace(detector, sample_tilt_deg=-90), np.ones((20, 20), bool))(patterns)[0].any()


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_query_does_not_depend_on_those_that_share_its_vector(dtype):
    rng = np.random.default_rng(0)
    mask = circular_mask((23, 31))
    resample = Resampler(CAP, Detector(mask.shape, (0.5, 0.3, 0.6)), mask)
    patterns = rng.normal(50, 900, (70, *mask.shape)).astype(dtype)
    patterns[5] = 3
    shifts = rng.choice([0, 0.0002, 0.01], (70, 3), p=[0.8, 0.1, 0.1])
    together = resample(patterns, shifts)
    assert not together[5].any() and together[6:].any(axis=2).all()
    for number in range(70):
        np.testing.assert_array_equal(resample(patterns[number, None], shifts[number, None])[0], together[number])
