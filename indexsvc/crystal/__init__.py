"""Rotations, symmetry, and sampling of orientation space."""

from indexsvc.crystal.phase import Phase
from indexsvc.crystal.rotations import euler_from_quaternions, matrices_from_quaternions, quaternions_from_euler
from indexsvc.crystal.sampling import sample_fundamental_zone
from indexsvc.crystal.symmetry import misorientation_deg, to_fundamental_zone

__all__ = [
    "Phase",
    "euler_from_quaternions",
    "matrices_from_quaternions",
    "misorientation_deg",
    "quaternions_from_euler",
    "sample_fundamental_zone",
    "to_fundamental_zone",
]
