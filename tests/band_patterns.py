"""Master patterns of any crystal, with no public data and no simulation."""

import numpy as np
from diffpy.structure import Lattice, Structure
from orix.crystal_map import Phase as OrixPhase
from orix.quaternion import symmetry
from orix.vector import Miller, Vector3d

from indexsvc.crystal import Phase
from indexsvc.forward import MasterPattern
from indexsvc.forward.lambert import sphere_directions

PLANES = [(1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 2), (1, 1, 2), (2, 1, 1), (1, 3, 1)]


def band_master(number, cell, side=161):
    """A master pattern of plain bands, whose planes and symmetry are orix's."""
    crystal = OrixPhase(space_group=number, structure=Structure(lattice=Lattice(*cell)))
    directions = sphere_directions(side).reshape(-1, 3)
    intensity = np.ones(len(directions))
    for strength, hkl in zip(np.linspace(1, 0.4, len(PLANES)), PLANES, strict=True):
        normals = Miller(hkl=hkl, phase=crystal).symmetrise(unique=True).unit.data
        intensity += strength * np.exp(-np.square(directions @ normals.T / np.radians(3))).sum(axis=1)
    return MasterPattern(Phase.from_number("bands", number, cell), intensity.reshape(2, side, side))


def spot_master(number, cell, group, side=161):
    """A master pattern of random spots. Its only symmetry is the rotations of orix's point group of that name."""
    rotations = getattr(symmetry, group)
    rng = np.random.default_rng(0)
    spots = rotations.outer(Vector3d(rng.normal(size=(720 // rotations.size, 3))).unit).data.reshape(-1, 3)
    directions = sphere_directions(side).reshape(-1, 3).astype(np.float32)
    intensity = 1 + np.exp((directions @ spots.T.astype(np.float32) - 1) / np.radians(2.5) ** 2).sum(axis=1)
    return MasterPattern(Phase.from_number("spots", number, cell), intensity.reshape(2, side, side))
