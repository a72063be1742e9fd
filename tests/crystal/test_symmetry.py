import numpy as np
import pytest
from orix.quaternion import Orientation
from orix.quaternion import symmetry as orix_symmetry
from orix.sampling import get_sample_fundamental
from scipy.spatial import KDTree

from indexsvc.crystal import Phase, misorientation_deg, sample_fundamental_zone, to_fundamental_zone
from indexsvc.crystal.symmetry import OrientationTree
from indexsvc.errors import InputError
from tests.oracles import random_orientations

PROPER_GROUPS = {
    "1": "C1", "112": "C2", "222": "D2", "4": "C4", "422": "D4", "3": "C3",
    "32": "D3", "6": "C6", "622": "D6", "23": "T", "432": "O",
}  # fmt: skip
each_group = pytest.mark.parametrize("symbol", PROPER_GROUPS)


def symmetries(symbol):
    return Phase.from_point_group("x", symbol).symmetry, getattr(orix_symmetry, PROPER_GROUPS[symbol])


def distance_to_nearest(points, among):
    return KDTree(np.concatenate([among, -among])).query(points)[0]


@each_group
def test_operations_and_misorientations_match_orix(symbol):
    ours, theirs = symmetries(symbol)
    assert len(ours) == theirs.size
    assert distance_to_nearest(ours, theirs.data).max() < 1e-9
    first, second = random_orientations(100, 1), random_orientations(100, 2)
    expected = Orientation(first, theirs).angle_with(Orientation(second, theirs), degrees=True)
    np.testing.assert_allclose(misorientation_deg(first, second, ours), expected, atol=1e-4)
    reduced = Orientation(to_fundamental_zone(first, ours), theirs)
    assert reduced.angle_with(Orientation(first, theirs), degrees=True).max() < 0.01


@each_group
def test_sampling_matches_orix(symbol):
    ours, theirs = symmetries(symbol)
    sample = sample_fundamental_zone(ours, 12)
    expected = get_sample_fundamental(method="cubochoric", point_group=theirs, semi_edge_steps=12).data
    assert distance_to_nearest(sample, expected).max() < 1e-6
    assert distance_to_nearest(expected, sample).max() < 1e-6
    assert len(sample) == len(expected)


def test_the_papers_grid_has_the_size_that_orix_gives():
    assert len(sample_fundamental_zone(Phase("Ni", "Fm-3m").symmetry, 100)) == 333_227


@pytest.mark.parametrize("symbol", ["1", "112", "32", "432"])
def test_tree_finds_neighbours_across_zone_faces(symbol):
    symmetry, _ = symmetries(symbol)
    points = random_orientations(12_000 // len(symmetry), 1)
    queries = random_orientations(30, 2)
    found, angles = OrientationTree(points, symmetry, reach_deg=25).nearest(queries, 5)
    everything = misorientation_deg(queries[:, None], points[None], symmetry)
    np.testing.assert_array_equal(found, np.argsort(everything, axis=1)[:, :5])
    np.testing.assert_allclose(angles, np.sort(everything, axis=1)[:, :5], atol=1e-6)


@pytest.mark.parametrize(
    ("number", "rotations", "laue_rotations"), [(216, 12, 24), (186, 6, 12), (194, 12, 12), (152, 6, 6), (6, 1, 2)]
)
def test_crystals_without_inversion_keep_only_their_own_rotations(number, rotations, laue_rotations):
    phase = Phase.from_number("x", number)
    assert (len(phase.symmetry), len(phase.laue_symmetry)) == (rotations, laue_rotations)


@pytest.mark.parametrize(
    ("number", "lattice", "axis"),
    [
        (14, (5, 6, 7, 90, 99, 90), [0, 1, 0]),
        (14, (5, 6, 7, 90, 90, 99), [0, 0, 1]),
        (150, (5, 5, 7, 90, 90, 120), [1, 0, 0]),
        (149, (5, 5, 7, 90, 90, 120), [0, 1, 0]),
    ],
)
def test_the_setting_places_the_twofold_axis(number, lattice, axis):
    assert distance_to_nearest([[0, *axis]], Phase.from_number("x", number, lattice).symmetry)[0] < 1e-9


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Phase("x", "Q17"), "not a space group"),
        (lambda: Phase.from_number("x", 231), "between 1 and 230"),
        (lambda: Phase.from_point_group("x", "21"), "not a point group"),
        (lambda: Phase("x", "Fm-3m", (3, 3, 5, 90, 90, 90)), "does not fit"),
        (lambda: Phase("x", "P1", (3, 3, np.nan, 90, 90, 90)), "three lengths"),
        (lambda: sample_fundamental_zone(np.eye(4)[:1], 0), "between 1 and"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
