"""KAM and the deviation from a grain's mean, against orix, point by point."""

from dataclasses import replace

import numpy as np
import pytest

from indexsvc.errors import InputError
from indexsvc_client import (
    Microstructure,
    Settings,
    SimulatedScan,
    grain_reference_deviation,
    index_scan,
    kernel_average_misorientation,
)
from tests.client.edited_results import subset
from tests.oracles import orix_error_deg


@pytest.mark.parametrize(("hexagonal", "max_angle_deg"), [(False, None), (True, 0.4)])
def test_kam_is_the_mean_angle_to_adjacent_points(reference, hexagonal, max_angle_deg):
    result = subset(reference, (reference.row < 7) & (np.arange(len(reference)) % 11 > 0))
    result = replace(result, run=result.run | {"scan": result.run["scan"] | {"hexagonal": hexagonal}})
    x = result.col + hexagonal * (result.row % 2) / 2
    y = result.row * (3**0.5 / 2 if hexagonal else 1)
    distances = np.hypot(x[:, None] - x, y[:, None] - y)
    first, second = np.nonzero((distances > 0) & (distances < 1.5))
    angles = orix_error_deg(result.euler_rad[first], result.euler_rad[second])
    kept = angles <= (max_angle_deg or 5)
    with np.errstate(invalid="ignore"):
        expected = np.bincount(first[kept], angles[kept], len(result)) / np.bincount(first[kept], minlength=len(result))
    np.testing.assert_allclose(kernel_average_misorientation(result, max_angle_deg).angle_deg, expected, atol=2e-3)


def test_grod_is_the_angle_to_the_grains_mean(reference):
    expected = orix_error_deg(reference.euler_rad, reference.grains.euler_rad[reference.grain_id])
    np.testing.assert_allclose(grain_reference_deviation(reference).angle_deg, expected, atol=2e-3)


@pytest.mark.long
def test_the_floors_are_what_a_perfect_crystal_shows(master, searcher):
    perfect = Microstructure(shape=(20, 20), grains=1, mosaic_deg=0, anomaly_fraction=0)
    result = index_scan(SimulatedScan(master, searcher.description.detector, perfect), searcher, Settings(refine=True))
    for local in (kernel_average_misorientation(result), grain_reference_deviation(result)):
        assert np.nanmean(local.floor_deg) == pytest.approx(np.nanmean(local.angle_deg), rel=0.25)


def test_the_floors_follow_the_noise_and_not_the_whole_bound(reference):
    wider = replace(reference, error_deg=reference.error_deg + 1)
    noisier = replace(reference, precision_deg=2 * reference.precision_deg)
    older = replace(reference, precision_deg=None)
    for find in (kernel_average_misorientation, grain_reference_deviation):
        floor_deg = find(reference).floor_deg
        np.testing.assert_array_equal(find(wider).floor_deg, floor_deg)
        np.testing.assert_allclose(find(noisier).floor_deg, 2 * floor_deg, 1e-5)
        np.testing.assert_allclose(find(older).floor_deg, floor_deg, 1e-5)


def test_the_largest_angle_must_be_positive(reference):
    with pytest.raises(InputError, match="above 0"):
        kernel_average_misorientation(reference, float("nan"))
