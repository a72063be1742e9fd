"""The settings of a master pattern's simulation."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array
from indexsvc.crystal import Structure
from indexsvc.errors import InputError

_HEAVY = 100  # ΣZ² in each Å³. Nickel has 72, and tungsten 345.
_COUNTS = "side", "energies", "electrons"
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
    """What to simulate, and how finely. None leaves a choice to the crystal; see `resolved`.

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
    min_spacing: float | None = None
    strong_beams: float | None = None
    energies: int = 11
    electrons: int = 2_000_000

    def __post_init__(self) -> None:
        for name, (label, least, most, units) in _LIMITS.items():
            value = getattr(self, name)
            if value is None:
                continue
            if not least <= value <= most:
                raise InputError(f"The {label} must be {least:,} to {most:,}{units}, not {value:,}.")
            object.__setattr__(self, name, int(value) if name in _COUNTS else float(value))
        if self.side % 2 == 0:
            raise InputError(f"The side must be odd, so that a pixel lies on the pole. Use {self.side + 1}.")

    def resolved(self, structure: Structure) -> Self:
        """With the defaults filled in. A dense crystal of heavy atoms scatters strongly, and needs more beams."""
        sites = zip(structure.sites, structure.orbits, strict=True)
        heavy = (
            sum(site.atomic_number**2 * site.occupancy * len(orbit) for site, orbit in sites)
            > _HEAVY * structure.volume
        )
        spacing, strong = (0.35, 0.008) if heavy else (0.5, 0.015)
        return replace(self, min_spacing=self.min_spacing or spacing, strong_beams=self.strong_beams or strong)

    @property
    def energies_kev(self) -> Array:
        return np.linspace(self.voltage_kv / 2, self.voltage_kv, self.energies)
