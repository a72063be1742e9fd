"""A master pattern: the backscatter yield of a phase in every direction."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from indexsvc.arrays import Array, shape_text
from indexsvc.crystal import Phase
from indexsvc.errors import InputError

MAX_SIDE = 4001


@dataclass(frozen=True, eq=False)
class Energies:
    """A master pattern energy by energy, with the electrons that a Monte Carlo found at each.

    Attributes:
        hemispheres: float32 (energies, 2, side, side).
        counts: (energies, n, n), by exit direction on the Lambert square of the sample frame.
        sample_tilt_deg: That of the Monte Carlo.
    """

    hemispheres: Array
    counts: Array
    sample_tilt_deg: float


@dataclass(frozen=True, eq=False)
class MasterPattern:
    """A master pattern, summed over energies.

    Attributes:
        phase: The crystal.
        hemispheres: float32 (2, side, side): z ≥ 0, then z < 0, on the square Lambert grid in the crystal frame.
        voltage_kv: The accelerating voltage, if known.
        energies: What it was summed from, if that was loaded too.
    """

    phase: Phase
    hemispheres: Array
    voltage_kv: float | None = None
    energies: Energies | None = None

    def __post_init__(self) -> None:
        values = np.ascontiguousarray(self.hemispheres, dtype=np.float32)
        subject = f"The master pattern of {self.phase.name}"
        if values.ndim != 3 or values.shape != (2, values.shape[1], values.shape[1]):
            raise InputError(f"{subject} must be two square hemispheres, not {shape_text(values.shape)}.")
        if not 3 <= values.shape[1] <= MAX_SIDE:
            raise InputError(f"{subject} must have a side of 3 to {MAX_SIDE} pixels, not {values.shape[1]}.")
        if not np.isfinite(values).all():
            raise InputError(f"{subject} holds NaN or infinite values.")
        if values.min() == values.max():
            raise InputError(f"{subject} is blank. Did its simulation finish?")
        object.__setattr__(self, "hemispheres", values)

    def inverted(self) -> Self:
        """The pattern that has along each direction what this one has along the opposite."""
        opposite = np.s_[..., ::-1, ::-1, ::-1]
        energies = self.energies and replace(self.energies, hemispheres=self.energies.hemispheres[opposite])
        return replace(self, hemispheres=self.hemispheres[opposite], energies=energies)
