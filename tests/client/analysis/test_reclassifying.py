"""Classes and grains that are redone from a stored result must be those of a run with the same settings."""

import numpy as np
import pytest

from indexsvc_client import InputError, Settings, Thresholds, index_scan, load_result, reclassify, save_result
from tests.helpers import assert_same_result, refused, run


def test_the_same_settings_change_nothing(reference):
    again = reclassify(reference)
    assert_same_result(again, reference)
    assert again.run == reference.run


def test_other_settings_give_what_a_run_with_them_gives(reference, scan_file, searcher):
    thresholds = Thresholds(anomaly=0, boundary=0.3)
    grains = {"grain_angle_deg": 40, "min_grain_points": 150}
    expected = index_scan(scan_file, searcher, Settings(thresholds=thresholds, **grains))
    found = reclassify(reference, thresholds, **grains)
    assert_same_result(found, expected)
    assert found.run_record.settings == expected.run_record.settings
    assert len(found.grains) == len(expected.grains) < len(reference.grains)
    kinds = found.pixel_class[found.examples.point]
    assert len(set(kinds)) == len(kinds) < len(reference.examples.point)


@pytest.mark.parametrize("bad", [{"grain_angle_deg": 0}, {"grain_angle_deg": np.nan}, {"min_grain_points": 0}])
def test_impossible_grains_are_refused(reference, bad):
    with pytest.raises(InputError, match="A grain takes"):
        reclassify(reference, **bad)


def test_the_command_keeps_given_thresholds_until_it_is_told_to_refit(reference, tmp_path):
    path = tmp_path / "r.h5"
    save_result(reference, path)
    command = "reclassify", path, "--out", path, "--no-pictures"
    run(*command, "--boundary-threshold", 0.3)
    assert "parted by more than 12°" in run(*command, "--grain-angle", 12).stdout
    assert load_result(path).thresholds.boundary == 0.3
    run(*command, "--refit", "--grain-angle", 5)
    assert_same_result(load_result(path), reference)
    assert "between 0 and 1" in refused(*command, "--anomaly-threshold", 2)


def test_the_command_does_not_write_over_a_scan(reference, scan_file, tmp_path):
    save_result(reference, tmp_path / "r.h5")
    assert str(scan_file) in refused("reclassify", tmp_path / "r.h5", "--out", scan_file)
