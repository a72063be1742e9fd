import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from orix.quaternion import Rotation
from orix.vector import Vector3d

from indexsvc.crystal import euler_from_quaternions, matrices_from_quaternions, quaternions_from_euler
from indexsvc.crystal.rotations import multiply, quaternions_from_vectors
from tests.oracles import random_orientations


def test_euler_angles_mean_what_they_mean_in_orix():
    euler = np.random.default_rng(0).uniform(0, [2 * np.pi, np.pi, 2 * np.pi], (200, 3))
    theirs = Rotation.from_euler(euler)
    np.testing.assert_allclose(np.abs(np.sum(quaternions_from_euler(euler) * theirs.data, axis=1)), 1)
    np.testing.assert_allclose(euler_from_quaternions(theirs.data), euler, atol=1e-9)


def test_matrix_takes_sample_coordinates_to_crystal_coordinates():
    # With φ1 = 90°, the crystal's x lies along the sample's y.
    matrix = matrices_from_quaternions(quaternions_from_euler([np.pi / 2, 0, 0]))
    np.testing.assert_allclose(matrix @ [0, 1, 0], [1, 0, 0], atol=1e-12)
    quaternions = random_orientations(20)
    theirs = (Rotation(quaternions) * Vector3d([1, 2, 3])).data
    np.testing.assert_allclose(matrices_from_quaternions(quaternions) @ [1, 2, 3], theirs, atol=1e-9)


def test_product_and_rotation_vectors_match_orix():
    first, second = random_orientations(20, 1), random_orientations(20, 2)
    np.testing.assert_allclose(multiply(first, second), (Rotation(first) * Rotation(second)).data, atol=1e-12)
    theirs = Rotation.from_axes_angles([0, 0.6, 0.8], 0.5).data[0]
    np.testing.assert_allclose(quaternions_from_vectors(np.array([0, 0.3, 0.4])), theirs)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(0, 7), st.sampled_from([0, 1e-13, 1e-7, 1, np.pi - 1e-7, np.pi]), st.floats(0, 7))
def test_euler_angles_survive_gimbal_lock(first, tilt, second):
    quaternion = quaternions_from_euler([first, tilt, second])
    euler = euler_from_quaternions(quaternion)
    assert (euler >= 0).all() and (euler < 2 * np.pi).all() and euler[1] <= np.pi
    assert abs(quaternions_from_euler(euler) @ quaternion) > 1 - 1e-12
