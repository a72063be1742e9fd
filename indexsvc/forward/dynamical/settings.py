"""The settings of a master pattern's simulation."""

from dataclasses import dataclass

import numpy as np

from indexsvc.arrays import Array
from indexsvc.errors import InputError

_LIMITS = {
    "voltage_kv": ("voltage", 5, 40, " kV"),
    "sample_tilt_deg": ("sample tilt", 0, 85, "°"),
    "side": ("side", 21, 2001, " pixels"),
    "min_spacing": ("smallest plane spacing", 0.25, 1.5, " Å"),
    "strong_beams": ("amplitude of a strong beam", 0.002, 0.2, ""),
    "energies": ("number of energies", 2, 41, ""),
    "electrons": ("number of electrons", 10_000, 2_000_000_000, ""),
}


@dataclass(frozen=True, kw_only=True)
class MasterSettings:
    """What to simulate, and how finely.

    Attributes:
        voltage_kv, sample_tilt_deg: The microscope's.
        side: The pixels across a hemisphere; odd.
        min_spacing: The smallest spacing of the planes that diffract, in Å.
        strong_beams: The amplitude from which a beam is solved for, rather than folded into Bethe's potentials.
        energies: How many exit energies, in even steps from half the beam's energy to all of it.
        electrons: How many the Monte Carlo follows.
    """

    voltage_kv: float = 20.0
    sample_tilt_deg: float = 70.0
    side: int = 501
    min_spacing: float = 0.5
    strong_beams: float = 0.015
    energies: int = 11
    electrons: int = 2_000_000

    def __post_init__(self) -> None:
        for name, (label, least, most, units) in _LIMITS.items():
            value = getattr(self, name)
            if not least <= value <= most:
                raise InputError(f"The {label} must be {least:,} to {most:,}{units}, not {value:,}.")
            object.__setattr__(self, name, type(getattr(MasterSettings, name))(value))
        if self.side % 2 == 0:
            raise InputError(f"The side must be odd, so that a pixel lies on the pole. Use {self.side + 1}.")

    @property
    def energies_kev(self) -> Array:
        return np.linspace(self.voltage_kv / 2, self.voltage_kv, self.energies)
