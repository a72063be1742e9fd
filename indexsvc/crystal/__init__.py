"""Rotations, symmetry, crystal structures, and sampling of orientation space."""

from indexsvc.crystal.built_in import BUILT_IN_NAMES
from indexsvc.crystal.cif import read_cif
from indexsvc.crystal.loading import load_structure
from indexsvc.crystal.phase import Phase
from indexsvc.crystal.rotations import euler_from_quaternions, matrices_from_quaternions, quaternions_from_euler
from indexsvc.crystal.sampling import sample_fundamental_zone
from indexsvc.crystal.structure import Site, Structure
from indexsvc.crystal.symmetry import misorientation_deg, to_fundamental_zone

__all__ = [
    "BUILT_IN_NAMES",
    "Phase",
    "Site",
    "Structure",
    "euler_from_quaternions",
    "load_structure",
    "matrices_from_quaternions",
    "misorientation_deg",
    "quaternions_from_euler",
    "read_cif",
    "sample_fundamental_zone",
    "to_fundamental_zone",
]
