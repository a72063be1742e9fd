"""Comparison of a result with the vendor's map."""

from dataclasses import replace

import numpy as np
import pytest
from orix.quaternion import Rotation

from indexsvc.crystal import euler_from_quaternions, misorientation_deg
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc.errors import InputError
from indexsvc_client import MapGrid, compare_with, export_result, read_map
from indexsvc_client.io.vendor_maps import OrientationMap
from tests.client.edited_results import PHASES, with_phases
from tests.oracles import random_orientations


@pytest.mark.parametrize(
    ("number", "change", "words"),
    [
        (0, lambda euler: euler + np.radians([90, 0, 0]), "90.0° about the sample normal;"),
        (1, lambda euler: euler + np.radians([0, 0, 30]), "offset of 30° about the crystal's c axis"),
        (1, lambda euler: euler + np.radians([-90, 0, 30]), "90.0° about the sample normal and 30° about"),
        (
            0,
            lambda euler: (Rotation.from_euler(euler) * Rotation.from_axes_angles([0, 1, 0], 0.04)).to_euler(),
            "2.3° about the tilt axis",
        ),
        (0, lambda euler: euler[::-1], "no constant offset"),
    ],
)
def test_a_constant_offset_is_pointed_out(reference, number, change, words):
    phase, ours = PHASES[number], random_orientations(len(reference))
    result = with_phases(reference, [phase], phase=np.zeros(len(ours), int), euler_rad=euler_from_quaternions(ours))
    rng = np.random.default_rng(0)
    blurred = multiply(ours, quaternions_from_vectors(rng.normal(0, 0.002, (len(ours), 3))))
    theirs = change(
        euler_from_quaternions(multiply(phase.symmetry[rng.integers(len(phase.symmetry), size=len(ours))], blurred))
    )
    theirs[::10] = 1  # some that are simply wrong
    compared = compare_with(result, OrientationMap("v.ang", "edax", result.grid, result.phase + 1, theirs))
    assert words in compared.warnings[0]
    expected = misorientation_deg(ours, Rotation.from_euler(theirs).data, phase.symmetry)
    np.testing.assert_allclose(compared.reference_misorientation_deg, expected, atol=1e-3)
    with pytest.raises(InputError, match="2×3 square map, but the scan is a 36×44"):
        compare_with(result, OrientationMap("v.ang", "edax", MapGrid.full((2, 3)), np.ones(6), np.ones((6, 3))))


def test_the_doubts_about_a_reference_are_kept_with_the_result_once(reference, tmp_path):
    export_result(reference, tmp_path / "r.ang")
    doubtful = replace(read_map(tmp_path / "r.ang"), warnings=["Its header is stale."])
    assert compare_with(compare_with(reference, doubtful), doubtful).warnings.count("Its header is stale.") == 1
