"""A kinematical master pattern of nickel, for the demo. Its bands are in the right places, with rough intensities."""

import gemmi
import numpy as np

from indexsvc.crystal import Phase
from indexsvc.forward.lambert import grid_directions
from indexsvc.forward.master import MasterPattern

_NICKEL = Phase("Ni", "F m -3 m", (3.524, 3.524, 3.524, 90, 90, 90))
_SMALLEST_SPACING = 0.55  # ångström


def kinematical_nickel(voltage_kv: float = 20.0, side: int = 301) -> MasterPattern:
    """Each family of planes adds a bright band between its two Bragg cones, with a dark line outside each."""
    volts = 1e3 * voltage_kv
    wavelength = 12.2643 / np.sqrt(volts * (1 + 0.97848e-6 * volts))
    indices = np.array([hkl for hkl in np.ndindex(13, 13, 13) if hkl > (6, 6, 6)]) - 6
    reciprocal = indices[np.ptp(indices % 2, axis=1) == 0] @ np.linalg.inv(_NICKEL.basis)  # face-centred
    directions = grid_directions(side).astype(np.float32)
    north = np.zeros((side, side), np.float32)
    for vector in reciprocal:
        length = np.linalg.norm(vector)
        if length < 1 / _SMALLEST_SPACING:
            amplitude = gemmi.Element("Ni").c4322.calculate_sf(length**2 / 4)
            offset = np.abs(directions @ vector.astype(np.float32)) * np.float32(2 / (wavelength * length**2))
            north += amplitude**1.5 * ((1 - np.tanh(5 * (offset - 1))) / 2 - 0.45 * np.exp(-8 * (offset - 1.3) ** 2))
    north = np.maximum(1 + 0.25 * (north - north.mean()) / north.std(), 0.05)
    return MasterPattern(_NICKEL, np.stack([north, north]), voltage_kv)
