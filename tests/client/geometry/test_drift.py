"""The movement of the pattern centre across a wide map, against kikuchipy's."""

from dataclasses import replace

import numpy as np
import pytest
from orix.quaternion import Rotation

from indexsvc.crystal import euler_from_quaternions
from indexsvc.errors import InputError
from indexsvc.forward import Detector
from indexsvc_client import MapGrid, ScanOptions, Settings, index_scan
from indexsvc_client.geometry.movement import movement_of_beam
from indexsvc_client.io.scans import ArrayScan
from tests.helpers import refused, run
from tests.oracles import (
    NICKEL_MASTER,
    orix_error_deg,
    random_orientations,
)

REFINE = Settings(refine=True)
TRUTH = random_orientations(400, 3)


def errors(result, truth):
    return orix_error_deg(result.euler_rad, euler_from_quaternions(truth))


@pytest.fixture(scope="module")
def wide_map(fine):
    """5×9 points 200 µm apart, on a 24 mm screen, with the centres that kikuchipy extrapolates."""
    import kikuchipy

    middle = kikuchipy.detectors.EBSDDetector((32, 32), pc=fine.description.detector.pc, px_size=750)
    moving = middle.extrapolate_pc([2, 4], (5, 9), (200, 200))
    master = kikuchipy.load(NICKEL_MASTER, projection="lambert", hemisphere="both")
    patterns = master.get_patterns(Rotation(TRUTH[:45].reshape(5, 9, 4)), moving, compute=True, show_progressbar=False)
    return patterns.data


def test_the_centre_moves_across_a_wide_map(wide_map, searcher):
    scan = ArrayScan(wide_map, ScanOptions(step_um=200))
    assert np.nanmedian(errors(index_scan(scan, searcher, REFINE), TRUTH[:45])) > 0.7
    result = index_scan(scan, searcher, replace(REFINE, screen_height_mm=24))
    assert np.nanpercentile(errors(result, TRUTH[:45]), 90) < 0.1 and result.indexed.mean() > 0.9


def test_a_centre_that_moves_the_other_way_is_noticed(wide_map, searcher):
    scan, settings = (
        ArrayScan(wide_map[::-1, ::-1], ScanOptions(step_um=200)),
        replace(REFINE, screen_height_mm=24),
    )
    with pytest.raises(InputError, match="Add `scan_rotated=True`"):
        index_scan(scan, searcher, settings)
    assert (
        np.nanmedian(errors(index_scan(scan, searcher, replace(settings, scan_rotated=True)), TRUTH[:45][::-1])) < 0.1
    )


@pytest.mark.parametrize(("height", "cause"), [(2.4, "less far"), (70, "farther")])
def test_a_wrong_screen_height_is_noticed(wide_map, searcher, height, cause):
    with pytest.raises(InputError, match=cause):
        index_scan(ArrayScan(wide_map, ScanOptions(step_um=200)), searcher, replace(REFINE, screen_height_mm=height))


def test_a_live_run_warns_of_the_wrong_way_and_resumes_only_with_its_step(wide_map, fine, tmp_path):
    np.save(tmp_path / "s.npy", wide_map[::-1, ::-1].reshape(45, 32, 32)[:40])
    command = "index", tmp_path / "s.npy", "--dictionary", fine.path, "--out", tmp_path / "r.h5", "--no-pictures"
    command += "--refine", "--screen-height", 24, "--map-shape", "5x9", "--follow", "--idle-timeout", 0.3
    assert "Add --scan-rotated" in run(*command, "--step", 200).stderr
    assert "or step" in refused(*command, "--step", 20, "--resume")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--screen-height", 24), "Add --refine"),
        (("--refine", "--screen-height", 24), "Give --step"),
        (("--refine", "--screen-height", 0, "--step", 1), "1 to 200 mm"),
        (("--refine", "--scan-rotated"), "Add --screen-height"),
    ],
)
def test_bad_options(scan_file, fine, tmp_path, options, cause):
    assert cause in refused("index", scan_file, "--dictionary", fine.path, "--out", tmp_path / "r.h5", *options)


@pytest.mark.parametrize(("azimuth", "twist"), [(0, 0), (12, 0), (0, 25), (-8, 90)])
def test_the_movement_follows_every_angle_of_the_detector(azimuth, twist):
    """Seen from a source that has moved, each pixel must lie where it did, less that move. kikuchipy gives the rays."""
    import kikuchipy
    from kikuchipy.signals.util._master_pattern import _get_direction_cosines_from_detector

    def pixels_mm(pc):
        detector = kikuchipy.detectors.EBSDDetector(
            (30, 40), pc=pc, sample_tilt=70, tilt=6, azimuthal=azimuth, twist=twist
        )
        rays = _get_direction_cosines_from_detector(detector).reshape(30, 40, 3)
        up, right = pc[1] - (np.arange(30) + 0.5) / 30, (np.arange(40) + 0.5 - 40 * pc[0]) / 30
        return 24 * rays * np.sqrt(up[:, None] ** 2 + right**2 + pc[2] ** 2)[..., None]

    detector = Detector((30, 40), (0.48, 0.3, 0.6), 70, 6, azimuth, twist)
    movement = movement_of_beam(MapGrid.full((5, 9), (200, 200)), detector, 24)
    (shift,) = movement(np.array([4]), np.array([1]))  # two rows on from the middle, and three columns back
    moved = pixels_mm(np.add(detector.pc, shift)) - pixels_mm(np.array(detector.pc))
    np.testing.assert_allclose(moved.reshape(-1, 3), np.tile([0.4, -0.6, 0], (1200, 1)), atol=1e-4)
