"""A map of orientations that another program has indexed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from indexsvc.arrays import Array, unit
from indexsvc.crystal import Phase, quaternions_from_euler
from indexsvc.crystal.rotations import conjugate, multiply, quaternions_from_matrices, quaternions_from_vectors
from indexsvc_client.analysis.grid import MapGrid


def frame_turns(frame: str, phase: Phase) -> tuple[Array, Array]:
    """The quaternions c and s for which an orientation q of ours is c·q·s in a maker's frame.

    Oxford's and Bruker's sample x lies along our y, which takes 90° from φ1. Oxford's crystal has x along a* and z
    along c, where the others have x along a and z along c*; in hexagonal and trigonal phases that adds 30° to φ2.
    """
    crystal = sample = np.array([1.0, 0, 0, 0])
    if frame in ("oxford", "bruker"):
        sample = quaternions_from_vectors(np.array([0, 0, np.pi / 2]))
    if frame == "oxford":
        x, z = unit(np.linalg.inv(phase.basis)[0]), unit(phase.basis[:, 2])
        crystal = quaternions_from_matrices(np.stack([x, np.cross(z, x), z]))
    return crystal, sample


@dataclass(frozen=True, eq=False)
class OrientationMap:
    """Orientations as their file has them.

    Attributes:
        source: Where it came from, in words.
        frame: Whose Euler angles they are: "edax" (which is also ours), "oxford" or "bruker".
        phase: (n,) the file's own phase numbers, and −1 where it is not indexed.
        phase_names: By those numbers, where they are known.
        geometry: The `Detector` fields that the file states, except that "pc" is in EDAX's convention.
    """

    source: str
    frame: str
    grid: MapGrid
    phase: Array
    euler_rad: Array
    phase_names: dict[int, str] = field(default_factory=dict)
    geometry: dict[str, Any] = field(default_factory=dict)

    def orientations(self, points: Array | slice, phase: Phase) -> Array:
        """The quaternions, in our frame, of points that are taken to be of this phase."""
        crystal, sample = frame_turns(self.frame, phase)
        return multiply(conjugate(crystal), multiply(quaternions_from_euler(self.euler_rad[points]), conjugate(sample)))
