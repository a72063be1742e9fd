"""Grain segmentation, checked against planted grains and orix."""

import numpy as np
import pytest
from orix.quaternion import Orientation, symmetry

from indexsvc.crystal import euler_from_quaternions
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from indexsvc_client import MapGrid
from indexsvc_client.classification.grains import segment_grains
from tests.client.edited_results import PHASES
from tests.oracles import orix_error_deg


def test_grains_match_the_planted_ones(reference, polycrystal):
    large = np.flatnonzero(reference.grains.points > 5)
    assert len(large) == 7 and reference.grains.points.sum() == reference.indexed.sum()
    for grain in large:
        members = reference.grain_id == grain
        assert np.bincount(polycrystal.grain[members]).max() > 0.95 * members.sum()
        theirs = Orientation(reference.orientations[members], symmetry.Oh)
        angles = theirs.angle_with(Orientation.from_euler(reference.grains.euler_rad[grain], symmetry.Oh), degrees=True)
        assert reference.grains.spread_deg[grain] == pytest.approx(angles.mean(), abs=0.01) and angles.mean() < 0.4


def test_grains_across_a_zone_face_phases_corners_and_small_ones():
    grid, cubic = MapGrid.full((4, 6)), PHASES[0]
    turns = np.radians(np.column_stack([0 * grid.col, 0 * grid.col, 42.5 + grid.col]))  # crosses the face at 45°
    operations = cubic.symmetry[np.random.default_rng(0).integers(24, size=24)]
    euler, phase = euler_from_quaternions(multiply(operations, quaternions_from_vectors(turns))), np.zeros(24, int)
    phase[[0, 7]], phase[[5, 11]] = 1, -1
    ids, grains = segment_grains(euler, phase, [cubic, cubic], grid.neighbours())
    assert ids[:12].tolist() == [0, 1, 1, 1, 1, -1, 1, 2, 1, 1, 1, -1] and grains.points.tolist() == [1, 20, 1]
    ids, grains = segment_grains(euler, 0 * phase, [cubic], grid.neighbours())
    assert orix_error_deg(grains.euler_rad, np.radians([[45, 0, 0]]))[0] < 1e-3 and grains.spread_deg[
        0
    ] == pytest.approx(1.5)
    assert len(segment_grains(euler, 0 * phase, [cubic], grid.neighbours(), angle=0.5)[1]) == 6
    assert segment_grains(euler, phase, [cubic, cubic], grid.neighbours(), least_points=2)[0][[0, 1, 7]].tolist() == [
        -1,
        0,
        -1,
    ]
